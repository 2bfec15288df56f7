"""Online EM over the components of all classes, with a piece of the search every few steps."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.em.floor import given_floor
from torch_pgmm.head.classes import UNLABELLED, check_labels
from torch_pgmm.head.expectation import expect
from torch_pgmm.head.moves import seeds
from torch_pgmm.head.pool import Pool
from torch_pgmm.head.prior import Prior, trait_sums
from torch_pgmm.head.review import Learnt, Review
from torch_pgmm.runtime import checks
from torch_pgmm.runtime.devices import full_precision
from torch_pgmm.runtime.ranks import Ranks
from torch_pgmm.runtime.threads import threads_for

FEATURES_PER_SEED = 6  # an axis for a split takes rows in proportion to d, so only narrow heads can wait for splits
REVIEW_STEPS, REVIEW_ROWS = 5, 32  # between reviews: so that the median call is a plain step, and a window can fill
YOUNG_SHARE = 1 / 16  # of all rows so far: a review is due sooner if so many are new
MOST_PIECES, PIECE_ROWS = 8, 96  # a batch that is long for the memory, or for the rows so far, makes several steps
FULL_OVERLAP, MOST_EXTRA = 1 / 6, 5  # a component that shares this part of its rows forgets 1 + 5 times as fast
ROWS_PER_PARAMETER = 16  # but keeps this half-life, at which noise costs 0.01 in log-likelihood for a row
RESIDUAL_HALF_LIFE, KEPT_ROWS = 512, 32  # in rows: enough for d variances, and for the rough shape of an absent class
N_SCORES = 2048  # behind a p-value: a rate of 5% is then right to 0.5%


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
        self.progress: Learnt | None = None
        n_groups = self.n_classes + 1
        self.capacity = min(n_groups * self.max_components, 2 * (n_groups + self.max_components))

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
        while_young = int(n_new / max(PIECE_ROWS, YOUNG_SHARE * n_old))
        n_pieces = min(max(math.ceil(2 * n_new / self.half_life), while_young), MOST_PIECES, max(sizes))
        with full_precision(rows.device), torch.inference_mode(False), torch.no_grad(), threads_for(rows):
            own = rows.to(template.means.dtype)
            progress = self._seeded(self.progress or self._started(own, n_new, template), own, sizes)
            is_by_product = progress is self.progress and n_pieces == 1 and own.dtype == rows.dtype
            for piece in range(n_pieces):
                some = slice(piece, None, n_pieces)
                lengths = [len(range(size)[some]) for size in sizes]
                own_labels = None if labels is None else labels[some]
                progress, log_joints = self._advanced(progress, own[some], own_labels, lengths)
                if not math.isfinite(progress.pool.scatter.sum() + progress.pool.probes.sums.sum()):
                    check_labels(labels, self.n_classes)
                    checks.check_finite(rows, "error")
                    raise ValueError(checks.BAD_BATCH)
                progress = self._maintained(progress)
        self.progress = progress
        return log_joints if is_by_product else None

    def holds(self, mixture: Mixture) -> bool:
        """Whether a mixture is this one, on any device, in any float type, and with any dead components before it."""
        if not (ours := self.mixture) or mixture.weights[: -len(ours)].any():
            return False
        ours, theirs = (part.to("cpu").to(torch.float32) for part in (ours, mixture[-len(ours) :]))
        return (
            torch.equal(ours.means, theirs.means)
            and torch.equal(ours.covariance.factor, theirs.covariance.factor)
            and torch.allclose(ours.weights, theirs.weights, rtol=1e-4)  # devices round the masses' sum differently
        )

    def adopt(self, mixture: Mixture, classes: Tensor | None, n_rows: float | None, has_background: bool) -> None:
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
            prior = pool.estimated(prior, False)[1]
            empty = self._unseen(mixture.weights @ mixture.means, prior, mixture)
            pool = empty[(empty.classes.unsqueeze(1) != classes).all(1)].joined(pool)
            self.progress = Learnt(
                pool, prior, masses[:0], math.ceil(n_rows), n_reviews=1, has_background=has_background
            )

    def arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def state(self) -> dict[str, Any] | None:
        """All but the mixture."""
        if (progress := self.progress) is None:
            return None
        pool = {name: part for name, part in progress.pool.state().items() if name not in ("means", "factor")}
        return {**vars(progress), "pool": pool, "prior": vars(progress.prior)}

    def most_state_bytes(self, like: Mixture) -> int:
        """Room for the tensors of `state` and `mixture`. Distributed checkpoints need it to stay as in format 2."""
        d, itemsize = like.n_features, like.weights.itemsize
        each = (2 * like.covariance.factor[0].numel() + 5 * d + 79) * itemsize + 8
        return len(like) * each + (N_SCORES + 6 * d + 2) * itemsize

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
        size = len(state["pool"]["classes"])
        ours = mixture[-size:] if "has_background" in state else mixture[:size]  # format 2 had the dead ones last
        with torch.inference_mode(False):
            state = moved({**state, "pool": {**state["pool"], "means": ours.means, "factor": ours.covariance.factor}})
        pool = Pool.from_state(state["pool"], type(mixture.covariance))
        prior = Prior(*(state["prior"][field.name] for field in fields(Prior)))
        self.progress = Learnt(**{**state, "pool": pool, "prior": prior})

    def _started(self, rows: Tensor, n_rows: int, template: Mixture) -> Learnt:
        mean = self.ranks.sum(rows.sum(0)) / n_rows
        variances = self.ranks.sum((rows - mean).square().sum(0)) / n_rows
        traits = self.ranks.sum(trait_sums(rows, rows - mean, rows.new_ones(len(rows)))) / n_rows
        prior = Prior.first(variances, traits, template.covariance, self._floor(rows))
        return Learnt(self._unseen(mean, prior, template), prior, mean[:0])

    def _seeded(self, progress: Learnt, rows: Tensor, sizes: list[int]) -> Learnt:
        """Without classes, the head starts from too many components, one for each row once their centre is known.

        The first component holds that centre. It stays last, with no mass, while short batches bring the seeds.
        """
        pool, d, n_most = progress.pool, rows.shape[1], max(sizes)
        n_wanted = min(d // FEATURES_PER_SEED, self.capacity)
        if self.n_classes or progress.n_reviews or len(pool) >= n_wanted or progress.n_rows + sum(sizes) < REVIEW_ROWS:
            return progress
        n = min(n_wanted + 1 - len(pool), n_most)
        chosen = rows[:: n_most // n][:n] if self.ranks.rank == sizes.index(n_most) else rows.new_zeros(n, d)
        pool = replace(pool, masses=torch.cat([pool.masses[:-1], pool.masses[-1:] * 0]))
        return replace(progress, pool=seeds(pool[-1:], progress.prior, self.ranks.sum(chosen)).joined(pool)[:n_wanted])

    def _unseen(self, mean: Tensor, prior: Prior, template: Mixture) -> Pool:
        """An empty component for each class."""
        classes = torch.arange(UNLABELLED, self.n_classes, device=mean.device)
        empty = mean.new_zeros(len(classes))
        covariance = prior.covariances(template.covariance, empty + 1)
        return Pool.of(Mixture(empty, mean.repeat(len(classes), 1), covariance), classes, empty)

    def _advanced(
        self, progress: Learnt, rows: Tensor, labels: Tensor | None, sizes: list[int]
    ) -> tuple[Learnt, Tensor]:
        """One step of EM, on this rank's part of a batch whose parts have `sizes`."""
        pool, prior, n_rows = progress.pool, progress.prior, sum(sizes)
        after = replace(
            progress,
            n_rows=progress.n_rows + n_rows,
            steps_since_review=progress.steps_since_review + 1,
            rows_since_review=progress.rows_since_review + n_rows,
        )
        fade = 0.5 ** (n_rows / self.half_life)
        # Where components overlap, their sums hold shares that older parameters gave. So EM crawls, and the search
        # would split a component that is only on its way. Such a component forgets faster, but keeps two batches.
        for_parameters = self.half_life / (ROWS_PER_PARAMETER * pool.mixture.parameters_each)
        most_extra = min((1 - fade) * min(MOST_EXTRA, for_parameters - 1), fade - 0.5)
        n_groups = len(pool) - progress.has_background
        log_joints, fresh, sums = expect(pool, rows, labels, n_groups, self._is_estimate_due(after), most_extra > 0)
        sums["scores"], extra = self._placed(log_joints.logsumexp(0), sizes), None
        if self.ranks.size > 1:
            fresh = fresh.all_reduce(self.ranks, pool.means, n_rows)[0]
            sums = dict(zip(sums, self.ranks.sum_each(list(sums.values())), strict=True))
        if most_extra > 0:
            overlaps = 1 - (sums["squared_shares"] / sums["masses"]).nan_to_num(1)
            extra = (overlaps / FULL_OVERLAP).clamp(0, 1) * most_extra
        pool = pool.updated(fresh, sums["masses"], fade, min(KEPT_ROWS, self.half_life / 16), extra)
        if progress.n_rows:  # the first rows were scored by nothing, and have set the prior already
            step = max(1 - 0.5 ** (n_rows / min(RESIDUAL_HALF_LIFE, self.half_life)), n_rows / after.n_rows)
            prior = prior.updated(sums["squares"], sums["telling"], step, sums.get("traits"))
            after = replace(after, scores=torch.cat([progress.scores, sums["scores"]])[-N_SCORES:])
        probes = pool.probes
        probes = replace(probes, histograms=probes.histograms + sums["histograms"], sums=probes.sums + sums["sides"])
        return replace(after, pool=replace(pool, probes=probes), prior=prior), log_joints

    def _is_urgent(self, progress: Learnt) -> bool:
        return progress.rows_since_review >= min(self.half_life / 2, YOUNG_SHARE * progress.n_rows)

    def _is_estimate_due(self, progress: Learnt) -> bool:
        return self._is_urgent(progress) or not (progress.steps_since_review + 1) % REVIEW_STEPS

    def _placed(self, scores: Tensor, sizes: list[int]) -> Tensor:
        """Some of this rank's scores among zeros, so that a sum over the ranks lines up those of all."""
        if len(sizes) == 1:
            return scores
        sizes, rank = [math.ceil(size * min(N_SCORES / sum(sizes), 1)) for size in sizes], self.ranks.rank
        return torch.nn.functional.pad(scores[: sizes[rank]], (sum(sizes[:rank]), sum(sizes[rank + 1 :])))

    def _maintained(self, progress: Learnt) -> Learnt:
        """With the components reviewed if it is their turn, and the covariances estimated if it is theirs."""
        is_due, has_new = self._is_estimate_due(progress), False
        is_turn = self._is_urgent(progress) or not progress.steps_since_review % REVIEW_STEPS
        n_waiting = 1 if progress.n_reviews or self.n_classes else len(progress.pool)  # each seed has its chance
        if is_turn and progress.rows_since_review >= REVIEW_ROWS * n_waiting:
            progress, has_new = Review(
                progress, (self.max_components, self.capacity), self.half_life, self.ranks, self.seed
            ).result()
        if not (is_due or has_new):
            return progress
        prior = progress.prior.retargeted(self._floor(progress.pool.means))
        pool, prior = progress.pool.estimated(prior, progress.has_background)
        return replace(progress, pool=pool, prior=prior)

    def _floor(self, like: Tensor) -> Tensor | None:
        if self.min_variance is None:
            return None
        return given_floor(self.min_variance, like.shape[1]).to(like.dtype).to(like.device)
