"""Online EM that also finds the number of components: the search reviews them on what is kept of the stream."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_pgmm.clusters.graph.scope import may_suit_graph
from torch_pgmm.density import queries
from torch_pgmm.density.covariance import Full, Pooled, Tied
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.floor import variance_floor
from torch_pgmm.em.online import OnlineEM
from torch_pgmm.em.reservoir import Reservoir, default_reservoir_size
from torch_pgmm.em.shrinkage import Shrinkage
from torch_pgmm.em.statistics import Statistics
from torch_pgmm.outliers.screen import BatchScreen
from torch_pgmm.runtime import checks
from torch_pgmm.runtime.devices import Random, full_precision
from torch_pgmm.runtime.threads import threads_for
from torch_pgmm.runtime.transfers import CPU, transferred
from torch_pgmm.selection.fitted import Fitted
from torch_pgmm.selection.graph import fit_on_graph, state_from_format_3
from torch_pgmm.selection.plan import MANY_COMPONENTS, Rules
from torch_pgmm.selection.rarity import rarity
from torch_pgmm.selection.streaming.prequential import Prequential, View
from torch_pgmm.selection.streaming.reconcile import reconcile
from torch_pgmm.selection.streaming.review import prior_for, review
from torch_pgmm.selection.streaming.schedule import (
    LEAST_PATIENCE,
    SURPRISE_CAP,
    USUAL_SURPRISE,
    ReviewSchedule,
    surprises,
)

STEPS_BETWEEN_REVIEWS, MOST_RESERVOIRS_BETWEEN_REVIEWS = 4, 16
# Rows between reviews, as a share of those so far. A new topic need not lie far out and raise an alarm, so live
# embeddings are reviewed often. Reviews that are costly and that nobody sees are rare.
GROWTH, LIVE_GRAPH_GROWTH, UNSEEN_GROWTH = 1.0, 0.1, 4.0
STEPS_BETWEEN_CALIBRATIONS = 3  # each sorts the scores, which costs about as much as a small step
ASSUMED_ROWS = 32  # for each component of an embedding's model that the stream starts from


class HostBatch(NamedTuple):
    """What a step needs on the host. One wait on the device brings it all."""

    rows: Rows
    rarities: Tensor | None = None
    scores: Tensor | None = None
    weights: Tensor | None = None  # of the components


@dataclass(eq=False, kw_only=True)
class StreamingSearch(OnlineEM):
    """A search that `chooses_structure` may give many components a cheaper one. If it also `tries_graph`, it reviews
    embeddings on their neighbour graph, and between such reviews only the weights and means move.

    By default it does both for a model that is "full", as a new one is, or that came from the graph. One that `is_live`
    is used between its steps, so it has a background and p-values at all times, and reviews more often.
    """

    kind = "AdaptiveEM"

    max_components: int | None = None
    half_life: float | None = None
    criterion: str = "bic"
    reservoir_size: int | None = None
    shrinkage: bool | None = None
    init: str = "kmeans"
    exact: bool = False
    chooses_structure: bool | None = None
    tries_graph: bool = True
    is_live: bool = True

    def __post_init__(self, initial: Mixture, initial_is_fitted: bool) -> None:
        super().__post_init__(initial, initial_is_fitted)
        self.shrinkage = checks.as_flag("shrinkage", self.shrinkage, optional=True)
        asked = Rules(self.criterion, self.penalty, self.max_components, self.init, shrinkage=self.shrinkage)
        self._rules = replace(asked, exact=self.exact, min_variance=self.min_variance)
        if self.chooses_structure is None:
            self.chooses_structure = type(initial.covariance) in (Full, Pooled)
        self.tries_graph &= asked.allow_the_graph or not self.is_live  # a job has its own rule for shrinkage
        if self.half_life is not None:
            checks.check_number("half_life", self.half_life, positive=True)
        self._half_life = self.half_life or math.inf
        checks.check_count("reservoir_size", capacity := self._wanted_capacity(), minimum=256)
        self._reservoir, self._schedule = Reservoir(capacity, self.half_life), ReviewSchedule()
        self._prior: Shrinkage | None = None  # as the last review chose it
        self._older_weight = 0.0  # the memory before the present batch
        self._prequential = Prequential(self.mixture, self.half_life, self.max_components) if self.is_live else None
        self._screen = BatchScreen()
        self.by_size: dict[int, Mixture] = {}  # the last mixture of each size that a review ended on
        self.graph_fit: Fitted | None = None  # what the last review found, if that was on the graph
        self.last_gain = 0.0  # in the score for each row, by the last round of the last review
        self.filled_weight = 0.0  # of the rows with fill values that a job kept from its pass
        self.is_regrouped = False  # whether the groups were made anew since an engine last looked

    @property
    def capacity(self) -> int:
        return self._reservoir.capacity

    @property
    def shown(self) -> Fitted:
        return self._prequential.shown(self.mixture) if self._prequential else Fitted(self.mixture)

    def sample(self) -> Rows:
        """The reservoir's rows. The total weight is known, so its share of the sampling error is taken out."""
        kept = self._reservoir.rows().to(self.device)
        return replace(kept, weights=kept.all_weights() * self._schedule.memory / kept.total_weight)

    def step(self, rows: Rows, active: bool = True) -> bool:
        """Score the batch and learn from it, with a review in between if one is due."""
        n_steps, self._batch, self._had_review = self.progress.n_steps, self._to_host(rows), False
        if not (prequential := self._prequential):
            return super().step(rows, active)
        if self.ranks.size == 1:  # several ranks must fail together, which the step sees to
            self.check(self._batch.rows)
        if (kept := self._screen(self._batch.rows)) is not self._batch.rows:
            self._batch = self._to_host(rows := kept)
        any_active = super().step(rows, active)
        has_learnt, weights = self.progress.n_steps > n_steps, self._batch.weights
        prequential.note(self._batch.scores if has_learnt else None, self.progress.n_rows, self._had_review)
        if self._had_review or (has_learnt and not self.progress.n_steps % STEPS_BETWEEN_CALIBRATIONS):
            if self._had_review or (weights is not None and prequential.view.is_outgrown(weights)):
                self._separate(prequential)
            prequential.update(self.mixture, self.progress.n_rows, self.ranks)
        return any_active

    def end_pass(self) -> None:
        super().end_pass()
        if self._prequential and self.floor is not None:
            self._separate(self._prequential)
            self._prequential.update(self.mixture, self.progress.n_rows, self.ranks)

    def drop_dead(self, min_weight: float = 0.0) -> None:
        super().drop_dead(min_weight)
        view = self._prequential and self._prequential.view
        if view and view.kept is not None and len(self.mixture) != len(view.weights) and self.floor is not None:
            assert self._prequential
            self._separate(self._prequential)

    def follow(self, mixture: Mixture, is_fitted: bool, has_background: bool = False) -> None:
        """A live search lets a model's background learn as a component, unless covariances are shared."""
        if not (prequential := self._prequential):
            super().follow(mixture, is_fitted, has_background)
        elif torch.equal(self.shown.mixture.means.cpu().float(), mixture.means.cpu().float()):  # only moved or cast
            own = self.mixture.widened(mixture.means.device).to(mixture.means.dtype)
            super().follow(mixture if prequential.view.is_plain else own, is_fitted)
            prequential.restore(prequential.state(), self.device)
        else:
            is_apart = has_background and mixture.covariance.n_shared_parameters > 0
            super().follow(mixture, is_fitted, has_background=is_apart)
            kept = torch.arange(len(mixture) - 1, device=self.device) if has_background and not is_apart else None
            prequential.view = View(
                self.mixture.weights.cpu(), kept, mixture[-1:].widened() if has_background else None
            )

    def assume(self, n_rows: int, weight: float) -> None:
        """Go on as if rows had passed that follow the mixture. Draws from it stand in for them in the reservoir."""
        remembered = math.ceil(min(n_rows, self._half_life / math.log(2)))
        with full_precision(self.device):
            values = queries.stand_ins(self.mixture.live(), min(remembered, self.capacity), Random(self.seed, 1))
        draws = Rows(values.to(self.dtype))
        self._reservoir.assume(draws, weight / n_rows, remembered, Random(self.seed))
        self.floor = variance_floor(draws, self.min_variance).to(self.device)
        self._schedule = ReviewSchedule(weight * remembered / n_rows)
        self._schedule.reviewed(remembered, self._interval(remembered), True, self.capacity)

    def state(self) -> dict[str, Any]:
        own = {"reservoir": self._reservoir.state(), "schedule": asdict(self._schedule), "lam": self.lam}
        own |= {"graph_fit": self.graph_fit and self.graph_fit.state(), "prior": self._prior and asdict(self._prior)}
        own |= {"by_size": [mixture.state() for mixture in self.by_size.values()], "last_gain": self.last_gain}
        if prequential := self._prequential:
            # An engine saves its model, which is this mixture only if the view is plain.
            own["prequential"] = prequential.state() | {
                "mixture": {} if prequential.view.is_plain else self.mixture.state()
            }
        return {**super().state(), **own, "capacity": self.capacity, "filled_weight": self.filled_weight}

    def restore(self, state: dict[str, Any]) -> None:
        """Earlier formats lack some parts."""
        scores = state.get("prequential") if self._prequential else None
        super().restore({**state, "model": state["model"] | scores["mixture"]} if scores else state)
        self._reservoir.restore(state["reservoir"])
        self._reservoir.capacity = self.reservoir_size or state.get("capacity", self.capacity)
        graph_fit = state_from_format_3(state["embedded"]) if state.get("embedded") else state.get("graph_fit")
        self.graph_fit = Fitted.from_state(graph_fit, self.device) if graph_fit else None
        self._prior = Shrinkage(**state["prior"]) if state.get("prior") else None
        self._schedule, self.lam = ReviewSchedule(**state["schedule"]), state["lam"]
        self.by_size = {len(saved["weights"]): Mixture.from_state(saved) for saved in state["by_size"]}
        self.last_gain, self.filled_weight = state.get("last_gain", 0.0), state.get("filled_weight", 0.0)
        if self._prequential:
            self._prequential.separate(self.mixture, None)
            if scores:
                self._prequential.restore({"period": scores.get("spell"), **scores}, self.device)

    def _to_host(self, rows: Rows) -> HostBatch:
        if not len(rows):
            return HostBatch(rows.to(CPU))
        with full_precision(self.device), threads_for(rows.values, len(self.mixture)):
            rows, scores, weights = rows.to(self.device), None, None
            rarities = None if self.floor is None else rarity(self.mixture, rows, self._cancellation)
            if self._prequential and self.is_fitted:
                scores, weights = self._prequential.scores(self.mixture, rows, self._cancellation), self.mixture.weights
            if rows.device != CPU:
                parts, rarities, scores, weights = transferred([vars(rows), rarities, scores, weights], CPU)
                rows = Rows(**parts)
        return HostBatch(rows.to(CPU), rarities, scores, weights)

    def _prepare(self, rows: Rows, active: bool) -> tuple[bool, bool]:
        """Add the batch to the reservoir, and review the components if that is due: this is where the search runs."""
        with self.ranks.failing_together():
            message = self._message(self._batch, active)
        messages = self.ranks.gather(message)
        n_active, n_rows, weight, surprise = (sum(part["tally"][i] for part in messages) for i in range(4))
        if not weight:
            return n_active > 0, False
        if not self._reservoir.clock and self._uses_graph and isinstance(self.mixture.covariance, Pooled):
            self.assume(n_known := ASSUMED_ROWS * len(self.mixture), n_known * weight / n_rows)
        schedule, reservoir, arrival = self._schedule, self._reservoir, self._reservoir.clock
        reservoir.add([part["offer"] for part in messages], n_rows)
        schedule.memory *= 0.5 ** (n_rows / self._half_life)
        schedule.note(surprise, n_rows)
        if schedule.is_due(reservoir.clock, self.mixture.parameters_each):
            self._review(arrival, restart=reservoir.clock >= schedule.next_restart)
        if reservoir.is_overfull:
            reservoir.trim(lambda kept: rarity(self.mixture, kept.to(self.device)))
        self._older_weight, schedule.memory = schedule.memory, schedule.memory + weight
        # Under the log penalty a component dies below a share lam D_f: here half a row, of those remembered.
        remembered = schedule.memory * reservoir.clock / (self.progress.weight + weight)
        self.lam = min(0.5 / remembered, 1e-3) / self.mixture.parameters_each
        return n_active > 0, True

    def _message(self, batch: HostBatch, active: bool) -> dict[str, Any]:
        """What the other ranks need of this batch for their copies of the reservoir."""
        self.check(rows := batch.rows)
        if (rarities := batch.rarities) is None:
            rarities, surprise = torch.full_like(rows.all_weights(), math.inf), 0.0
        elif rarities.isfinite().all():
            surprise = surprises(rarities, len(self.mixture)).sum().item()
        else:
            raise ValueError("A batch holds values too large to square: rescale or drop those rows.")
        clock = self._reservoir.clock
        random, tally = Random(self.seed, self.ranks.rank, clock), [int(active), len(rows), rows.total_weight, surprise]
        return {"offer": self._reservoir.offer(rows, random, rarities), "tally": tally}

    def _step_size(self, n_rows: Tensor, weight: Tensor) -> Tensor:
        return weight / (weight + self._older_weight)

    def _finish_pass(self) -> None:
        if len(self._reservoir):
            self._review(self._reservoir.clock, restart=self.half_life is None)

    def _review(self, before: int, restart: bool) -> None:
        """Search the reservoir. The new running statistics cover the rows up to `before` on its clock."""
        found = self.ranks.from_first(lambda: self._review_on_graph() or self._review_by_criterion(before, restart))
        earlier = self.graph_fit
        self.graph_fit = Fitted.from_state(found["graph_fit"], self.device) if "graph_fit" in found else None
        mixture = self.graph_fit.groups if self.graph_fit else Mixture.from_state(found["mixture"])
        self._jump_to(mixture, found.get("counts", mixture.weights).to(self.device))
        self.floor, self._prior = found["floor"].to(self.device), found["prior"] and Shrinkage(**found["prior"])
        if self._prior and self._statistics and before == self._reservoir.clock:  # no step follows to apply it
            shrunk_mixture = self._regularised(self.mixture, self._statistics, self.floor)
            self._hold(self._rounded(shrunk_mixture), None, [True] * len(shrunk_mixture))
        self.by_size = {} if self.graph_fit else _latest({**self.by_size, len(self.mixture): self.mixture})
        self.last_gain, self._had_review = found.get("last_gain", 0.0), True
        self.is_regrouped = True
        self._reservoir.capacity = max(self.capacity, self._wanted_capacity())
        schedule, clock = self._schedule, self._reservoir.clock
        schedule.patience = self._patience(earlier)
        schedule.usual = USUAL_SURPRISE + found.get("usual", 0.0)
        schedule.reviewed(clock, self._interval(clock, clock - before), restart, self.capacity)

    def _review_on_graph(self) -> dict[str, Any] | None:
        if not self._uses_graph or not may_suit_graph(self.mixture.n_features):
            return None
        rows = self._reservoir.rows().to(self.device).distinct()
        floor = variance_floor(rows, self.min_variance, is_settled=True)
        if not (fitted := fit_on_graph(rows, floor, self.seed, self.max_components)):
            return None
        rarities = rarity(fitted.groups, rows.subsample(1024, Random(self.seed)))
        usual = (
            1.5 * surprises(rarities, len(fitted.groups)).mean().item()
        )  # new rows lie farther out than those fitted
        return {
            "graph_fit": fitted.state(),
            "floor": floor,
            "prior": None,
            "usual": usual if self.is_live else SURPRISE_CAP,
        }

    def _review_by_criterion(self, before: int, restart: bool) -> dict[str, Any]:
        kept, current = self._reservoir.rows().to(self.device), self.mixture.live()
        improves = self.is_fitted and not self.graph_fit
        if isinstance(current.covariance, Pooled):  # too many wide components for the criterion to improve
            covariance = (Full if self._uses_graph else Tied)(current.covariance.stored)
            current, improves = replace(current[:1].normalised(), covariance=covariance), False
        random, chooses = Random(self.seed, self._reservoir.clock), bool(self.chooses_structure)
        found, floor, last_gain = review(kept.distinct(), self._rules, current, improves, restart, chooses, random)
        mixture, counts = reconcile(found, current, self._schedule.memory, self._reservoir.rows(before).to(self.device))
        prior = prior_for(found, kept, self._remembered_rows(), floor, self.shrinkage, self.seed)
        state = {"mixture": mixture.state(), "counts": counts, "floor": floor, "last_gain": last_gain}
        return {**state, "prior": prior and asdict(prior)}

    def _separate(self, prequential: Prequential) -> None:
        """The graph's components are cells of a few rows, each of which would look stray."""
        prequential.separate(self.mixture, None if self.graph_fit else self.sample())
        self.is_regrouped = True

    @property
    def _uses_graph(self) -> bool:
        return bool(self.chooses_structure) and self.tries_graph

    def _wanted_capacity(self) -> int:
        if self.reservoir_size is not None:
            return self.reservoir_size
        default = default_reservoir_size(self.mixture.n_features, len(self.mixture))
        return int(min(default, max(4 * self._half_life, 256)))

    def _interval(self, clock: int, batch_rows: int = 0) -> float:
        """The rows until the next review, if no alarm comes."""
        longest = min(self._half_life, MOST_RESERVOIRS_BETWEEN_REVIEWS * self.capacity)
        if self.graph_fit or isinstance(self.mixture.covariance, Pooled):
            growth = LIVE_GRAPH_GROWTH if self.is_live else UNSEEN_GROWTH
        else:
            growth = UNSEEN_GROWTH if len(self.mixture) > MANY_COMPONENTS and not self.is_live else GROWTH
        return min(max(growth * clock, min(clock, LEAST_PATIENCE)), max(longest, STEPS_BETWEEN_REVIEWS * batch_rows))

    def _patience(self, earlier: Fitted | None) -> float:
        """The rows after a review in which no alarm is heeded. The reservoir keeps the rare ones among them."""
        if self.graph_fit and self.graph_fit.clusters:
            # Real embeddings have heavy tails, so each alarm that brings no new cluster makes the next one wait longer.
            in_vain = earlier and earlier.clusters and self.graph_fit.clusters.n_clusters <= earlier.clusters.n_clusters
            is_alarm = self._reservoir.clock < self._schedule.next_review
            return 4 * self._schedule.patience if in_vain and is_alarm else LEAST_PATIENCE
        if len(self.mixture) > MANY_COMPONENTS:  # a review then costs as much as many steps
            return len(self._reservoir) / (4 if self.is_live else 1)
        return LEAST_PATIENCE

    def _remembered_rows(self) -> float:
        return min(self._reservoir.clock, self._half_life / math.log(2))

    def _regularised(self, mixture: Mixture, running: Statistics, floor: Tensor | None) -> Mixture:
        if self.graph_fit or (self._uses_graph and isinstance(mixture.covariance, Pooled)):
            return replace(mixture, covariance=self.mixture.covariance.to(mixture.means))
        if self._prior is None or floor is None:
            return mixture
        n_rows = max(self._schedule.memory, self._remembered_rows())
        return Mixture(mixture.weights, mixture.means, self._prior.covariances(running * n_rows, floor))


def _latest(by_size: dict[int, Mixture]) -> dict[int, Mixture]:
    """An endless stream of many components would meet sizes without end."""
    many = [size for size in by_size if size > MANY_COMPONENTS]
    return {size: mixture for size, mixture in by_size.items() if size not in many[:-8]}
