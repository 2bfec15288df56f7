"""What `AdaptiveEM` adds to the search on a stream: a background, and p-values from scores taken before learning."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.steps import kernel_for
from torch_pgmm.outliers.background import broad_component, has_room_for_background, with_background
from torch_pgmm.outliers.calibration import LARGEST, Calibration
from torch_pgmm.outliers.p_values import comparable_log_density
from torch_pgmm.outliers.screen import BatchScreen
from torch_pgmm.outliers.separation import separate
from torch_pgmm.runtime.devices import full_precision
from torch_pgmm.runtime.threads import threads_for
from torch_pgmm.runtime.transfers import CPU
from torch_pgmm.selection.streaming import StreamingSearch

SCORED_ROWS, KEPT_SCORES = 256, 4096  # of a batch, and in all
STEPS_BETWEEN_UPDATES = 3  # each sorts the scores, which costs about as much as a small step
RECENCY = 8  # a score weighs (its time / the present)^RECENCY, since the model that gave an early one knew less
SHORTEST_HALF_LIFE = 256  # of a score, in rows: fewer would not show a tail of 1%
# Nobody knows where unforeseen rows will fall. Too narrow a Gaussian loses by the square, too wide a one by the log.
UNFORESEEN_RADIUS = 20.0  # in the groups' overall standard deviations
UNFORESEEN_SPELLS = 3  # the times between reviews that must bring such rows: one or two are just a new cluster


@dataclass(frozen=True)
class View:
    """What a model shows of a stream's mixture. That keeps its components of stray rows, which shield the groups."""

    weights: Tensor  # (K,) on the CPU, when the view was taken
    kept: Tensor | None = None  # the groups' places, unless all components are groups
    strays: Mixture | None = None  # the background for the rows of the others
    unforeseen: Mixture | None = None  # the broadest background, of the share of rows that only it explained in time
    shows_unforeseen: bool = False

    @property
    def background(self) -> Mixture | None:
        return self.unforeseen if self.shows_unforeseen else self.strays

    @property
    def is_plain(self) -> bool:
        return self.kept is None and self.background is None

    def groups(self, mixture: Mixture) -> Mixture:
        return mixture if self.kept is None or len(mixture) != len(self.weights) else mixture[self.kept].normalised()

    def state(self) -> dict[str, Any]:
        return {name: part.state() if isinstance(part, Mixture) else part for name, part in vars(self).items()}

    @classmethod
    def from_state(cls, state: dict[str, Any], like: Tensor) -> "View":
        mixtures = {
            name: Mixture.from_state(part).widened(like.device) for name, part in state.items() if type(part) is dict
        }
        kept = None if state["kept"] is None else state["kept"].to(like.device)
        return cls(**{**state, **mixtures, "kept": kept})


