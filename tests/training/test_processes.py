import signal
import subprocess
import sys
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


TASK = {"SLURM_NTASKS": "2", "SLURM_PROCID": "0", "SLURM_LOCALID": "0", "SLURM_NODEID": "0"}
TORCHRUN = {"TORCHELASTIC_RUN_ID": "x", "LOCAL_WORLD_SIZE": "4", "WORLD_SIZE": "8", "RANK": "0", "LOCAL_RANK": "0"}


@pytest.mark.parametrize(
    ("variables", "shape"),
    [
        (TASK, [2, 1]),
        (
            TASK | {"ENVIRONMENT": "BATCH", "SLURM_STEP_ID": "0", "SLURM_NNODES": "4", "SLURM_STEP_NUM_NODES": "2"},
            [1, 2],
        ),
        (TASK | TORCHRUN, [4, 2]),
        (TASK | {"SLURM_NTASKS": "1"}, []),
        (TASK | {"ENVIRONMENT": "BATCH"}, []),  # the job script itself
        (TASK | {"SLURM_JOB_NAME": "bash"}, []),
        ({"SLURM_NTASKS": "2"}, []),  # the shell of salloc
    ],
)
def test_lightning_starts_the_ranks_unless_a_launcher_has(variables, shape, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert list(processes.started().values()) == shape
    environment = Fabric(accelerator="cpu", devices=2, plugins=processes.environment()).strategy.cluster_environment
    assert environment.creates_processes_externally == bool(shape)
    if shape:
        with pytest.raises(ValueError, match="devices"):
            environment.validate_settings(3, 1)
