"""What `select` returns."""

import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

from torch import Tensor

from torch_pgmm.buffers import snapshot_of
from torch_pgmm.model import PenalizedGMM
from torch_pgmm.selection.candidates import Candidate
from torch_pgmm.selection.stability import stability


@dataclass(frozen=True)
class Selection:
    """The result of `select`.

    Attributes:
        model: the chosen mixture, with its clusters and p-values.
        path: every mixture that was scored, in the order tried. All figures are of the same rows as `best`'s.
        best: the entry of `model`.
        interrupted: whether Ctrl-C ended the search early.
        note: None, unless a budget ended the search while the criterion could still fall. It then says how to go on.
    """

    __module__ = "torch_pgmm"  # as pickles name it

    model: PenalizedGMM
    path: list[Candidate]
    best: Candidate
    interrupted: bool = False
    _sample: dict[str, Any] | None = field(default=None, repr=False, compare=False)
    note: str | None = None

    @cached_property
    def stability(self) -> Tensor:
        """(n_clusters,): how well each cluster comes back on resampled rows, as a mean Jaccard index from 0 to 1.

        From 0.75 a cluster is firm, and below 0.6 it is not to be trusted. The first use takes up to eight selections,
        on a sample of the rows that is kept for it. A pickle holds no rows, so pickling counts as a use.
        """
        held = snapshot_of(self.model)
        if self._sample is None or held.clusters is None:
            raise ValueError("This selection kept no rows, or its model has changed since: run select again.")
        return stability(held.groups, held.clusters, self._sample)

    def __getstate__(self) -> dict[str, Any]:
        is_known = self._sample is not None and snapshot_of(self.model).clusters is not None and not self.interrupted
        return {**({"stability": self.stability} if is_known else {}), **vars(self), "_sample": None}

    def __copy__(self) -> Self:
        return replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return replace(self, model=copy.deepcopy(self.model, memo), path=list(self.path))
