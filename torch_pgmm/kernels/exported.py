"""Log-joints for an exported graph: a few matrix products with constants, which are worked out during the export."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import torch
from torch import Tensor

from torch_pgmm.density import queries
from torch_pgmm.density.covariance import Full, LowRank, Tied
from torch_pgmm.density.covariance.base import triangular_inverse
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.runtime.devices import moved

TRIAL_ROWS, TOLERANCE = 256, 2e-3  # float32 is used if it gets the log-densities of so many draws right within this

Result = TypeVar("Result")


def is_exporting() -> bool:
    """Whether `torch.export`, `torch.onnx.export` or `torch.jit.trace` is running this code.

    A strict export reads the code and does not run it, so it is treated as compiling is.
    """
    return not torch.compiler.is_dynamo_compiling() and (torch.compiler.is_exporting() or torch.jit.is_tracing())


def outside_the_graph(compute: Callable[[], Result]) -> Result:
    """A result whose tensors enter an exported graph as constants. Tracers see only their own thread."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(compute).result()


@dataclass(frozen=True)
class ExportedMixture:
    """With y = (x - origin) B, the squared distance from component k is

        y^2 . squares[:, k] + y . linear[:, k] + sign |y axes_k - centres_k|^2 + a constant.

    A whole matrix has only the last term, with its whitener as the axes. A diagonal one lacks that term, and a low-rank
    one subtracts it, by the Woodbury identity. Only a shared matrix has a B, which whitens it.
    """

    origin: Tensor  # (d,)
    peaks: Tensor  # (K,): the log-joints at the means, less half the constant
    shared: Tensor | None = None  # B, (d, d)
    squares: Tensor | None = None  # (d, K)
    linear: Tensor | None = None  # (d, K)
    axes: Tensor | None = None  # (d, K r)
    centres: Tensor | None = None  # (K r,)

    @classmethod
    def of(cls, stored: Mixture) -> Self:
        """For the live components, in float32 unless the terms cancel too much for it."""
        mixture = stored.to("cpu").live().widened()
        wide = cls._in_widest_type(mixture)
        rows = queries.sample(mixture.with_weights(mixture.weights.pow(0)).normalised(), TRIAL_ROWS, 0)[0].float()
        narrow = wide.to(mixture.means.device, torch.float32)
        error = (narrow.log_joint(rows).logsumexp(0) - wide.log_joint(rows.double()).logsumexp(0)).abs().max()
        is_narrow = stored.means.dtype == torch.float32 and error < TOLERANCE
        return wide.to(stored.means.device, torch.float32 if is_narrow else stored.widened().means.dtype)

    def log_joint(self, rows: Tensor) -> Tensor:
        """log weights[k] N(x_i; k) as (K, n), for (n, d) rows and in their type."""
        y, values = rows.to(self.origin.dtype) - self.origin, self.peaks
        y = y if self.shared is None else y @ self.shared
        if self.squares is not None and self.linear is not None:
            values = values - 0.5 * ((y * y) @ self.squares + y @ self.linear)
        if self.axes is not None and self.centres is not None:
            along = (y @ self.axes - self.centres).unflatten(1, (self.peaks.shape[0], -1))
            values = values + (-0.5 if self.squares is None else 0.5) * (along * along).sum(2)
        return values.T.to(rows.dtype)

    @classmethod
    def _in_widest_type(cls, mixture: Mixture) -> Self:
        covariance, origin = mixture.covariance, (mixture.weights @ mixture.means).float().double()
        terms, offsets, axes = cls(origin, mixture.log_peaks()), mixture.means - origin, None
        if isinstance(covariance, Tied):
            terms = replace(terms, shared=(shared := covariance[:1].whitener[0].T))
            offsets, precisions = offsets @ shared, torch.ones_like(offsets)
        elif isinstance(covariance, Full):
            axes, precisions = covariance.whitener, None
        elif isinstance(covariance, LowRank):
            precisions = covariance.noise.squeeze(2) ** -2
            axes = triangular_inverse(covariance.capacitance) @ (covariance.loadings / covariance.noise**2).mT
        else:
            precisions = covariance.variances().reciprocal()
        if precisions is not None:
            peaks = terms.peaks - (precisions * offsets**2).sum(1) / 2
            terms = replace(terms, peaks=peaks, squares=precisions.T, linear=-2 * (precisions * offsets).T)
        if axes is not None:
            terms = replace(terms, axes=axes.flatten(0, 1).T, centres=(axes @ offsets.unsqueeze(2)).flatten())
        return terms

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        parts = {name: part for name, part in vars(self).items() if part is not None}
        return type(self)(**{name: moved(part, device, dtype).contiguous() for name, part in parts.items()})
