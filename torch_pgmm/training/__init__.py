"""EM under a Lightning Trainer of one's own."""

from torch_pgmm.training.callbacks import PruneComponents, StopOnConvergence
from torch_pgmm.training.module import PGMMModule
from torch_pgmm.training.monitor import LogMixture

__all__ = ["LogMixture", "PGMMModule", "PruneComponents", "StopOnConvergence"]
