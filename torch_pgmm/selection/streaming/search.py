"""Online EM that also finds the number of components: the search reviews them on what is kept of the stream."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_pgmm.clusters.graph.fit import Embedded, fit_embeddings
from torch_pgmm.clusters.graph.scope import may_suit_graph
from torch_pgmm.density import queries
from torch_pgmm.density.covariance import Full, Pooled, Tied
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.floor import variance_floor
from torch_pgmm.em.online import OnlineEM
from torch_pgmm.em.reservoir import Reservoir, default_reservoir_size
from torch_pgmm.em.shrinkage import Shrinkage, is_scarce
from torch_pgmm.em.statistics import Statistics
from torch_pgmm.runtime import checks
from torch_pgmm.runtime.devices import Random, full_precision
from torch_pgmm.runtime.transfers import CPU, transferred
from torch_pgmm.selection.plan import Rules, make_plan
from torch_pgmm.selection.rarity import rarity
from torch_pgmm.selection.search import Search
from torch_pgmm.selection.streaming.reconcile import reconcile
from torch_pgmm.selection.streaming.schedule import (
    LEAST_PATIENCE,
    SURPRISE_CAP,
    USUAL_SURPRISE,
    ReviewSchedule,
    surprises,
)
from torch_pgmm.selection.validation import shrunk

STEPS_BETWEEN_REVIEWS, MOST_RESERVOIRS_BETWEEN_REVIEWS = 4, 16
# Rows between reviews on the graph, as a share of those so far. A new topic need not lie far out and raise an alarm.
WATCHED_GROWTH, UNWATCHED_GROWTH = 0.1, 4.0
ASSUMED_ROWS = 32  # for each component of an embedding's model that the stream starts from


@dataclass(eq=False, kw_only=True)
class StreamingSearch(OnlineEM):
    """Rows that suit the neighbour graph are reviewed on it, if the search `chooses_structure`.

    By default it does for a model that is "full", as a new one is, or that came from the graph. Between such reviews
    only the weights and means move. Unless the mixture `is_watched` between the steps, few of them are needed.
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
    is_watched: bool = True

    def __post_init__(self, initial: Mixture, initial_is_fitted: bool) -> None:
        super().__post_init__(initial, initial_is_fitted)
        asked = Rules(self.criterion, self.penalty, self.max_components, self.init, shrinkage=self.shrinkage)
        self._rules = replace(asked, exact=self.exact, min_variance=self.min_variance)
        if self.chooses_structure is None:
            self.chooses_structure = type(initial.covariance) in (Full, Pooled) and asked.allow_the_graph
        if self.half_life is not None:
            checks.check_number("half_life", self.half_life, positive=True)
        checks.check_shrinkage(self.shrinkage)
        self._half_life = self.half_life or math.inf
        size = int(min(default_reservoir_size(initial.n_features), max(4 * self._half_life, 256)))
        self._capacity = size if self.reservoir_size is None else self.reservoir_size
        checks.check_count("reservoir_size", self._capacity, minimum=256)
        self._reservoir, self._schedule = Reservoir(self._capacity, self.half_life), ReviewSchedule()
        self._prior: Shrinkage | None = None  # as the last review chose it
        self._older_weight = 0.0  # the memory before the present batch
        self.by_size: dict[int, Mixture] = {}  # the last mixture of each size that a review ended on
        self.embedded: Embedded | None = None  # what the last review found, if that was on the graph
        self.n_reviews = 0  # in this process

    def sample(self) -> Rows:
        """The reservoir's rows. The total weight is known, so its share of the sampling error is taken out."""
        kept = self._reservoir.rows().to(self.device)
        return replace(kept, weights=kept.all_weights() * self._schedule.memory / kept.total_weight)

    def assume(self, n_rows: int, weight: float) -> None:
        """Go on as if rows had passed that follow the mixture. Draws from it stand in for them in the reservoir."""
        remembered = math.ceil(min(n_rows, self._half_life / math.log(2)))
        with full_precision(self.device):
            values = queries.stand_ins(self.mixture.live(), min(remembered, self._capacity), Random(self.seed, 1))
        draws = Rows(values.to(self.dtype))
        self._reservoir.assume(draws, weight / n_rows, remembered, Random(self.seed))
        self.floor = variance_floor(draws, self.min_variance).to(self.device)
        self._schedule = ReviewSchedule(weight * remembered / n_rows)
        self._schedule.reviewed(remembered, self._interval(remembered), True, self._capacity)

    def state(self) -> dict[str, Any]:
        own = {"reservoir": self._reservoir.state(), "schedule": asdict(self._schedule), "lam": self.lam}
        own |= {"embedded": self.embedded and self.embedded.state(), "prior": self._prior and asdict(self._prior)}
        return {**super().state(), **own, "by_size": [mixture.state() for mixture in self.by_size.values()]}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._reservoir.restore(state["reservoir"])
        self.embedded = Embedded.from_state(state.get("embedded"), self.device)
        self._prior = Shrinkage(**state["prior"]) if state.get("prior") else None
        self._schedule, self.lam = ReviewSchedule(**state["schedule"]), state["lam"]
        self.by_size = {len(saved["weights"]): Mixture.from_state(saved) for saved in state["by_size"]}

    def _prepare(self, rows: Rows, active: bool) -> tuple[bool, bool]:
        """Add the batch to the reservoir, and review the components if that is due."""
        with self.ranks.failing_together():
            message = self._message(rows, active)
        messages = self.ranks.gather(message)
        n_active, n_rows, weight, surprise = (sum(part["tally"][i] for part in messages) for i in range(4))
        if not weight:
            return n_active > 0, False
        if not self._reservoir.clock and self.chooses_structure and isinstance(self.mixture.covariance, Pooled):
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
        self.lam = self._lambda(schedule.memory * reservoir.clock / (self.progress.weight + weight))
        return n_active > 0, True

    def _lambda(self, n_rows: float) -> float:
        """Under the log penalty a component dies below a share lam D_f: here half a row, of the `n_rows` remembered."""
        return min(0.5 / n_rows, 1e-3) / self.mixture.parameters_each

    def _on_host(self, rows: Rows, others: Any = None) -> tuple[Rows, Tensor | None, Any]:
        """The rows, their rarities and any `others`, in one wait on the device."""
        rarities = None if self.floor is None or not len(rows) else rarity(self.mixture, rows, self._cancellation)
        if rows.device != CPU and len(rows):
            parts, rarities, others = transferred([vars(rows), rarities, others], CPU)
            rows = Rows(**parts)
        return rows.to(CPU), rarities, others

    def _message(self, rows: Rows, active: bool) -> dict[str, Any]:
        """What the other ranks need of this batch for their copies of the reservoir."""
        rows, rarities, _ = self._on_host(rows)
        self.check(rows)
        if rarities is None:
            rarities, surprise = torch.full_like(rows.all_weights(), math.inf), 0.0
        else:
            if not rarities.isfinite().all():
                raise ValueError("A batch holds values too large to square: rescale or drop those rows.")
            surprise = surprises(rarities, len(self.mixture)).sum().item()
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
        found = self.ranks.from_first(lambda: self._on_graph() or self._by_criterion(before, restart))
        earlier, self.embedded = self.embedded, Embedded.from_state(found.get("embedded"), self.device)
        mixture = self.embedded.mixture if self.embedded else Mixture.from_state(found["mixture"])
        self._jump_to(mixture, found.get("counts", mixture.weights).to(self.device))
        self.floor, self._prior = found["floor"].to(self.device), found["prior"] and Shrinkage(**found["prior"])
        if self._prior and self._statistics and before == self._reservoir.clock:  # no step follows to apply it
            shrunk_mixture = self._regularised(self.mixture, self._statistics, self.floor)
            self._hold(self._rounded(shrunk_mixture), None, [True] * len(shrunk_mixture))
        self.by_size = {} if self.embedded else {**self.by_size, len(self.mixture): self.mixture}
        self.n_reviews += 1
        schedule, clock = self._schedule, self._reservoir.clock
        # Real embeddings have heavy tails, so each alarm that brings no new cluster makes the next one wait longer.
        in_vain = earlier and self.embedded and self.embedded.clusters.n_clusters <= earlier.clusters.n_clusters
        schedule.patience = 4 * schedule.patience if in_vain and clock < schedule.next_review else LEAST_PATIENCE
        schedule.usual = USUAL_SURPRISE + found.get("usual", 0.0)
        schedule.reviewed(clock, self._interval(clock, clock - before), restart, self._capacity)

    def _interval(self, clock: int, batch_rows: int = 0) -> float:
        """The rows until the next review, if no alarm comes."""
        longest = min(self._half_life, MOST_RESERVOIRS_BETWEEN_REVIEWS * self._capacity)
        is_embedded = self.embedded or isinstance(self.mixture.covariance, Pooled)
        growth = 1 if not is_embedded else WATCHED_GROWTH if self.is_watched else UNWATCHED_GROWTH
        return min(max(growth * clock, min(clock, LEAST_PATIENCE)), max(longest, STEPS_BETWEEN_REVIEWS * batch_rows))

    def _on_graph(self) -> dict[str, Any] | None:
        if not self.chooses_structure or not may_suit_graph(self.mixture.n_features):
            return None
        rows, random = self._reservoir.rows().to(self.device).distinct(), Random(self.seed)
        floor = variance_floor(rows, self.min_variance, is_settled=True)
        if not (found := fit_embeddings(rows, floor, random, self.max_components)):
            return None
        usual = surprises(rarity(found.mixture, rows.subsample(1024, random)), len(found.mixture)).mean().item()
        usual = 1.5 * usual if self.is_watched else SURPRISE_CAP  # new rows lie farther out than those fitted
        return {"embedded": found.state(), "floor": floor, "prior": None, "usual": usual}

    def _by_criterion(self, before: int, restart: bool) -> dict[str, Any]:
        rows, current = self._reservoir.rows().to(self.device).distinct(), self.mixture.live()
        is_usable = self.is_fitted and not self.embedded
        if isinstance(current.covariance, Pooled):  # too many wide components for the criterion to improve
            structure = Full if self.chooses_structure else Tied
            current, is_usable = (
                replace(current[:1].normalised(), covariance=structure(current.covariance.stored)),
                False,
            )
        plan = make_plan(rows, replace(self._rules, covariance=current.covariance.name, rank=current.covariance.rank))
        search = Search(rows, plan, current, Random(self.seed, self._reservoir.clock))
        results = [search.improve(current)] if is_usable else []
        if restart or not results:
            results.append(search.from_scratch())
        found = min(results, key=lambda result: result.score).mixture
        mixture, counts = reconcile(found, current, self._schedule.memory, self._reservoir.rows(before).to(self.device))
        floor = plan.floor
        return {"mixture": mixture.state(), "counts": counts, "floor": floor, "prior": self._prior_for(found, floor)}

    def _prior_for(self, mixture: Mixture, floor: Tensor) -> dict[str, float] | None:
        """Low rank gets none: its statistics are carried on in its covariances, where a prior would pile up."""
        kept = self._reservoir.rows().to(self.device)
        if kept.total_weight < len(kept):  # faded, or not counts
            kept = replace(kept, weights=kept.all_weights() * max(self._remembered_rows() / kept.total_weight, 1))
        is_wanted = is_scarce(mixture, kept.total_weight) if self.shrinkage is None else self.shrinkage
        if not is_wanted or mixture.covariance.rank:
            return None
        return asdict(shrunk(mixture, kept.distinct(), floor, self.seed).shrinkage)

    def _remembered_rows(self) -> float:
        return min(self._reservoir.clock, self._half_life / math.log(2))

    def _regularised(self, mixture: Mixture, running: Statistics, floor: Tensor | None) -> Mixture:
        if self.embedded or (self.chooses_structure and isinstance(mixture.covariance, Pooled)):
            return replace(mixture, covariance=self.mixture.covariance.to(mixture.means))
        if self._prior is None or floor is None:
            return mixture
        n_rows = max(self._schedule.memory, self._remembered_rows())
        return Mixture(mixture.weights, mixture.means, self._prior.covariances(running * n_rows, floor))
