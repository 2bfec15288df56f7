"""The components of all classes, with their running statistics."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torch_pgmm.density.covariance import Covariance, Full, LowRank
from torch_pgmm.density.covariance.base import per_component
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.em.statistics import TINY_COUNT, Statistics
from torch_pgmm.head.classes import UNLABELLED, Components
from torch_pgmm.head.histograms import Windows
from torch_pgmm.head.prior import Prior

LEAST_MASS = 0.25  # in rows: a class that was once seen can still be predicted


@dataclass(frozen=True)
class Pool:
    """K components. Every class has at least one, which weighs 0 until the class is seen."""

    classes: Tensor  # (K,)
    masses: Tensor  # (K,): the faded number of rows, which gives the weight
    counts: Tensor  # (K,): the rows behind the mean and the scatter; fewer than the mass in a young component
    means: Tensor
    covariance: Covariance
    scatter: Tensor  # without the prior
    windows: Windows

    @classmethod
    def of(cls, mixture: Mixture, classes: Tensor, counts: Tensor) -> Self:
        """Components as if from `counts` rows that follow them exactly. The mixture's weights are the masses."""
        implied, windows = Statistics.implied_by(mixture, counts), Windows.blank(mixture.means)
        return cls(
            classes, mixture.weights, implied.counts, mixture.means, mixture.covariance, implied.scatter, windows
        )

    def __len__(self) -> int:
        return len(self.classes)

    def __getitem__(self, components: Tensor | slice) -> "Pool":
        return Pool(*(getattr(self, field.name)[components] for field in fields(self)))

    @cached_property
    def mixture(self) -> Mixture:
        return Mixture(self.masses / self.masses.sum().clamp(min=TINY_COUNT), self.means, self.covariance)

    @cached_property
    def components(self) -> Components:
        return Components(self.mixture, self.classes)

    def joined(self, other: "Pool") -> "Pool":
        ours, theirs = self.state(), other.state()
        return self.from_state({name: torch.cat([ours[name], theirs[name]]) for name in ours}, type(self.covariance))

    def updated(self, fresh: Statistics, masses: Tensor, fade: float, kept_rows: float, extra: Tensor | None) -> Self:
        """A step of online EM (Cappé and Moulines 2009), in which component k fades by extra[k] more than by `fade`.

            mass_k <- (fade - extra_k) mass_k + (1 + extra_k N / n) masses_k

        N and n are the totals of the old masses and of the batch's, so `extra` leaves a steady mass as it is. The
        statistics go the same way, but never fade below `kept_rows`, so that a class keeps its shape while absent.
        """
        if extra is not None:
            replaced = extra * (self.masses.sum() / masses.sum().clamp(min=1))
            gains = 1 + replaced * self.counts / self.masses.maximum(self.counts)
            scatter = fresh.scatter * per_component(gains, fresh.scatter)
            fresh = replace(fresh, counts=gains * fresh.counts, scatter=scatter)
            masses = (1 + replaced) * masses - extra * self.masses
        counts = ((fade if extra is None else fade - extra) * self.counts).maximum(self.counts.clamp(max=kept_rows))
        scatter = self.scatter * per_component(counts / self.counts, fresh.scatter)
        total = replace(fresh, counts=counts, means=self.means, scatter=scatter) + fresh
        masses = masses.add(self.masses, alpha=fade).maximum(self.masses.clamp(max=LEAST_MASS))
        return replace(self, masses=masses, counts=total.counts, means=total.means, scatter=total.scatter)

    def estimated(self, prior: Prior, has_background: bool, has_classes: bool = False) -> tuple["Pool", Prior]:
        """The M-step of the covariances, and of the prior's strength. A background is diagonal, and stays apart."""
        if has_background:
            (groups, prior), last = self[:-1].estimated(prior, False, has_classes), self[-1:]
            variances = (last.covariance.diagonal_of(last.scatter) / last.counts).maximum(prior.target)
            diagonal = last.covariance.from_variances(variances, last.covariance.rank)
            return groups.joined(replace(last, covariance=diagonal)), prior
        statistics = Statistics(self.counts, self.means, self.scatter, prior.rows, self.covariance)
        target = prior.scatter(statistics)
        scatter, counts, prior_rows = (
            self._by_class(prior.rows) if has_classes else (self.scatter, self.counts, prior.rows)
        )
        strengths = per_component(prior_rows, scatter)
        scatter, totals = scatter + strengths * target, counts + prior_rows
        covariance, own = self.covariance.estimate(scatter, totals, prior.floor), self.scatter
        if (carried := covariance.carry(scatter, totals)) is not scatter:
            own = carried - strengths * prior.scatter(replace(statistics, covariance=covariance))
        return replace(self, covariance=covariance, scatter=own), prior.tuned(covariance, counts, target)

    def _by_class(self, prior_rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Scatters, counts and the prior's rows, such that a class is shrunk no more for having been split.

        A whole matrix also borrows up to d + 4 rows from the other components of its class. A low-rank one has a
        diagonal target, which would hide how thin it is. So once its class has the rows for the loadings, its prior
        fades as far as they explain the variance.
        """
        own = torch.eye(len(self), dtype=self.counts.dtype, device=self.counts.device)
        siblings = ((self.classes == self.classes.unsqueeze(1)) & (self.classes != UNLABELLED)) * (1 - own)
        others, needed = siblings @ self.counts, self.covariance.min_rows
        class_rows = self.counts + others
        if isinstance(self.covariance, LowRank):
            noise_shares = self.covariance.noise.square().sum((1, 2)) / self.covariance.variances().sum(1)
            shares = (self.counts / class_rows) * (1 / (1 + (class_rows / needed) ** 2)).maximum(noise_shares**2)
            return self.scatter, self.counts, prior_rows * shares.where(self.classes != UNLABELLED, 1)
        if type(self.covariance) is not Full:
            return self.scatter, self.counts, prior_rows
        shares = own + siblings * (needed / others).clamp(max=1).unsqueeze(1)
        shares = shares * (class_rows / (shares @ self.counts)).unsqueeze(1)
        return (shares @ self.scatter.flatten(1)).view_as(self.scatter), class_rows, prior_rows

    def state(self) -> dict[str, Tensor]:
        """Tensors whose first axis is the component."""
        own = {name: part for name, part in vars(self).items() if isinstance(part, Tensor)}
        return {**own, "factor": self.covariance.factor, **vars(self.windows)}

    @classmethod
    def from_state(cls, state: dict[str, Any], structure: type[Covariance]) -> Self:
        windows = Windows(*(state[field.name] for field in fields(Windows)))
        own = {name: state[name] for name in ("classes", "masses", "counts", "means", "scatter")}
        return cls(**own, covariance=structure(state["factor"]), windows=windows)
