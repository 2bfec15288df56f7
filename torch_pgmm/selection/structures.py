"""Carries out a plan: each covariance structure walks its path, and those that may win are improved."""

from contextlib import suppress
from dataclasses import replace

import torch

from torch_pgmm.clusters.graph.fit import fit_embeddings
from torch_pgmm.density.covariance import LowRank
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.parameters import standard_normals
from torch_pgmm.density.penalties import LogPenalty
from torch_pgmm.density.rows import Rows, group_equal_rows
from torch_pgmm.em.converge import converge
from torch_pgmm.em.start import ward_hierarchy
from torch_pgmm.runtime.devices import Random
from torch_pgmm.selection.choose import IN_REACH, Entrant, deficits
from torch_pgmm.selection.criterion import Criterion, Scored
from torch_pgmm.selection.plan import Plan
from torch_pgmm.selection.search import Search, SearchHooks

FINAL_PASSES = 100  # accelerated ones, which reach the tolerance long before as a rule


def find_entrants(
    rows: Rows,
    plan: Plan,
    seed: int,
    hooks: SearchHooks | None = None,
    start: Mixture | None = None,
    incumbent: Mixture | None = None,
) -> list[Entrant]:
    """What is found on distinct rows in each structure of the plan.

    The path of its structure begins at `start`. An `incumbent`, which has seen more rows, stands for its own as it is.
    """
    if plan.is_small:
        rows, seed = rows[group_equal_rows(rows.values)[0]], 0  # in the order of their hashes
    tries_graph = plan.rules.allow_the_graph and incumbent is None  # a stream's reviews have tried it
    if tries_graph and (found := fit_embeddings(rows, plan.settled_floor, Random(seed), plan.rules.max_components)):
        return [Entrant(found.mixture, clusters=found.clusters, held_out=found.held_out)]
    field = _Field(rows, plan, seed, hooks or SearchHooks())
    for name in plan.structures:
        if plan.surcharge(name, field.full) >= 1 or (field.entrants and field.hooks.is_stopped):
            continue
        if incumbent is not None and name == incumbent.covariance.name:
            field.enter_as_is(incumbent)
            continue
        # Where there are others, one that does not fit in memory sits out.
        with suppress(*[MemoryError] * (len(plan.structures) > 1)):
            if name == "lowrank" and plan.rules.rank is None:
                field.enter_low_ranks()
            elif (best := field.enter(name, plan.rules.rank if name == "lowrank" else None, start)) and name == "full":
                field.improve(best)
    if not field.entrants:
        raise MemoryError("No covariance structure fits in memory: lower max_components, or use fewer columns.")
    leaders = field.leaders()
    behind = deficits(leaders, rows, plan) if plan.rules.covariance == "auto" else [0.0]
    for leader, deficit in zip(leaders, behind, strict=False):
        if deficit < IN_REACH:
            field.improve(leader)
    return [each for each in field.entrants if len(each.mixture) <= (plan.rules.max_components or len(each.mixture))]


def refitted(
    winner: Entrant, rows: Rows, plan: Plan, max_passes: int | None, tol: float | None
) -> tuple[Scored, int, bool]:
    """The winner run to convergence without the penalty, the passes that this took, and whether it converged."""
    mixture = winner.mixture
    criterion = Criterion(plan.observations(rows), plan.floor, plan.rules.criterion, plan.repeats)
    if winner.clusters:
        return criterion.score(mixture, as_is=True), 0, True
    # In log-likelihood: too little to show in a printed score, or in a float32 sum, or beside what the search let go.
    usual = max(0.002, 1e-7 * criterion.n_rows * len(mixture), winner.negligible / 150)
    tolerance = usual if tol is None else tol * criterion.n_rows
    passes = FINAL_PASSES if max_passes is None else max_passes
    outcome = converge(mixture, criterion.rows, LogPenalty(0), plan.floor, passes, tolerance, plan.rules.exact)
    return criterion.score(outcome.mixture), outcome.n_passes, outcome.has_converged


