"""A pretend accelerator: CPU arithmetic with the refusals and costs of CUDA, deterministic CUDA and Apple's MPS.

Importing this registers a backend for the life of the process, so tests reach it through the `pretend` fixture.
"""

from collections import Counter
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import torch
import torchgen
import yaml
from torch.utils import backend_registration

from torch_pgmm.runtime.devices import WITHOUT_FLOAT64

PROFILES = ("cuda", "deterministic", "mps")
COPIES, INDEXING = {"_to_copy", "copy"}, {"index", "index_put", "_index_put_impl"}
PRODUCTS = {"mm", "bmm", "mv", "dot", "vdot", "addmm", "baddbmm", "addbmm", "addmv"}
FREE = {"empty", "empty_strided", "empty_like", "new_empty", "new_empty_strided", "_unsafe_view"}  # no kernel runs
WAITS = set(
    """_local_scalar_dense equal allclose nonzero masked_select _unique _unique2 unique_dim unique_consecutive
    bincount _linalg_check_errors _linalg_eigh _linalg_svd linalg_eig linalg_lstsq linalg_pinv""".split()
)
# From the docstring of torch.use_deterministic_algorithms, plus nanmedian, which shares median's kernel. Its entry for
# cumsum of floats is left out as stale: ATen/native/cuda/ScanUtils.cuh has a deterministic scan.
NONDETERMINISTIC = set(
    """median.dim median.dim_values nanmedian.dim nanmedian.dim_values put histc nll_loss2d_forward
    avg_pool3d_backward _adaptive_avg_pool2d_backward _adaptive_avg_pool3d_backward adaptive_max_pool2d_backward
    fractional_max_pool2d_backward fractional_max_pool3d_backward max_unpool2d max_unpool3d _ctc_loss_backward
    upsample_linear1d_backward upsample_bilinear2d_backward upsample_bicubic2d_backward upsample_trilinear3d_backward
    reflection_pad1d_backward reflection_pad2d_backward reflection_pad3d_backward grid_sampler_2d_backward
    grid_sampler_3d_backward""".split()
)


def _without_mps():
    """The ops that native_functions.yaml gives CPU or CUDA kernels, with no MPS or generic kernel beside them."""
    path, keys = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml", {}
    for entry in yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
        if (own := {key.strip() for row in entry.get("dispatch", ()) for key in row.split(",")}) & {"CPU", "CUDA"}:
            keys.setdefault(entry["func"].split("(")[0].split(".")[0].rstrip("_"), set()).update(own)
    return {name for name, own in keys.items() if not any(key.startswith(("MPS", "Composite")) for key in own)}


WITHOUT_MPS, _profiles, _counts = _without_mps(), ["cuda"], []


@contextmanager
def counting():
    """Count ops (not views or bare allocations), waits, uploads (copies to the device) and flops by dtype."""
    _counts.append(SimpleNamespace(ops=0, waits=0, uploads=0, flops=Counter()))
    try:
        yield _counts[-1]
    finally:
        _counts.pop()


@contextmanager
def profile(name):
    """Within the block, `DEVICE` follows the rules of "cuda", "deterministic" or "mps"."""
    _profiles.append(PROFILES[PROFILES.index(name)])
    try:
        _tell_library()
        yield DEVICE
    finally:
        _profiles.pop()
        _tell_library()


def _tell_library():
    """The library goes by the device's name, and torch lets no other backend be called "mps"."""
    (WITHOUT_FLOAT64.add if _profiles[-1] == "mps" else WITHOUT_FLOAT64.discard)(DEVICE.type)


class Pretend(torch.Tensor):
    """A tensor on the device. Its numbers are in `held`, a CPU tensor."""

    def __new__(cls, held):
        if held.dtype == torch.float64 and _profiles[-1] == "mps":
            raise TypeError("a float64 tensor on MPS")
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        with torch._C._InferenceMode(held.is_inference()):  # a view must be of its base's kind
            self = cls._make_wrapper_subclass(cls, held.shape, device=DEVICE, **layout)
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        if op.has_kernel_for_dispatch_key(key := torch._C.DispatchKey.CompositeImplicitAutograd):
            return op._op_dk(key, *args, **kwargs or {})  # inference mode hands these over whole
        return _run(op, *args, **kwargs or {})

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {DEVICE} device type tensor to numpy")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.detach().cpu().tolist()

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)


def _map(change, value):
    if isinstance(value, list | tuple):
        return type(value)([_map(change, part) for part in value])
    return change(value) if isinstance(value, torch.Tensor) else value


