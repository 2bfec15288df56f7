"""E-steps of many small mixtures at once, each on a group of rows of its own."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.kernels import fused
from torch_pgmm.kernels.base import normalise_


class Claims(NamedTuple):
    """The sums of rows under their responsibilities, for each component."""

    sums: tuple[Tensor, Tensor, Tensor, Tensor]  # as a kernel's
    squares: Tensor  # for each component, the sum of the squares of its rows' weights


class GroupKernel(ABC):
    """G groups of m rows, (G, m, d), padded with rows of no weight. The components come group by group.

    A group has one component, or c pairs that are each a mixture of their own.
    """

    def __init__(self, values: Tensor, weights: Tensor, sampling_weights: Tensor) -> None:
        self.n_groups = len(values)

    @abstractmethod
    def whole(self, singles: Mixture) -> Claims:
        """Each group's rows go to its one component."""

    @abstractmethod
    def cut(self, pairs: Mixture, masks: Tensor) -> Claims:
        """The rows in the (G, c, m) masks go to the first of each pair, and the others to the second."""

    @abstractmethod
    def shared(self, pairs: Mixture) -> Claims:
        """Each pair shares its rows by their posterior."""

    @abstractmethod
    def evaluate(self, mixture: Mixture) -> tuple[Tensor, Tensor]:
        """The log-likelihood of each single or pair, (G, c); and the mean sampling weight of each component's rows."""


def group_kernel(mixture: Mixture, values: Tensor, weights: Tensor, sampling_weights: Tensor) -> GroupKernel:
    return (_FusedGroups if fused.suits(mixture, values) else _BatchedGroups)(values, weights, sampling_weights)


class _BatchedGroups(GroupKernel):
    def __init__(self, values: Tensor, weights: Tensor, sampling_weights: Tensor) -> None:
        super().__init__(values, weights, sampling_weights)
        self._columns = values.mT.contiguous().unsqueeze(1)
        self._weights, self._sampling_weights = (
            part.to(values.dtype).unsqueeze(1) for part in (weights, sampling_weights)
        )

    def whole(self, singles: Mixture) -> Claims:
        return _claims(singles, self._centred(singles), self._weights.squeeze(1))

    def cut(self, pairs: Mixture, masks: Tensor) -> Claims:
        members = torch.stack([masks, ~masks], dim=2) * self._weights.unsqueeze(1)
        return _claims(pairs, self._centred(pairs), members.flatten(0, 2))

    def shared(self, pairs: Mixture) -> Claims:
        centred = self._centred(pairs)
        posterior = pairs.log_joint(centred).view(self.n_groups, -1, 2, centred.shape[2])
        first = (posterior[:, :, 0] - posterior[:, :, 1]).clamp_(-40, 40)  # further out, numbers turn denormal
        members = torch.stack([first, -first], dim=2).sigmoid_().mul_(self._weights.unsqueeze(1))
        return _claims(pairs, centred, members.flatten(0, 2))

    def evaluate(self, mixture: Mixture) -> tuple[Tensor, Tensor]:
        posterior = mixture.log_joint(self._centred(mixture))
        posterior = posterior.view(self.n_groups, -1, min(len(mixture) // self.n_groups, 2), posterior.shape[1])
        log_density = normalise_(posterior.movedim(2, 0), self._weights)
        mean_sampling_weights = (posterior * self._sampling_weights.unsqueeze(1)).sum(3) / posterior.sum(3).clamp(
            min=1e-30
        )
        return (log_density * self._weights).sum(2), mean_sampling_weights.flatten()

    def _centred(self, mixture: Mixture) -> Tensor:
        return (self._columns - mixture.means.view(self.n_groups, -1, mixture.n_features, 1)).flatten(0, 1)


def _claims(mixture: Mixture, centred: Tensor, members: Tensor) -> Claims:
    first, scatter = (centred @ members.unsqueeze(2)).squeeze(2), mixture.covariance.scatter(centred, members)
    return Claims((mixture.means, members.sum(1), first, scatter), members.square().sum(1))


class _FusedGroups(GroupKernel):
    """The rows without their padding, once for each pair, and with that pair as their shortlist."""

    def __init__(self, values: Tensor, weights: Tensor, sampling_weights: Tensor) -> None:
        super().__init__(values, weights, sampling_weights)
        self._padded, self._is_row = (values, weights, sampling_weights), weights > 0
        self._copies: dict[int, tuple[Tensor, Tensor, list[Tensor]]] = {}

    def whole(self, singles: Mixture) -> Claims:
        return self._claims(singles, None)

    def cut(self, pairs: Mixture, masks: Tensor) -> Claims:
        return self._claims(pairs, masks)

    def shared(self, pairs: Mixture) -> Claims:
        return self._claims(pairs, None)

    def evaluate(self, mixture: Mixture) -> tuple[Tensor, Tensor]:
        owners, candidates, (values, weights, sampling_weights) = self._rows_for(mixture, None)
        kernel = fused.FusedKernel(mixture, values.dtype)
        tallies, log_density = kernel.tally_listed(
            values, weights, sampling_weights, fused.Shortlists(candidates, 0), False
        )
        totals = owners.bincount(weights * log_density, minlength=len(mixture) // candidates.shape[1])
        return totals.view(self.n_groups, -1), tallies[:, 2] / tallies[:, 0].clamp(min=1e-30)

    def _claims(self, mixture: Mixture, masks: Tensor | None) -> Claims:
        _, candidates, (values, weights, _) = self._rows_for(mixture, masks)
        kernel = fused.FusedKernel(mixture, values.dtype)
        tallies, _ = kernel.tally_listed(values, weights, None, fused.Shortlists(candidates, 0), True)
        return Claims(kernel.sums(), tallies[:, 3])

    def _rows_for(self, mixture: Mixture, masks: Tensor | None) -> tuple[Tensor, Tensor, list[Tensor]]:
        """Each row's single or pair, its shortlist, and the rows."""
        n_each, m = len(mixture) // self.n_groups, self._is_row.shape[1]
        n_copies = max(n_each // 2, 1)
        if n_copies not in self._copies:
            owners, places = self._is_row.repeat_interleave(n_copies, 0).nonzero().T.contiguous()
            index = (owners // n_copies) * m + places
            rows = [part.flatten(0, 1).index_select(0, index) for part in self._padded]
            self._copies[n_copies] = owners.int(), owners * m + places, rows
        owners, places, rows = self._copies[n_copies]
        if masks is not None:
            return owners, (2 * owners + ~masks.flatten()[places]).unsqueeze(1), rows
        return owners, owners.unsqueeze(1) if n_each == 1 else torch.stack([2 * owners, 2 * owners + 1], dim=1), rows
