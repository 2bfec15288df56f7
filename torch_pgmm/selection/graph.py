"""The route for embeddings, in place of the criterion's search."""

from typing import Any

from torch import Tensor

from torch_pgmm.clusters.graph.fit import fit_embeddings
from torch_pgmm.density.rows import Rows
from torch_pgmm.outliers.calibration import Calibration
from torch_pgmm.runtime.devices import Random
from torch_pgmm.selection.fitted import Fitted


def fit_on_graph(rows: Rows, floor: Tensor, seed: int, max_components: int | None) -> Fitted | None:
    """For distinct rows. None if they vary in few directions, differ mostly in scale, or are a few Gaussians."""
    if not (found := fit_embeddings(rows, floor, Random(seed), max_components)):
        return None
    mixture, clusters, held_out = found
    return Fitted(mixture, "graph", clusters=clusters, calibration=_calibration(held_out))


def state_from_format_3(old: dict[str, Any]) -> dict[str, Any]:
    """A stream then saved its held-out scores, where it now saves their calibration."""
    calibration = _calibration(Rows(**old["held_out"]))
    parts = {"groups": old["mixture"], "origin": "graph", "background": None, "clusters": old["clusters"]}
    return {**parts, "calibration": calibration and calibration.state()}


def _calibration(held_out: Rows) -> Calibration | None:
    return Calibration.from_scores(held_out.values[:, 0], held_out.weights) if len(held_out) else None
