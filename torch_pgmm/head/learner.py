"""Online EM over the components of all classes, with a piece of the search every few steps."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.em.floor import given_floor
from torch_pgmm.head.algebra import uncorrelated
from torch_pgmm.head.classes import UNLABELLED, check_labels
from torch_pgmm.head.expectation import expect
from torch_pgmm.head.moves import aimed
from torch_pgmm.head.pool import Pool
from torch_pgmm.head.prior import Prior, trait_sums
from torch_pgmm.head.review import Limits, Review
from torch_pgmm.runtime import checks
from torch_pgmm.runtime.devices import Random, full_precision
from torch_pgmm.runtime.ranks import Ranks

STEPS_BETWEEN_REVIEWS, LEAST_ROWS_BETWEEN_REVIEWS = 5, 32
YOUNG_SHARE = 1 / 16  # of all rows so far: a review is due sooner if so many are new
MOST_PIECES, LEAST_PIECE_ROWS = 8, 96  # of a batch that is long for the memory, or for the rows so far
FULL_OVERLAP, MOST_HASTE, ROWS_PER_PARAMETER = 1 / 6, 5, 16  # an overlap is the part of its rows that others take
RESIDUAL_HALF_LIFE, KEPT_ROWS, N_SCORES = 512, 32, 2048


@dataclass(frozen=True)
class Progress:
    """All that changes from step to step."""

    pool: Pool
    prior: Prior
    scores: Tensor  # the log-densities of the latest rows, from before they were learnt
    n_rows: int = 0
    n_reviews: int = 0
    steps_since_review: int = 0
    rows_since_review: int = 0


@dataclass
class Learner:
    """Every step moves the weights and the means. One in a few also estimates the covariances, and the next reviews.

    Nothing here looks at a clock or at global random state, and every step is a collective of the ranks.
    """

    n_classes: int  # 0 without labels
    max_components: int  # of each class
    half_life: float
    min_variance: Any
    seed: int
    distributed: bool

    def __post_init__(self) -> None:
        self.ranks = Ranks(self.distributed)
        self.progress: Progress | None = None
        n_groups = self.n_classes + 1
        self.limits = Limits(
            self.max_components, min(n_groups * self.max_components, 2 * (n_groups + self.max_components))
        )

    @property
    def mixture(self) -> Mixture | None:
        return self.progress.pool.mixture if self.progress else None

    def step(self, rows: Tensor, labels: Tensor | None, template: Mixture) -> Tensor | None:
        """Learn from (n, d) rows and (n,) labels. A bad batch raises ValueError on all ranks and changes nothing.

        Returns the rows' (K, n) log-joints before the step, if they were a by-product.
        The `template` gives the structure, the device and the type to start with.
        """
        sizes = self.ranks.count(*(len(rows) * (rank == self.ranks.rank) for rank in range(self.ranks.size)))
        if not sum(sizes):
            return None
        if self.n_classes and labels is None:
            labels = torch.full((len(rows),), UNLABELLED, device=rows.device)
        n_new, n_old = sum(sizes), self.progress.n_rows if self.progress else 0
        while_young = int(n_new / max(LEAST_PIECE_ROWS, YOUNG_SHARE * n_old))
        n_pieces = min(max(math.ceil(2 * n_new / self.half_life), while_young), MOST_PIECES, max(sizes))
        with full_precision(rows.device), torch.inference_mode(False), torch.no_grad():
            own = rows.to(template.means.dtype)
            progress = self.progress or self._started(own, sum(sizes), template)
            for piece in range(n_pieces):
                some = slice(piece, None, n_pieces)
                lengths = [len(range(size)[some]) for size in sizes]
                progress, log_joints = self._advanced(
                    progress, own[some], None if labels is None else labels[some], lengths
                )
                if not self._is_sound(progress):
                    self._refuse(rows, labels)
                progress = self._maintained(progress)
        is_by_product = self.progress is not None and n_pieces == 1 and own.dtype == rows.dtype
        self.progress = progress
        return log_joints if is_by_product else None

    def holds(self, mixture: Mixture) -> bool:
        """Whether a mixture is this one, on any device, in any float type, and with any dead components after it."""
        if not (ours := self.mixture) or mixture.weights[len(ours) :].any():
            return False
        ours, theirs = (part.to("cpu").to(torch.float32) for part in (ours, mixture[: len(ours)]))
        return (
            torch.equal(ours.means, theirs.means)
            and torch.equal(ours.covariance.factor, theirs.covariance.factor)
            and torch.allclose(ours.weights, theirs.weights, rtol=1e-4)  # devices round the masses' sum differently
        )

    def adopt(self, mixture: Mixture, classes: Tensor | None, n_rows: float | None) -> None:
        """Go on from another's mixture, as if it had been learnt from `n_rows`, or at most a half-life of them."""
        n_rows = min(n_rows or math.inf, self.half_life)
        with full_precision(mixture.means.device), torch.inference_mode(False):
            classes = torch.full_like(mixture.weights, UNLABELLED, dtype=torch.long) if classes is None else classes
            mixture, classes = mixture[alive := mixture.weights > 0], classes[alive]
            masses, covariance = n_rows * mixture.weights, mixture.covariance
            pool = Pool.of(mixture.with_weights(masses), classes, masses)
            variances = mixture.weights @ covariance.variances()
            traits = torch.stack([(2 / math.pi * variances).sqrt(), torch.zeros_like(variances)])  # a Gaussian's
            prior = Prior.first(variances, traits, covariance, self._floor(mixture.means))
            prior = prior.tuned(covariance, pool.scatter, pool.counts)
            empty = self._unseen(mixture.weights @ mixture.means, prior, mixture)
            pool = pool.joined(empty[(empty.classes.unsqueeze(1) != classes).all(1)])
            self.progress = Progress(pool, prior, masses[:0], math.ceil(n_rows))

    def arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def state(self) -> dict[str, Any] | None:
        """All but the mixture."""
        if (progress := self.progress) is None:
            return None
        pool = {name: part for name, part in progress.pool.state().items() if name not in ("means", "factor")}
        return {**vars(progress), "pool": pool, "prior": vars(progress.prior)}

    def most_state_bytes(self, like: Mixture) -> int:
        """The size of the tensors of `state` and of `mixture`, with as many components as `like`."""
        one = Pool.of(like[:1], like.weights.new_zeros(1, dtype=torch.long), like.weights[:1]).state()
        each = sum(part.nbytes for part in one.values()) + like.weights.itemsize
        return len(like) * each + (N_SCORES + 6 * like.n_features + 2) * like.weights.itemsize

    def restore(self, state: dict[str, Any] | None, mixture: Mixture) -> None:
        """Take a state and the mixture that goes with it, on whose device and in whose float type it is then."""

        def moved(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: moved(part) for name, part in value.items()}
            if not isinstance(value, Tensor):
                return value
            dtype = mixture.means.dtype if value.is_floating_point() else value.dtype
            return value.cpu().to(dtype, copy=True).to(mixture.means.device)

        if state is None:
            self.progress = None
            return
        ours = mixture[: len(state["pool"]["classes"])]
        with torch.inference_mode(False):
            state = moved({**state, "pool": {**state["pool"], "means": ours.means, "factor": ours.covariance.factor}})
        pool = Pool.from_state(state["pool"], type(mixture.covariance))
        self.progress = Progress(**{**state, "pool": pool, "prior": Prior(**state["prior"])})

    def _started(self, rows: Tensor, n_rows: int, template: Mixture) -> Progress:
        mean = self.ranks.sum(rows.sum(0)) / n_rows
        variances = self.ranks.sum((rows - mean).square().sum(0)) / n_rows
        traits = self.ranks.sum(trait_sums(rows, rows - mean, rows.new_ones(len(rows)))) / n_rows
        prior = Prior.first(variances, traits, template.covariance, self._floor(rows))
        pool = self._unseen(mean, prior, template)
        return Progress(aimed(pool, prior, Random(self.seed)), prior, mean[:0])

    def _unseen(self, mean: Tensor, prior: Prior, template: Mixture) -> Pool:
        """An empty component for each class."""
        classes = torch.arange(UNLABELLED, self.n_classes, device=mean.device)
        empty = mean.new_zeros(len(classes))
        covariance = uncorrelated(template.covariance, prior.target.repeat(len(classes), 1))
        return Pool.of(Mixture(empty, mean.repeat(len(classes), 1), covariance), classes, empty)

    def _advanced(
        self, progress: Progress, rows: Tensor, labels: Tensor | None, sizes: list[int]
    ) -> tuple[Progress, Tensor]:
        """One step of EM, on this rank's part of a batch whose parts have `sizes`."""
        pool, prior, n_rows = progress.pool, progress.prior, sum(sizes)
        after = replace(
            progress,
            n_rows=progress.n_rows + n_rows,
            steps_since_review=progress.steps_since_review + 1,
            rows_since_review=progress.rows_since_review + n_rows,
        )
        fade = 0.5 ** (n_rows / self.half_life)
        most_haste = self._most_haste(pool, fade)
        found = expect(pool, rows, labels, self._is_estimate_due(after), most_haste > 0)
        fresh, sums = found.statistics, [*found.sums, self._placed(found.log_joints.logsumexp(0), sizes)]
        sums += found.extras.values()
        if self.ranks.size > 1:
            fresh = fresh.all_reduce(self.ranks, pool.means, n_rows)[0]
            sums = self.ranks.sum_each(sums)
        masses, squares, n_telling, histograms, sides, scores, *others = sums
        extras, haste = dict(zip(found.extras, others, strict=True)), None
        if most_haste > 0:
            overlaps = 1 - (extras["squared_shares"] / masses).nan_to_num(1)
            haste = (overlaps / FULL_OVERLAP).clamp(0, 1) * (most_haste * (1 - fade))
        pool = pool.updated(fresh, masses, fade, min(KEPT_ROWS, self.half_life / 16), haste)
        if progress.n_rows:  # the first rows were scored by nothing, and have set the prior already
            fade = 0.5 ** (n_rows / min(RESIDUAL_HALF_LIFE, self.half_life))
            step = max(1 - fade, n_rows / (progress.n_rows + n_rows))
            prior = prior.updated(squares, n_telling, step)
            if "traits" in extras:
                prior = prior.surveyed(extras["traits"] / n_telling.clamp(min=1), min(2 * step, 0.5))
            after = replace(after, scores=torch.cat([progress.scores, scores])[-N_SCORES:])
        pool = replace(pool, probes=pool.probes.added(histograms, sides))
        return replace(after, pool=pool, prior=prior), found.log_joints

    def _most_haste(self, pool: Pool, fade: float) -> float:
        """By how many times the usual rate a component that shares its rows may forget faster.

        Its sums hold the shares that older parameters gave, so EM crawls, and the search would split a component that
        is only on its way. Memory stays long enough for the parameters, and for two batches.
        """
        for_parameters = self.half_life / (ROWS_PER_PARAMETER * pool.mixture.parameters_each)
        return min(MOST_HASTE, for_parameters - 1, 0.5 / max(1 - fade, 1e-12) - 1)

    def _is_urgent(self, progress: Progress) -> bool:
        return progress.rows_since_review >= min(self.half_life / 2, YOUNG_SHARE * progress.n_rows)

    def _is_estimate_due(self, progress: Progress) -> bool:
        return self._is_urgent(progress) or not (progress.steps_since_review + 1) % STEPS_BETWEEN_REVIEWS

    def _placed(self, scores: Tensor, sizes: list[int]) -> Tensor:
        """Some of this rank's scores among zeros, so that a sum over the ranks lines up those of all."""
        if len(sizes) == 1:
            return scores
        sizes, rank = [math.ceil(size * min(N_SCORES / sum(sizes), 1)) for size in sizes], self.ranks.rank
        return torch.nn.functional.pad(scores[: sizes[rank]], (sum(sizes[:rank]), sum(sizes[rank + 1 :])))

    def _maintained(self, progress: Progress) -> Progress:
        """With the components reviewed if it is their turn, and the covariances estimated if it is theirs."""
        n_rows, turn = progress.rows_since_review, progress.steps_since_review % STEPS_BETWEEN_REVIEWS
        is_urgent, is_due = self._is_urgent(progress), self._is_estimate_due(progress)
        pool, has_new = progress.pool, False
        if n_rows >= LEAST_ROWS_BETWEEN_REVIEWS and (is_urgent or not turn):
            pool = replace(pool, probes=pool.probes.expecting(n_rows * pool.mixture.weights))
            pool, has_new = Review(
                pool, progress.prior, self.limits, self.ranks, self.seed, progress.n_reviews
            ).result()
            progress = replace(
                progress, pool=pool, n_reviews=progress.n_reviews + 1, steps_since_review=0, rows_since_review=0
            )
        if not (is_due or has_new):
            return progress
        prior = progress.prior.retargeted(self._floor(pool.means))
        pool = pool.estimated(prior)
        return replace(progress, pool=pool, prior=prior.tuned(pool.covariance, pool.scatter, pool.counts))

    def _is_sound(self, progress: Progress) -> bool:
        return math.isfinite(progress.pool.scatter.sum() + progress.pool.probes.sums.sum())

    def _refuse(self, rows: Tensor, labels: Tensor | None) -> None:
        if labels is not None:
            check_labels(labels, self.n_classes)
        checks.check_finite(rows, "error")
        raise ValueError(checks.BAD_BATCH)

    def _floor(self, like: Tensor) -> Tensor | None:
        if self.min_variance is None:
            return None
        return given_floor(self.min_variance, like.shape[1]).to(like.dtype).to(like.device)