class _Field:
    """The entrants so far, and the searches that may yet improve them."""

    def __init__(self, rows: Rows, plan: Plan, seed: int, hooks: SearchHooks) -> None:
        self._rows, self._plan, self._seed, self.hooks = rows, plan, seed, hooks
        self._unimproved: dict[tuple[str, int | None], Search] = {}
        self._hierarchy = ward_hierarchy(rows, plan.search_floor) if plan.is_small else None
        self.entrants: list[Entrant] = []

    @property
    def full(self) -> Mixture | None:
        return next((each.mixture for each in self.leaders() if each.structure == ("full", None)), None)

    def leaders(self) -> list[Entrant]:
        """The best of each structure, the best first."""
        leaders: dict[tuple[str, int | None], Entrant] = {}
        for entrant in sorted(self.entrants, key=lambda entrant: entrant.score):
            leaders.setdefault(entrant.structure, entrant)
        return list(leaders.values())

    def enter(self, name: str, rank: int | None, start: Mixture | None = None) -> Entrant | None:
        """Walk the path of a structure. Returns its best."""
        search = self._unimproved[name, rank] = self._search(standard_normals(1, name, rank, self._rows.values))
        return min(self._add(search, search.descend(start)), key=lambda entrant: entrant.score, default=None)

    def enter_as_is(self, mixture: Mixture) -> None:
        """It is scored by its refit, since its rivals too are fitted to the rows that score them."""
        search = self._search(mixture)
        self._add(search, [replace(search.refit(mixture), mixture=mixture)])

    def enter_low_ranks(self) -> None:
        """Ranks that double while it pays, each from the best mixture so far; then some on either side of the best."""
        if not self._plan.most_rank or not (best := self.enter("lowrank", rank := 1)):
            return
        step, is_doubling = 1, True
        while step and not self.hooks.is_stopped:
            start = best
            for trial in [rank + step] if is_doubling else [rank + step, rank - step]:
                if 0 < trial <= self._plan.most_rank and best is start and ("lowrank", trial) not in self._unimproved:
                    entrant = self.enter("lowrank", trial, _with_rank(best.mixture, trial))
                    best, rank = (entrant, trial) if entrant and entrant.score < best.score else (best, rank)
            is_doubling &= best is not start
            step = rank if is_doubling else step // 2

    def improve(self, leader: Entrant) -> None:
        if search := self._unimproved.pop(leader.structure, None):
            improved = self._add(search, [search.improve(leader.mixture)])
            # On scarce rows a mixture of another size may yet win the vote.
            if improved and (not self._plan.doubt or len(improved[0].mixture) == len(leader.mixture)):
                self.entrants = [entrant for entrant in self.entrants if entrant is not leader]

    def _search(self, like: Mixture) -> Search:
        return Search(self._rows, self._plan, like.widened(), Random(self._seed), self.hooks, self._hierarchy)

    def _add(self, search: Search, results: list[Scored]) -> list[Entrant]:
        plan, d, added = self._plan, self._rows.n_features, []
        surcharge = plan.surcharge(results[0].mixture.covariance.name, self.full)
        has_rivals = any(each.mixture.covariance.name != results[0].mixture.covariance.name for each in self.entrants)
        for scored in results:
            mixture, covariance = scored.mixture, scored.mixture.covariance
            # A sphere that is narrower than some column's floor has an unfair score.
            if has_rivals and covariance.is_isotropic and (covariance.variances() < 0.99 * plan.floor).any():
                continue
            saved = len(mixture) * (1 + d + d * (d + 1) // 2) - 1 - mixture.n_parameters
            score = scored.score + surcharge * saved * search.criterion.per_parameter
            charge = mixture.n_parameters * search.criterion.per_parameter
            added.append(Entrant(mixture, score, charge, 1 - surcharge, search.negligible))
        self.entrants += added
        return added


def _with_rank(mixture: Mixture, rank: int) -> Mixture:
    """Nearly the same density: with its strongest loadings, or with small ones added."""
    covariance = mixture.covariance
    assert isinstance(covariance, LowRank)
    noise = covariance.noise.squeeze(2).square()
    strongest = covariance.blend(covariance, torch.zeros_like(mixture.weights), 0 * noise).loadings[:, :, -rank:]
    small = 1e3 * LowRank.from_variances(noise, rank).loadings[:, :, covariance.rank :]
    return Mixture(mixture.weights, mixture.means, LowRank.from_parts(noise, torch.cat([strongest, small], dim=2)))
