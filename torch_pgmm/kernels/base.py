"""The contract of a kernel."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture

LOG_NEGLIGIBLE = -60.0  # nats. exp of anything lower would lead to denormal numbers, which are many times slower.
N_RANKED = 4  # components that are kept for a row, as in native/task.h
TRUNCATED_MARGIN = 8.0  # nats below a row's best, from where a component is no candidate: a share of 3e-4


class Shortlists(NamedTuple):
    """What a row is scored against: its `candidates`, those of rows like it, and `n_others` that change by `turn`."""

    candidates: Tensor  # (n, c): components, the likeliest first. After the first, -1 stands for none.
    n_others: int
    turn: int = 0


class Ranking(NamedTuple):
    candidates: Tensor  # (n, N_RANKED), as in `Shortlists`
    log_likelihood: Tensor  # a lower bound, if components were left untried
    unranked_weight: Tensor  # of the rows, that other components than their candidates hold


class Kernel(ABC):
    """One pass of a mixture over rows, a chunk at a time.

    For each chunk call `log_joint`, then `accumulate` if statistics are wanted. Chunks are sized to stay
    in cache and buffers are reused, so a result is valid only until the next call.
    """

    cache_values, device_values = 2**20, 2**26  # in a chunk, on a CPU and elsewhere

    def __init__(self, mixture: Mixture, dtype: torch.dtype, values_per_row: int) -> None:
        self.mixture, self.dtype, self.device = mixture, dtype, mixture.means.device
        self.budget = self.cache_values if self.device.type == "cpu" else self.device_values
        # An odd number of cache lines, so that the rows of a buffer do not evict each other.
        self.chunk_rows = self.budget // values_per_row // 32 * 32 + 16
        self.span_rows = 0
        self._buffers: dict[str, Tensor] = {}
        self._sums: list[Tensor] = []

    @abstractmethod
    def log_joint(self, rows: Tensor) -> Tensor:
        """log weight_k N(x_i; k) as (K, n), for (n, d) rows."""

    @abstractmethod
    def accumulate(self, responsibilities: Tensor) -> None:
        """Add the last chunk to the sums, with (K, n) weights."""

    @abstractmethod
    def sums(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A centre, and about it the weighted sums of 1, of the rows, and of their scatter."""

    def leading_log_joint(self, rows: Tensor) -> Tensor:
        """As `log_joint`, but an entry that is too low to show in a row's posterior may be an upper bound."""
        return self.log_joint(rows)

    def log_density(self, rows: Tensor) -> Tensor:
        top, total = _exponentiate_(self.leading_log_joint(rows))
        return total.log_().add_(top)

    def absorb(self, rows: Tensor, weights: Tensor | None) -> Tensor:
        """Add a chunk to the sums by its posterior, and return its log-likelihood."""
        responsibilities = self.leading_log_joint(rows)
        weights = None if weights is None else weights.to(self.dtype)
        log_density = normalise_(responsibilities, weights)
        self.accumulate(responsibilities)
        return (log_density if weights is None else log_density * weights).sum(dtype=self.mixture.means.dtype)

    def absorb_ranked(self, rows: Tensor, weights: Tensor | None, shortlists: Shortlists | None) -> Ranking:
        """As `absorb`, and ranks the components for each row. A kernel may score more than the `shortlists`."""
        log_density = normalise_(posterior := self.leading_log_joint(rows))
        top = posterior.T.topk(min(N_RANKED, len(posterior)))
        self.accumulate(posterior if weights is None else posterior.mul_(weights.to(self.dtype)))
        return ranking(top.indices, top.values, log_density, weights, self.mixture.means.dtype)

    def logits(self, rows: Tensor) -> Tensor:
        """The log-joints, up to a constant for each row: enough for a posterior."""
        return self.log_joint(rows)

    def labels(self, rows: Tensor) -> Tensor:
        """Each row's likeliest component."""
        return self.leading_log_joint(rows).max(0).indices

    def assignments(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's likeliest component, the probability of it, and the row's log-density."""
        log_density = normalise_(posterior := self.leading_log_joint(rows))
        top = posterior.max(0)
        return top.indices, top.values, log_density

    def tally(
        self, rows: Tensor, weights: Tensor, sampling_weights: Tensor, with_entropy: bool
    ) -> tuple[Tensor, Tensor]:
        """The log-likelihood and the entropy; and each component's sums of w, w^2 and w sampling_weights, (K, 3)."""
        log_density = normalise_(posterior := self.leading_log_joint(rows))
        entropy = -(torch.xlogy(posterior, posterior).sum(0) * weights).sum() if with_entropy else weights.new_zeros(())
        terms = torch.stack([weights, weights**2, weights * sampling_weights]).to(self.dtype)
        return torch.stack([(log_density * weights).sum(), entropy]), (posterior @ terms.T).to(weights.dtype)

    def draw(self, rows: Tensor, uniforms: Tensor) -> tuple[Tensor, Tensor]:
        """For each row a component by its posterior, and the log-joint of that."""
        log_joint = self.leading_log_joint(rows)
        normalise_(posterior := log_joint.clone())
        drawn = (posterior.cumsum_(0) < uniforms.to(self.dtype)).sum(0).clamp_(max=len(self.mixture) - 1)
        return drawn, log_joint.gather(0, drawn.unsqueeze(0))[0]

    def chunks(self, n_rows: int) -> list[slice]:
        return slices(n_rows, self.chunk_rows)

    def spans(self, n_rows: int) -> list[slice]:
        """Chunks for a caller that asks for no log-joints. A kernel that then holds none takes longer ones."""
        return slices(n_rows, max(self.chunk_rows, self.span_rows))

    def _buffer(self, name: str, *shape: int) -> Tensor:
        buffer, size = self._buffers.get(name), math.prod(shape)
        if buffer is None or len(buffer) < size:
            buffer = self._buffers[name] = torch.empty(size, dtype=self.dtype, device=self.device)
        return buffer[:size].view(shape)

    def _add(self, *terms: Tensor) -> None:
        """Chunks are added in the mixture's wide type, so that rounding does not grow with n."""
        if not self._sums:
            self._sums = [term.to(self.mixture.means.dtype) for term in terms]
            return
        for total, term in zip(self._sums, terms, strict=True):
            total.add_(term)


class SharedOriginKernel(Kernel):
    """A kernel that centres the rows once, and not once for each component: by default on the mixture's mean."""

    def __init__(self, mixture: Mixture, dtype: torch.dtype, values_per_row: int, origin: Tensor | None) -> None:
        super().__init__(mixture, dtype, values_per_row)
        self._origin = (mixture.weights @ mixture.means if origin is None else origin).to(dtype)
        self.origin = self._origin.to(mixture.means.dtype)
        self.offsets = mixture.means - self.origin

    def _linear_features(self, rows: Tensor, n_features: int) -> Tensor:
        """An (n_features, n) buffer that starts with [1, x - origin]."""
        features = self._buffer("features", n_features, len(rows))
        features[0] = 1
        torch.sub(rows.T, self._origin[: rows.shape[1], None], out=features[1 : 1 + rows.shape[1]])
        return features


def ranking(ranked: Tensor, shares: Tensor, log_density: Tensor, weights: Tensor | None, dtype: torch.dtype) -> Ranking:
    """From each row's likeliest components and their responsibilities, both (n, at most N_RANKED)."""
    terms = torch.stack([log_density, 1 - shares.sum(1)])
    log_likelihood, unranked = (terms if weights is None else terms * weights.to(terms.dtype)).sum(1, dtype=dtype)
    candidates = ranked.int().masked_fill_(shares < math.exp(-TRUNCATED_MARGIN) * shares[:, :1], -1)
    candidates = torch.nn.functional.pad(candidates, (0, N_RANKED - ranked.shape[1]), value=-1)
    return Ranking(candidates, log_likelihood, unranked)


def normalise_(log_joint: Tensor, weights: Tensor | None = None) -> Tensor:
    """Turn (K, n) log-joints into weighted responsibilities in place, and return log f(x), (n,)."""
    if not log_joint.is_cpu:  # the same in fewer launches
        log_density, shares = log_joint.logsumexp(0), log_joint.softmax(0)
        torch.threshold(shares, math.exp(LOG_NEGLIGIBLE), 0, out=log_joint)
        if weights is not None:
            log_joint.mul_(weights)
        return log_density
    top, total = _exponentiate_(log_joint)
    log_joint.mul_(total.reciprocal() if weights is None else weights / total)
    return total.log_().add_(top)


def _exponentiate_(log_joint: Tensor) -> tuple[Tensor, Tensor]:
    top = log_joint.amax(0)
    # exp2 is twice as fast as exp, which more than pays for the product.
    return top, log_joint.sub_(top).clamp_(min=LOG_NEGLIGIBLE).mul_(math.log2(math.e)).exp2_().sum(0)


def slices(n_rows: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, n_rows, size)]
