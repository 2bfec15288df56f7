"""Clocks."""

from collections.abc import Callable
from time import perf_counter
from typing import Any


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    started = perf_counter()
    result = call()
    return perf_counter() - started, result


def best_time(call: Callable[[], Any], repeats: int, budget: float) -> float:
    """The least of up to `repeats` times. No repeat starts after `budget` seconds."""
    times = [timed(call)[0]]
    while len(times) < repeats and sum(times) < budget:
        times.append(timed(call)[0])
    return min(times)


def wait_for(device: str) -> None:
    """An accelerator returns before its work is done."""
    if not device.startswith("cpu"):
        import torch

        torch.accelerator.synchronize(device)
