"""Scores a mixture by an information criterion."""

import math
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import TypeVar

import torch
from torch import Tensor

from torch_pgmm.density.covariance import Covariance
from torch_pgmm.density.covariance.base import per_component
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.penalties import LogPenalty
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.candidates import kernel_among
from torch_pgmm.em.converge import check_statistics
from torch_pgmm.em.discrete import Repeats
from torch_pgmm.em.steps import e_step, m_step
from torch_pgmm.runtime.devices import Random, full_precision

Number = TypeVar("Number", Tensor, float)
WELL_FILLED = 4  # times the rows that a covariance needs
CRITERIA = ("bic", "icl", "aic")
# By how much a chi-squared may exceed twice its degrees: hardly ever, and now and then.
STRICT_TAIL, LENIENT_TAIL = 40.0, 4.0


def parameter_price(criterion: str, n_rows: float) -> float:
    return 2.0 if criterion == "aic" else math.log(max(n_rows, 1))


@dataclass(frozen=True)
class Scored:
    mixture: Mixture
    log_likelihood: float
    entropy: float
    score: float  # on the scale of -2 log L; lower is better
    prices: Tensor  # what each component adds to the score
    candidates: Tensor | None = None  # of the rows. With them the log-likelihood is a close lower bound


@dataclass(frozen=True)
class FitSummary:
    log_likelihood: float
    entropy: float
    counts: Tensor
    distinct_rows: Tensor  # an effective number: one heavy row among light ones counts as about 1
    sampling_weights: Tensor
    fewest_distinct_rows: float
    mean_sampling_weight: float


def summarise(mixture: Mixture, rows: Rows, with_entropy: bool, candidates: Tensor | None = None) -> FitSummary:
    weights, sampling_weights = rows.all_weights(), rows.all_sampling_weights()
    with full_precision(rows.device):
        kernel = kernel_among(mixture, rows, candidates)
        spans = kernel.spans(len(rows))
        parts = [kernel.tally(rows.values[span], weights[span], sampling_weights[span], with_entropy) for span in spans]
    parts = parts or [(weights.new_zeros(2), weights.new_zeros(len(mixture), 3))]
    totals, sums = (reduce(add, terms) for terms in zip(*parts, strict=True))
    counts, squares, standing = sums.clamp(min=1e-30).T
    distinct, standing = counts**2 / squares, standing / counts
    log_likelihood, entropy, *figures = torch.stack([*totals, distinct.min(), standing.mean()]).tolist()
    return FitSummary(log_likelihood, entropy, counts, distinct, standing, *figures)


class Criterion:
    """The criterion on fixed rows, which must be distinct."""

    def __init__(
        self,
        rows: Rows,
        floor: Tensor,
        name: str,
        repeats: Repeats | None = None,
        exact: bool = False,
        tail: float = STRICT_TAIL,
    ) -> None:
        self.rows, self.floor, self.name, self._tail = rows, floor, name, tail
        self.repeats, self.exact = repeats or Repeats(), exact  # the second forbids truncated EM
        self.n_rows = rows.total_weight
        self.per_parameter = parameter_price(name, max(self.n_rows, 1.001))
        self._typical_sampling_weight = 1.0 if rows.sampling_weights is None else rows.sampling_weights.mean().item()

    def on_sample(self, size: int, random: Random) -> "Criterion":
        """For a step whose result all rows will judge. A sample understates the evidence, so its price is lower."""
        return Criterion(
            self.rows.subsample(size, random), self.floor, self.name, self.repeats, self.exact, LENIENT_TAIL
        )

    def score(self, mixture: Mixture, candidates: Tensor | None = None, as_is: bool = False) -> Scored:
        """Unless it is taken `as_is`, any component that rests on too few rows is widened first."""
        summary = self._summarise(mixture, candidates)
        if not as_is and (widened := self._widen_thin(mixture, summary)) is not mixture:
            mixture, summary = widened, self._summarise(widened, candidates)
        prices = self.price(mixture.parameters_each, summary.sampling_weights)
        shared = (mixture.covariance.n_shared_parameters - 1) * self.per_parameter
        own = len(mixture) * self.price(mixture.parameters_each, summary.mean_sampling_weight)
        score = -2 * summary.log_likelihood + 2 * summary.entropy + own + shared
        check_statistics(score)
        return Scored(mixture, summary.log_likelihood, summary.entropy, score, prices, candidates)

    def price(self, n_parameters: int, sampling_weights: Number) -> Number:
        """For a component of p parameters whose rows have the sampling weight s: p log n + (s - 1)(2 p + tail).

        A needless component gains a chi-squared with p degrees by chance, and on a sample s times that. The second term
        covers this gain. On all rows s = 1, and it is the criterion itself.
        """
        return n_parameters * self.per_parameter + (sampling_weights - 1) * (2 * n_parameters + self._tail)

    def max_components(self, covariance: Covariance) -> int:
        """The most that the rows can support. An island of frequent rows can always have one."""
        others = len(self.rows) - sum(islands := self.repeats.islands)
        has_others = others >= self.rows.n_features + 4 or not islands
        return sum(map(covariance.max_components, islands)) + has_others * covariance.max_components(others)

    def typical_price(self, n_parameters: int) -> float:
        return self.price(n_parameters, self._typical_sampling_weight)

    def charge(self, mixture: Mixture) -> float:
        """About what its parameters add to a mixture's score."""
        shared = mixture.covariance.n_shared_parameters * self.per_parameter
        return len(mixture) * self.typical_price(mixture.parameters_each) + shared

    def _summarise(self, mixture: Mixture, candidates: Tensor | None) -> FitSummary:
        return summarise(mixture, self.rows, self.name == "icl", candidates)

    def _widen_thin(self, mixture: Mixture, summary: FitSummary) -> Mixture:
        """A spike on a few rows can beat any criterion. It gets the typical component's spread added.

        An outlier then still earns a component, but repeated rows in the midst of others do not.
        """
        covariance = mixture.covariance
        if len(mixture) == 1 or summary.fewest_distinct_rows >= covariance.min_rows:
            return mixture
        supported = summary.distinct_rows >= covariance.min_rows
        is_frequent = summary.counts >= self.repeats.frequent * summary.distinct_rows * summary.sampling_weights / 2
        thin = ~supported & ~is_frequent
        if self.repeats.are_rounded:  # every copy is evidence, and the floor guards against the lattice
            thin &= summary.counts < WELL_FILLED * covariance.min_rows * summary.sampling_weights
        if not thin.any():
            return mixture
        if supported.any():
            others = supported.nonzero().squeeze(1)
            sizes = covariance.log_det()[others].sort()
            cumulative = mixture.weights[others][sizes.indices].cumsum(0)
            donor = covariance[others[sizes.indices[(cumulative < cumulative[-1] / 2).sum(0, keepdim=True)]]]
        else:
            donor = single_gaussian(mixture, self.rows, self.floor).covariance
        donors = type(covariance)(donor.factor.expand_as(covariance.factor))
        blended = covariance.blend(donors, torch.full_like(mixture.weights, 0.5), 0 * mixture.means)
        factor = blended.factor.where(per_component(thin, blended.factor), covariance.factor)
        return Mixture(mixture.weights, mixture.means, type(covariance)(factor))


def single_gaussian(like: Mixture, rows: Rows, floor: Tensor) -> Mixture:
    """One component of the same structure, fitted to all the rows."""
    mixture = like[:1].normalised()
    for _ in range(1 + mixture.covariance.estimate_rounds):
        mixture = m_step(e_step(mixture, rows), mixture, LogPenalty(0), floor)
    return mixture
