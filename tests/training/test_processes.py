import os
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest
from lightning.fabric import Fabric

from torch_pgmm.training import processes


def test_ctrl_c_while_the_ranks_start_leaves_none():
    children, started = [], []

    def wait_for_ranks():
        started.append(subprocess.Popen([sys.executable, "-c", "import time; time.sleep(30)"]))
        children.extend(started)
        signal.raise_signal(signal.SIGINT)
        started[0].wait()

    launcher = SimpleNamespace(procs=children)
    with pytest.raises(KeyboardInterrupt):
        processes.launch(SimpleNamespace(launch=wait_for_ranks, strategy=SimpleNamespace(launcher=launcher)))
    assert started[0].poll() == -signal.SIGKILL


def test_lightning_still_lists_its_children():
    assert Fabric(accelerator="cpu", devices=2).strategy.launcher.procs == []


JOB = {"SLURM_NTASKS": "2", "SLURM_PROCID": "0", "SLURM_LOCALID": "0", "SLURM_NODEID": "0", "SLURM_JOB_ID": "7"}
SCRIPT = JOB | {"ENVIRONMENT": "BATCH", "SLURM_GTIDS": "0"}
TORCHRUN = {"TORCHELASTIC_RUN_ID": "x", "LOCAL_WORLD_SIZE": "4", "WORLD_SIZE": "8", "RANK": "0", "LOCAL_RANK": "0"}


def step(n_tasks, n_nodes=1):
    per_node = f"{n_tasks // n_nodes}" + f"(x{n_nodes})" * (n_nodes > 1)
    names = {"ID": 0, "NUM_TASKS": n_tasks, "NUM_NODES": n_nodes, "TASKS_PER_NODE": per_node}
    return {f"SLURM_STEP_{name}": str(value) for name, value in names.items()}


@pytest.fixture
def environment(monkeypatch):
    monkeypatch.setattr(os, "environ", {"PATH": os.environ["PATH"]})
    return os.environ


LAUNCHES = {
    "srun": (JOB | step(2), [2, 1]),
    "srun in a script": (SCRIPT | step(2) | {"SLURM_GTIDS": "0,1"}, [2, 1]),
    "srun on some of the nodes": (SCRIPT | step(2, 2) | {"SLURM_NTASKS": "8", "SLURM_NNODES": "4"}, [1, 2]),
    "a container with only Lightning's variables": (JOB, [2, 1]),
    "torchrun under srun": (JOB | step(2) | TORCHRUN, [4, 2]),
    "one task": (JOB | step(1) | {"SLURM_NTASKS": "1"}, []),
    "the script itself": (SCRIPT, []),
    "salloc's shell": ({"SLURM_NTASKS": "2"}, []),
    "salloc's interactive step, with a name": (JOB | step(1) | {"SLURM_JOB_NAME": "myjob"}, []),
    "nohup in that step": (JOB | step(1) | {"SLURM_JOB_NAME": "interactive"}, []),
    "a script submitted from a step of one task": (SCRIPT | step(1), []),
    "a script submitted from a step of two": (SCRIPT | step(2), []),
}


@pytest.mark.parametrize("name", LAUNCHES)
def test_lightning_starts_the_ranks_unless_a_launcher_has(name, environment):
    variables, shape = LAUNCHES[name]
    environment.update(variables)
    assert list(processes.started().values()) == shape
    cluster = Fabric(accelerator="cpu", devices=2, plugins=processes.environment()).strategy.cluster_environment
    assert cluster.creates_processes_externally == bool(shape)
    if shape:
        assert cluster.world_size() == shape[0] * shape[1]
        with pytest.raises(ValueError, match="devices"):
            cluster.validate_settings(3, 1)


@pytest.mark.parametrize(("group", "is_task"), [(100, True), (101, False)])
def test_a_command_typed_into_a_task_s_shell_is_alone(group, is_task, environment, monkeypatch):
    environment.update(JOB | step(2), SLURM_TASK_PID="100")
    monkeypatch.setattr(os, "getsid", lambda _: 100)
    monkeypatch.setattr(os, "getpgrp", lambda: group)
    assert processes.is_one_of_srun() == is_task


def test_each_step_meets_at_its_own_first_node_and_port(environment):
    environment.update(JOB | step(2, 2), SLURM_NODELIST="127.0.0.[1-4]", SLURM_STEP_NODELIST="127.0.0.[3-4]")
    cluster = processes.environment()
    assert cluster.main_address == "127.0.0.3" and str(port := cluster.main_port) == environment.pop("MASTER_PORT")
    environment["SLURM_STEP_ID"] = "1"
    assert cluster.main_port != port
    environment.update(MASTER_ADDR="127.0.0.9", MASTER_PORT="20000")
    assert (cluster.main_address, cluster.main_port) == ("127.0.0.9", 20000)


def test_a_rank_says_once_whom_it_is_waiting_for(environment, caplog, monkeypatch):
    environment.update(JOB | step(2), SLURM_STEP_NODELIST="127.0.0.1", MASTER_PORT="20000")
    fabric = Fabric(accelerator="cpu", devices=2, plugins=processes.environment())
    monkeypatch.setattr(fabric, "launch", lambda: time.sleep(0.5))
    processes.launch(fabric, silent_seconds=0)
    assert caplog.text.count("Rank 0 of 2 is waiting for the other ranks at 127.0.0.1:20000") == 1
