"""Many independent mixtures at once, with gradients. Read `em.py` for the paper's method, and then `search.py`."""

from torch_pgmm.batched.fit import fit_each, select_each
from torch_pgmm.batched.model import BatchedGMM

__all__ = ["BatchedGMM", "fit_each", "select_each"]
