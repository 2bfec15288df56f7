"""What `partial_fit` adds to an engine: going on from a fit whose rows are gone, and shrinkage."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torch_pgmm.buffers import Snapshot, snapshot_of
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.floor import variance_floor
from torch_pgmm.em.shrinkage import is_scarce
from torch_pgmm.em.statistics import Statistics
from torch_pgmm.em.stepwise import FLOOR_ROWS
from torch_pgmm.engines import Engine, synced
from torch_pgmm.model import PenalizedGMM, model_from
from torch_pgmm.runtime.devices import full_precision
from torch_pgmm.selection.streaming import StreamingSearch
from torch_pgmm.selection.validation import best_shrinkage, shrunk


@dataclass(frozen=True)
class Seen:
    """What is kept of the fitted rows. The model cannot tell that they were rounded, so their floor is kept."""

    n_rows: int
    weight: float
    floor: Tensor | None

    @classmethod
    def of(cls, sample: Rows, n_rows: int, min_variance: Any) -> "Seen":
        floor = variance_floor(sample, min_variance).cpu() if n_rows >= FLOOR_ROWS else None
        return cls(n_rows, sample.total_weight, floor)

    @classmethod
    def among(cls, fields: dict[str, Any], min_variance: Any) -> "Seen":
        """From the fields of the `Rows` that a pickle of format 1 holds."""
        sample = Rows(fields["values"], fields["weights"], fields["stands_for"], fields["incomplete"])
        return cls.of(sample, round(sample.all_sampling_weights().sum().item()), min_variance)

    @classmethod
    def by(cls, engine: Engine) -> "Seen":
        with synced(engine) as em:
            return cls(int(em.progress.n_rows), em.progress.weight, em.floor)


def engine_after(seen: Seen | None, model: PenalizedGMM, kind: Any, **options: Any) -> Engine:
    """An engine in whose running statistics the rows that were `seen` have their weight."""
    if not seen or not seen.n_rows:
        return kind(model, **options)
    engine = kind(model, **options if seen.floor is None else options | {"min_variance": seen.floor})
    with synced(engine) as em:
        em.progress.n_rows, em.progress.weight = seen.n_rows, seen.weight
        if isinstance(em, StreamingSearch):
            em.assume(seen.n_rows, seen.weight)
    return engine


def shrunk_model(engine: Engine, batch: Rows, before: Snapshot | None, wanted: bool | None) -> PenalizedGMM:
    """A StochasticEM's model, or a copy that is shrunk by an amount that the last `batch` chooses.

    The batch is held out against the model `before` it, unless it is most of the rows so far.
    The engine's own stays as it is, so the shrinkage does not pile up. Rows are scarce as they are for `fit`.
    """
    held, seen = snapshot_of(engine.model), Seen.by(engine)
    n_rows = max(seen.n_rows, seen.weight, len(batch), batch.total_weight)
    wanted = is_scarce(held.live, 2 * n_rows) if wanted is None else wanted
    if not wanted or seen.floor is None or not batch.total_weight:
        return engine.model
    batch = batch.as_counts()
    # An engine counts no rows until it has enough for its start.
    n_earlier = n_rows - batch.total_weight if seen.n_rows > len(batch) else n_rows
    with full_precision(device := held.mixture.means.device):
        earlier = (
            Statistics.implied_by(before.groups, n_earlier) if before and n_earlier >= batch.total_weight else None
        )
        rows = batch.to(device).distinct()
        mixture = shrunk(held.live, rows, best_shrinkage(held.live, rows, seen.floor, 0, earlier), seen.floor, n_rows)
    return model_from(replace(held, mixture=mixture.to(held.mixture.means)))
