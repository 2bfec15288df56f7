"""Watches the density heads in a caller's own network, and leaves no trace on them."""

from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_hook
from torch.utils.module_tracker import ModuleTracker

from torch_pgmm.kernels.scoring import is_traced

WRAPPERS = ("_orig_mod", "_fsdp_wrapped_module", "_checkpoint_wrapped_module")  # that torch puts into a module's name


def heads_in(network: nn.Module) -> dict[str, Any]:
    """Each `DensityHead` by its name. That class lies in a layer above this one, so a property tells it."""
    found = {name: module for name, module in network.named_modules() if _is_head(module)}
    return {".".join(part for part in name.split(".") if part not in WRAPPERS): head for name, head in found.items()}


def _is_head(module: nn.Module) -> bool:
    return hasattr(type(module), "component_classes")


class HeadWatch:
    """Adds up the scores that the heads' `forward` returns while `is_recording`, without a wait for the device.

    The hook is torch's one for all modules: a hook on a head would go into every copy and pickle of it.
    """

    def __init__(self, heads: dict[str, Any]) -> None:
        self.is_recording = False
        self._heads, self._tracker = heads, ModuleTracker()
        self._sums: dict[nn.Module, Tensor] = {}  # of the scores and of the rows, since the last `metrics`

    def start(self) -> None:
        self._hook = register_module_forward_hook(self._after_forward, with_kwargs=True)

    def stop(self) -> None:
        self._hook.remove()

    def metrics(self, trainer: Trainer) -> dict[str, float]:
        """The counts now, and the mean log-density over all ranks since the last call. It is a collective."""
        device, metrics = trainer.strategy.root_device, {}
        nothing = torch.zeros(2, dtype=torch.float32, device=device)
        sums = torch.stack([self._sums.pop(head, nothing).to(device) for head in self._heads.values()])
        totals = trainer.strategy.reduce(sums, reduce_op="sum").tolist()
        for (name, head), (total, n_rows) in zip(self._heads.items(), totals, strict=True):
            classes = head.component_classes.cpu()
            metrics[f"{name}/n_components"] = float(len(classes))
            if head.n_classes:
                counts = classes[classes >= 0].bincount(minlength=head.n_classes).tolist()
                metrics |= {f"{name}/n_components/class_{label}": float(count) for label, count in enumerate(counts)}
            if n_rows:
                metrics[f"{name}/log_density"] = total / n_rows
        return metrics

    def _after_forward(self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any], scores: Any) -> None:
        # A head that learns breaks a compiled graph anyway. One that only scores must not be made to.
        if _is_head(module) and (module.training or not torch.compiler.is_compiling()):
            self._record(module, dict(zip(("features", "labels", "mask"), args, strict=False)) | kwargs, scores)

    @torch.compiler.disable
    def _record(self, head: Any, given: dict[str, Any], scores: Any) -> None:
        is_first_run = not self._tracker.is_bw  # activation checkpointing runs a call again
        if not (self.is_recording and is_first_run and head in self._heads.values()):
            return
        if not isinstance(scores, Tensor) or is_traced(scores):
            return
        is_kept = torch.ones_like(scores, dtype=torch.bool)
        for name, left_out in (("mask", 0), ("labels", head.ignore_index)):
            if given.get(name) is not None and left_out is not None:
                is_kept &= torch.as_tensor(given[name]).to(scores.device).long() != left_out
        sums = torch.stack([scores.detach().where(is_kept, 0).sum().float(), is_kept.sum().float()])
        self._sums[head] = sums + self._sums.get(head, 0)
