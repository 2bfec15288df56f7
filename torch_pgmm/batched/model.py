"""The public face of a batch of mixtures."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, Independent, MixtureSameFamily, MultivariateNormal, Normal

from torch_pgmm.batched import covariances as cov
from torch_pgmm.batched import inputs
from torch_pgmm.batched.em import m_step
from torch_pgmm.batched.mixtures import Mixtures, log_of
from torch_pgmm.batched.parameters import common_shape, read_mixtures
from torch_pgmm.batched.sets import in_pieces, sets_of, values_each
from torch_pgmm.batched.statistics import statistics_of
from torch_pgmm.model import PenalizedGMM
from torch_pgmm.runtime.checks import check_count, check_width, plain_arguments
from torch_pgmm.runtime.devices import Random, widest_dtype


class BatchedGMM:
    """A batch of independent Gaussian mixtures, differentiable in the tensors that it is made from.

    Like a `torch.distributions` object it is a value, to be made anew in each forward pass. `fitted[i]` is the
    `PenalizedGMM` of one set, without its pruned components, and an index that leaves several sets gives a batch.

    >>> batch = BatchedGMM(torch.ones(4, 2), torch.randn(4, 2, 3), torch.ones(4, 2, 3), "diag")
    >>> batch.log_prob(torch.randn(4, 100, 3)).shape
    torch.Size([4, 100])

    The methods that score take rows x as (*batch, n, d), whose leading dimensions broadcast against the batch, or as
    a list of (n_i, d) sets, for which they return a list. A `mask`, (*batch, n), is False for padding.

    Args:
        weights: (*batch, K), not negative. They are divided by their sum.
        means: (*batch, K, d). They set the device and the float type.
        covariances: (*batch, K, d, d), or a short form: (*batch, K, d) for "diag", (*batch, K) for "spherical" and
            (*batch, d, d) for "tied".
        covariance: "full", "diag", "spherical" or "tied".

    Attributes:
        weights: (*batch, K). A pruned component has 0.
        means: (*batch, K, d).
        factors: the Cholesky factors, (*batch, K, d, d), or if they are diagonal the deviations, (*batch, K, d).
        covariance: the structure's name.
    """

    __module__ = "torch_pgmm"  # as pickles name it

    weights: Tensor
    means: Tensor
    factors: Tensor
    covariance: str

    def __init__(self, weights: Any, means: Any, covariances: Any, covariance: str = "full") -> None:
        self.covariance = cov.structure_named(covariance)
        mixtures, shape = read_mixtures(weights, means, covariances, self.covariance)
        self.weights, self.means, self.factors = _with_batch_shape(mixtures, shape)

    @staticmethod
    def from_responsibilities(
        x: Any,
        responsibilities: Any,
        covariance: str = "full",
        *,
        mask: Any = None,
        sample_weight: Any = None,
        min_variance: Any = None,
    ) -> "BatchedGMM":
        """One M-step, differentiable in the rows, their weights and the responsibilities.

        Args:
            x: (*batch, n, d), or a list of (n_i, d).
            responsibilities: (*batch, n, K), or a list of (n_i, K): how much of each row belongs to each component,
                such as a network's softmax. A component that gets nothing is pruned.
            covariance: "full", "diag", "spherical" or "tied".
            mask: (*batch, n), False for padding, which may hold NaN here and in the responsibilities.
            sample_weight: (*batch, n): how many times each row counts.
            min_variance: the floor of each column's variance, as in `fit_each`.
        """
        covariance = cov.structure_named(covariance)
        batch = inputs.read_batch(x, mask, sample_weight, min_variance)
        batch, assigned = inputs.with_responsibilities(batch, responsibilities)
        batch = inputs.checked(batch)

        def work(piece: slice) -> Mixtures:
            sets = sets_of(batch, piece, covariance)
            total = (assigned[piece].sum(2) * sets.row_shares).sum(1)
            statistics = statistics_of(sets, assigned[piece].mT.contiguous() / total[:, None, None])
            return m_step(sets, statistics).tidied().scaled(sets.scales)

        mixtures = Mixtures(*in_pieces(work, batch.x, values_each(batch.x, assigned.shape[2], covariance)))
        return batched_from(mixtures, batch.shape, covariance)

    @property
    def batch_shape(self) -> torch.Size:
        """The leading dimensions, *batch."""
        return self.weights.shape[:-1]

    @property
    def n_features(self) -> int:
        """The number of columns, d."""
        return self.means.shape[-1]

    @property
    def n_components(self) -> Tensor:
        """How many components of each mixture are not pruned, (*batch)."""
        return (self.weights > 0).sum(-1)

    @property
    def variances(self) -> Tensor:
        """The diagonals of the covariances, (*batch, K, d)."""
        return self.factors.square() if self._is_diagonal else self.factors.square().sum(-1)

    @property
    def covariances(self) -> Tensor:
        """(*batch, K, d, d), whatever the structure."""
        if self._is_diagonal:
            return self.variances.diag_embed()
        with torch.autocast(self.means.device.type, enabled=False):
            return self.factors @ self.factors.mT

    def log_prob(self, x: Any, *, mask: Any = None) -> Any:
        """log f(x): (*batch, n, d) -> (*batch, n). Padding gets 0, and any other row that is not finite gets NaN."""
        return self._score(x, mask, lambda log_joint: log_joint.logsumexp(1), 0.0, math.nan)

    def predict_log_proba(self, x: Any, *, mask: Any = None) -> Any:
        """The log of each component's posterior: (*batch, n, d) -> (*batch, n, K). It is -inf for a pruned one.

        Padding gets -inf throughout, and any other row that is not finite gets NaN.
        """
        return self._score(x, mask, lambda log_joint: log_joint.log_softmax(1).mT, -math.inf, math.nan)

    def predict(self, x: Any, *, mask: Any = None) -> Any:
        """The likeliest component: (*batch, n, d) -> (*batch, n). Padding, and a row that is not finite, gets -1."""
        return self._score(x, mask, lambda log_joint: log_joint.detach().max(1).indices, -1, -1)

    def bic(self, x: Any, sample_weight: Any = None, *, mask: Any = None) -> Tensor:
        """-2 log L + p log n for each set, (*batch). Lower is better, and pruned components do not count."""
        batch = inputs.checked(inputs.read_batch(x, mask, sample_weight))
        rows, weights = _with_batch_shape((batch.x, batch.weights), batch.shape)
        log_likelihood = (self.log_prob(rows, mask=weights > 0) * weights).sum(-1)
        n_parameters = cov.n_parameters(self.covariance, self.n_features, self.n_components)
        return n_parameters * weights.sum(-1).log() - 2 * log_likelihood

    @torch.no_grad()
    @plain_arguments
    def sample(self, n: int, *, seed: int | None = None) -> Tensor:
        """(*batch, n, d) random rows. Without a seed they come from torch's global generator."""
        check_count("n", n, minimum=0)
        mixtures = mixtures_of(self, self.batch_shape)
        n_sets, k, d = mixtures.means.shape
        if seed is None:
            uniform, noise = (
                1 - self.means.new_empty(n_sets, n).uniform_(),
                self.means.new_empty(n_sets, d, n).normal_(),
            )
        else:
            random = Random(seed)
            uniform, noise = random.uniform(n_sets, n, like=self.means), random.normal(n_sets, d, n, like=self.means)
        rows = in_pieces(lambda piece: (mixtures.of(piece).draw(uniform[piece], noise[piece]),), noise, k * d * n)
        return _with_batch_shape(rows, self.batch_shape)[0]

    def distribution(self) -> MixtureSameFamily:
        """The same densities as a torch.distributions object of this batch shape, with gradients."""
        normals: Distribution
        if self._is_diagonal:
            normals = Independent(Normal(self.means, self.factors, validate_args=False), 1, validate_args=False)
        else:
            normals = MultivariateNormal(self.means, scale_tril=self.factors, validate_args=False)
        return MixtureSameFamily(Categorical(logits=log_of(self.weights), validate_args=False), normals)

    def to(self, *args: Any, **kwargs: Any) -> "BatchedGMM":
        """The batch on another device or in another float type, as `Tensor.to`."""
        return self._mapped(lambda part: part.to(*args, **kwargs))

    def detach(self) -> "BatchedGMM":
        """The batch without gradients."""
        return self._mapped(Tensor.detach)

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("This batch has no dimensions: take its one mixture with [()].")
        return self.batch_shape[0]

    def __iter__(self) -> Any:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        mixtures = mixtures_of(self, self.batch_shape)
        chosen = torch.arange(len(mixtures.weights), device=self.means.device).view(self.batch_shape)[index]
        if chosen.ndim:
            return batched_from(mixtures.of(chosen.flatten()), chosen.shape, self.covariance)
        weights, means, factors = (part[:, mixtures.weights[chosen] > 0] for part in mixtures.of(chosen[None]))
        with torch.autocast(means.device.type, enabled=False):
            covariances = cov.covariances_of(factors.to(widest_dtype(means.device)))
            is_short = self.covariance == "diag"
            covariances = cov.diagonals(covariances) if is_short else cov.as_matrices(covariances)
            return PenalizedGMM.from_parameters(weights[0], means[0], covariances[0], self.covariance)

    def __repr__(self) -> str:
        sizes = f"n_features={self.n_features}, max_components={self.weights.shape[-1]}"
        return f"BatchedGMM(batch_shape={tuple(self.batch_shape)}, {sizes}, covariance={self.covariance!r})"

    @property
    def _is_diagonal(self) -> bool:
        return self.factors.ndim == self.means.ndim

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> "BatchedGMM":
        return batched_from(
            Mixtures(*map(change, mixtures_of(self, self.batch_shape))), self.batch_shape, self.covariance
        )

    def _score(self, x: Any, mask: Any, answer: Callable[[Tensor], Tensor], for_padding: float, for_nan: float) -> Any:
        """`answer` turns (B, K, n) log-joints into (B, n, ...). Rows that are left out spoil no gradient."""
        x, is_real, lengths = inputs.read_rows(x, mask)
        check_width(x, self.n_features)
        if self.batch_shape and x.shape[:-1] == self.batch_shape:
            raise ValueError(
                f"x has shape {tuple(x.shape)} and the batch {tuple(self.batch_shape)}, which can be read in two ways: "
                "give x[..., None, :] for one row in each set, or x[None] for the same rows in all."
            )
        shape, (n, d) = common_shape(self.batch_shape, x.shape[:-2]), x.shape[-2:]
        x = x.to(self.means.device, torch.promote_types(x.dtype, self.means.dtype))
        is_real, is_finite = is_real.to(x.device), x.isfinite().all(-1)
        x = x.masked_fill(~(is_real & is_finite)[..., None], 0.0).expand(*shape, n, d).reshape(math.prod(shape), n, d)
        mixtures = Mixtures(*(part.to(x.dtype) for part in mixtures_of(self, shape)))

        def work(piece: slice) -> tuple[Tensor]:
            return (answer(mixtures.of(piece).log_joint(x[piece].mT.contiguous())),)

        (result,) = _with_batch_shape(in_pieces(work, x, self.weights.shape[-1] * d * n), shape)
        for is_kept, filler in ((is_finite, for_nan), (is_real, for_padding)):
            result = result.where(is_kept[..., None] if result.ndim > len(shape) + 1 else is_kept, filler)
        if lengths is None or shape != (len(lengths),):
            return result
        return [one[:length] for one, length in zip(result, lengths, strict=True)]


def batched_from(mixtures: Mixtures, shape: tuple[int, ...], covariance: str) -> BatchedGMM:
    """The public face of mixtures that need no checks."""
    batch = BatchedGMM.__new__(BatchedGMM)
    batch.weights, batch.means, batch.factors = _with_batch_shape(mixtures, shape)
    batch.covariance = covariance
    return batch


def mixtures_of(batch: BatchedGMM, shape: tuple[int, ...]) -> Mixtures:
    """The mixtures of a batch, broadcast to a shape and then in one dimension."""
    parts = [(part, part.shape[len(batch.batch_shape) :]) for part in (batch.weights, batch.means, batch.factors)]
    return Mixtures(*(part.expand(*shape, *end).reshape(math.prod(shape), *end) for part, end in parts))


def _with_batch_shape(parts: Any, shape: tuple[int, ...]) -> list[Tensor]:
    return [part.reshape(*shape, *part.shape[1:]) for part in parts]
