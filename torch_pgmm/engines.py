"""The public faces of online EM. They check a batch, hand it to an `OnlineEM`, and keep a model's buffers in step."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_pgmm.buffers import Snapshot, restore, snapshot_of
from torch_pgmm.clusters import Clusters, follow_clusters, surviving_clusters
from torch_pgmm.data.frames import names_in
from torch_pgmm.data.inputs import warn_caller
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.full_batch import BatchEM
from torch_pgmm.em.online import OnlineEM
from torch_pgmm.em.schedule import StepSize
from torch_pgmm.em.stepwise import StepwiseEM
from torch_pgmm.model import PenalizedGMM, batch_for, model_from
from torch_pgmm.outliers.p_values import members
from torch_pgmm.runtime.checks import plain_arguments
from torch_pgmm.runtime.devices import Random
from torch_pgmm.runtime.migrations import pickled_engine
from torch_pgmm.runtime.storage import FORMAT_VERSION, check_version, pack_tensor, unpack_tensor
from torch_pgmm.selection.fitted import Fitted
from torch_pgmm.selection.streaming import StreamingSearch

_KINDS = {em.kind: em for em in (StepwiseEM, BatchEM, StreamingSearch)}


class Engine:
    """The model's buffers are the truth: the engine follows if they are moved, cast or loaded."""

    def __init__(self, model: PenalizedGMM, em: OnlineEM) -> None:
        self.model, self._em, self._followed = model, em, snapshot_of(model).mixture.means

    @property
    def n_steps(self) -> int:
        """Updates so far."""
        return self._em.progress.n_steps

    @property
    def log_likelihood(self) -> float:
        """Per row, of the last update's rows, before that update."""
        return self._em.progress.log_likelihood

    @property
    def objective(self) -> float:
        """`log_likelihood` less the penalty: the paper's (2.3) or (2.4), divided by n."""
        return self.log_likelihood - self._em.penalty_per_row()

    def step(self, batch: Any, sample_weight: Any = None) -> None:
        """Learn from (*, d) rows. A bad batch raises ValueError and changes nothing; nor does an empty one."""
        with self._synced() as em:
            try:
                rows = batch_for(self.model, batch, sample_weight)
            except ValueError:
                if em.ranks.size > 1 and em.in_lockstep:
                    with suppress(ValueError):  # the other ranks are waiting, and must fail too
                        em.step(Rows(em.mixture.means[:1] + math.inf))
                raise
            if not em.in_lockstep and not isinstance(batch, Rows):  # those were checked as they were read
                em.check(rows)
            is_new = not em.is_fitted and self.model.columns is None
            if not em.progress.n_steps and em.dtype != rows.values.dtype == torch.float64:
                _warn_if_rounded_away(rows.values)
            em.step(rows)
        if is_new and len(rows):  # later frames are matched to the first
            self.model.columns = names_in(batch, sample_weight)

    def end_pass(self) -> None:
        """Mark the end of the data. Ranks with fewer batches wait here for the others."""
        with self._synced() as em:
            em.end_pass()

    def prune(self, min_weight: float = 0.0) -> None:
        """Drop dead components, and those lighter than `min_weight`, from the model and the statistics."""
        with self._synced() as em:
            em.drop_dead(min_weight)

    def state_dict(self) -> dict[str, Tensor]:
        """All that it takes to go on exactly from here, the model's parameters included."""
        with self._synced() as em:
            return {"packed": pack_tensor(em.kind, {**em.state(), "model": snapshot_of(self.model).state()})}

    def load_state_dict(self, state_dict: dict[str, Tensor]) -> None:
        """Go on from what `state_dict` gave. The model gets the saved parameters."""
        state = unpack_tensor(self._em.kind, state_dict["packed"])
        self.model.load_state_dict(model_from(saved := Snapshot.from_state(state["model"])).state_dict())
        with self._synced() as em:
            em.restore({**state, "model": saved.without_background().state()})

    def __getstate__(self) -> dict[str, Any]:
        with self._synced() as em:
            others = {name: value for name, value in vars(self).items() if name not in ("_em", "_followed")}
            saved = {"kind": em.kind, "arguments": em.arguments(), "state": em.state()}
            return {**others, **saved, "format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(version := state.pop("format_version", 1), "The pickle")
        state = pickled_engine(state) if version == 1 else state
        em = em_for(state["model"], _KINDS[state.pop("kind")], **state.pop("arguments"))
        em.restore(state.pop("state"))
        vars(self).update(state)
        self._em, self._followed = em, em.mixture.means[:0]  # so that the first use looks at the model

    @contextmanager
    def _synced(self) -> Iterator[OnlineEM]:
        em, held = self._em, snapshot_of(self.model)
        em.missing = held.missing
        if held.mixture.means is not self._followed:
            em.follow(held.mixture, held.is_fitted, held.has_background)
        before = em.mixture
        try:
            yield em
        finally:
            self._update_model(held, has_moved=em.mixture is not before)
            self._followed = snapshot_of(self.model).mixture.means

    def _update_model(self, held: Snapshot, has_moved: bool) -> None:
        """Write what was learnt to the model, which `held` this before."""
        if has_moved:
            self._write(held, Fitted(self._em.mixture), held.clusters)

    def _write(self, held: Snapshot, shown: Fitted, clusters: Clusters | None) -> Snapshot:
        """The `clusters` are those of what was `held`, and stay as far as its components do."""
        em, has_background = self._em, shown.background is not None
        learnt = replace(held, mixture=shown.mixture, is_fitted=em.is_fitted, has_background=has_background)
        learnt = replace(learnt, calibration=shown.calibration)
        n_groups = em.n_alive if learnt.mixture is em.mixture else len(learnt.groups)  # the first needs no wait
        if clusters and len(clusters.labels) != n_groups:
            clusters = surviving_clusters(learnt.groups, held.groups, clusters)
        restore(self.model, replace(learnt, clusters=clusters))
        return learnt


def _warn_if_rounded_away(values: Tensor) -> None:
    """For float64 rows that a float32 model is to learn."""
    if (
        len(values) > 1
        and (spreads := values.std(0)).where(spreads > 0, math.inf).lt(1e-5 * values.mean(0).abs()).any()
    ):
        warn_caller(["A column's values are too large beside their spread for a float32 model: use model.double()."])


class StochasticEM(Engine):
    """Stepwise EM: s <- (1 - step) s + step s(batch), then the penalized M-step from s.

    A model that is not yet fitted starts itself by K-means on the first rows.

    >>> model = PenalizedGMM(n_features=1, n_components=4)
    >>> em = StochasticEM(model, lam=0.02)
    >>> source = PenalizedGMM.from_parameters([0.5, 0.5], [[-5.0], [5.0]], [[[1.0]], [[1.0]]])
    >>> for seed in range(100):
    ...     em.step(source.sample(256, seed=seed))
    >>> model.n_components
    2

    Args:
        lam: the paper's lambda. With the log penalty a component dies below a share lam D_f of the data.
        step_size: a constant in (0, 1], or a function of the step's number (from 1). The default holds 1/4
            while components die and decays after.
        min_variance: the floor of each column's variance. The default follows the data's scale.
        prune: whether to drop dead components at once. Otherwise they keep a weight of 0 until `prune()`.
        distributed: whether to sum statistics over the ranks, if torch.distributed is initialised.
    """

    __module__ = "torch_pgmm"  # as pickles name it

    @plain_arguments
    def __init__(
        self,
        model: PenalizedGMM,
        lam: float = 0.0,
        *,
        penalty: str = "log",
        step_size: StepSize = None,
        init: str = "kmeans",
        min_variance: Any = None,
        prune: bool = True,
        seed: int | None = 0,
        distributed: bool = True,
    ) -> None:
        super().__init__(model, em_for(model, StepwiseEM, **StepwiseEM.arguments_among(locals())))


class AdaptiveEM(Engine):
    """Stochastic EM whose components are merged, split and born as the stream requires.

    Parameters come from all rows. From time to time, and when rows arrive that the model cannot explain,
    the search of `select` reviews the components on a bounded reservoir of rows. The model can be scored
    between any two steps. Each review also finds the clusters, which keep their numbers where they can,
    and a background if some rows are in no group. `model.p_value` ranks a row among the scores that recent rows got
    before they were learnt.

    A "full" model, as a new one is, may become "tied" or "diag" if it gets very many components or learns embeddings.
    Any other structure is kept.

    Args:
        max_components: None lets the count grow as far as the criterion asks.
        half_life: in rows. With one, old rows fade, and a cluster that stops is gone after about seven.
        reservoir_size: the rows kept for reviews. More find fainter structure; fewer cost less.

    The other arguments are as in `StochasticEM` and `select`.
    """

    __module__ = "torch_pgmm"
    _em: StreamingSearch

    @plain_arguments
    def __init__(
        self,
        model: PenalizedGMM,
        *,
        max_components: int | None = None,
        half_life: float | None = None,
        criterion: str = "bic",
        penalty: str = "log",
        reservoir_size: int | None = None,
        shrinkage: bool | None = None,
        min_variance: Any = None,
        prune: bool = True,
        seed: int | None = 0,
        distributed: bool = True,
    ) -> None:
        super().__init__(model, em_for(model, StreamingSearch, **StreamingSearch.arguments_among(locals())))

    def _update_model(self, held: Snapshot, has_moved: bool) -> None:
        """After a review the clusters are found anew, and keep their numbers where they can."""
        stream = self._em
        is_regrouped, stream.is_regrouped = stream.is_regrouped, False
        if not is_regrouped:
            if has_moved:
                self._write(held, stream.shown, held.clusters)
            return
        learnt, graph_fit = self._write(held, stream.shown, None), stream.graph_fit
        groups, found = learnt.groups, graph_fit.clusters if graph_fit else None
        if graph_fit and found and len(groups) < len(graph_fit.groups):
            found = surviving_clusters(groups, graph_fit.groups, found)
        rows = members(learnt.live, stream.sample()) if learnt.has_background and not found else stream.sample()
        clusters = follow_clusters(groups, rows, Random(stream.seed), held.groups, held.clusters, found)
        restore(self.model, replace(snapshot_of(self.model), clusters=clusters))


def em_for(model: PenalizedGMM, kind: type[OnlineEM], **arguments: Any) -> OnlineEM:
    if not isinstance(model, PenalizedGMM):
        raise TypeError(f"model is a {type(model).__name__}: give a PenalizedGMM.")
    held = snapshot_of(model)
    if "is_watched" in arguments:  # as format 3 has it
        arguments["is_live"] = arguments.pop("is_watched")
    em = kind(held.without_background().mixture, held.is_fitted, **arguments)
    if held.has_background:
        em.follow(held.mixture, held.is_fitted, has_background=True)
    return em


def engine_over(em: OnlineEM, model: PenalizedGMM) -> Engine:
    """A public face for an EM that was set up inside the package."""
    engine = object.__new__(AdaptiveEM if isinstance(em, StreamingSearch) else StochasticEM)
    Engine.__init__(engine, model, em)
    return engine


def synced(engine: Engine) -> AbstractContextManager[OnlineEM]:
    """The EM behind an engine. What it learns within the block reaches the model at its end."""
    return engine._synced()  # noqa: SLF001 (the one way behind an engine, kept off its public names)
