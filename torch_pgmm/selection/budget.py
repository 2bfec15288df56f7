"""When a search has done enough."""

from dataclasses import dataclass

from torch_pgmm.density.mixture import Mixture

BUDGET = 2.5e9  # rows x parameters over all trials, at which a gain of 1 in the score for each row is too little


@dataclass
class Budget:
    """Rows that are far from Gaussian reward new components without end, and show it in that many splits pay at once.

    So the gain that a round must make grows with that share, and with the work done. On a few Gaussian clusters it
    stays near 0.
    """

    n_distinct: int
    n_rows: float
    most_min_gain: float  # for each row
    spent: float = 0.0
    split_share: float = 0.0  # the largest share of the components whose splits would have paid at once

    @property
    def min_gain(self) -> float:
        """The gain in score that is not worth another round. It sets the tolerance of the refits too."""
        return self.n_rows * min(self.split_share * self.spent, self.most_min_gain)

    def note_trial(self, mixture: Mixture) -> None:
        self.spent += self.n_distinct * mixture.n_parameters / BUDGET

    def note_splits(self, n_paying: int, n_components: int) -> None:
        """One alone is no sign."""
        self.split_share = max(self.split_share, (n_paying - 1) / n_components)

    def exhaust(self) -> None:
        self.split_share, self.spent = 1.0, max(self.spent, 1.0)
