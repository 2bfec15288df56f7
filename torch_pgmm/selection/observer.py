"""What a search tells its caller, and asks of it."""

from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.penalties import Penalty
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.converge import Outcome, converge
from torch_pgmm.selection.criterion import Scored


class Observer:
    """This one runs EM directly, and tells nobody."""

    def run(
        self, mixture: Mixture, rows: Rows, penalty: Penalty, floor: Tensor, passes: int, tolerance: float
    ) -> Outcome:
        """A penalized run on the path."""
        return converge(mixture, rows, penalty, floor, passes, tolerance)

    def on_scored(self, scored: Scored, lam: float, is_followed: bool) -> None:
        """A mixture that all the rows have scored, and whether the search goes on from it."""

    def on_rung(self, scored: Scored) -> None:
        """A rung of the ladder, which only a sample has scored."""

    @property
    def is_stopped(self) -> bool:
        """Whether to return the best so far."""
        return False
