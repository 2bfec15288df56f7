"""The one comparison of what the searches found."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.kernels import scoring
from torch_pgmm.selection.plan import Plan

# Standard errors behind the best score: up to the first a mixture may be chosen, and up to the second it has a vote.
AS_GOOD, IN_REACH = 3.0, 7.0
# A share of the criterion's charge that is added for a vote: real classes are not Gaussian, and earn spare components.
VOTE_SURCHARGE = 0.5


@dataclass(frozen=True)
class Contender:
    mixture: Mixture
    score: float = 0.0  # the criterion, with the plan's surcharge; lower is better
    charge: float = 0.0  # what the criterion charges for its parameters
    vote_weight: float = 1.0  # the weight of its vote, which is 1 less the surcharge
    min_gain: float = 0.0  # in the score, below which its search stopped
    last_gain: float = 0.0  # by that search's last round
    candidates: Tensor | None = None  # of the rows, for the refit

    @property
    def structure(self) -> tuple[str, int | None]:
        return self.mixture.covariance.name, self.mixture.covariance.rank


def choose(contenders: list[Contender], rows: Rows, plan: Plan) -> Contender:
    """The lowest score wins, but for the plan's `scarcity`: on few rows, which structure scores lowest is largely luck.

    Then each structure votes with the partition that it would choose at a higher price. Of the mixtures that score as
    well as the best, within the noise, the one wins whose partition has the highest adjusted Rand index with the votes.
    Whether there is a partition at all is for the criterion alone to say.
    """
    contenders = sorted(contenders, key=lambda contender: contender.score)
    if not plan.scarcity or len(contenders) == 1:
        return contenders[0]
    best = _reference(contenders, rows, plan)
    if len(best.mixture) == 1:
        return contenders[0]
    contenders = [best, *(contender for contender in contenders if contender is not best)]
    votes: dict[str, Contender] = {}
    for contender in sorted(
        contenders, key=lambda contender: contender.score + plan.scarcity * VOTE_SURCHARGE * contender.charge
    ):
        votes.setdefault(contender.mixture.covariance.name, contender)
    # Structures that fit badly agree with each other too: they cut the clusters into many pieces.
    limit, voters = len(best.mixture) + 1, {id(contender) for contender in votes.values()}
    contenders = [
        each for each in contenders if len(each.mixture) > 1 and (len(each.mixture) <= limit or id(each) in voters)
    ]
    labels, densities = _assignments(contenders, rows)
    behind, weights = _deficits(contenders, densities, rows, plan), rows.all_weights().cpu().double()
    ballots = [
        (own, contender.vote_weight)
        for contender, own, deficit in zip(contenders, labels, behind, strict=True)
        if id(contender) in voters and deficit < IN_REACH
    ]
    support = {
        place: round(
            sum(vote_weight * adjusted_rand(labels[place], other, weights) for other, vote_weight in ballots), 6
        )
        for place, contender in enumerate(contenders)
        if behind[place] <= plan.scarcity * AS_GOOD and len(contender.mixture) <= limit
    }
    return contenders[max(support, key=lambda place: support[place])]


def deficits(contenders: list[Contender], rows: Rows, plan: Plan) -> list[float]:
    """How far each score is behind the first, in standard errors of the difference over the rows (Vuong, 1989)."""
    return _deficits(contenders, _assignments(contenders, rows)[1], rows, plan)


def adjusted_rand(first: Tensor, second: Tensor, weights: Tensor) -> float:
    """Hubert and Arabie's index: 1 for equal partitions, and about 0 for unrelated ones."""
    width = int(second.max()) + 1
    table = (first * width + second).bincount(weights, minlength=(int(first.max()) + 1) * width).view(-1, width).numpy()
    both, left, right, total = (float((part**2).sum()) for part in (table, table.sum(1), table.sum(0), table.sum()))
    expected, most = left * right / total, (left + right) / 2
    return (both - expected) / (most - expected) if most - expected > 1e-9 * total else 1.0


def _reference(contenders: list[Contender], rows: Rows, plan: Plan) -> Contender:
    """The best of sorted contenders. Loadings can stand in for the gaps between clusters, so a low rank is passed over
    if another structure is in reach."""
    other = next((contender for contender in contenders if contender.structure[1] is None), contenders[0])
    return (
        other if other is contenders[0] or deficits([contenders[0], other], rows, plan)[1] < IN_REACH else contenders[0]
    )


def _assignments(contenders: list[Contender], rows: Rows) -> tuple[Tensor, Tensor]:
    """Each row's likeliest component and its log-density under each contender, both (contenders, n) and on the CPU."""
    found = [scoring.score(each.mixture, rows.values, "marginalize", scoring.assignments) for each in contenders]
    labels, _, densities = torch.stack(found).cpu().double().unbind(2)
    return labels.long(), densities


def _deficits(contenders: list[Contender], densities: Tensor, rows: Rows, plan: Plan) -> list[float]:
    weights, gaps = rows.all_weights().cpu().double(), densities - densities[0]
    gaps = gaps - (gaps @ weights / weights.sum()).unsqueeze(1)
    errors = (2 * (gaps.square() @ weights / plan.repeats.copies).sqrt()).tolist()
    return [
        (each.score - contenders[0].score) / max(error, 1e-3) for each, error in zip(contenders, errors, strict=True)
    ]
