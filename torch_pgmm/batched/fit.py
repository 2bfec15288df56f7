"""`fit_each` and `select_each`: their arguments, and the way from a caller's sets to a batch of mixtures."""

from typing import Any

from torch_pgmm.batched import covariances as cov
from torch_pgmm.batched.em import implied_statistics, m_step, penalized_em, prior_from
from torch_pgmm.batched.inputs import Batch, checked, read_batch
from torch_pgmm.batched.k_means import k_means_cells
from torch_pgmm.batched.mixtures import Mixtures
from torch_pgmm.batched.model import BatchedGMM, batched_from, mixtures_of
from torch_pgmm.batched.search import best_of_descent
from torch_pgmm.batched.sets import in_pieces, sets_of, values_each
from torch_pgmm.batched.start import start_from
from torch_pgmm.batched.statistics import statistics_of
from torch_pgmm.density.penalties import Penalty, penalty_named
from torch_pgmm.model import PenalizedGMM
from torch_pgmm.runtime.checks import check_choice, check_count, check_number, plain_arguments
from torch_pgmm.runtime.devices import resolve_seed
from torch_pgmm.selection.criterion import CRITERIA

PLAIN_STEPS, PENALIZED_STEPS = 25, 200  # spare components take many steps to starve


@plain_arguments
def fit_each(
    x: Any,
    n_components: int | None = None,
    lam: float = 0.0,
    *,
    covariance: str | None = None,
    penalty: str = "log",
    mask: Any = None,
    sample_weight: Any = None,
    init: PenalizedGMM | BatchedGMM | None = None,
    prior_rows: float = 0.0,
    n_steps: int | None = None,
    min_variance: Any = None,
    seed: int | None = 0,
) -> BatchedGMM:
    """Penalized EM on every set at once. With `lam=0` it is plain EM.

    The result is differentiable in `x`, `sample_weight` and `init`, through all the steps. No set's result depends on
    the values of another.

    >>> x = torch.randn(50, 200, 1) + 10 * torch.randint(2, (50, 200, 1))
    >>> fit_each(x, 2).means.shape
    torch.Size([50, 2, 1])

    Args:
        x: (*batch, n, d), where the batch may have no dimensions, or a list of (n_i, d) sets.
        n_components: how many each set starts from. It may be left out with an `init`.
        lam: the paper's lambda. With the log penalty a component is pruned below a share lam D_f of its set.
        covariance: "full", "diag", "spherical" or "tied". The default is that of `init`, or else "full".
        penalty: "log" (equation 2.3) or "scad" (2.4).
        mask: (*batch, n), False for padding, which may hold NaN.
        sample_weight: (*batch, n), or a list of (n_i,): how many times each row counts. A row of weight 0 is padding.
        init: the start, in place of K-means: one model for all sets, or a batch. Its components keep their order.
        prior_rows: adapt each set from `init`, as if each component had this many rows of it besides.
        n_steps: how many EM steps to take: by default 25, or 200 with a penalty.
        min_variance: the floor of each column's variance: a number, (d,) or (*batch, d). The default follows each
            set's own scale.
        seed: fixes the K-means start; None draws one. No global random state is touched.

    Returns:
        The mixtures, with `n_components` places each. Without an `init`, pruned components come last.

    Raises:
        ValueError: for an empty set, or one with NaN in a real row. Under `torch.compile` its means are NaN instead.
    """
    weight_penalty = penalty_named(penalty, lam)
    n_steps = (PENALIZED_STEPS if lam else PLAIN_STEPS) if n_steps is None else n_steps
    check_count("n_steps", n_steps, minimum=0)
    check_number("prior_rows", prior_rows)
    batch = checked(read_batch(x, mask, sample_weight, min_variance))
    if init is None and prior_rows:
        raise ValueError("prior_rows says how much a shared model counts: give that model as init.")
    if init is not None:
        start = start_from(init, batch, n_components)
        return _fit_from_start(batch, start, covariance or start.covariance, weight_penalty, n_steps, prior_rows)
    if n_components is None:
        raise ValueError("n_components is missing: give it, or an init, or let `select_each` choose it.")
    check_count("n_components", n_components)
    structure, seed = cov.structure_named(covariance or "full"), resolve_seed(seed)

    def work(piece: slice) -> Mixtures:
        sets = sets_of(batch, piece, structure)
        mixtures = m_step(sets, statistics_of(sets, k_means_cells(sets, n_components, seed)))
        mixtures = penalized_em(sets, mixtures, weight_penalty, n_steps)
        return mixtures.descending_in((mixtures.weights > 0).float()).tidied().scaled(sets.scales)

    fitted = in_pieces(work, batch.x, values_each(batch.x, n_components, structure))
    return batched_from(Mixtures(*fitted), batch.shape, structure)


