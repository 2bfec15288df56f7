"""A mixture as a layer on a network's features."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_pgmm.buffers import Snapshot, findings_bytes, restore, snapshot_of
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.parameters import standard_normals
from torch_pgmm.em.floor import given_floor
from torch_pgmm.engines import synced
from torch_pgmm.head.classes import UNLABELLED, as_labels, by_class
from torch_pgmm.head.learner import Learner
from torch_pgmm.kernels import autograd, scoring
from torch_pgmm.model import PenalizedGMM, model_from, rows_for
from torch_pgmm.outliers.calibration import Calibration
from torch_pgmm.runtime import checks, storage
from torch_pgmm.runtime.migrations import pickled_head

FULL_WIDTH, FULL_VALUES = 128, 2**20  # features, and values of all classes' matrices: beyond, they slow a training step
DEFAULT_RANK = 8  # about what the few hundred rows of a component can show
SHORTEST_HALF_LIFE, LONGEST_HALF_LIFE, HALF_LIFE_PER_CLASS = 2048, 8192, 64  # in rows: steady, and yet following
HEADER_BYTES = 4096  # for the names and counters of a state


class DensityHead(nn.Module):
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
        max_components: the most for one class, or for the rows that have none.
        covariance, rank: as in `PenalizedGMM`. The default is "full" up to 128 features, unless the classes
            are many, and else "lowrank" with a rank of 8.
        n_classes: with it, `forward` takes labels, and each class gets a mixture of its own.
        half_life: in rows, over all ranks. The default is 2,048 to 8,192 by the width, and at least 64 for each class.
        min_variance: the floor of each feature's variance. The default is at most 1e-4 of their mean variance.
        distributed: whether to sum statistics over the ranks, if torch.distributed is initialised.
    """

    __module__ = "torch_pgmm"  # as pickles name it

    _classes: Tensor  # of the model's components

    def __init__(
        self,
        n_features: int,
        max_components: int = 20,
        covariance: str | None = None,
        *,
        n_classes: int | None = None,
        rank: int | None = None,
        half_life: float | None = None,
        min_variance: Any = None,
        seed: int = 0,
        distributed: bool = True,
    ) -> None:
        super().__init__()
        checks.check_count("n_features", n_features)
        checks.check_count("max_components", max_components)
        if n_classes is not None:
            checks.check_count("n_classes", n_classes)
        if half_life is not None:
            checks.check_number("half_life", half_life, positive=True)
        self._takes_any_structure = covariance is None and rank is None
        if covariance is None:
            is_narrow = n_features <= FULL_WIDTH and (n_classes or 1) * n_features**2 <= FULL_VALUES
            covariance = "full" if is_narrow and rank is None else "lowrank"
            rank = min(DEFAULT_RANK, n_features) if rank is None and not is_narrow else rank
        self.model = PenalizedGMM(n_features, 1, covariance, rank=rank)
        if half_life is None:
            by_width = min(4 * snapshot_of(self.model).mixture.parameters_each, LONGEST_HALF_LIFE)
            half_life = max(SHORTEST_HALF_LIFE, by_width, HALF_LIFE_PER_CLASS * (n_classes or 0))
        if min_variance is not None:
            min_variance = given_floor(min_variance, n_features)
        self._learner = Learner(n_classes or 0, max_components, half_life, min_variance, seed, distributed)
        self._publish()

    @property
    def n_classes(self) -> int | None:
        return self._learner.n_classes or None

    @property
    def components_per_class(self) -> Tensor:
        """(n_classes,): 0 for a class that was never seen."""
        self._need_classes("components_per_class")
        is_alive = self._follow().mixture.weights > 0
        return (self._classes[is_alive] - UNLABELLED).bincount(minlength=self._learner.n_classes + 1)[1:]

    def forward(self, features: Tensor, labels: Any = None) -> Tensor:
        """log p(z): (*, d) -> (*), in float32 or wider. The (*) labels are only for learning; -1 is no label."""
        if self.training:
            return self._score_and_learn(features, labels)
        if (x := rows_for(self.model, features)).is_cpu or scoring.is_traced(x):
            return self.model.log_prob(x)
        mixture = snapshot_of(self.model).mixture.widened()  # with the dead components, as finding them would wait
        return autograd.log_density(mixture, x.reshape(-1, x.shape[-1]), self.model.missing).view(x.shape[:-1])

    def class_log_prob(self, features: Tensor) -> Tensor:
        """log p(z, class): (*, d) -> (*, n_classes). It is differentiable, and never learns.

        A class that was never seen comes last, at a finite value.
        """
        self._need_classes("class_log_prob")
        x = rows_for(self.model, features)
        mixture = (snapshot_of(self.model) if scoring.is_traced(x) else self._follow()).mixture
        classes = self._classes.to(x.device)
        if x.is_cpu and not scoring.is_traced(x):
            mixture, classes = mixture[alive := mixture.weights > 0], classes[alive]
        log_joints = autograd.log_joint(mixture.widened(), x.reshape(-1, x.shape[-1])).to(x.dtype)
        logits = by_class(log_joints, classes, mixture.weights, self._learner.n_classes)
        return logits.T.reshape(*x.shape[:-1], len(logits))

    def predict_log_proba(self, features: Tensor) -> Tensor:
        """The log of each component's posterior probability: (*, d) -> (*, K). Differentiable; never learns."""
        return self.model.predict_log_proba(features)

    def p_value(self, features: Tensor) -> Tensor:
        """The share of ordinary rows whose density is lower: (*, d) -> (*). It never learns.

        The ordinary rows are those given to `calibrate`, or else the latest, as scored before they were learnt.
        """
        held, progress = self._follow(), self._learner.progress
        if held.calibration or not (progress and len(progress.scores)):
            return self.model.p_value(features)
        with torch.no_grad():
            return Calibration.from_scores(progress.scores).p_value(self.model.log_prob(features))

    def calibrate(self, held_out: Tensor) -> "DensityHead":
        """Take the scale of `p_value` from ordinary features that the head has not seen, until it next learns."""
        self._follow()
        self.model.calibrate(held_out)
        return self

    def get_extra_state(self) -> Tensor:
        """Of one size at all times, as the model's buffers are: a distributed checkpoint loads in place."""
        held, learner = self._follow(thoroughly=True), self._learner
        state = {
            "model": replace(held, mixture=learner.mixture or held.mixture[:1]).state(),
            "learner": learner.state(),
        }
        size = learner.most_state_bytes(held.mixture) + findings_bytes(len(held.mixture)) + HEADER_BYTES
        return storage.pack_tensor("DensityHead", {**state, "n_classes": learner.n_classes}, multiple_of=size)

    def set_extra_state(self, state: Tensor) -> None:
        saved = storage.unpack_tensor("DensityHead", state)
        if saved["n_classes"] not in (0, self._learner.n_classes):
            raise RuntimeError(
                f"The state_dict is of a head with classes: build it with n_classes={saved['n_classes']}."
            )
        snapshot = Snapshot.from_state(saved["model"])
        if self._takes_any_structure and snapshot.mixture.n_features == self.model.n_features:
            restore(self.model, snapshot)  # the default was once another
        self.model.load_state_dict(model_from(snapshot).state_dict())
        self._learner.restore(
            saved["learner"] if saved["n_classes"] == self._learner.n_classes else None, snapshot.mixture
        )
        self._follow(n_rows=saved.get("n_rows"))

    def extra_repr(self) -> str:
        return f"n_classes={self.n_classes}, half_life={self._learner.half_life:g}"

    def __getstate__(self) -> dict[str, Any]:
        self._follow(thoroughly=True)
        learner = {"arguments": self._learner.arguments(), "state": self._learner.state()}
        return {**super().__getstate__(), "_learner": learner, "_followed": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        n_rows = None
        if engine := state.pop("_em", None):  # format 1
            with synced(engine) as em:
                state |= pickled_head(em.arguments())
                n_rows = em.progress.n_rows
        super().__setstate__({**state, "_learner": Learner(**state["_learner"]["arguments"])})
        self._learner.restore(state["_learner"]["state"], snapshot_of(self.model).mixture)
        if self._learner.progress:
            self._publish()
        self._follow(n_rows=n_rows)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        was_meta = self._classes.is_meta
        super()._apply(fn, recurse)
        if was_meta:  # `to_empty` leaves whatever was in memory
            self._classes.fill_(UNLABELLED)
            self._follow()
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *args)
        if prefix + "_extra_state" in state_dict:  # that has set the model, which is about to be loaded again
            for name, value in self.model.state_dict(prefix=prefix + "model.").items():
                if name in state_dict:
                    state_dict[name] = value.to(state_dict[name].device)

    @torch.compiler.disable
    def _score_and_learn(self, features: Tensor, labels: Any) -> Tensor:
        template, learner = self._follow().mixture, self._learner
        try:
            x = rows_for(self.model, features)
            if labels is not None:
                self._need_classes("A call with labels")
                labels = as_labels(labels, x)
        except ValueError:
            if learner.ranks.size > 1:
                with suppress(ValueError):  # the other ranks are waiting, and must fail too
                    learner.step(template.means[:1] + math.inf, None, template)
            raise
        rows, before = x.reshape(-1, x.shape[-1]), learner.mixture
        has_gaps = self.model.missing == "marginalize" and bool(rows.isnan().any() and not rows.isinf().any())
        log_joints = learner.step(self.model.impute(rows) if has_gaps else rows.detach(), labels, template)
        if learner.mixture is not before:
            self._publish(before or template[:1])
        if log_joints is None or before is None or has_gaps:
            mixture = (before or learner.mixture or template).widened()
            return autograd.log_density(mixture, rows, self.model.missing).view(x.shape[:-1])
        return autograd.with_gradient(log_joints, before, rows).logsumexp(0).view(x.shape[:-1])

    def _follow(self, thoroughly: bool = False, n_rows: float | None = None) -> Snapshot:
        """Catch up with a model that was moved, cast or loaded; and `thoroughly`, with one written in place.

        `n_rows` are those behind a model that the learner does not know, if they are known.
        """
        held, learner = snapshot_of(self.model), self._learner
        mixture, is_in_place = held.mixture, held.mixture.means is self._followed
        if mixture.means.is_meta or (is_in_place and not thoroughly):
            return held
        if learner.holds(mixture):
            if is_in_place:
                return held
            learner.restore(learner.state(), mixture)
        elif held.is_fitted or (is_in_place and mixture.means.any()):
            learner.adopt(mixture, self._classes if is_in_place else None, n_rows, held.has_background)
        else:
            learner.restore(None, mixture)
        self._publish()
        return snapshot_of(self.model)

    def _publish(self, before: Mixture | None = None) -> None:
        """Write the model, with dead components in front to its largest size. A step gives the mixture `before` it."""
        held, progress = snapshot_of(self.model), self._learner.progress
        covariance, like = held.mixture.covariance, held.mixture.means
        mixture = self._learner.mixture or standard_normals(1, covariance.name, covariance.rank, like)
        n_dead = max(self._learner.capacity - len(mixture), 0)
        with torch.inference_mode(False):
            if before is None or before.covariance is not mixture.covariance:
                covariance = mixture.covariance[torch.arange(-n_dead, len(mixture), device=like.device) % len(mixture)]
                classes = progress.pool.classes if progress else like.new_full((1,), UNLABELLED, dtype=torch.long)
                self.register_buffer("_classes", pad(classes, (n_dead, 0), value=UNLABELLED), persistent=False)
            padded = Mixture(pad(mixture.weights, (n_dead, 0)), pad(mixture.means, (0, 0, n_dead, 0)), covariance)
        held = held if before is None else replace(held, calibration=None, clusters=None)
        has_background = progress is not None and progress.has_background
        restore(self.model, replace(held, mixture=padded, is_fitted=bool(progress), has_background=has_background))
        self._followed = snapshot_of(self.model).mixture.means

    def _need_classes(self, what: str) -> None:
        if not self._learner.n_classes:
            raise ValueError(f"{what} needs a head with classes: build it with n_classes.")
