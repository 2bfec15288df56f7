"""Starts the other ranks through Lightning, and sees to it that a stopped job leaves none behind."""

import atexit
import math
import os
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

PATIENCE = 20  # seconds, for a rank that is on its way out

_watched: list[list[Popen]] = []  # Lightning's own lists: it kills this process if one in them fails
_leaving: list[Popen] = []


class _Srun(SLURMEnvironment):
    """Lightning's own refuses `--ntasks`, and takes the allocation's size for that of the step."""

    def __init__(self) -> None:
        self.auto_requeue = False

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
    n_nodes = int(env.get("SLURM_STEP_NUM_NODES") or env.get("SLURM_NNODES") or 1)
    devices = max(math.ceil(int(env["SLURM_NTASKS"]) / n_nodes), int(env.get("SLURM_LOCALID", 0)) + 1)
    return {"devices": devices, "num_nodes": n_nodes}


def is_one_of_srun() -> bool:
    """Whether srun has started several of this process. A job script and a shell have the job's variables too."""
    env = os.environ
    is_under_shell = env.get("ENVIRONMENT") == "BATCH" or env.get("SLURM_JOB_NAME") in ("bash", "interactive")
    is_task = "SLURM_PROCID" in env and (not is_under_shell or ("SLURM_STEP_ID" in env and not os.isatty(0)))
    return is_task and int(env.get("SLURM_NTASKS", 1)) > 1 and not TorchElasticEnvironment.detect()


def environment() -> ClusterEnvironment | None:
    """Under Slurm, Lightning would start no process itself, even in a lone task. None leaves the choice to it."""
    if "SLURM_NTASKS" not in os.environ or TorchElasticEnvironment.detect():
        return None
    return _Srun() if is_one_of_srun() else LightningEnvironment()


def launch(fabric: Fabric) -> None:
    """The ranks wait for each other in C++, where no signal is handled; so a thread does the waiting."""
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
        while not n_threads.done():
            thread.join(0.05)
    except BaseException:
        kill_children()
        thread.join(1)  # it may have been in the middle of starting one
        kill_children()
        raise
    torch.set_num_threads(n_threads.result())  # both of these hold for one thread only
    fabric.accelerator.setup_device(fabric.device)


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
            child.wait(PATIENCE)
        child.kill()
