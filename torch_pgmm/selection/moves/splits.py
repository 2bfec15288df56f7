"""Proposes one component more: a split in two, or a birth beside an old one."""

import torch
from torch import Tensor

from torch_pgmm.density.covariance import Covariance, LowRank
from torch_pgmm.density.covariance.base import per_component
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.em.statistics import Statistics
from torch_pgmm.kernels import cancellation, fused
from torch_pgmm.kernels.pairs import Claims, group_kernel
from torch_pgmm.runtime.devices import Random
from torch_pgmm.selection.criterion import Criterion, Scored
from torch_pgmm.selection.moves.move import Move
from torch_pgmm.selection.moves.neighbourhoods import Assignment, Neighbourhoods, cut_along_flattest_axis, cuts

# EM steps: for every cut on a small sample; and for the best cut on a larger one, in all and before a first look.
SCREENING_STEPS, FOLLOW_UP_STEPS, QUICK_STEPS = 3, 8, 3
HOPELESS_GAIN = 0.25  # of the price: if no pair has gained this after the quick steps, the others are spared
MAX_KURTOSIS_FEATURES = 64  # columns; with more, no sample at hand has the d^2 rows that fourth moments take
MAX_VALUES, MAX_FUSED_VALUES, MAX_DEVICE_VALUES = (
    2**21,
    2**23,
    2**24,
)  # held at once, by torch's kernels, ours and a GPU's
FLOAT32_CANCELLATION = 3e4  # the `cancellation` up to which float32 keeps a log-density within 1e-3


