"""Callbacks that act after each EM update."""

from typing import Any, Protocol

from lightning.pytorch import Callback, Trainer

from torch_pgmm.engines import Engine, synced
from torch_pgmm.runtime.checks import check_number


class EMModule(Protocol):
    """What the callbacks need of `PGMMModule`."""

    em: Engine
    last_batch: Any


class EMCallback(Callback):
    """`PGMMModule` calls these two hooks, also for updates that fall outside Lightning's batches.

    Those are the one update of a full pass, and the empty steps of a rank that has run out of batches.
    """

    def after_update(self, trainer: Trainer, module: EMModule) -> None:
        pass

    def after_pass(self, trainer: Trainer, module: EMModule) -> None:
        pass


class PruneComponents(EMCallback):
    """Removes the components whose weight the penalty has set to 0, and any lighter than `min_weight`."""

    __module__ = "torch_pgmm.training"  # as pickles name it

    def __init__(self, min_weight: float = 0.0) -> None:
        check_number("min_weight", min_weight)
        self.min_weight = min_weight

    def after_update(self, trainer: Trainer, module: EMModule) -> None:
        module.em.prune(self.min_weight)


class StopOnConvergence(EMCallback):
    """Stops when a pass prunes nothing and moves the penalized objective by less than `tol` per row."""

    __module__ = "torch_pgmm.training"

    def __init__(self, tol: float = 1e-5) -> None:
        check_number("tol", tol)
        self.tol = tol

    def after_pass(self, trainer: Trainer, module: EMModule) -> None:
        with synced(module.em) as em:
            trainer.should_stop |= em.progress.has_converged(self.tol)