def _fit_from_start(
    batch: Batch, start: BatchedGMM, covariance: str, penalty: Penalty, n_steps: int, prior_rows: float
) -> BatchedGMM:
    starts, structure = mixtures_of(start, batch.shape), cov.structure_named(covariance)

    def work(piece: slice) -> Mixtures:
        sets = sets_of(batch, piece, structure, starts.of(piece).sizes())
        mixtures = starts.of(piece).scaled(1 / sets.scales)
        if structure != start.covariance:
            mixtures = m_step(sets, implied_statistics(sets, mixtures))
        prior = prior_from(sets, mixtures, prior_rows) if prior_rows else None
        return penalized_em(sets, mixtures, penalty, n_steps, prior).tidied().scaled(sets.scales)

    fitted = in_pieces(work, batch.x, values_each(batch.x, starts.weights.shape[1], structure))
    return batched_from(Mixtures(*fitted), batch.shape, structure)


@plain_arguments
def select_each(
    x: Any,
    max_components: int = 10,
    *,
    covariance: str = "full",
    criterion: str = "bic",
    mask: Any = None,
    sample_weight: Any = None,
    min_variance: Any = None,
    seed: int | None = 0,
) -> BatchedGMM:
    """A mixture for every set at once, each with the number of components that has the lowest criterion.

    >>> x = torch.randn(3, 300, 1, generator=torch.Generator().manual_seed(0))
    >>> select_each(x + 10 * (torch.arange(300) % torch.tensor([[1], [2], [3]]))[..., None]).n_components
    tensor([1, 2, 3])

    Args:
        x: (*batch, n, d), where the batch may have no dimensions, or a list of (n_i, d) sets.
        max_components: how many the search starts from. Its time grows with the square of this.
        covariance: "full", "diag", "spherical" or "tied".
        criterion: "bic", "icl" or "aic".
        mask: (*batch, n), False for padding, which may hold NaN.
        sample_weight: (*batch, n), or a list of (n_i,): how many times each row counts. Weights that are no counts
            should have a mean of 1.
        min_variance: the floor of each column's variance, as in `fit_each`.
        seed: fixes the K-means start; None draws one. No global random state is touched.

    Returns:
        The mixtures, with `max_components` places each: the heaviest component first, and the pruned ones last.

    Raises:
        ValueError: for an empty set, or one with NaN in a real row.
    """
    check_count("max_components", max_components)
    check_choice("criterion", criterion, CRITERIA)
    structure, seed = cov.structure_named(covariance), resolve_seed(seed)
    batch = checked(read_batch(x, mask, sample_weight, min_variance))

    def work(piece: slice) -> Mixtures:
        sets = sets_of(batch, piece, structure)
        mixtures = best_of_descent(sets, k_means_cells(sets, max_components, seed), criterion)
        return mixtures.descending_in(mixtures.weights).tidied().scaled(sets.scales)

    for_pairs = values_each(batch.x[:, :1], max_components**2 // 2, structure)
    fitted = in_pieces(work, batch.x, max(values_each(batch.x, max_components, structure), for_pairs))
    return batched_from(Mixtures(*fitted), batch.shape, structure)
