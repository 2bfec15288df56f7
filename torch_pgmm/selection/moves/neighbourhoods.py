"""The rows of each component, side by side, and ways to cut them in two."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.candidates import kernel_among
from torch_pgmm.em.gaps import with_gaps_drawn
from torch_pgmm.runtime.devices import Random, eigh
from torch_pgmm.selection.rarity import tail_surprise

KURTOSIS_STARTS = 4  # axes from which the flattest is sought, since the fixed point is only a local one


@dataclass(frozen=True)
class Neighbourhoods:
    """Up to m rows for each of G groups, less the group's origin, and padded with rows of no weight."""

    values: Tensor  # (G, m, d)
    weights: Tensor  # (G, m)
    sampling_weights: Tensor  # (G, m)

    @property
    def shares(self) -> Tensor:
        return (self.weights / self.weights.sum(1, keepdim=True).clamp(min=1e-30)).to(self.values.dtype)

    def centred(self, means: Tensor) -> Tensor:
        """(G, d, m)."""
        return self.values.mT - means.unsqueeze(2)


class Assignment:
    """Every row drawn to one component by its posterior, and ranked so that any top m are a fair sample.

    Rows far out in their component rank high, with less weight, so that a rare cluster is not missed.
    """

    def __init__(self, mixture: Mixture, rows: Rows, random: Random, candidates: Tensor | None = None) -> None:
        self._mixture, self._rows, self._random = mixture, rows, random
        weights, kernel = rows.all_weights(), kernel_among(mixture, rows, candidates)
        uniforms = random.uniform(len(rows), like=weights)
        parts = [kernel.draw(rows.values[span], uniforms[span]) for span in kernel.spans(len(rows))]
        labels, log_joint = (torch.cat(part) for part in zip(*parts, strict=True))
        distances = 2 * (mixture.log_peaks()[labels] - log_joint)
        self._sizes = weights * (tail_surprise(distances, mixture.n_features) - 2).clamp_(0, 9).exp_()
        self._priorities = self._sizes / random.uniform(len(rows), like=self._sizes)
        # One sort of integers: by component, and then by priority, whose bits rise with it.
        keys = (labels << 32) - self._priorities.float().view(torch.int32)
        self._order = torch.from_numpy(keys.numpy().argsort()) if keys.is_cpu else keys.argsort()
        self._counts = labels.new_zeros(len(mixture)).index_add_(0, labels, torch.ones_like(labels))
        self._starts, self.n_members = self._counts.cumsum(0) - self._counts, self._counts.tolist()

    def neighbourhoods(self, components: slice, size: int, origins: Tensor) -> Neighbourhoods:
        """The values are of the type of the (G, d) `origins`."""
        size = max(min(size, max(self.n_members[components])), 1)
        counts, places = self._counts[components].unsqueeze(1), torch.arange(size + 1, device=origins.device)
        is_member = places < counts
        index = self._order[
            (self._starts[components].unsqueeze(1) + places * is_member).clamp_(max=len(self._order) - 1)
        ]
        thresholds, index = (self._priorities[index[:, -1:]] * is_member[:, -1:]), index[:, :-1]
        factors = (thresholds / self._sizes[index]).clamp_(min=1).where(is_member[:, :-1], 0)
        values = self._rows.values.index_select(0, index.flatten())
        if self._rows.incomplete:
            groups = torch.arange(len(values), device=values.device) // size
            values = with_gaps_drawn(self._mixture[components], values.to(factors.dtype), groups, self._random)
        values = (
            values.view(*index.shape, -1).to(origins.dtype).sub_(origins.unsqueeze(1)).mul_(is_member[:, :-1, None])
        )
        weights, sampling_weights = (
            factors if part is None else factors * part[index]
            for part in (self._rows.weights, self._rows.sampling_weights)
        )
        return Neighbourhoods(values, weights, sampling_weights)


def cuts(groups: Neighbourhoods, parents: Mixture, scale: Tensor) -> list[Tensor]:
    """(G, m) masks, as guesses at the rows of a second component in each group: one half, and the outer rows."""
    centred, shares = groups.centred(parents.means), groups.shares
    distances = parents.covariance.whiten(centred).square().sum(1)
    is_outer = distances > (distances * shares).sum(1, keepdim=True)
    return [_along_longest_axis(centred / scale.unsqueeze(1), shares), is_outer]


def cut_along_flattest_axis(groups: Neighbourhoods, evidence: Neighbourhoods, parents: Mixture) -> Tensor:
    """Clusters side by side have low kurtosis across the gap, however long they are along it.

    Fourth moments take many rows, so the axis comes from the larger sample `evidence`, which `parents` were fitted to.
    """
    white, shares = (
        parents.covariance.whiten(evidence.centred(parents.means)),
        evidence.shares.unsqueeze(1),
    )
    fourth_moments = (white * (white.square().sum(1, keepdim=True) * shares)) @ white.mT
    axes = eigh(fourth_moments)[1][:, :, :KURTOSIS_STARTS].mT
    for _ in range(12):  # FastICA's fixed point, for a contrast that a few far rows do not rule
        squashed = (axes @ white).tanh()
        slopes = ((1 - squashed.square()) * shares).sum(2, keepdim=True)
        axes = torch.nn.functional.normalize((squashed * shares) @ white.mT - slopes * axes, dim=2, eps=1e-30)
    flattest = ((axes @ white).abs() * shares).sum(2, keepdim=True).argmax(1, keepdim=True)
    axis = axes.take_along_dim(flattest, dim=1)
    return (axis @ parents.covariance.whiten(groups.centred(parents.means))).squeeze(1) > 0


def _along_longest_axis(points: Tensor, shares: Tensor) -> Tensor:
    farthest = (points.square().sum(1) * shares).argmax(1)
    direction = points[torch.arange(len(points), device=points.device), :, farthest].unsqueeze(1)
    for _ in range(8):  # power iteration
        direction = ((direction @ points) * shares.unsqueeze(1)) @ points.mT
        direction = torch.nn.functional.normalize(direction, dim=2, eps=1e-30)
    return (direction @ points).squeeze(1) > 0