@dataclass(eq=False, kw_only=True)
class PrequentialSearch(StreamingSearch):
    """Scores each batch under the `view` before it learns it."""

    def __post_init__(self, initial: Mixture, initial_is_fitted: bool) -> None:
        super().__post_init__(initial, initial_is_fitted)
        self.view = View(self.mixture.weights.cpu())
        self.calibration: Calibration | None = None
        self.n_separations = 0  # in this process
        self._screen = BatchScreen()
        # A column for each recent row: its score, whether it was unforeseen, its weight, its time and its spell.
        self._record, self._spell = torch.zeros(5, 0, dtype=torch.float64, device=CPU), 0
        self._pending: list[list[Any]] = []  # this rank's latest batches: the first three of those, and the last two

    @property
    def shown(self) -> Mixture:
        return with_background(self.view.groups(self.mixture), self.view.background)

    def adopt(self, model: Mixture, has_background: bool, is_fitted: bool) -> None:
        """Go on from a model's mixture. Its background learns as a component, unless covariances are shared."""
        shown = self.shown.means
        if torch.equal(shown.cpu().float(), model.means.cpu().float()):  # the model was only moved or cast
            own = self.mixture.widened(model.means.device).to(model.means.dtype)
            self.follow(model if self.view.is_plain else own, is_fitted)
            self._take_scores(self.state()["prequential"])
            return
        is_apart = has_background and model.covariance.n_shared_parameters
        self.follow(model[:-1].normalised() if is_apart else model, is_fitted)
        kept = torch.arange(len(model) - 1, device=self.device) if has_background and not is_apart else None
        self.view = View(self.mixture.weights.cpu(), kept, model[-1:].widened() if has_background else None)

    def step(self, rows: Rows, active: bool = True) -> bool:
        n_steps, n_reviews, spell = self.progress.n_steps, self.n_reviews, self._spell
        scores, weights = self._fetch(rows)
        if self.ranks.size == 1:  # several ranks must fail together, which the step sees to
            self.check(self._fetched[0])
        if (kept := self._screen(self._fetched[0])) is not self._fetched[0]:
            scores, weights = self._fetch(rows := kept)
        any_active = super().step(rows, active)
        if scores is not None and self.progress.n_steps > n_steps:
            self._pending.append([scores, self.progress.n_rows, spell])
        is_due = self.progress.n_steps > n_steps and not self.progress.n_steps % STEPS_BETWEEN_UPDATES
        self._spell += self.n_reviews > n_reviews
        if self.n_reviews > n_reviews or is_due:
            self._revise(self.n_reviews > n_reviews or self._has_grown(weights))
        return any_active

    def _fetch(self, rows: Rows) -> list[Any]:
        """The batch's scores and the present weights, which ride with the rows that the step will need on the host."""
        with full_precision(self.device), threads_for(rows.values, len(self.mixture)):
            rows = rows.to(self.device)
            riders = [self._scores(rows), self.mixture.weights] if self.is_fitted and len(rows) else [None, None]
            self._fetched = super()._on_host(rows, riders)
        return self._fetched[2]

    def _on_host(self, rows: Rows, others: Any = None) -> tuple[Rows, Tensor | None, Any]:
        return self._fetched

    def _has_grown(self, weights: Tensor | None) -> bool:
        """Whether a component has doubled, as one of strays does when they become a group."""
        before = self.view.weights
        return (
            self.view.kept is not None
            and weights is not None
            and len(weights) == len(before)
            and bool((weights > 2 * before).any())
        )

    def drop_dead(self, min_weight: float = 0.0) -> None:
        super().drop_dead(min_weight)
        if self.view.kept is not None and len(self.mixture) != len(self.view.weights) and self.floor is not None:
            self._separate()

    def end_pass(self) -> None:
        super().end_pass()
        if self.floor is not None:
            self._revise(True)

    def state(self) -> dict[str, Any]:
        own = {"record": self._record, "spell": self._spell, "pending": self._pending, "view": self.view.state()}
        own |= {"calibration": self.calibration and self.calibration.state()}
        own |= {"mixture": {} if self.view.is_plain else self.mixture.state()}  # an engine saves its model instead
        return {**super().state(), "prequential": own}

    def restore(self, state: dict[str, Any]) -> None:
        own = state.get("prequential")  # earlier formats have none
        super().restore({**state, "model": state["model"] | own["mixture"]} if own else state)
        self.view = View(self.mixture.weights.cpu())
        if own:
            self._take_scores(own)

    def _take_scores(self, own: dict[str, Any]) -> None:
        like = self.mixture.weights
        self.view, self.calibration = View.from_state(own["view"], like), Calibration.from_state(own["calibration"])
        self._record, self._spell = own["record"], own["spell"]
        self._pending = list(own["pending"])

    def _scores(self, rows: Rows) -> Tensor:
        """(3, n) for some of the rows, without a wait on the device. A bad batch is refused by the step itself."""
        some = rows[:: math.ceil(len(rows) / SCORED_ROWS)]
        kernel = kernel_for(self.shown, some, self._cancellation)
        parts = [comparable_log_density(kernel, some.values[chunk]) for chunk in kernel.chunks(len(some))]
        scores = torch.cat(parts).to(self.mixture.weights).nan_to_num(-LARGEST)
        is_unforeseen = torch.zeros_like(scores)
        if broadest := self.view.unforeseen:  # if it is shown, these are the rows that it has half of
            is_unforeseen += scores < broadest.log_joint((some.values - broadest.means).T[None])[0] + math.log(2)
        return torch.stack([scores, is_unforeseen, some.all_weights() * (len(rows) / len(some))])

    def _revise(self, is_stale: bool) -> None:
        """Take in the scores of all ranks, and bring the view up to date."""
        batches = [batch for own in self.ranks.gather(self._pending) for batch in own]
        parts = [
            torch.cat([scores.double(), self._record.new_tensor(marks)[:, None].expand(2, scores.shape[1])])
            for scores, *marks in sorted(batches, key=lambda batch: batch[1])
        ]
        self._record, self._pending = torch.cat([self._record, *parts], 1)[:, -KEPT_SCORES:], []
        if is_stale:
            self._separate()
        scores, is_unforeseen, counts, times, spells = self._record
        fading = 0.5 ** ((self.progress.n_rows - times) / max(self.half_life or math.inf, SHORTEST_HALF_LIFE))
        recency = fading * (times / max(self.progress.n_rows, 1)) ** RECENCY
        if (recent := (counts * recency).masked_fill(recency < 0.01, 0)).any():
            self.calibration = Calibration.from_scores(scores, recent)
        groups = self.view.groups(self.mixture)
        if self.half_life and counts.any() and has_room_for_background(groups, self.max_components):
            share = float((counts * fading) @ is_unforeseen / (counts @ fading))
            n_spells = len(spells[(is_unforeseen > 0) & (fading > 0.5)].unique())
            is_shown = n_spells >= UNFORESEEN_SPELLS and share > 2 * (
                float(self.view.strays.weights) if self.view.strays else 0
            )
            broadest = broad_component(groups, min(max(share, 1 / KEPT_SCORES), 0.5), radius=UNFORESEEN_RADIUS)
            self.view = replace(self.view, unforeseen=broadest, shows_unforeseen=is_shown)

    def _separate(self) -> None:
        self.view, self.n_separations = View(self.mixture.weights.cpu()), self.n_separations + 1
        if not self.embedded:  # the graph's components are cells of a few rows, each of which would look stray
            places = self.mixture.weights.nonzero()[:, 0]
            split = separate(self.mixture.live(), self.sample(), max_components=self.max_components)
            kept = None if len(split.kept) == len(places) else places[split.kept]
            self.view = View(self.mixture.weights.cpu(), kept, split.background)
