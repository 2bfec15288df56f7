"""Online EM over the components of all classes, with a piece of the search every few steps."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.em.floor import given_floor
from torch_pgmm.head.batch import Batch
from torch_pgmm.head.classes import IGNORED, UNLABELLED, check_labels
from torch_pgmm.head.defaults import HALF_LIFE_CALLS, SHORTEST_HALF_LIFE, default_half_life
from torch_pgmm.head.expectation import expect
from torch_pgmm.head.moves import seeds
from torch_pgmm.head.pool import Pool
from torch_pgmm.head.prior import Prior, trait_sums
from torch_pgmm.head.review import reviewed
from torch_pgmm.head.settings import Settings
from torch_pgmm.head.state import N_SCORES, State
from torch_pgmm.runtime import checks
from torch_pgmm.runtime.devices import Random, full_precision, resolve_seed
from torch_pgmm.runtime.ranks import Ranks
from torch_pgmm.runtime.threads import threads_for

FEATURES_PER_SEED = 6  # an axis for a split takes rows in proportion to d, so only narrow heads can wait for splits
REVIEW_STEPS, REVIEW_ROWS = 5, 32  # between reviews: so that the median call is a plain step, and a window can fill
YOUNG_SHARE = 1 / 16  # of all rows so far: a review is due sooner if so many are new
MOST_PIECES, PIECE_ROWS = 8, 96  # a batch that is long for the memory, or for the rows so far, makes several steps
FULL_OVERLAP, MOST_EXTRA = 1 / 6, 5  # a component that shares this part of its rows forgets 1 + 5 times as fast
# It still keeps a half-life of so many rows for each parameter, at which noise costs 0.01 in log-likelihood for a row.
STEADY_ROWS = 16
RESIDUAL_HALF_LIFE, KEPT_ROWS = 512, 32  # in rows: enough for d variances, and for the rough shape of an absent class
SCORED_HALF_LIVES = 4  # of the shortest memory: the calls that the scores behind a p-value are drawn from


class NotFinite(ValueError):
    """A step gave statistics that are not finite. All ranks find that at once."""


@dataclass
class Learner:
    """Every step moves the weights and the means. One in a few also estimates the covariances, and the next reviews.

    Nothing here looks at a clock or at global random state, and every step is a collective of the ranks.
    """

    settings: Settings
    state: State | None = None
    has_learnt: bool = False  # since the state was last set from outside
    expects_ignored: bool = False

    @property
    def ranks(self) -> Ranks:
        return Ranks(self.settings.distributed)

    def learn(self, batch: Batch, template: Mixture) -> Tensor | None:
        """Learn from the rows that are kept. A bad batch raises ValueError on all ranks and changes nothing.

        Returns the (K, n) log-joints of all rows before the step, if they were a by-product.
        The `template` gives the structure, the device and the type to start with.
        """
        rows, labels, is_kept = batch.rows.detach(), batch.labels, batch.is_kept
        # Picking rows waits for the device. So labels are taken to hold no ignored one until that has made a step fail.
        may_skip = not (batch.has_mask or self.expects_ignored)
        kept = slice(None) if is_kept is None or may_skip else is_kept.nonzero()[:, 0]
        try:
            log_joints = self._step(rows[kept], None if labels is None else labels[kept], template)
        except NotFinite:
            if self.settings.n_classes and not self.expects_ignored:
                self.expects_ignored = True
                return self.learn(batch, template)
            check_labels(None if labels is None else labels[labels != IGNORED], self.settings.n_classes)
            checks.check_finite(rows, "error", remedy="leave it out with mask=")
            raise ValueError(checks.BAD_BATCH) from None
        return log_joints if log_joints is not None and log_joints.shape[1] == len(rows) else None

    def implied_state(
        self, mixture: Mixture, classes: Tensor | None, n_rows: float | None, has_background: bool
    ) -> State:
        """A state to go on from another's mixture, as if that had been learnt from `n_rows`, or a half-life of them."""
        half_life = self._half_life(mixture) if self.settings.forgets else default_half_life(mixture, self.settings)
        n_rows = min(n_rows or math.inf, half_life)
        with full_precision(mixture.means.device), torch.inference_mode(False), torch.no_grad():
            classes = torch.full_like(mixture.weights, UNLABELLED, dtype=torch.long) if classes is None else classes
            mixture, classes = mixture[alive := mixture.weights > 0], classes[alive]
            mixture = replace(mixture, covariance=mixture.joined(mixture[:0]).covariance)  # a copy for each, if shared
            masses, covariance = n_rows * mixture.weights, mixture.covariance
            pool = Pool.of(mixture.with_weights(masses), classes, masses)
            variances = mixture.weights @ covariance.variances()
            traits = torch.stack([(2 / math.pi * variances).sqrt(), torch.zeros_like(variances)])  # a Gaussian's
            prior = Prior.first(variances, traits, covariance, self._floor(mixture.means))
            prior = pool.estimated(prior, False)[1]
            empty = self._unseen(mixture.weights @ mixture.means, prior, mixture)
            pool = empty[(empty.classes.unsqueeze(1) != classes).all(1)].joined(pool)
            return State(pool, prior, masses[:0], math.ceil(n_rows), n_reviews=1, has_background=has_background)

    def _step(self, rows: Tensor, labels: Tensor | None, template: Mixture) -> Tensor | None:
        ranks = self.ranks
        sizes = ranks.count(*(len(rows) * (rank == ranks.rank) for rank in range(ranks.size)))
        if not (n_new := sum(sizes)):
            return None
        if self.settings.n_classes and labels is None:
            labels = torch.full((len(rows),), UNLABELLED, device=rows.device)
        half_life = self._half_life(self.state.mixture if self.state else template[:1], n_new)
        while_young = int(n_new / max(PIECE_ROWS, YOUNG_SHARE * (self.state.n_rows if self.state else 0)))
        n_pieces = min(max(math.ceil(2 * n_new / half_life), while_young, 1), MOST_PIECES, max(sizes))
        with full_precision(rows.device), torch.inference_mode(False), torch.no_grad(), threads_for(rows):
            own = rows.to(template.means.dtype)
            state = self._seeded(self.state or self._started(own, n_new, template), own, sizes)
            is_by_product = state is self.state and n_pieces == 1 and own.dtype == rows.dtype
            if self.settings.seed is None and state.drawn_seed is None:
                state = replace(state, drawn_seed=ranks.count(0 if ranks.rank else resolve_seed(None))[0])
            for piece in range(n_pieces):
                some = slice(piece, None, n_pieces)
                lengths = [len(range(size)[some]) for size in sizes]
                own_labels = None if labels is None else labels[some]
                state, log_joints = self._advanced(state, own[some], own_labels, lengths, half_life, n_new)
                if not math.isfinite(state.pool.scatter.sum() + state.pool.windows.sums.sum()):
                    raise NotFinite
                state = self._maintained(state, half_life)
        self.state, self.has_learnt = state, True
        return log_joints if is_by_product else None

    def _half_life(self, like: Mixture, batch_rows: int = 0) -> float:
        return self.settings.half_life or default_half_life(like, self.settings, batch_rows)

    def _started(self, rows: Tensor, n_rows: int, template: Mixture) -> State:
        mean = self.ranks.sum(rows.sum(0)) / n_rows
        variances = self.ranks.sum((rows - mean).square().sum(0)) / n_rows
        traits = self.ranks.sum(trait_sums(rows, rows - mean, rows.new_ones(len(rows)))) / n_rows
        prior = Prior.first(variances, traits, template.covariance, self._floor(rows))
        return State(self._unseen(mean, prior, template), prior, mean[:0])

    def _seeded(self, state: State, rows: Tensor, sizes: list[int]) -> State:
        """Without classes, the head starts from too many components, one for each row once their centre is known.

        The first component holds that centre. It stays last, with no mass, while short batches bring the seeds.
        """
        pool, d, n_most, settings = state.pool, rows.shape[1], max(sizes), self.settings
        n_wanted = 0 if settings.n_classes or settings.n_components else min(d // FEATURES_PER_SEED, settings.capacity)
        if state.n_reviews or len(pool) >= n_wanted or state.n_rows + sum(sizes) < REVIEW_ROWS:
            return state
        n = min(n_wanted + 1 - len(pool), n_most)
        chosen = rows[:: n_most // n][:n] if self.ranks.rank == sizes.index(n_most) else rows.new_zeros(n, d)
        pool = replace(pool, masses=torch.cat([pool.masses[:-1], pool.masses[-1:] * 0]))
        return replace(state, pool=seeds(pool[-1:], state.prior, self.ranks.sum(chosen)).joined(pool)[:n_wanted])

    def _unseen(self, mean: Tensor, prior: Prior, template: Mixture) -> Pool:
        """An empty component for each class."""
        classes = torch.arange(UNLABELLED, self.settings.n_classes, device=mean.device)
        empty = mean.new_zeros(len(classes))
        covariance = prior.covariances(template.covariance, empty + 1)
        return Pool.of(Mixture(empty, mean.repeat(len(classes), 1), covariance), classes, empty)

    def _advanced(
        self, state: State, rows: Tensor, labels: Tensor | None, sizes: list[int], half_life: float, call_rows: int
    ) -> tuple[State, Tensor]:
        """One step of EM, on this rank's part of a piece whose parts have `sizes`. The whole call has `call_rows`."""
        pool, prior, n_rows, ranks = state.pool, state.prior, sum(sizes), self.ranks
        after = replace(
            state,
            n_rows=state.n_rows + n_rows,
            steps_since_review=state.steps_since_review + 1,
            rows_since_review=state.rows_since_review + n_rows,
        )
        fade = 0.5 ** (n_rows / half_life)
        # Where components overlap, their sums hold shares that older parameters gave. So EM crawls, and the search
        # would split a component that is only on its way. Such a component forgets faster, but keeps two batches.
        # A long call may be a few images, whose rows are alike, so it does that less.
        for_parameters = half_life / (STEADY_ROWS * pool.mixture.parameters_each)
        most_extra = min((1 - fade) * min(MOST_EXTRA, for_parameters - 1, SHORTEST_HALF_LIFE / call_rows), fade - 0.5)
        n_groups, is_due = len(pool) - state.has_background, _is_estimate_due(after, half_life)
        log_joints, fresh, sums = expect(pool, rows, labels, n_groups, is_due, most_extra > 0, self.settings.forgets)
        span = min(SCORED_HALF_LIVES * min(HALF_LIFE_CALLS * call_rows, half_life), after.n_rows / 2)
        sums["scores"], extra = self._some_scores(log_joints, sizes, N_SCORES / span, state.n_rows), None
        if ranks.size > 1:
            fresh = fresh.all_reduce(ranks, pool.means, n_rows)[0]
            sums = dict(zip(sums, ranks.sum_each(list(sums.values())), strict=True))
        if most_extra > 0:
            overlaps = 1 - (sums["squared_shares"] / sums["masses"]).nan_to_num(1)
            extra = (overlaps / FULL_OVERLAP).clamp(0, 1) * most_extra
        pool = pool.updated(fresh, sums["masses"], fade, min(KEPT_ROWS, half_life / 16), extra)
        if state.n_rows:  # the first rows were scored by nothing, and have set the prior already
            memory = min(max(RESIDUAL_HALF_LIFE, HALF_LIFE_CALLS / 4 * call_rows), half_life)
            step = max(1 - 0.5 ** (n_rows / memory), n_rows / after.n_rows)
            prior = prior.updated(sums["squares"], sums["residual_rows"], step, sums.get("traits"))
            after = replace(after, scores=torch.cat([state.scores, sums["scores"]])[-N_SCORES:])
        windows = pool.windows
        windows = replace(
            windows, histograms=windows.histograms + sums["histograms"], sums=windows.sums + sums["sides"]
        )
        return replace(after, pool=replace(pool, windows=windows), prior=prior), log_joints

    def _some_scores(self, log_joints: Tensor, sizes: list[int], share: float, key: int) -> Tensor:
        """The log-densities of a random share of this rank's rows, among zeros: a sum over the ranks lines all up."""
        share, rank = min(share, N_SCORES / sum(sizes), 1), self.ranks.rank
        counts = [math.ceil(size * share) for size in sizes]
        if counts[rank] < sizes[rank]:
            log_joints = log_joints[:, Random(key).subset(sizes[rank], counts[rank], log_joints.device)]
        scores, margins = log_joints.logsumexp(0), (sum(counts[:rank]), sum(counts[rank + 1 :]))
        return torch.nn.functional.pad(scores, margins) if any(margins) else scores

    def _maintained(self, state: State, half_life: float) -> State:
        """With the components reviewed if it is their turn, and the covariances estimated if it is theirs."""
        settings, is_due, has_new = self.settings, _is_estimate_due(state, half_life), False
        is_turn = _is_urgent(state, half_life) or not state.steps_since_review % REVIEW_STEPS
        n_waiting = 1 if state.n_reviews or settings.n_classes else len(state.pool)  # each seed has its chance
        if is_turn and state.rows_since_review >= REVIEW_ROWS * n_waiting:
            seed = state.drawn_seed if settings.seed is None else settings.seed
            state, has_new = reviewed(state, settings, self.ranks, Random(seed or 0, state.n_reviews))
        if not (is_due or has_new):
            return state
        prior = state.prior.retargeted(self._floor(state.pool.means), state.pool.covariance.rank)
        pool, prior = state.pool.estimated(prior, state.has_background, settings.n_classes > 0)
        return replace(state, pool=pool, prior=prior)

    def _floor(self, like: Tensor) -> Tensor | None:
        if self.settings.min_variance is None:
            return None
        return given_floor(self.settings.min_variance, like.shape[1]).to(like.dtype).to(like.device)


def _is_urgent(state: State, half_life: float) -> bool:
    return state.rows_since_review >= min(half_life / 2, YOUNG_SHARE * state.n_rows)


def _is_estimate_due(state: State, half_life: float) -> bool:
    return _is_urgent(state, half_life) or not (state.steps_since_review + 1) % REVIEW_STEPS
