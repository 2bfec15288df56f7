"""The hardware and the versions."""

import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import psutil

from benchmarks.libraries import PEERS
from benchmarks.options import Options


def thread_count() -> int:
    import torch

    return torch.get_num_threads()


def describe(options: Options) -> str:
    import torch

    from torch_pgmm.kernels import fused

    kernel = f"the {fused.LIBRARY.instruction_set} kernel" if fused.LIBRARY else "no compiled kernel"
    gigabytes = psutil.virtual_memory().total / 1e9
    hardware = f"{processor_name()} (threads: {options.threads}; {gigabytes:.0f} GB, {platform.system()}, {kernel})"
    if (device := torch.device(options.device)).type != "cpu":
        hardware = f"{torch.cuda.get_device_name(device) if device.type == 'cuda' else device}, beside {hardware}"
    versions = [f"Python {platform.python_version()}"]
    for package in ("torch", *PEERS, "hdbscan", "evoc", "umap-learn"):
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    return f"Measured on {hardware}, with {', '.join(versions)}."


def processor_name() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
