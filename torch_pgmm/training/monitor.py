"""What a run shows in TensorBoard, or in any other Lightning logger."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import Logger, TensorBoardLogger

from torch_pgmm.buffers import Snapshot, snapshot_of
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.engines import synced
from torch_pgmm.model import batch_for
from torch_pgmm.reporting.summary import is_of_vectors
from torch_pgmm.runtime.checks import check_count
from torch_pgmm.training.callbacks import EMCallback, EMModule

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LOGGED_WEIGHTS = 20  # each is a chart of its own


class LogMixture(EMCallback):
    """Logs `n_components`, `log_likelihood`, `objective` and the largest weights, and draws a mixture of columns.

    Where the model's clusters are known, as under `AdaptiveEM`, it logs `n_clusters` too.
    It logs every `log_every_n_steps` of the Trainer, at the end of a pass, and whenever a count changes.
    `PGMMModule` adds one if the Trainer has none.

    Args:
        max_pictures: a picture is drawn when the count has changed by a tenth, this many times at most.
    """

    __module__ = "torch_pgmm.training"  # as pickles name it

    _n_clusters: int | None = None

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

    def state_dict(self) -> dict[str, Any]:
        return {"step": self._step, "pictures_left": self._pictures_left}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._step, self._pictures_left = state_dict["step"], state_dict.get("pictures_left", self._pictures_left)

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

                figure = components_figure(mixture, rows, columns, has_background, max_columns=2)
                add_picture(boards, "mixture", figure, self._step)

    def _scalars(self, loggers: Sequence[Logger], metrics: dict[str, float]) -> None:
        for logger in loggers:
            logger.log_metrics({name: value for name, value in metrics.items() if math.isfinite(value)}, self._step)


class JobLog(LogMixture):
    """One story over the many Trainers of a job, and the steps between them. It has loggers and rows of its own."""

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
