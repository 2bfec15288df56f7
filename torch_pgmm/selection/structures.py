"""Carries out a plan: each covariance structure walks its path, and those that may win are improved."""

from dataclasses import replace

import numpy as np
import torch

from torch_pgmm.density.covariance import STRUCTURES, LowRank
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.parameters import standard_normals
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.start import ward_hierarchy
from torch_pgmm.runtime.devices import Random
from torch_pgmm.selection.choose import IN_REACH, Contender, deficits
from torch_pgmm.selection.criterion import Scored
from torch_pgmm.selection.observer import Observer
from torch_pgmm.selection.plan import MANY_COMPONENTS, STRUCTURES_FOR_MANY, Plan
from torch_pgmm.selection.search import Search


def search_structures(
    rows: Rows,
    plan: Plan,
    seed: int,
    observer: Observer,
    start: Mixture | None = None,
    incumbent: Mixture | None = None,
) -> list[Contender]:
    """What is found on distinct rows in each structure of the plan.

    The path of its structure begins at `start`. An `incumbent`, which has seen more rows, stands for its own as it is.
    """
    hierarchy = ward_hierarchy(rows, plan.search_floor) if plan.is_small else None
    searches = _Searches(rows, plan, seed, observer, hierarchy)
    for name in plan.structures:
        if plan.surcharge(name, searches.best_full) >= 1 or (searches.contenders and observer.is_stopped):
            continue
        try:
            if incumbent is not None and name == incumbent.covariance.name:
                searches.add_as_it_stands(incumbent)
            elif name == "full" and (best := searches.descend(name, None, start)):
                searches.improve(best)  # at once, since the others' surcharges depend on it
            elif name == "lowrank" and plan.rules.rank is None:
                searches.descend_low_ranks()
            else:
                searches.descend(name, plan.rules.rank if name == "lowrank" else None, start or searches.many_as(name))
        except MemoryError:  # where there are others, a structure that does not fit sits out
            if len(plan.structures) == 1:
                raise
        if searches.has_many and plan.rules.covariance is None:  # the structures that suit those have competed
            break
    if not searches.contenders:
        raise MemoryError("No covariance structure fits in memory: lower max_components, or use fewer columns.")
    leaders = searches.leaders()
    if plan.rules.covariance == "auto":
        leaders = [
            each for each, deficit in zip(leaders, deficits(leaders, rows, plan), strict=True) if deficit < IN_REACH
        ]
    for leader in leaders if plan.rules.covariance == "auto" else leaders[:1]:
        searches.improve(leader)
    return [each for each in searches.contenders if len(each.mixture) <= (plan.rules.max_components or np.inf)]


