"""A change of structure: some components out, others in."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.em.candidates import renumbered
from torch_pgmm.selection.criterion import Scored


@dataclass(frozen=True)
class Move:
    removed: tuple[int, ...]
    added: Mixture
    change: float  # the estimated change of the score, before EM lets the other components adjust
    price: float  # the scale on which `change` is large: a component's price, and for a merge what EM may recover too

    @property
    def relative_change(self) -> float:
        """The change in units of the price: below 0, the move should pay as it stands."""
        return self.change / self.price


def apply(mixture: Mixture, moves: list[Move]) -> Mixture:
    """The untouched components in their order, then the new ones."""
    removed = {index for move in moves for index in move.removed}
    kept = torch.tensor(
        [k for k in range(len(mixture)) if k not in removed], dtype=torch.long, device=mixture.means.device
    )
    parts = [mixture[kept], *(move.added for move in moves)]
    tensors = zip(*((part.weights, part.means, part.covariance.factor) for part in parts), strict=True)
    weights, means, factor = map(torch.cat, tensors)
    return Mixture(weights, means, type(mixture.covariance)(factor)).normalised()


def candidates_after(scored: Scored, moves: list[Move]) -> Tensor | None:
    """The rows' candidates in what `apply` gives: each component that is removed hands its rows to those added."""
    size, candidates = len(scored.mixture), scored.candidates
    if candidates is None:
        return None
    removed = {index for move in moves for index in move.removed}
    successors = {old: (new, -1) for new, old in enumerate(k for k in range(size) if k not in removed)}
    first = len(successors)
    for move in moves:
        successors |= dict.fromkeys(move.removed, (first, first + 1 if len(move.added) > 1 else -1))
        first += len(move.added)
    return renumbered(candidates, torch.tensor([successors[old] for old in range(size)], device=candidates.device))


def disjoint(moves: list[Move]) -> list[Move]:
    """Each move that touches no component of an earlier one."""
    taken: set[int] = set()
    kept = []
    for move in moves:
        if taken.isdisjoint(move.removed):
            taken.update(move.removed)
            kept.append(move)
    return kept
