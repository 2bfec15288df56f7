"""The components of all classes, with their running statistics."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torch_pgmm.density.covariance import Covariance
from torch_pgmm.density.covariance.base import per_component
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.em.statistics import TINY_COUNT, Statistics
from torch_pgmm.head.prior import Prior
from torch_pgmm.head.probes import Probes

LEAST_MASS = 0.25  # a class that was once seen never weighs less


@dataclass(frozen=True)
class Pool:
    """K components. Every class has at least one, which weighs 0 until the class is seen."""

    classes: Tensor  # (K,)
    masses: Tensor  # (K,): the faded number of rows, which gives the weight
    counts: Tensor  # (K,): the rows behind the mean and the scatter; fewer than the mass in a young component
    means: Tensor
    covariance: Covariance
    scatter: Tensor  # without the prior
    probes: Probes

    @classmethod
    def of(cls, mixture: Mixture, classes: Tensor, counts: Tensor) -> Self:
        """Components as if from `counts` rows that follow them exactly. The mixture's weights are the masses."""
        implied = Statistics.implied_by(mixture, counts)
        probes = Probes.blank(mixture.means)
        return cls(classes, mixture.weights, implied.counts, mixture.means, mixture.covariance, implied.scatter, probes)

    def __len__(self) -> int:
        return len(self.classes)

    def __getitem__(self, components: Tensor) -> "Pool":
        return Pool(**{name: part[components] for name, part in vars(self).items() if name != "mixture"})

    @cached_property
    def mixture(self) -> Mixture:
        return Mixture(self.masses / self.masses.sum().clamp(min=TINY_COUNT), self.means, self.covariance)

    def joined(self, other: "Pool") -> "Pool":
        ours, theirs = self.state(), other.state()
        return self.from_state({name: torch.cat([ours[name], theirs[name]]) for name in ours}, type(self.covariance))

    def updated(self, fresh: Statistics, masses: Tensor, fade: float, kept_rows: float, haste: Tensor | None) -> Self:
        """With the old rows faded and a batch added. A (K,) `haste` is taken off the fade.

        No component fades below `kept_rows`, so that a class keeps its shape while it is absent.
        """
        if haste is not None:  # the batch makes up for what fades early, so haste favours no component
            made_up = haste * (self.masses.sum() / masses.sum().clamp(min=1))
            gains = 1 + made_up * self.counts / self.masses.maximum(self.counts)
            scatter = fresh.scatter * per_component(gains, fresh.scatter)
            fresh = Statistics(gains * fresh.counts, fresh.means, scatter, fresh.log_likelihood, self.covariance)
            masses = (1 + made_up) * masses - haste * self.masses
        counts = ((fade if haste is None else fade - haste) * self.counts).maximum(self.counts.clamp(max=kept_rows))
        scatter = self.scatter * per_component(counts / self.counts, fresh.scatter)
        total = Statistics(counts, self.means, scatter, fresh.log_likelihood, self.covariance) + fresh
        masses = masses.add(self.masses, alpha=fade).maximum(self.masses.clamp(max=LEAST_MASS))
        return replace(self, masses=masses, counts=total.counts, means=total.means, scatter=total.scatter)

    def estimated(self, prior: Prior) -> Self:
        """The M-step of the covariances."""
        counts = self.counts + prior.rows
        scatter = self.scatter + prior.scatter(self.covariance, self.scatter, self.counts)
        covariance = self.covariance.estimate(scatter, counts, prior.floor)
        carried = covariance.carry(scatter, counts)
        own = self.scatter if carried is scatter else carried - prior.scatter(covariance, self.scatter, self.counts)
        return replace(self, covariance=covariance, scatter=own)

    def emptied(self, components: Tensor) -> Self:
        """With the components of a (K,) mask as if they had never had a row."""
        masses, counts = self.masses.masked_fill(components, 0), self.counts.masked_fill(components, TINY_COUNT)
        scatter = self.scatter.masked_fill(per_component(components, self.scatter), 0)
        return replace(self, masses=masses, counts=counts, scatter=scatter)

    def state(self) -> dict[str, Tensor]:
        """Tensors whose first axis is the component."""
        own = {name: part for name, part in vars(self).items() if isinstance(part, Tensor)}
        return {**own, "factor": self.covariance.factor, **vars(self.probes)}

    @classmethod
    def from_state(cls, state: dict[str, Any], structure: type[Covariance]) -> Self:
        probes = Probes(*(state[name] for name in Probes.__dataclass_fields__))
        own = {name: state[name] for name in ("classes", "masses", "counts", "means", "scatter")}
        return cls(**own, covariance=structure(state["factor"]), probes=probes)