class _Searches:
    """The contenders so far, and the searches that may yet improve them."""

    def __init__(self, rows: Rows, plan: Plan, seed: int, observer: Observer, hierarchy: np.ndarray | None) -> None:
        self._rows, self._plan, self._seed, self._observer, self._hierarchy = rows, plan, seed, observer, hierarchy
        self._unimproved: dict[tuple[str, int | None], Search] = {}
        self.contenders: list[Contender] = []

    def leaders(self) -> list[Contender]:
        """The best of each structure, the best first."""
        leaders: dict[tuple[str, int | None], Contender] = {}
        for contender in sorted(self.contenders, key=lambda contender: contender.score):
            leaders.setdefault(contender.structure, contender)
        return list(leaders.values())

    @property
    def best_full(self) -> Mixture | None:
        return next((each.mixture for each in self.leaders() if each.structure == ("full", None)), None)

    @property
    def has_many(self) -> bool:
        return any(len(leader.mixture) > MANY_COMPONENTS for leader in self.leaders()[:1])

    def many_as(self, name: str) -> Mixture | None:
        """The leader's components in another structure, if they are more than a path would find."""
        if not self.has_many or name == "lowrank":
            return None
        mixture = self.leaders()[0].mixture
        return replace(mixture, covariance=STRUCTURES[name].from_matrices(mixture.covariance.matrices()))

    def descend(self, name: str, rank: int | None, start: Mixture | None = None) -> Contender | None:
        """Walk the path of a structure. Returns its best."""
        search = self._unimproved[name, rank] = self._search(standard_normals(1, name, rank, self._rows.values))
        return min(self._add(name, search, search.descend(start)), key=lambda each: each.score, default=None)

    def descend_low_ranks(self) -> None:
        """Ranks that double while it pays, each from the best mixture so far; then some on either side of the best."""
        if not self._plan.most_rank or not (best := self.descend("lowrank", rank := 1)):
            return
        step, is_doubling = 1, True
        while step and not self._observer.is_stopped:
            start = best
            for trial in [rank + step] if is_doubling else [rank + step, rank - step]:
                if 0 < trial <= self._plan.most_rank and best is start and ("lowrank", trial) not in self._unimproved:
                    found = self.descend("lowrank", trial, _with_rank(best.mixture, trial))
                    best, rank = (found, trial) if found and found.score < best.score else (best, rank)
            is_doubling &= best is not start
            step = rank if is_doubling else step // 2

    def add_as_it_stands(self, mixture: Mixture) -> None:
        """It is scored by its refit, since its rivals too are fitted to the rows that score them."""
        search = self._search(mixture)
        self._add(mixture.covariance.name, search, [replace(search.refit(mixture), mixture=mixture, candidates=None)])

    def improve(self, leader: Contender) -> None:
        if search := self._unimproved.pop(leader.structure, None):
            improved = self._add(leader.structure[0], search, [search.improve(leader.mixture, search.is_crowded)])
            # On scarce rows a mixture of another size may yet win the vote.
            if improved and (not self._plan.scarcity or len(improved[0].mixture) == len(leader.mixture)):
                self.contenders = [each for each in self.contenders if each is not leader]

    def _search(self, like: Mixture) -> Search:
        is_free = like.covariance.name == "full" and self._plan.rules.covariance in (None, "auto")
        options = (self._observer, STRUCTURES_FOR_MANY if is_free else (), self._hierarchy)
        return Search(self._rows, self._plan, like.widened(), Random(self._seed), *options)

    def _add(self, name: str, search: Search, results: list[Scored]) -> list[Contender]:
        plan, d, added = self._plan, self._rows.n_features, []
        surcharge, per_parameter = plan.surcharge(name, self.best_full), search.criterion.per_parameter
        has_rivals = any(each.mixture.covariance.name != name for each in self.contenders)
        for scored in results:
            mixture, covariance = scored.mixture, scored.mixture.covariance
            # A sphere that is narrower than some column's floor has an unfair score.
            if has_rivals and covariance.is_isotropic and (covariance.variances() < 0.99 * plan.floor).any():
                continue
            saved = len(mixture) * (1 + d + d * (d + 1) // 2) - 1 - mixture.n_parameters
            score, charge = scored.score + surcharge * saved * per_parameter, mixture.n_parameters * per_parameter
            ending = (search.budget.min_gain, search.last_gain, scored.candidates)
            added.append(Contender(mixture, score, charge, 1 - surcharge, *ending))
        self.contenders += added
        return added


def _with_rank(mixture: Mixture, rank: int) -> Mixture:
    """Nearly the same density: with its strongest loadings, or with small ones added."""
    covariance = mixture.covariance
    assert isinstance(covariance, LowRank)
    noise = covariance.noise.squeeze(2).square()
    strongest = covariance.blend(covariance, torch.zeros_like(mixture.weights), 0 * noise).loadings[:, :, -rank:]
    small = 1e3 * LowRank.from_variances(noise, rank).loadings[:, :, covariance.rank :]
    return Mixture(mixture.weights, mixture.means, LowRank.from_parts(noise, torch.cat([strongest, small], dim=2)))
