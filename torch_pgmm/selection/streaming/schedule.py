"""When the components are reviewed: as the rows double, and when rows arrive that the mixture cannot explain."""

import math
from dataclasses import dataclass

from torch import Tensor

# In nats. A row surprises by as much as its rarity exceeds log K + 6, which under 1% of Gaussian rows do. The cap keeps
# any one row from raising an alarm, and the allowance for each row keeps slightly heavy tails from adding up to one.
SURPRISE_THRESHOLD, SURPRISE_CAP, USUAL_SURPRISE = 6.0, 50.0, 0.1
LEAST_PATIENCE = 64  # rows after a review in which no alarm is heeded
RESTART_GROWTH = 8  # of the rows between two searches from scratch, until the reservoir is full


def surprises(rarities: Tensor, n_components: int) -> Tensor:
    return (rarities - math.log(n_components) - SURPRISE_THRESHOLD).clamp(0, SURPRISE_CAP)


@dataclass
class ReviewSchedule:
    """Times are in rows, on the reservoir's clock."""

    memory: float = 0.0  # the weight behind the running statistics
    next_review: float = 0.0
    next_restart: float = 0.0
    last_review: int = 0
    surprise: float = 0.0  # since then, beyond the usual: a CUSUM (Page 1954)
    usual: float = USUAL_SURPRISE
    patience: float = LEAST_PATIENCE

    def note(self, surprise: float, n_rows: int) -> None:
        self.surprise = max(0.0, self.surprise + surprise - self.usual * n_rows)

    def is_due(self, clock: int, parameters_each: int) -> bool:
        """An alarm is a surprise that would pay BIC's price for one more component."""
        is_alarmed = self.surprise > parameters_each * math.log(max(clock, 2))
        return clock >= self.next_review or (is_alarmed and clock > self.last_review + self.patience)

    def reviewed(self, clock: int, interval: float, restarted: bool, capacity: int) -> None:
        self.next_review, self.last_review, self.surprise = clock + interval, clock, 0.0
        if restarted:
            self.next_restart = RESTART_GROWTH * clock if clock < capacity else math.inf
