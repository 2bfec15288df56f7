"""What `AdaptiveEM` shows between steps: a background, and p-values from scores taken before learning (Dawid, 1984)."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.steps import kernel_for
from torch_pgmm.outliers.background import broad_component, has_room_for_background
from torch_pgmm.outliers.calibration import LARGEST, Calibration
from torch_pgmm.outliers.p_values import comparable_log_density
from torch_pgmm.outliers.separation import places_and_background
from torch_pgmm.runtime.ranks import Ranks
from torch_pgmm.runtime.transfers import CPU
from torch_pgmm.selection.fitted import Fitted

SCORED_ROWS, KEPT_SCORES = 256, 4096  # of a batch, and in all
RECENCY = 8  # a score weighs (its time / the present)^RECENCY, since the model that gave an early one knew less
SHORTEST_HALF_LIFE = 256  # of a score, in rows: fewer would not show a tail of 1%
# Nobody knows where unforeseen rows will fall. Too narrow a Gaussian loses by the square, too wide a one by the log.
UNFORESEEN_RADIUS = 20.0  # in the groups' overall standard deviations
UNFORESEEN_PERIODS = 3  # between reviews, that must bring such rows: one or two are just a new cluster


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

    def is_outgrown(self, weights: Tensor) -> bool:
        """Whether a component has doubled, as one of strays does when they become a group."""
        is_comparable = self.kept is not None and len(weights) == len(self.weights)
        return is_comparable and bool((weights > 2 * self.weights).any())

    def state(self) -> dict[str, Any]:
        return {name: part.state() if isinstance(part, Mixture) else part for name, part in vars(self).items()}

    @classmethod
    def from_state(cls, state: dict[str, Any], device: torch.device) -> "View":
        mixtures = {
            name: Mixture.from_state(part).widened(device) for name, part in state.items() if type(part) is dict
        }
        return cls(**{**state, **mixtures, "kept": None if state["kept"] is None else state["kept"].to(device)})


class Prequential:
    """A part of `StreamingSearch`, which hands it each batch before learning from that."""

    def __init__(self, mixture: Mixture, half_life: float | None, max_components: int | None) -> None:
        self._half_life, self._max_components = half_life, max_components
        self.view = View(mixture.weights.cpu())
        self.calibration: Calibration | None = None
        # A column for each recent row: its score, whether it was unforeseen, its weight, its time and its period.
        self._record = torch.zeros(5, 0, dtype=torch.float64, device=CPU)
        self._pending: list[list[Any]] = []  # this rank's latest batches: the first three of those, and the last two
        self._period = 0  # the steps so far that had a review

    def shown(self, mixture: Mixture) -> Fitted:
        return Fitted(self.view.groups(mixture), background=self.view.background, calibration=self.calibration)

    def scores(self, mixture: Mixture, rows: Rows, known_cancellation: float | None) -> Tensor:
        """(3, n) for some of the rows, without a wait on the device. A bad batch is refused by the step itself."""
        some = rows[:: math.ceil(len(rows) / SCORED_ROWS)]
        kernel = kernel_for(self.shown(mixture).mixture, some, known_cancellation)
        parts = [comparable_log_density(kernel, some.values[chunk]) for chunk in kernel.chunks(len(some))]
        scores = torch.cat(parts).to(mixture.weights).nan_to_num(-LARGEST)
        is_unforeseen = torch.zeros_like(scores)
        if broadest := self.view.unforeseen:  # if it is shown, these are the rows that it has half of
            is_unforeseen += scores < broadest.log_joint((some.values - broadest.means).T[None])[0] + math.log(2)
        return torch.stack([scores, is_unforeseen, some.all_weights() * (len(rows) / len(some))])

    def note(self, scores: Tensor | None, time: float, had_review: bool) -> None:
        """A step's `scores` on the host, if it learnt from them. Time is in rows."""
        if scores is not None:
            self._pending.append([scores, time, self._period])
        self._period += had_review

    def separate(self, mixture: Mixture, sample: Rows | None) -> None:
        """Tell the groups from the components of strays. Without a `sample` of the rows, all are groups."""
        self.view = View(mixture.weights.cpu())
        if sample is not None:
            places = mixture.weights.nonzero()[:, 0]
            kept, _, background = places_and_background(mixture.live(), sample, None, None, self._max_components)
            self.view = View(self.view.weights, None if len(kept) == len(places) else places[kept], background)

    def update(self, mixture: Mixture, now: float, ranks: Ranks) -> None:
        """Take in the scores of all ranks, for the p-values and the share of unforeseen rows."""
        batches = [batch for own in ranks.gather(self._pending) for batch in own]
        parts = [
            torch.cat([scores.double(), self._record.new_tensor(marks)[:, None].expand(2, scores.shape[1])])
            for scores, *marks in sorted(batches, key=lambda batch: batch[1])
        ]
        self._record, self._pending = torch.cat([self._record, *parts], 1)[:, -KEPT_SCORES:], []
        scores, is_unforeseen, counts, times, periods = self._record
        fading = 0.5 ** ((now - times) / max(self._half_life or math.inf, SHORTEST_HALF_LIFE))
        recency = fading * (times / max(now, 1)) ** RECENCY
        if (recent := (counts * recency).masked_fill(recency < 0.01, 0)).any():
            self.calibration = Calibration.from_scores(scores, recent)
        groups = self.view.groups(mixture)
        if self._half_life and counts.any() and has_room_for_background(groups, self._max_components):
            share = float((counts * fading) @ is_unforeseen / (counts @ fading))
            n_periods = len(periods[(is_unforeseen > 0) & (fading > 0.5)].unique())
            stray_share = float(self.view.strays.weights) if self.view.strays else 0.0
            is_shown = n_periods >= UNFORESEEN_PERIODS and share > 2 * stray_share
            broadest = broad_component(groups, min(max(share, 1 / KEPT_SCORES), 0.5), radius=UNFORESEEN_RADIUS)
            self.view = replace(self.view, unforeseen=broadest, shows_unforeseen=is_shown)

    def state(self) -> dict[str, Any]:
        scores = {"record": self._record, "period": self._period, "pending": self._pending}
        return {**scores, "view": self.view.state(), "calibration": self.calibration and self.calibration.state()}

    def restore(self, state: dict[str, Any], device: torch.device) -> None:
        self.view, self.calibration = (
            View.from_state(state["view"], device),
            Calibration.from_state(state["calibration"]),
        )
        self._record, self._pending, self._period = state["record"], list(state["pending"]), state["period"]
