"""A change of structure: some components out, others in."""

from dataclasses import dataclass

import torch

from torch_pgmm.density.mixture import Mixture


@dataclass(frozen=True)
class Move:
    removed: tuple[int, ...]
    added: Mixture
    change: float  # the estimated change of the score, before EM lets the other components adjust
    price: float  # of the one component gained or lost: the scale on which `change` is large or small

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


def disjoint(moves: list[Move]) -> list[Move]:
    """Each move that touches no component of an earlier one."""
    taken: set[int] = set()
    kept = []
    for move in moves:
        if taken.isdisjoint(move.removed):
            taken.update(move.removed)
            kept.append(move)
    return kept
