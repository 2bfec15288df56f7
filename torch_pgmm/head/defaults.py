"""The covariance structure and the memory of a head that is given neither."""

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.head.settings import Settings

FULL_WIDTH, FULL_VALUES = 128, 2**20  # features, and values of all classes' matrices: beyond, they slow a training step
LOW_RANK, HIGH_RANKS, LOADING_VALUES = 8, (32, 48), 2**21  # the last bounds the loadings of all classes
SHORTEST_HALF_LIFE, LONGEST_HALF_LIFE, HALF_LIFE_PER_CLASS = 2048, 8192, 64  # in rows: steady, and yet following
ROWS_PER_PARAMETER, UNLABELLED_ROWS_PER_PARAMETER = 4, 16  # of one component, and of the whole mixture
HALF_LIFE_CALLS = 16  # the rows of one call are often alike, as the pixels of an image are


def default_structure(n_features: int, settings: Settings) -> tuple[str, int | None]:
    """The name of the structure, and its rank.

    A classifier's features vary in some tens of directions, and what tells unfamiliar input lies in the others. Only a
    head that normalizes gets a rank for that: distributed checkpoints of the others hold the shapes of the low one.
    """
    n_classes = max(settings.n_classes, 1)
    if n_features <= FULL_WIDTH and n_classes * n_features**2 <= FULL_VALUES:
        return "full", None
    wanted = min(max(n_features // 8, HIGH_RANKS[0]), HIGH_RANKS[1], n_features // 4) if settings.normalize else 0
    affordable = min(wanted, LOADING_VALUES // (n_classes * n_features))
    return "lowrank", min(max(LOW_RANK, affordable), n_features)


def default_half_life(like: Mixture, settings: Settings, batch_rows: int = 0) -> float:
    """In rows, for the head's mixture `like`, at a call with `batch_rows` over all ranks."""
    longest = LONGEST_HALF_LIFE // 2 if settings.normalize else LONGEST_HALF_LIFE  # thin components go stale sooner
    # Without labels the rows must also tell the components apart, which takes more of them as the count grows.
    rows_each = ROWS_PER_PARAMETER if settings.n_classes else UNLABELLED_ROWS_PER_PARAMETER * len(like)
    by_width, by_classes = min(rows_each * like.parameters_each, longest), HALF_LIFE_PER_CLASS * settings.n_classes
    return max(SHORTEST_HALF_LIFE, by_width, by_classes, HALF_LIFE_CALLS * batch_rows)
