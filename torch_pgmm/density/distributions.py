"""What torch's MixtureSameFamily lacks: quantiles, and draws with gradients."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import MixtureSameFamily

from torch_pgmm.density import quantiles
from torch_pgmm.runtime.checks import as_float_tensor
from torch_pgmm.runtime.devices import moved, widest_dtype


class MixtureOfNormals(MixtureSameFamily):
    """A batch of mixtures of `MultivariateNormal`s, in which a component's covariance is the same throughout."""

    has_rsample = True
    read_frame: Callable[[Any], Any] | None = None  # picks this distribution's columns; passes on what is no frame

    def log_prob(self, x: Any) -> Tensor:
        """(*, d) -> (*), broadcast against the batch. One column may come as (*)."""
        x = x if isinstance(x, Tensor) else self._points(x).to(self._logits.dtype)
        return super().log_prob(x.unsqueeze(-1) if self.event_shape == (1,) != x.shape[-1:] else x)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Any:
        expanded = super().expand(batch_shape, _instance)
        expanded.read_frame = self.read_frame
        return expanded

    def cdf(self, x: Any) -> Tensor:
        """P(X <= x) on one column: (*, 1) or (*) -> (*), broadcast against the batch."""
        check_one_column(self.event_shape[0])
        x = self._points(x)
        return self._on_one_column(quantiles.cdf, x.squeeze(-1) if x.ndim and x.shape[-1] == 1 else x)

    def icdf(self, value: Any) -> Tensor:
        """The quantiles of one column: (*) -> (*), broadcast against the batch."""
        q = self._tensor(value, "q")
        if not ((q >= 0) & (q <= 1)).all():
            raise ValueError("A quantile's level is not from 0 to 1: give a share such as 0.95, not a percentage.")
        return self._on_one_column(quantiles.icdf, q)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws whose gradients include the change of the components' weights."""
        logits, means, factor = self._parts()
        uniform = torch.rand(self._extended_shape(torch.Size(sample_shape)), dtype=means.dtype, device=means.device)
        return quantiles.from_uniform(logits, means, factor, uniform).to(self._logits.dtype)

    def _parts(self) -> tuple[Tensor, Tensor, Tensor]:
        """(*, K) logits, (*, K, d) means and (K, d, d) Cholesky factors, in the widest type."""
        normals: Any = self.component_distribution
        factor, dtype = normals.scale_tril, widest_dtype(self._logits.device)
        factor = factor[(0,) * (factor.ndim - 3)] if factor.numel() else factor.new_ones(factor.shape[-3:])
        return self._logits.to(dtype), normals.loc.to(dtype), factor.to(dtype)

    @property
    def _logits(self) -> Tensor:
        return self.mixture_distribution.logits

    def _points(self, x: Any) -> Tensor:
        return self._tensor(self.read_frame(x) if self.read_frame else x, "x")

    def _tensor(self, values: Any, name: str) -> Tensor:
        return moved(as_float_tensor(values, name), self._logits.device, widest_dtype(self._logits.device))

    def _on_one_column(self, function: Callable[..., Tensor], points: Tensor) -> Tensor:
        check_one_column(self.event_shape[0])
        try:
            torch.broadcast_shapes(points.shape, self.batch_shape)
        except RuntimeError:
            raise ValueError(
                f"The shape {tuple(points.shape)} does not broadcast against the batch {tuple(self.batch_shape)}: give "
                "one value, or one for each row. Several levels for each row go down a first axis: [[0.05], [0.95]]."
            ) from None
        logits, means, factor = self._parts()
        return function(logits, means[..., 0], factor[:, 0, 0], points).to(self._logits.dtype)


def check_one_column(n_features: int) -> None:
    if n_features != 1:
        raise ValueError(f"cdf and icdf are for one column, not {n_features}: take the model's `marginal` first.")
