"""Starts the other ranks through Lightning, and sees to it that a stopped job leaves none behind."""

import atexit
import logging
import math
import os
import re
import time
import zlib
from concurrent.futures import Future
from contextlib import suppress
from subprocess import Popen, TimeoutExpired
from threading import Thread

import torch
from lightning.fabric import Fabric
from lightning.fabric.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

EXIT_SECONDS = 20  # that a rank on its way out is given

_watched: list[list[Popen]] = []  # Lightning's own lists: it kills this process if one in them fails
_leaving: list[Popen] = []


class _SlurmStep(SLURMEnvironment):
    """Lightning's own refuses `--ntasks`, and takes the allocation's size and first node for those of the step."""

    def __init__(self) -> None:
        self.auto_requeue = False

    @property
    def main_address(self) -> str:
        nodes = _of_step("NODELIST", "SLURM_NODELIST", "127.0.0.1")
        return os.environ.setdefault("MASTER_ADDR", self.resolve_root_node_address(nodes))

    @property
    def main_port(self) -> int:
        """One for each step, since two steps of a job may share their first node."""
        step = f"{os.environ.get('SLURM_JOB_ID')}.{os.environ.get('SLURM_STEP_ID')}"
        return int(os.environ.setdefault("MASTER_PORT", str(15_000 + zlib.crc32(step.encode()) % 10_000)))

    def world_size(self) -> int:
        return _n_tasks()

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        if {"devices": num_devices, "num_nodes": num_nodes} != (own := started()):
            raise ValueError(
                f"srun has started {own['devices']} task(s) on each of {own['num_nodes']} node(s), but devices is "
                f"{num_devices} and num_nodes {num_nodes}: make them agree, or start one task."
            )


def started() -> dict[str, int]:
    """Lightning's `devices` and `num_nodes` for the processes that torchrun or srun has started, if it has."""
    env = os.environ
    if TorchElasticEnvironment.detect():
        devices = int(env["LOCAL_WORLD_SIZE"])
        return {"devices": devices, "num_nodes": int(env["WORLD_SIZE"]) // devices}
    if not is_one_of_srun():
        return {}
    n_nodes = int(_of_step("NUM_NODES", "SLURM_NNODES", "1"))
    devices = max(math.ceil(_n_tasks() / n_nodes), int(env.get("SLURM_LOCALID", 0)) + 1)
    return {"devices": devices, "num_nodes": n_nodes}


def is_one_of_srun() -> bool:
    """Whether srun has started several of this process. A job script and a shell have the job's variables too."""
    env = os.environ
    if "SLURM_PROCID" not in env or _n_tasks() < 2 or TorchElasticEnvironment.detect():
        return False
    if "SLURM_STEP_ID" not in env and "SLURM_STEP_NUM_TASKS" not in env:
        return env.get("ENVIRONMENT") != "BATCH" and env.get("SLURM_JOB_NAME") not in ("bash", "interactive")
    # A job script inherits the variables of the step that submitted it, but is listed as the only task on its node.
    is_inherited = env.get("SLURM_GTIDS") == "0" and not re.match(r"1\b", env.get("SLURM_STEP_TASKS_PER_NODE", "1"))
    # Under `srun -n 2 --pty bash` the task leads the session, and gives each command a process group of its own.
    is_typed = "SLURM_TASK_PID" in env and int(env["SLURM_TASK_PID"]) == os.getsid(0) != os.getpgrp()
    return not (is_inherited or is_typed)


def _n_tasks() -> int:
    return int(_of_step("NUM_TASKS", "SLURM_NTASKS", "1"))


def _of_step(name: str, name_for_job: str, default: str) -> str:
    """A variable of srun's step. The job's stands in where a container was handed only those that Lightning reads."""
    return os.environ.get(f"SLURM_STEP_{name}") or os.environ.get(name_for_job) or default


def environment() -> ClusterEnvironment | None:
    """Under Slurm, Lightning would start no process itself, even in a lone task. None leaves the choice to it."""
    if is_one_of_srun():
        return _SlurmStep()
    return LightningEnvironment() if "SLURM_NTASKS" in os.environ and not TorchElasticEnvironment.detect() else None


def launch(fabric: Fabric, silent_seconds: float = 5) -> None:
    """The ranks wait for each other in C++, where no signal is handled; so a thread does the waiting.

    If those of a launcher have not met after `silent_seconds`, each says what it is waiting for.
    """
    n_threads: Future[int] = Future()

    def meet() -> None:
        try:
            fabric.launch()
            n_threads.set_result(torch.get_num_threads())
        except BaseException as error:
            n_threads.set_exception(error)

    _watched.append(getattr(fabric.strategy.launcher, "procs", []))
    atexit.register(_wait_for_children)  # first, so that it runs after Lightning has closed the process group
    thread = Thread(target=meet, daemon=True)
    try:
        thread.start()
        notice_time = time.monotonic() + silent_seconds if started() else math.inf
        while not n_threads.done():
            thread.join(0.05)
            if time.monotonic() > notice_time and not n_threads.done():
                logging.getLogger(__name__).warning(_waiting_notice(fabric))
                notice_time = math.inf
    except BaseException:
        kill_children()
        thread.join(1)  # it may have been in the middle of starting one
        kill_children()
        raise
    torch.set_num_threads(n_threads.result())  # both of these hold for one thread only
    fabric.accelerator.setup_device(fabric.device)


def _waiting_notice(fabric: Fabric) -> str:
    cluster = fabric.strategy.cluster_environment  # type: ignore[attr-defined]
    return (
        f"Rank {cluster.global_rank()} of {cluster.world_size()} is waiting for the other ranks at "
        f"{cluster.main_address}:{cluster.main_port}. If this process is to fit alone, give --devices 1."
    )


def let_children_exit() -> None:
    """All ranks have agreed to stop. Their status will not be 0, which Lightning would take for a crash."""
    _leaving.extend(_unwatched())


def kill_children() -> None:
    for child in _unwatched():
        child.kill()
        child.wait()


def _unwatched() -> list[Popen]:
    children = []
    for processes in _watched:
        while processes:
            children.append(processes.pop())
    return children


def _wait_for_children() -> None:
    for child in _leaving:
        with suppress(TimeoutExpired, KeyboardInterrupt):
            child.wait(EXIT_SECONDS)
        child.kill()
