"""What a run shows in TensorBoard, or in any other Lightning logger."""

import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.loggers import Logger, TensorBoardLogger

from torch_pgmm.buffers import Snapshot, snapshot_of
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.engines import synced
from torch_pgmm.model import batch_for
from torch_pgmm.reporting.summary import is_of_vectors
from torch_pgmm.runtime.checks import check_count
from torch_pgmm.training.callbacks import EMCallback, EMModule
from torch_pgmm.training.heads import HeadWatch, heads_in

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LOGGED_WEIGHTS = 20  # each is a chart of its own
# TensorBoard sorts its sections and their charts by name, and opens only the first two sections.
LEADING_TAGS = {"n_components": "count/1_components", "n_clusters": "count/2_clusters"}


class LogMixture(EMCallback):
    """Logs the number of components, to every logger of the Trainer.

    Of a `PGMMModule`, which adds this callback if the Trainer has none, it logs `n_components`, `log_likelihood`,
    `objective` and the largest weights; and `n_clusters` where those are known, as under `AdaptiveEM`. It does so every
    `log_every_n_steps`, at the end of a pass, and whenever a count changes. TensorBoard also gets pictures, and the
    counts again as `count/1_components` and `count/2_clusters`, which it shows first.

    In any other LightningModule it finds each `DensityHead`. For one at `self.head` it logs `head/n_components`,
    `head/n_components/class_0` and so on, and `head/log_density`: the mean score of the training rows since the last
    entry, over all ranks, without those that are masked or ignored. It does so every `log_every_n_steps` and at the end
    of an epoch, and into `trainer.callback_metrics` too.

    Args:
        max_pictures: a picture is drawn when the count has changed by a tenth, this many times at most.
    """

    __module__ = "torch_pgmm.training"  # as pickles name it

    _n_clusters: int | None = None
    _watch: HeadWatch | None = None  # only while a network with heads is trained
    _n_batches = _n_logged_batches = 0

    def __init__(self, max_pictures: int = 50) -> None:
        check_count("max_pictures", max_pictures, minimum=0)
        self._pictures_left = max_pictures
        self._step = self._logged_step = self._count = self._drawn_count = 0

    def after_update(self, trainer: Trainer, module: EMModule) -> None:
        with synced(module.em) as em:
            if not self._step:  # the start, before any pruning
                self._scalars(self._loggers_of(trainer), {"n_components": em.weights_before.count_nonzero().item()})
            has_changed = em.n_alive != self._count or _n_clusters(module) != self._n_clusters
        self._step += 1
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        if (every and self._step % every == 0) or has_changed:
            self._log_module(trainer, module)

    def after_pass(self, trainer: Trainer, module: EMModule) -> None:
        if self._logged_step < self._step:
            self._log_module(trainer, module)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if heads := heads_in(pl_module):
            self._watch = HeadWatch(heads)
            self._watch.start()
        elif not hasattr(pl_module, "em"):
            warnings.warn(
                "LogMixture has nothing to log: the module is no PGMMModule and has no DensityHead.", stacklevel=1
            )

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        if self._watch:
            self._watch.is_recording = True

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._watch:
            self._watch.is_recording, self._n_batches = False, self._n_batches + 1
            every = trainer.log_every_n_steps * trainer.accumulate_grad_batches  # type: ignore[attr-defined]
            if trainer.is_last_batch or (every and self._n_batches % every == 0):  # validation may follow, and stop
                self._log_heads(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._log_heads(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stop_watching()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._stop_watching()

    def state_dict(self) -> dict[str, Any]:
        return {"step": self._step, "pictures_left": self._pictures_left}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._step, self._pictures_left = state_dict["step"], state_dict.get("pictures_left", self._pictures_left)

    def _log_heads(self, trainer: Trainer) -> None:
        if not self._watch or self._n_logged_batches == self._n_batches:
            return
        self._n_logged_batches, metrics = self._n_batches, self._watch.metrics(trainer)
        trainer.callback_metrics.update({name: torch.tensor(value) for name, value in metrics.items()})
        for logger in self._loggers_of(trainer):
            logger.log_metrics(metrics, trainer.global_step or self._n_batches)  # 0 where no optimiser steps

    def _stop_watching(self) -> None:
        if self._watch:
            self._watch.stop()
            self._watch = None

    def _loggers_of(self, trainer: Trainer) -> Sequence[Logger]:
        return trainer.loggers if trainer.is_global_zero else []

    def _rows_to_draw(self, module: EMModule) -> tuple[Rows | None, list[str] | None]:
        """And the names of their columns."""
        model = module.em.model
        return None if module.last_batch is None else batch_for(model, module.last_batch), model.columns

    def _log_module(self, trainer: Trainer, module: EMModule) -> None:
        with synced(module.em) as em:
            self._count, self._n_clusters = em.n_alive, _n_clusters(module)
        if loggers := self._loggers_of(trainer):
            metrics = {"log_likelihood": module.em.log_likelihood, "objective": module.em.objective}
            metrics |= {"n_clusters": self._n_clusters} if self._n_clusters else {}
            self._log(loggers, em.mixture.live(), metrics, *self._rows_to_draw(module))

    def _log(
        self,
        loggers: Sequence[Logger],
        mixture: Mixture,
        metrics: dict[str, float],
        rows: Rows | None,
        columns: list[str] | None,
        has_background: bool = False,
    ) -> None:
        self._logged_step, self._count = self._step, len(mixture)
        largest = mixture.weights.sort(descending=True).values[:LOGGED_WEIGHTS].tolist()
        weights = {f"weights/{place:02}": weight for place, weight in enumerate(largest)}
        self._scalars(loggers, {"n_components": len(mixture), **metrics, **weights})
        is_due = self._pictures_left and abs(len(mixture) - self._drawn_count) >= 0.1 * self._drawn_count
        if is_due and not is_of_vectors(columns, mixture.n_features):  # two of their columns show nothing
            self._pictures_left, self._drawn_count = self._pictures_left - 1, len(mixture)
            if boards := boards_among(loggers):
                from torch_pgmm.reporting.plots import components_figure  # matplotlib is slow to import

                figure = components_figure(mixture, rows, columns, has_background, is_small=True)
                add_picture(boards, "mixture", figure, self._step)

    def _scalars(self, loggers: Sequence[Logger], metrics: dict[str, float]) -> None:
        finite = {name: value for name, value in metrics.items() if math.isfinite(value)}
        leading = {tag: finite[name] for name, tag in LEADING_TAGS.items() if name in finite}
        for logger in loggers:
            logger.log_metrics(leading | finite if isinstance(logger, TensorBoardLogger) else finite, self._step)


class JobLog(LogMixture):
    """One log over the many Trainers of a job, and the steps between them. It has loggers and rows of its own."""

    def __init__(self, loggers: Sequence[Logger]) -> None:
        super().__init__()
        self._loggers = loggers
        self.rows: Rows | None = None
        self.columns: list[str] | None = None

    def log_refit(self, mixture: Mixture, log_likelihood: float, has_background: bool = False, **more: float) -> None:
        self._step += 1
        if self._loggers:
            metrics = {"log_likelihood": log_likelihood, "objective": log_likelihood, **more}
            self._log(self._loggers, mixture, metrics, self.rows, self.columns, has_background)

    def log_result(self, result: Snapshot, log_likelihood: float) -> None:
        self._drawn_count = 0  # so that it is drawn however little the count has changed
        counts = {"n_clusters": result.clusters.n_clusters} if result.clusters else {}
        self.log_refit(result.live, log_likelihood, result.has_background, **counts)

    def _loggers_of(self, trainer: Trainer) -> Sequence[Logger]:
        return self._loggers

    def _rows_to_draw(self, module: EMModule) -> tuple[Rows | None, list[str] | None]:
        return self.rows, self.columns


def _n_clusters(module: EMModule) -> int | None:
    clusters = snapshot_of(module.em.model).clusters
    return clusters.n_clusters if clusters else None


def boards_among(loggers: Sequence[Logger]) -> list[TensorBoardLogger]:
    return [logger for logger in loggers if isinstance(logger, TensorBoardLogger)]


def add_picture(loggers: Sequence[Logger], tag: str, figure: "Figure", step: int) -> None:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    figure.set_dpi(80)
    (canvas := FigureCanvasAgg(figure)).draw()
    pixels = np.asarray(canvas.buffer_rgba())[:, :, :3]
    for board in boards_among(loggers):
        board.experiment.add_image(tag, pixels, step, dataformats="HWC")
