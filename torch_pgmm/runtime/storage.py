"""Nested state as safetensors, so that nothing is ever unpickled, and files that are replaced whole."""

import errno
import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import Tensor

from torch_pgmm.runtime.migrations import migrated, stored_kind

FORMAT_VERSION = 4


def pack(kind: str, state: Any) -> bytes:
    """Dicts, lists, tensors and JSON scalars. The tensors are named by their path in `state`."""
    tensors: dict[str, Tensor] = {}

    def extract(value: Any, path: str) -> Any:
        if isinstance(value, Tensor):
            tensors[path] = value.detach().cpu().clone(memory_format=torch.contiguous_format)
            return {"$tensor": path}
        if isinstance(value, dict):
            return {key: extract(item, f"{path}.{key}".lstrip(".")) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [extract(item, f"{path}.{index}") for index, item in enumerate(value)]
        return value.item() if isinstance(value, np.generic) else value

    header = {"kind": kind, "format_version": FORMAT_VERSION, "state": extract(state, "")}
    return safetensors.torch.save(tensors, {"torch_pgmm": json.dumps(header)})


def unpack(kind: str, data: bytes, origin: str = "The saved state") -> Any:
    try:
        tensors = safetensors.torch.load(data)
        metadata = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")]).get("__metadata__") or {}
        header = json.loads(
            metadata.get("torch_pgmm", "{}"),
            object_hook=lambda node: tensors[node["$tensor"]] if "$tensor" in node else node,
        )
    except (SafetensorError, ValueError, KeyError) as error:
        raise ValueError(
            f"{origin} is truncated, damaged or not a torch_pgmm {kind} ({error}): copy or save it again."
        ) from None
    if not isinstance(header, dict) or header.get("kind") != stored_kind(kind, header) or "state" not in header:
        raise ValueError(f"{origin} is a safetensors file but not a torch_pgmm {kind}: check the path.")
    check_version(header.get("format_version"), origin)
    return migrated(kind, header["state"], header["format_version"])


def check_version(version: object, origin: str) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{origin} has format version {version}, which is newer than or unknown to this release "
            f"(it reads up to version {FORMAT_VERSION}): upgrade torch_pgmm."
        )


def pack_tensor(kind: str, state: Any, multiple_of: int = 1) -> Tensor:
    """`pack` as a uint8 tensor, which fits in any state_dict, checkpoint or collective. Zeros round its length up."""
    data = np.frombuffer(pack(kind, state), dtype=np.uint8)
    return torch.from_numpy(np.pad(data, (0, -len(data) % multiple_of)))


def unpack_tensor(kind: str, packed: Tensor) -> Any:
    data = packed.cpu().numpy().tobytes()
    start = 8 + int.from_bytes(data[:8], "little")
    with suppress(ValueError, KeyError, AttributeError):  # `unpack` reports damage
        entries = [entry for name, entry in json.loads(data[8:start]).items() if name != "__metadata__"]
        data = data[: start + max((entry["data_offsets"][1] for entry in entries), default=0)]
    return unpack(kind, data)


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file to write. Whatever happens, `path` holds either its old content or all of the new."""
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, "is a folder: name a file", str(path))
    if path.exists() and not path.is_file():  # a pipe or a device must be written to, not replaced
        with path.open("wb") as file:
            yield file
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with scratch.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_atomically(path: Path, data: bytes) -> None:
    with replacing(path) as file:
        file.write(data)
