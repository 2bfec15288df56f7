"""One pass over the rows of a fit, which keeps the few that are worth showing."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_pgmm.data.files import Block
from torch_pgmm.model import PenalizedGMM
from torch_pgmm.reporting.summary import cluster_moments
from torch_pgmm.runtime.devices import Random
from torch_pgmm.runtime.ranks import Ranks

N_TYPICAL, N_ODDEST = 3, 5  # rows of each cluster, and of all: as many as one reads at a glance
SAMPLE_ROWS, SAMPLE_VALUES = 5000, 2**21  # what TensorBoard's projector loads and lays out in seconds
GAP_DEVIATIONS = 3.0  # how far out an empty cell counts, so that the typical rows are complete where they can be


@dataclass(frozen=True)
class Picked:
    """n rows on the CPU, and the keys by which they were picked."""

    numbers: Tensor  # in the data, from 0
    clusters: Tensor  # -1 for the background
    values: Tensor
    ids: list[str] | None
    keys: Tensor

    def __getitem__(self, index: Tensor) -> "Picked":
        ids = None if self.ids is None else [self.ids[row] for row in index.tolist()]
        return Picked(self.numbers[index], self.clusters[index], self.values[index], ids, self.keys[index])

    @staticmethod
    def join(parts: "list[Picked]") -> "Picked":
        ids = None if parts[0].ids is None else [cell for part in parts for cell in part.ids or ()]
        names = ("numbers", "clusters", "values", "keys")
        joined = Picked(ids=ids, **{name: torch.cat([getattr(part, name) for part in parts]) for name in names})
        return joined[joined.numbers.argsort()]  # so that of equal keys the first row wins

    def lowest(self, count: int) -> "Picked":
        return self[self.keys.argsort(stable=True)[:count]]

    def lowest_of_each_cluster(self, count: int) -> "Picked":
        """Equal keys are taken for repeats of one row."""
        order = np.lexsort((self.keys.numpy(), self.clusters.numpy()))
        clusters, keys = self.clusters.numpy()[order], self.keys.numpy()[order]
        is_new = (clusters >= 0) & ((np.diff(clusters, prepend=-1) > 0) | (np.diff(keys, prepend=-1) > 0))
        order, clusters = order[is_new], clusters[is_new]
        return self[torch.from_numpy(order[np.arange(len(order)) - clusters.searchsorted(clusters) < count])]

    def named(self) -> list[dict[str, Any]]:
        """Each row's number and id, for JSON."""
        rows = enumerate(self.numbers.tolist())
        return [{"row": number} | ({} if self.ids is None else {"id": self.ids[place]}) for place, number in rows]


class Survey(NamedTuple):
    typical: Picked  # those nearest to their cluster's centre, in its standard deviations
    oddest: Picked  # the keys are minus `outlier_score`
    sample: Picked  # by priority sampling, so heavier rows are likelier

    def trimmed(self) -> "Survey":
        n_sample = min(SAMPLE_ROWS, SAMPLE_VALUES // self.sample.values.shape[1])
        typical = self.typical.lowest_of_each_cluster(N_TYPICAL)
        return Survey(typical, self.oddest.lowest(N_ODDEST), self.sample.lowest(n_sample))


def survey(
    model: PenalizedGMM, blocks: Iterable[Block], ranks: Ranks, is_shard: bool, seed: int, first_row: int = 0
) -> Survey | None:
    """Of the rows from `first_row` on that have a value and a weight. It is a collective.

    The blocks are this rank's run of the data if `is_shard`. Otherwise they are all of it, and the ranks take turns.
    """
    _, centres, variances = cluster_moments(model)
    found, n_rows, random = [], 0, Random(seed, ranks.rank)
    with ranks.failing_together():
        for index, block in enumerate(blocks):
            values, start, n_rows = torch.from_numpy(block.values), n_rows, n_rows + len(block.values)
            weights = values.new_ones(len(values)) if block.weights is None else torch.from_numpy(block.weights)
            numbers = torch.arange(start, n_rows, device="cpu")
            kept = ((weights > 0) & ~values.isnan().all(1) & (numbers >= first_row)).nonzero()[:, 0]
            if not len(kept) or not (is_shard or index % ranks.size == ranks.rank):
                continue
            rows = Picked(numbers, numbers, values, block.ids, random.uniform(len(values), like=weights) / weights)[
                kept
            ]
            rows = replace(rows, clusters=(clusters := model.predict_cluster(rows.values, noise=True).cpu()))
            squares = (rows.values - centres[clusters]).square_().div_(variances[clusters])
            distances, scores = squares.nan_to_num_(GAP_DEVIATIONS**2).sum(1), model.outlier_score(rows.values).cpu()
            found.append(Survey(replace(rows, keys=distances), replace(rows, keys=-scores), rows).trimmed())
            found = [_joined(found)]
    parts, start = [], 0
    for n_own, own in ranks.gather([n_rows, [[vars(picked) for picked in part] for part in found]]):
        parts += [Survey(*(Picked(**one | {"numbers": one["numbers"] + start}) for one in part)) for part in own]
        start += n_own * is_shard
    return _joined(parts) if parts else None


def _joined(parts: list[Survey]) -> Survey:
    return Survey(*(Picked.join(list(picks)) for picks in zip(*parts, strict=True))).trimmed()
