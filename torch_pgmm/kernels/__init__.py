"""The two products of an E-step, log-densities and weighted sums, in their fast and their safe forms."""

from torch_pgmm.kernels.base import Kernel, normalise_
from torch_pgmm.kernels.choice import choose_kernel, choose_truncated_kernel, is_small_job
from torch_pgmm.kernels.rounding import cancellation, cancellation_of

__all__ = ["Kernel", "cancellation", "cancellation_of", "choose_kernel", "choose_truncated_kernel", "is_small_job"]
__all__ += ["normalise_"]
