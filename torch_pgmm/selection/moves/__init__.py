"""The moves of the search: proposals for one component less, or one more."""

from torch_pgmm.selection.moves.merges import propose_merges
from torch_pgmm.selection.moves.move import Move, apply, candidates_after, disjoint
from torch_pgmm.selection.moves.restarts import restarts
from torch_pgmm.selection.moves.restructure import restructured
from torch_pgmm.selection.moves.splits import propose_splits

__all__ = [
    "Move",
    "apply",
    "candidates_after",
    "disjoint",
    "propose_merges",
    "propose_splits",
    "restarts",
    "restructured",
]