def _int64_fault_of_mps(name, args):
    if not args or getattr(args[0], "dtype", None) != torch.int64:
        return None
    if name == "scatter_reduce":
        return "takes int64 on MPS only from torch 2.13 and macOS 15 on"
    wants_inverse = name in ("_unique", "_unique2") and any(args[2:3])
    if wants_inverse and (args[0].held.double().abs() > 2**24).any():
        return "gives a wrong inverse on MPS for integers beyond 2**24 (pytorch#195595)"
    return None


def _run(op, *args, **kwargs):
    """Refuse what the device would refuse, compute on the CPU, and count."""
    name, tensors = op.overloadpacket.__name__.rstrip("_"), []
    _map(tensors.append, arguments := (args, [*kwargs.values()]))
    operands = [args[0], *args[2:3]] if name in INDEXING else [] if name in COPIES else tensors
    if any(t.is_cpu and (t.ndim or (op._schema.is_mutable and t is tensors[0])) for t in operands):
        raise RuntimeError(f"{op} expected all tensors to be on the same device, but found {DEVICE} and cpu")
    by_argument = (name == "bincount" and len(tensors) > 1) or (name == "scatter_reduce" and args[4] == "prod")
    if _profiles[-1] == "deterministic" and (by_argument or {name, op.__name__} & NONDETERMINISTIC):
        raise RuntimeError(f"{op} has no deterministic implementation on CUDA")
    if _profiles[-1] == "mps" and name in WITHOUT_MPS:
        raise NotImplementedError(f"{op} has no MPS kernel")
    if _profiles[-1] == "mps" and (fault := _int64_fault_of_mps(name, args)):
        raise RuntimeError(f"{op} {fault}")

    to_cpu = (args[0].device if name == "copy" else kwargs.get("device") or DEVICE).type == "cpu"
    held, values = _map(lambda t: getattr(t, "held", t), arguments)
    options = dict(zip(kwargs, values, strict=True)) | ({"device": torch.device("cpu")} if "device" in kwargs else {})
    if name in ("rand", "randn"):  # float64's draws in any type, so that samples can be compared with the CPU's
        result = op(*held, **options | {"dtype": torch.float64}).to(kwargs.get("dtype") or torch.float32)
    else:
        result = op(*held, **options)
    if (leaves := name in COPIES and to_cpu) and _profiles[-1] == "mps" and result.dtype == torch.float64:
        raise TypeError(f"{op} leaves MPS and widens to float64 in one copy")

    indices = [index for index in args[1] if index is not None] if name in INDEXING else []
    is_fill = name != "index" and len(indices) == 1 and args[2].numel() == 1  # torch makes it a masked_fill
    masks = not is_fill and any(index.dtype == torch.bool and not index.is_cpu for index in indices)
    repeats = name == "repeat_interleave" and kwargs.get("output_size") is None
    for count in _counts:
        count.ops += not (op.is_view or torch.Tag.inplace_view in op.tags or name in FREE)
        count.waits += bool(name in WAITS or leaves or masks or repeats or kwargs.get("check_errors"))
        count.uploads += sum(t.is_cpu for t in (tensors[-1:] if name in COPIES else indices))
        if name in PRODUCTS:
            count.flops[result.dtype] += 2 * args[-2].numel() * (args[-1].shape[-1] if args[-1].ndim > 1 else 1)

    given = {id(getattr(t, "held", t)): t for t in tensors} if op._schema.is_mutable else {}
    for t in given.values():
        if not t.is_cpu and (t.shape, t.stride()) != (t.held.shape, t.held.stride()):
            t.data = Pretend(t.held)  # resized or transposed in place
    return _map(lambda t: given[id(t)] if id(t) in given else t if to_cpu else Pretend(t), result)


_backend = backend_registration._DummyBackendModule()
_backend.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
backend_registration._setup_privateuseone_for_python_backend("pretend", _backend)
DEVICE, _library = torch.device("pretend", 0), torch.library.Library("aten", "IMPL")
_library.impl("_copy_from", lambda src, dst, *_: _run(torch.ops.aten.copy_.default, dst, src), "PrivateUse1")
for _name in ("empty", "empty_strided", "arange", "eye", "linspace", "rand", "randn", "tril_indices", "triu_indices"):
    for _op in getattr(torch.ops.aten, _name).op_overloads():
        _library.impl(_op, partial(_run, _op), "PrivateUse1")
