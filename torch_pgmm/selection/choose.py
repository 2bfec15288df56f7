"""The one comparison of what the searches found."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torch_pgmm.clusters import Clusters
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.kernels import scoring
from torch_pgmm.selection.plan import Plan

# Standard errors behind the best score: up to the first a mixture may be chosen, and up to the second it has a vote.
AS_GOOD, IN_REACH = 3.0, 7.0
CAUTION = 0.5  # of the criterion's charge, added for a vote: real classes are not Gaussian, and earn spare components


@dataclass(frozen=True)
class Entrant:
    mixture: Mixture
    score: float = 0.0  # the criterion, with the plan's surcharge; lower is better
    charge: float = 0.0  # what the criterion charges for its parameters
    voice: float = 1.0  # the weight of its vote, which is 1 less the surcharge
    negligible: float = 0.0  # the gain in score at which its search stopped
    clusters: Clusters | None = None  # if they were found first. The mixture is then final
    held_out: Rows | None = None  # with those: (m, 1) log-densities that rows got from the others

    @property
    def structure(self) -> tuple[str, int | None]:
        return self.mixture.covariance.name, self.mixture.covariance.rank

    def state(self) -> dict[str, Any]:
        parts = {"mixture": self.mixture.state(), "clusters": self.clusters and self.clusters.state()}
        return {**vars(self), **parts, "held_out": None if self.held_out is None else vars(self.held_out)}

    @classmethod
    def from_state(cls, state: dict[str, Any], device: torch.device) -> Self:
        mixture, clusters = Mixture.from_state(state["mixture"]).widened(device), Clusters.from_state(state["clusters"])
        held_out = state["held_out"] and Rows(**state["held_out"])
        return cls(**{**state, "mixture": mixture, "clusters": clusters, "held_out": held_out})


def choose(entrants: list[Entrant], rows: Rows, plan: Plan) -> Entrant:
    """The lowest score wins, but for the plan's `doubt`: on few rows, which structure scores lowest is largely luck.

    Then each structure votes with the partition that it would choose at a higher price. Of the mixtures that score as
    well as the best, within the noise, the one wins whose partition has the highest adjusted Rand index with the votes.
    Whether there is a partition at all is for the criterion alone to say.
    """
    entrants = sorted(entrants, key=lambda entrant: entrant.score)
    if not plan.doubt or len(entrants) == 1:
        return entrants[0]
    best = _yardstick(entrants, rows, plan)
    if len(best.mixture) == 1:
        return entrants[0]
    entrants = [best, *(entrant for entrant in entrants if entrant is not best)]
    votes: dict[str, Entrant] = {}
    for entrant in sorted(entrants, key=lambda entrant: entrant.score + plan.doubt * CAUTION * entrant.charge):
        votes.setdefault(entrant.mixture.covariance.name, entrant)
    # Structures that fit badly agree with each other too: they cut the clusters into many pieces.
    limit, voters = len(best.mixture) + 1, {id(entrant) for entrant in votes.values()}
    entrants = [
        each for each in entrants if len(each.mixture) > 1 and (len(each.mixture) <= limit or id(each) in voters)
    ]
    labels, densities = _assignments(entrants, rows)
    behind, weights = _deficits(entrants, densities, rows, plan), rows.all_weights().cpu().double()
    ballots = [
        (own, entrant.voice)
        for entrant, own, deficit in zip(entrants, labels, behind, strict=True)
        if id(entrant) in voters and deficit < IN_REACH
    ]
    support = {
        place: round(sum(voice * adjusted_rand(labels[place], other, weights) for other, voice in ballots), 6)
        for place, entrant in enumerate(entrants)
        if behind[place] <= plan.doubt * AS_GOOD and len(entrant.mixture) <= limit
    }
    return entrants[max(support, key=lambda place: support[place])]


def deficits(entrants: list[Entrant], rows: Rows, plan: Plan) -> list[float]:
    """How far each score is behind the first, in standard errors of the difference over the rows (Vuong, 1989)."""
    return _deficits(entrants, _assignments(entrants, rows)[1], rows, plan)


def adjusted_rand(first: Tensor, second: Tensor, weights: Tensor) -> float:
    """Hubert and Arabie's index: 1 for equal partitions, and about 0 for unrelated ones."""
    width = int(second.max()) + 1
    table = (first * width + second).bincount(weights, minlength=(int(first.max()) + 1) * width).view(-1, width).numpy()
    both, left, right, total = (float((part**2).sum()) for part in (table, table.sum(1), table.sum(0), table.sum()))
    expected, most = left * right / total, (left + right) / 2
    return (both - expected) / (most - expected) if most - expected > 1e-9 * total else 1.0


def _yardstick(entrants: list[Entrant], rows: Rows, plan: Plan) -> Entrant:
    """The best of sorted entrants. Loadings can stand in for the gaps between clusters, so a low rank is passed over
    if another structure is in reach."""
    other = next((entrant for entrant in entrants if entrant.structure[1] is None), entrants[0])
    return other if other is entrants[0] or deficits([entrants[0], other], rows, plan)[1] < IN_REACH else entrants[0]


def _assignments(entrants: list[Entrant], rows: Rows) -> tuple[Tensor, Tensor]:
    """Each row's likeliest component and its log-density under each entrant, both (entrants, n) and on the CPU."""
    found = [scoring.score(each.mixture, rows.values, "marginalize", scoring.assignments) for each in entrants]
    labels, _, densities = torch.stack(found).cpu().double().unbind(2)
    return labels.long(), densities


def _deficits(entrants: list[Entrant], densities: Tensor, rows: Rows, plan: Plan) -> list[float]:
    weights, gaps = rows.all_weights().cpu().double(), densities - densities[0]
    gaps = gaps - (gaps @ weights / weights.sum()).unsqueeze(1)
    errors = (2 * (gaps.square() @ weights / plan.repeats.copies).sqrt()).tolist()
    return [(each.score - entrants[0].score) / max(error, 1e-3) for each, error in zip(entrants, errors, strict=True)]