def propose_splits(scored: Scored, criterion: Criterion, random: Random, quick: bool = False) -> list[Move]:
    """The best pair for each component's own rows, best first.

    Every cut gets a few EM steps on a small sample, and the best of each component more on a larger one.
    A `quick` search finds only the splits that pay plainly.
    """
    mixture, rows = scored.mixture, criterion.rows.values
    assignment = Assignment(mixture, criterion.rows, random, scored.candidates)
    few_rows = max(512, 12 * mixture.covariance.untied().min_rows)
    d = mixture.n_features
    many_rows = max(2 * few_rows, 2**18 // mixture.means.numel(), min(16 * d**2, 8192) * (d <= MAX_KURTOSIS_FEATURES))
    few_rows, many_rows = (min(size, max(*assignment.n_members, 1)) for size in (few_rows, many_rows))
    centred = Mixture(mixture.weights, torch.zeros_like(mixture.means), mixture.covariance.untied())
    is_fused = fused.suits(centred, rows)
    budget = MAX_FUSED_VALUES if is_fused else MAX_VALUES if rows.is_cpu else MAX_DEVICE_VALUES
    group_size = max(budget // (max(10 * few_rows, 2 * many_rows) * d), 1)
    # About its own mean, a component of a tame shape can be worked on in the rows' type. The fused kernel sees to that.
    is_tame = is_fused or rows.dtype == mixture.means.dtype or cancellation(centred) < FLOAT32_CANCELLATION
    origins = mixture.means.to(rows.dtype) if is_tame else mixture.means
    centred = centred if is_fused else centred.to(origins.dtype)
    scale = (mixture.covariance.variances() + mixture.means.var(0, correction=0)).mean(0).sqrt().to(origins.dtype)
    moves = []
    for first in range(0, len(mixture), group_size):
        part = slice(first, first + group_size)
        parents, components = centred[part], range(len(mixture))[part]
        screening = follow_up = _PairFits(assignment.neighbourhoods(part, few_rows, origins[part]), parents, criterion)
        if many_rows > few_rows:
            follow_up = _PairFits(assignment.neighbourhoods(part, many_rows, origins[part]), parents, criterion)
        children = screening.best_of_cuts(follow_up, scale, quick)
        children, gains, sampling_weights = follow_up.improve(children, QUICK_STEPS)
        if not quick and (gains > HOPELESS_GAIN * criterion.price(mixture.parameters_each, sampling_weights)).any():
            children, gains, sampling_weights = follow_up.improve(children, FOLLOW_UP_STEPS - QUICK_STEPS)
        # Chance favours the pair by its parameters: those that a tied model will not get, and on a sample, all of
        # them times the rows that are stood for. That part is taken out of both the gain and the price.
        chance = (sampling_weights - 1) * mixture.parameters_each
        gains = gains - chance - sampling_weights * (parents.parameters_each - mixture.parameters_each)
        prices = criterion.price(mixture.parameters_each, sampling_weights) - chance
        children = children.to(mixture.means.dtype)
        weights = (children.weights.view(-1, 2) * mixture.weights[part, None]).flatten()
        means = (children.means.view(-1, 2, d) + origins[part, None]).flatten(0, 1)
        children = Mixture(weights, means, type(mixture.covariance)(children.covariance.factor))
        for group, (gain, price) in enumerate(torch.stack([gains, prices], dim=1).tolist()):
            moves.append(Move((components[group],), children[2 * group : 2 * group + 2], price - gain, price))
    return sorted((move for move in moves if move.change < move.price), key=lambda move: move.relative_change)


class _PairFits:
    """A two-component EM for each group of rows, all in one batch. Children 2 g and 2 g + 1 are group g's."""

    def __init__(self, groups: Neighbourhoods, parents: Mixture, criterion: Criterion) -> None:
        self.groups, self._criterion, self._floor = groups, criterion, criterion.floor.to(parents.means.dtype)
        self._kernel = group_kernel(parents, groups.values, groups.weights, groups.sampling_weights)
        # Refit the parents, or the children would be credited with fitting this sample better.
        fitted = self._update(parents, self._kernel.whole(parents), parents.covariance)
        self.parents = fitted.with_weights(torch.ones_like(parents.weights))
        self._baseline = self._kernel.evaluate(self.parents)[0]

    def best_of_cuts(self, larger: "_PairFits", scale: Tensor, quick: bool) -> Mixture:
        guesses = cuts(self.groups, self.parents.to(scale.dtype), scale)
        if not quick and 1 < self.parents.n_features <= MAX_KURTOSIS_FEATURES:
            guesses.append(cut_along_flattest_axis(self.groups, larger.groups, larger.parents.to(scale.dtype)))
        masks = torch.stack(guesses, dim=1)
        n_groups, n_cuts = masks.shape[:2]
        children = prior = self._repeated(2 * n_cuts)
        for _ in range(min(children.covariance.estimate_rounds, 2)):
            children = self._update_pairs(children, self._kernel.cut(children, masks), prior.covariance)
        children, gains, sampling_weights = self.improve(children, 1 if quick else SCREENING_STEPS)
        values = gains / self._criterion.price(children.parameters_each, sampling_weights)
        best = values.nan_to_num(-torch.inf).view(n_groups, n_cuts).argmax(1)
        best = 2 * (best + n_cuts * torch.arange(n_groups, device=masks.device))
        return children[torch.stack([best, best + 1], dim=1).flatten()]

    def improve(self, children: Mixture, n_steps: int) -> tuple[Mixture, Tensor, Tensor]:
        """The pairs after some steps, their gain in 2 log L, and what their rows stand for."""
        prior = self._repeated(len(children) // len(self.parents)).covariance
        for _ in range(n_steps):
            children = self._update_pairs(children, self._kernel.shared(children), prior)
        log_likelihoods, sampling_weights = self._kernel.evaluate(children)
        return (
            children,
            2 * (log_likelihoods - self._baseline).flatten(),
            sampling_weights.view(-1, 2).amin(1).clamp(min=1),
        )

    def _repeated(self, times: int) -> Mixture:
        return self.parents[torch.arange(len(self.parents) * times, device=self._floor.device) // times]

    def _update_pairs(self, children: Mixture, claims: Claims, prior: Covariance) -> Mixture:
        children = self._update(children, claims, prior)
        pairs = children.weights.view(-1, 2)
        return children.with_weights((pairs / pairs.sum(1, keepdim=True)).clamp_(min=1e-12).flatten())

    def _update(self, mixture: Mixture, claims: Claims, prior: Covariance) -> Mixture:
        """An M-step with one more row's worth of the prior's spread, which keeps a tiny child from collapsing.

        The weights that it returns are counts.
        """
        statistics = Statistics.from_sums(claims.sums, claims.squares[0], mixture.covariance)
        counts, means = statistics.counts, statistics.means
        distinct_rows, structure = counts.square() / claims.squares.clamp(min=1e-30), mixture.covariance
        share = (1 + distinct_rows.square() / structure.min_rows).reciprocal()
        if isinstance(structure, LowRank) and isinstance(prior, LowRank):  # each has a scatter in terms of its own
            fitted = structure.estimate(statistics.scatter, counts, self._floor)
            return Mixture(counts, means, fitted.blend(prior, share, torch.zeros_like(means)))
        scatter = statistics.scatter
        scatter = scatter.lerp(prior.unit_scatter() * per_component(counts, scatter), per_component(share, scatter))
        return Mixture(counts, means, structure.estimate(scatter, counts, self._floor))
