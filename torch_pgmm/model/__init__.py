"""The public face of a mixture. `PenalizedGMM` is put together from one class for each kind of question."""

from torch_pgmm.model.inputs import batch_for, rows_for
from torch_pgmm.model.penalized import PenalizedGMM, load, model_from

__all__ = ["PenalizedGMM", "batch_for", "load", "model_from", "rows_for"]
