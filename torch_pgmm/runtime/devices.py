"""What keeps the arithmetic the same on every device."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

WITHOUT_FLOAT64 = {"mps"}


def widest_dtype(device: torch.device) -> torch.dtype:
    """The most precise float type that `device` has."""
    return torch.float32 if device.type in WITHOUT_FLOAT64 else torch.float64


def moved(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """`tensor.to(device, dtype)`. MPS cannot widen to float64 even on the way out, so that takes two copies."""
    return (tensor.to(device) if tensor.device.type in WITHOUT_FLOAT64 else tensor).to(device, dtype)


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues, and eigenvectors as columns, of symmetric matrices. It waits on the device.

    The CPU steps in with float64 for MPS, which has no kernel for it, and where float32 fails to converge. Entries
    that are not finite count as 0, for the caller's own check to find: torch would raise an error that names no cause.
    """
    matrices = matrices.nan_to_num(0, 0, 0)
    if matrices.device.type not in WITHOUT_FLOAT64:
        with suppress(torch.linalg.LinAlgError):
            return torch.linalg.eigh(matrices)
    values, vectors = torch.linalg.eigh(matrices.cpu().double())
    return values.to(matrices), vectors.to(matrices)


def median(values: Tensor, dim: int) -> Tensor:
    """The lower median, without NaN. CUDA refuses torch's own along a dimension in deterministic mode."""
    if values.is_cpu:
        return values.nanmedian(dim).values
    middle = ((~values.isnan()).sum(dim, keepdim=True) - 1).clamp(min=0) // 2
    return values.sort(dim).values.gather(dim, middle).squeeze(dim)  # NaN goes last


def usable_device(name: torch.device | str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0][:120]
        raise ValueError(f"The device {name!r} cannot be used ({reason}): choose another, such as 'cpu'.") from None


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off gradients, autocast and TF32: a covariance survives neither of the last two."""
    backends = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
    with ExitStack() as stack:
        stack.enter_context(torch.no_grad())
        if (default := torch.get_default_dtype()).itemsize < 4:  # as Lightning's "bf16-true" sets it
            stack.callback(torch.set_default_dtype, default)
            torch.set_default_dtype(torch.float32)
        if torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        if any(backend.fp32_precision not in ("none", "ieee") for backend in backends):
            for backend in backends:
                stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
            # torch has two switches, and refuses to read the older if they disagree.
            with suppress(RuntimeError):
                stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
                torch.set_float32_matmul_precision("highest")
            for backend in backends:
                backend.fp32_precision = "ieee"
        yield


class Random:
    """Random numbers that depend on the keys alone: not on the device, nor on any global state."""

    def __init__(self, *keys: int) -> None:
        self._keys = keys

    @cached_property
    def _generator(self) -> np.random.Generator:
        return np.random.default_rng([int(key) % 2**64 for key in self._keys])

    def uniform(self, *shape: int, like: Tensor) -> Tensor:
        """Draws from (0, 1], on the device and of the type of `like`."""
        return torch.from_numpy(1 - self._generator.random(shape)).to(like)

    def lottery(self, n_rows: int, like: Tensor) -> Tensor:
        """As `uniform`, for choosing among rows. The rows may well have been made by NumPy from the same seed, and in
        its own stream each would then meet the very number that gave it its cluster."""
        return torch.from_numpy(1 - self._generator.spawn(1)[0].random(n_rows)).to(like)

    def normal(self, *shape: int, like: Tensor) -> Tensor:
        return torch.from_numpy(self._generator.standard_normal(shape)).to(like)

    def subset(self, n: int, size: int, device: torch.device) -> Tensor:
        """`size` different indices below `n`, ascending."""
        return torch.from_numpy(np.sort(self._generator.choice(n, size, replace=False))).to(device)

    def permutation(self, n: int) -> np.ndarray:
        order = np.arange(n, dtype=np.min_scalar_type(n))
        self._generator.shuffle(order)
        return order

    def integers(self, n: int, device: torch.device) -> Tensor:
        return torch.from_numpy(self._generator.integers(2**63, size=n)).to(device)


def resolve_seed(seed: int | None) -> int:
    """The seed itself, or a fresh one from the operating system for None."""
    return int(np.random.default_rng().integers(2**31)) if seed is None else int(seed)
