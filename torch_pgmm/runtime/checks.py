"""Input checks whose errors name the cause and the remedy."""

import math
import numbers
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
import psutil
import torch
from torch import Tensor

from torch_pgmm.runtime.devices import widest_dtype
from torch_pgmm.runtime.threads import THREAD_BYTES

Function = TypeVar("Function", bound=Callable[..., Any])

MISSING_MODES = ("error", "marginalize")
BAD_BATCH = (
    "A batch holds values too large to square, or another process was given a bad batch: rescale or drop those rows."
)


class RowError(ValueError):
    """A fault in one row. Whoever passed a block of the data adds the rows before that block to `row`."""

    def __init__(self, row: int, rest_of_message: str) -> None:
        super().__init__(row, rest_of_message)
        self.row = row

    def __str__(self) -> str:
        return f"Row {self.row}{self.args[1]}"


def plain(value: Any) -> Any:
    """A NumPy scalar as Python's own, and anything else as it is.

    NumPy's would slip past `is False` and `isinstance(value, int)`, overflow their type, and not be written as JSON.
    """
    return value.item() if isinstance(value, np.generic) else value


def plain_values(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {name: plain(value) for name, value in arguments.items()}


def plain_arguments(function: Function) -> Function:
    """Lets a public function or constructor take NumPy's scalars wherever it takes Python's."""

    @wraps(function)
    def with_plain(*arguments: Any, **options: Any) -> Any:
        return function(*map(plain, arguments), **plain_values(options))

    return cast(Function, with_plain)


def as_flag(name: str, value: object, *, optional: bool = False) -> bool | None:
    """True or False, also from NumPy's booleans, 0 and 1. An `optional` flag may be None."""
    if value is None and optional:
        return None
    if not isinstance(value, numbers.Integral | np.bool_) or value not in (0, 1):
        choices = "True, False, or None to follow the data" if optional else "True or False"
        raise ValueError(f"{name} is {value!r}: give {choices}.")
    return bool(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}: use one of {', '.join(map(repr, choices))}.")


def check_count(name: str, value: object, minimum: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} is {value!r}: give a whole number of at least {minimum}.")


def check_number(name: str, value: object, *, positive: bool = False) -> None:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf or (positive and value == 0):
        raise ValueError(f"{name} is {value!r}: give a finite number {'above' if positive else 'from'} 0.")


def check_shrinkage(value: object) -> None:
    as_flag("shrinkage", value, optional=True)


def as_float_tensor(values: Any, name: str = "The data") -> Tensor:
    """Numbers as a float32 or float64 tensor, without a copy where one can be spared."""
    if not isinstance(values, Tensor):
        values = _from_array_like(values, name)
    check_dense(values, name)
    if values.dtype in (torch.float32, torch.float64):
        return values
    # float32 would round integers above 2**24, such as Unix times.
    return values.float() if values.is_floating_point() else values.to(widest_dtype(values.device))


def has_own_storage(tensor: Tensor) -> bool:
    """Whether `data_ptr` leads to the values. It does not for wrappers, meta and fake tensors, or freed storage."""
    try:
        return tensor.untyped_storage().data_ptr() != 0 or not tensor.numel()
    except RuntimeError:
        return False


def check_dense(values: Tensor, name: str = "The data") -> None:
    """A wrapper on another device is left to that device's operations, and one of torch.func to its transform."""
    if values.is_complex() or values.layout != torch.strided:
        raise ValueError(f"{name} is complex or sparse: give a dense array of real numbers.")
    if torch.compiler.is_compiling():
        return
    if hasattr(values, "to_local"):
        raise ValueError(f"{name} is a DTensor: give this rank's rows with .to_local(), or all with .full_tensor().")
    is_wrapper = values.is_cpu and not has_own_storage(torch.func.debug_unwrap(values))
    if is_wrapper or values.is_meta or values.is_nested or values.is_quantized:
        raise ValueError(
            f"{name} is a {type(values).__name__} with no plain values of its own (a meta, nested, quantized or "
            "wrapped tensor): give a dense tensor."
        )


def _from_array_like(values: Any, name: str) -> Tensor:
    try:
        if hasattr(values, "iloc") and np.asarray(values).dtype == object:
            values = values.to_numpy(dtype=np.float64, na_value=np.nan)
        array = values.astype(np.float64).filled(np.nan) if np.ma.is_masked(values) else np.asarray(values)
        if array.dtype == object:
            array = array.astype(np.float64)
        if array.dtype.kind not in "fiubc":
            raise TypeError(f"its type is {array.dtype}")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a dense array of numbers ({error}): give only numbers.") from None
    if any(stride < 0 or stride % array.itemsize for stride in array.strides) or not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # it is only read
        return torch.from_numpy(array)


def check_width(rows: Tensor, n_features: int) -> None:
    if rows.ndim == 0 or rows.shape[-1] != n_features:
        raise ValueError(
            f"Rows must have {n_features} columns, but the input has shape {tuple(rows.shape)}: "
            f"give the same columns throughout, in the shape (n, {n_features})."
        )


def check_finite(rows: Tensor, missing: str, first_row: int = 0, remedy: str = 'use missing="marginalize"') -> None:
    """Refuse infinities, and NaN unless it is to be marginalised. `rows` is (n, d)."""
    if (rows.nansum() if missing == "marginalize" else rows.sum()).isfinite():
        return
    bad = rows.isinf() if missing == "marginalize" else ~rows.isfinite()
    for row, column in bad.nonzero()[:1].tolist():
        problem = "infinite: drop the row, or replace the value"
        if rows[row, column].isnan():
            problem = f"NaN: drop the row, or {remedy}"
        raise RowError(first_row + row, f", column {column} (counting from 0) is {problem}.")


def check_magnitude(rows: Tensor, dtype: torch.dtype, first_row: int = 0) -> None:
    """Refuse values that a model of `dtype` could not hold, or whose squares EM could not add up."""
    for row, column in (rows.abs() > magnitude_limit(dtype)).nonzero()[:1].tolist():
        raise RowError(first_row + row, f", column {column} (counting from 0) is too large: drop or rescale it.")


def magnitude_limit(dtype: torch.dtype) -> float:
    return min(1e100, torch.finfo(dtype).max / 4)


def check_weights(weights: Tensor, n_rows: int | None = None, first_row: int = 0) -> None:
    if weights.ndim != 1 or n_rows not in (None, len(weights)):
        rows = "" if n_rows is None else f" for {n_rows} rows"
        raise ValueError(f"sample_weight has shape {tuple(weights.shape)}{rows}: give one weight per row.")
    for (row,) in (~(weights.isfinite() & (weights >= 0))).nonzero()[:1].tolist():
        problem = f"sample_weight is {weights[row].item():g} at row {first_row + row}"
        raise ValueError(f"{problem}: weights must be finite and not negative.")


def check_memory(n_components: int, n_features: int, values_each: int, device: torch.device) -> None:
    """Refuse a job whose covariances cannot fit, with EM's working copies of them and the kernel's threads.

    The peak of accelerated EM was measured at 14 copies in float64. A small job is not worth asking the system about.
    """
    working_copies, small_job = 16, 2**26
    needed = working_copies * 8 * n_components * values_each
    if needed > small_job and (needed := needed + THREAD_BYTES * (device.type == "cpu")) > (
        free := _free_memory(device)
    ):
        raise MemoryError(
            f"{n_components} components in {n_features} dimensions need about {needed / 2**30:,.1f} GiB of "
            f"memory and {free / 2**30:,.1f} GiB is free: use a diagonal or low-rank covariance "
            '(covariance="diag" or "lowrank"), or fewer components.'
        )


def _free_memory(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)
    free = psutil.virtual_memory().available
    container_limit = Path("/sys/fs/cgroup/memory.max")
    if container_limit.exists() and (limit := container_limit.read_text().strip()).isdigit():
        return min(free, int(limit))
    return free
