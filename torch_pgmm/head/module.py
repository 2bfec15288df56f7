"""A mixture as a layer on a network's features."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torch_pgmm.buffers import snapshot_of
from torch_pgmm.em.floor import given_floor
from torch_pgmm.head.batch import Batch, unit_rows, whole_numbers
from torch_pgmm.head.classes import Components
from torch_pgmm.head.defaults import default_structure
from torch_pgmm.head.expectation import kernel_for
from torch_pgmm.head.recomputation import is_recomputing
from torch_pgmm.head.settings import Settings
from torch_pgmm.head.state import State
from torch_pgmm.head.storage import StoredHead, shows
from torch_pgmm.kernels import autograd, scoring
from torch_pgmm.kernels.exported import ExportedMixture, is_exporting, outside_the_graph
from torch_pgmm.model import PenalizedGMM, model_from
from torch_pgmm.outliers import p_values
from torch_pgmm.outliers.calibration import Calibration
from torch_pgmm.runtime import checks
from torch_pgmm.runtime.checks import plain_arguments


class DensityHead(StoredHead):
    """The log-density of features under a mixture that follows them as they drift.

    In training mode `forward` scores its input and then learns from a detached copy; in eval mode it only
    scores. Gradients reach the input, and the mixture itself has no trainable parameters. Maximising this
    density alone collapses learned features to a point, so pair it with a loss that keeps them apart.

    >>> head = DensityHead(n_features=2, n_classes=3)
    >>> head(torch.randn(4, 8, 2), torch.randint(3, (4, 8))).shape
    torch.Size([4, 8])
    >>> head.class_log_prob(torch.randn(5, 2)).shape
    torch.Size([5, 3])

    Args:
        n_features: the width d of the features, which lie on the last axis.
        max_components: the most for one class, or for the rows that have none.
        covariance: as in `PenalizedGMM`. The default is "full" for narrow features and "lowrank" for wide ones.
        n_classes: with it, `forward` takes labels, and each class gets a mixture of its own.
        normalize: whether to scale each row to length 1 first. Use it on a classifier's features.
        n_components: a fixed count, for each class if there are classes. Without it the head finds the count.
        init: a fitted model to start from, whose structure the head takes. Its components have no class.
        rank: the number of loadings of each low-rank component.
        half_life: the number of rows, over all ranks, after which a row counts half; `math.inf` forgets nothing. The
            default is a few thousand rows, and at least 16 calls.
        ignore_index: the label of rows that are scored and not learnt, such as padding.
        min_variance: the floor of each feature's variance. The default is at most 1e-4 of their mean variance.
        seed: fixes the search's random choices. With None they differ from run to run.
        distributed: whether to sum statistics over the ranks, if `torch.distributed` is initialised.
    """

    __module__ = "torch_pgmm"  # as pickles name it

    ignore_index: int | None = -100

    @plain_arguments
    def __init__(
        self,
        n_features: int,
        max_components: int = 20,
        covariance: str | None = None,
        *,
        n_classes: int | None = None,
        normalize: bool = False,
        n_components: int | None = None,
        init: PenalizedGMM | None = None,
        rank: int | None = None,
        half_life: float | None = None,
        ignore_index: int | None = -100,
        min_variance: Any = None,
        seed: int | None = 0,
        distributed: bool = True,
    ) -> None:
        checks.check_count("n_features", n_features)
        checks.check_count("max_components", max_components)
        for name, count, least in [
            ("n_classes", n_classes, 1),
            ("n_components", n_components, 1),
            ("ignore_index", ignore_index, -(2**31)),
            ("seed", seed, -(2**63)),
        ]:
            if count is not None:
                checks.check_count(name, count, least)
        if half_life not in (None, math.inf):
            checks.check_number("half_life", half_life, positive=True)
        floor = None if min_variance is None else given_floor(min_variance, n_features)
        settings = Settings(
            n_classes or 0, max_components, half_life, floor, seed, distributed, n_components, bool(normalize)
        )
        if init is not None:
            model = _copy_of(init, n_features, covariance, rank, settings)
            settings = replace(settings, max_components=max(max_components, model.n_components))
        elif covariance is None and rank is None:
            name, default_rank = default_structure(n_features, settings)
            model = PenalizedGMM(n_features, 1, name, rank=default_rank)
        else:
            model = PenalizedGMM(n_features, 1, covariance or "lowrank", rank=rank)
        super().__init__(model, settings)
        self.ignore_index = ignore_index
        self._takes_any_structure = covariance is None and rank is None

    @property
    def n_classes(self) -> int | None:
        """The number of classes, or None for a head without labels."""
        return self._learner.settings.n_classes or None

    @property
    def component_classes(self) -> Tensor:
        """The class of each component, (K,), in the order of `model`. It is -1 for a component of no class."""
        components = self._components(self._current())
        return components.classes[components.mixture.weights > 0]

    @property
    def components_per_class(self) -> Tensor:
        """The number of components of each class, (n_classes,). It is 0 for a class that was never seen."""
        return (self.component_classes + 1).bincount(minlength=self._need_classes("components_per_class") + 1)[1:]

    def forward(self, features: Tensor, labels: Any = None, mask: Any = None) -> Tensor:
        """The log-density log p(z) of each row. In training mode the head then learns from the rows.

        Args:
            features: (*, d).
            labels: (*) classes, used only for learning. A row with -1 is learnt with no class, and one with
                `ignore_index` is left out.
            mask: (*) booleans. A row with False is left out.

        Returns:
            (*) scores in float32 or wider, differentiable in the features. Rows that are left out are scored too; but
            one that holds NaN, an infinity or a huge value gets 0, and no gradient.
        """
        if self.training and not is_exporting():
            return self._score_and_learn(features, labels, mask)
        batch = self._batch(features, labels, mask)
        return batch.shaped(self._scored("forward", batch.rows)[0].logsumexp(0))

    def class_log_prob(self, features: Tensor) -> Tensor:
        """The joint log-density log p(z, class): (*, d) -> (*, n_classes). It is differentiable, and never learns.

        Its logsumexp over the classes is log p(z). A class that was never seen comes last, at a finite value. If the
        head normalizes, the posterior of the classes has heavy tails, so that a network can be trained on it.
        """
        n_classes, batch = self._need_classes("class_log_prob"), self._batch(features)
        log_joints, components = self._scored("class_log_prob", batch.rows)
        return batch.shaped(components.class_log_joints(log_joints, n_classes, self.normalize).T)

    def predict_log_proba(self, features: Tensor) -> Tensor:
        """The log-posterior of each component of `model`: (*, d) -> (*, K). It is differentiable, and never learns."""
        batch = self._batch(features)
        log_joints, components = self._scored("predict_log_proba", batch.rows)
        live = log_joints if is_exporting() else log_joints[components.mixture.weights > 0]
        return batch.shaped(live.log_softmax(0).T)

    def p_value(self, features: Tensor) -> Tensor:
        """The share of ordinary rows whose density is lower: (*, d) -> (*). It never learns.

        The ordinary rows are those given to `calibrate`, or else recent ones, as scored before they were learnt.
        """
        batch = self._batch(features)
        rows = batch.rows.detach()
        if is_exporting():
            calibration = outside_the_graph(lambda: self._calibration(self._exported_state()))
            return batch.shaped(calibration.p_value(self._scored("p_value", rows)[0].logsumexp(0)))
        calibration, held = self._calibration(self._current()), snapshot_of(self._model)
        return batch.shaped(p_values.p_values(held.live, calibration, rows, held.missing))

    def calibrate(self, held_out: Tensor) -> Self:
        """Take the scale of `p_value` from (*, d) ordinary features that the head has not seen, until it next learns.

        Returns:
            The head itself.
        """
        self._current()
        self._model.calibrate(self._batch(held_out).rows)
        return self

    @plain_arguments
    def sample(self, n: int | None = None, *, labels: Any = None, seed: int | None = None) -> Tensor:
        """Random features. They have length 1 if the head normalizes.

        Args:
            n: the number of rows to draw from the whole mixture.
            labels: in place of `n`, (*) classes to draw one row of each; -1 asks for the components of no class.
            seed: without one the rows come from torch's global generator.

        Returns:
            (n, d) or (*, d) rows, without gradients.
        """
        if (n is None) == (labels is None):
            raise ValueError("Give either n, for rows of the whole mixture, or labels, for one row of each.")
        components = self._components(self._current())
        if labels is None:
            rows = self._model.sample(n, seed=seed)
        else:
            self._need_classes("sample with labels")
            labels = whole_numbers(labels, "label", "whole numbers, such as labels.long()")
            rows = components.sample(labels.flatten().long(), seed).view(*labels.shape, self._model.n_features)
        return unit_rows(rows) if self.normalize else rows

    def extra_repr(self) -> str:
        settings = self._learner.settings
        shown = {name: getattr(settings, name) for name in ("n_components", "half_life")}
        shown = {"n_classes": self.n_classes, "normalize": self.normalize, **shown}
        return ", ".join(f"{name}={value}" for name, value in shown.items() if value)

    def _batch(self, features: Any, labels: Any = None, mask: Any = None) -> Batch:
        return Batch.read(self._model, features, self.normalize, labels, mask, self.ignore_index)

    @torch.compiler.disable
    def _score_and_learn(self, features: Tensor, labels: Any, mask: Any) -> Tensor:
        if is_recomputing():
            batch = self._batch(features, labels, mask)
            return batch.shaped(self._scored("forward", batch.rows)[0].logsumexp(0))
        learner = self._learner
        before, template = self._current(trusting=learner.has_learnt), snapshot_of(self._model).mixture
        try:
            batch = self._batch(features, labels, mask)
            if labels is not None:
                self._need_classes("A call with labels")
        except ValueError:
            if learner.ranks.size > 1:
                with suppress(ValueError):  # the other ranks are waiting, and must fail too
                    learner.learn(Batch(torch.Size([1]), template.means[:1] + math.inf), template)
            raise
        rows = batch.rows
        has_gaps = self._model.missing == "marginalize" and bool(rows.isnan().any() and not rows.isinf().any())
        log_joints = learner.learn(replace(batch, rows=self._model.impute(rows)) if has_gaps else batch, template)
        if learner.state is not before:
            self._show(is_new=True, before=before)
        components = self._components(before or learner.state)
        self._calls.record("forward", rows, components)
        if log_joints is None or has_gaps:
            return batch.shaped(self._log_joints(components, rows).logsumexp(0))
        return batch.shaped(autograd.with_gradient(log_joints, components.mixture, rows).logsumexp(0))

    def _scored(self, method: str, rows: Tensor) -> tuple[Tensor, Components]:
        """The differentiable (K, n) log-joints of (n, d) rows, and the components that gave them."""
        if is_exporting():
            components, exported = outside_the_graph(self._exported)
            return exported.log_joint(rows), components
        if scoring.is_traced(rows):  # the buffers keep their shapes, so nothing is compiled twice
            components = Components(snapshot_of(self.model).mixture, self._classes)
            return autograd.log_joint(components.mixture.widened(), rows).to(rows.dtype), components
        if self.training and is_recomputing():
            components = self._calls.recall(method, rows)
        else:
            components = self._components(self._current(trusting=self.training and self._learner.has_learnt))
            if self.training:
                self._calls.record(method, rows, components)
        return self._log_joints(components, rows), components

    def _log_joints(self, components: Components, rows: Tensor) -> Tensor:
        has_gradients = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(has_gradients):  # inverses are cached for later calls
            kernel = (
                None if rows.is_cpu or rows.dtype != components.mixture.means.dtype else kernel_for(components, rows)
            )
            return autograd.log_joint(components.widened, rows, self._model.missing, kernel).to(rows.dtype)

    def _components(self, state: State | None) -> Components:
        """Before it has learnt, a head is one standard normal."""
        if state:
            return state.pool.components
        mixture = snapshot_of(self._model).mixture[-1:]
        return Components(mixture, torch.full_like(mixture.weights, -1, dtype=torch.long))

    def _calibration(self, state: State | None) -> Calibration:
        if calibration := snapshot_of(self._model).calibration:
            return calibration
        if state and len(state.scores):
            return Calibration.from_scores(state.scores)
        return p_values.drawn_calibration(self._components(state).mixture)

    def _exported_state(self) -> State | None:
        if not shows(snapshot_of(self._model).mixture, self._learner.state):
            raise RuntimeError("The head's buffers were written from outside: call .eval() just before the export.")
        return self._learner.state

    def _exported(self) -> tuple[Components, ExportedMixture]:
        components = self._components(self._exported_state())
        is_live = components.mixture.weights > 0
        live = components.mixture[is_live]
        return Components(live, components.classes[is_live], live.log_peaks()), ExportedMixture.of(live)

    def _need_classes(self, what: str) -> int:
        if not (n_classes := self._learner.settings.n_classes):
            raise ValueError(f"{what} needs a head with classes: build it with n_classes.")
        return n_classes


def _copy_of(init: Any, n_features: int, covariance: str | None, rank: int | None, settings: Settings) -> PenalizedGMM:
    """The model that a head starts from, once it is known to suit the other arguments."""
    if not isinstance(init, PenalizedGMM) or not (held := snapshot_of(init)).is_fitted:
        raise ValueError("init must be a fitted PenalizedGMM: give the model of `fit`, `select` or another head.")
    n_components = None if settings.n_classes else settings.n_components
    asked = {"n_features": n_features, "covariance": covariance, "rank": rank, "n_components": n_components}
    for name, value in asked.items():
        if value not in (None, getattr(init, name)):
            raise ValueError(f"{name} is {value!r}, but init has {getattr(init, name)!r}: make them agree.")
    return model_from(held)
