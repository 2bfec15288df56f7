"""Sends the runs of `fit` and `select` through Lightning, as one story in the logs."""

import inspect
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import torch
from lightning.fabric import Fabric
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from tqdm.auto import tqdm

from torch_pgmm.buffers import Snapshot
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.online import OnlineEM
from torch_pgmm.engines import engine_over, synced
from torch_pgmm.model import model_from
from torch_pgmm.runtime.ranks import Ranks
from torch_pgmm.selection.candidates import Candidate
from torch_pgmm.training import processes
from torch_pgmm.training.callbacks import EMCallback, EMModule, PruneComponents, StopOnConvergence
from torch_pgmm.training.module import PGMMModule
from torch_pgmm.training.monitor import JobLog, LogMixture, add_picture, boards_among

PLACEMENT = ("accelerator", "devices", "num_nodes", "strategy")


class LightningRunner:
    """Lightning's DDP launches the processes once. Each run then has a Trainer of its own on each rank.

    The engines do their own all-reduce, so those Trainers need not know of each other.
    """

    def __init__(self, options: Mapping[str, Any], log_dir: str | os.PathLike[str] | None, distributed: bool) -> None:
        self._options = dict(options)
        if unknown := sorted(set(options) - set(inspect.signature(Trainer).parameters)):
            raise ValueError(f"Unknown trainer option {unknown[0]!r}: see the arguments of lightning.Trainer.")
        if "max_epochs" in options:
            raise ValueError("max_epochs is not a trainer option here: give it as a setting of its own.")
        if options.get("enable_checkpointing") and not options.get("callbacks"):
            raise ValueError("enable_checkpointing has no effect here: the job keeps a checkpoint of its own.")
        self.device, self.has_launched = _launch({key: self._options.pop(key) for key in PLACEMENT if key in options})
        is_first = Ranks(distributed).rank == 0
        logger, log_dir = self._options.pop("logger", True), log_dir or options.get("default_root_dir")
        if logger is True:
            logger = (
                TensorBoardLogger(os.fspath(log_dir), name="", default_hp_metric=False)
                if log_dir and is_first
                else None
            )
        if not all(isinstance(item, Logger) for item in _as_list(logger)):
            raise ValueError(f"The trainer's logger is {logger!r}: give true, false or a Lightning logger.")
        self._loggers: list[Logger] = _as_list(logger) if is_first else []
        given = _as_list(self._options.pop("callbacks", None))
        self._log = JobLog(self._loggers)
        for item in given:
            if isinstance(item, LogMixture):  # the job's own log does its work
                self._log.load_state_dict(item.state_dict())
        given = [item for item in given if type(item) is not LogMixture]
        self._callbacks: list[Callback] = [item for item in given if is_first or not isinstance(item, Checkpoint)]
        self._bar = _ProgressBar(self._options.pop("enable_progress_bar", False) and is_first)
        self._n_candidates = 0

    @property
    def board_folders(self) -> list[Path]:
        return [Path(board.log_dir) for board in boards_among(self._loggers)]

    def show_rows(self, rows: Rows, columns: list[str] | None) -> None:
        """Those that the pictures are to show from now on."""
        self._log.rows, self._log.columns = rows or None, columns

    def run(self, em: OnlineEM, feed: Callable[[], Iterator[Rows]], max_epochs: int, tol: float) -> None:
        device, snapshot = em.device, Snapshot(em.mixture.to(em.dtype), em.is_fitted, em.missing, self._log.columns)
        ours = [PruneComponents(), StopOnConvergence(tol), self._log, self._bar]
        callbacks = [item for item in ours if not any(isinstance(own, type(item)) for own in self._callbacks)]
        saves = any(isinstance(item, Checkpoint) for item in self._callbacks)
        options = {"enable_model_summary": False, "plugins": [LightningEnvironment()], **self._options}
        options["enable_checkpointing"] = saves
        with _quiet():
            trainer = _built(
                _Trainer,
                accelerator=device.type,
                devices=[device.index] if device.type == "cuda" else 1,
                max_epochs=max_epochs,
                # A Trainer closes its loggers, and each run would start another event file.
                logger=self._loggers if self._loggers and self._callbacks else False,
                callbacks=callbacks + self._callbacks,
                enable_progress_bar=False,
                **options,
            )
            try:
                trainer.fit(PGMMModule(engine_over(em, model_from(snapshot))), _Passes(feed))
            except SystemExit as error:  # which is what Lightning makes of a KeyboardInterrupt
                if error.code == 1 and isinstance(error.__context__, KeyboardInterrupt):
                    raise error.__context__ from None
                raise

    def log_refit(self, mixture: Mixture, log_likelihood: float) -> None:
        """A step of the search that was not a Lightning run."""
        self._bar.show(len(mixture), log_likelihood)
        self._log.log_refit(mixture, log_likelihood)

    def log_candidate(self, candidate: Candidate) -> None:
        for logger in self._loggers:
            metrics = {f"path/{name}": getattr(candidate, name) for name in ("bic", "lam", "n_components")}
            logger.log_metrics(metrics, self._n_candidates)
        self._n_candidates += 1

    def log_result(self, result: Snapshot, log_likelihood: float, path: list[Candidate], best: Candidate) -> None:
        self._log.log_result(result, log_likelihood)
        if self._loggers:
            from torch_pgmm.reporting.plots import path_figure

            add_picture(self._loggers, "path/bic_against_lambda", path_figure(path, best), 0)

    def let_ranks_exit(self) -> None:
        processes.let_children_exit()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self.has_launched and isinstance(error, KeyboardInterrupt | SystemExit):
            processes.kill_children()
        self._bar.close()
        for logger in self._loggers:
            logger.finalize("success")


class _Trainer(Trainer):
    """Leaves SIGTERM to the job, whose handler Lightning calls too. Lightning itself would exit with status 0."""

    @property
    def received_sigterm(self) -> bool:
        return False


class _Passes:
    """What Lightning takes for a data loader: each epoch calls the feed anew."""

    def __init__(self, feed: Callable[[], Iterator[Rows]]) -> None:
        self._feed = feed

    def __iter__(self) -> Iterator[Rows]:
        return self._feed()


class _ProgressBar(EMCallback):
    """One bar for all the runs of a job. Their number is not known ahead, so it counts updates."""

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self._bar: tqdm | None = None

    def after_update(self, trainer: Trainer, module: EMModule) -> None:
        with synced(module.em) as em:
            self.show(em.n_alive, em.progress.log_likelihood)

    def show(self, n_components: int, log_likelihood: float) -> None:
        if self._bar is None:
            interval = 0.1 if sys.stderr.isatty() else 10  # spare a log file
            self._bar = tqdm(
                desc="EM", unit=" updates", disable=not self._enabled, leave=False, delay=interval, mininterval=interval
            )
        self._bar.set_postfix_str(f"K = {n_components}, log-likelihood {log_likelihood:.4f}", refresh=False)
        self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _launch(placement: dict[str, Any]) -> tuple[torch.device | None, bool]:
    """This process's device, and whether there are others."""
    if not placement:
        return None, False
    if placement.get("strategy", "auto") not in ("auto", "ddp") and isinstance(placement["strategy"], str):
        raise ValueError(f'The strategy {placement["strategy"]!r} is not supported here: use "ddp".')
    with _quiet():
        fabric = _built(Fabric, **{"devices": 1, **placement}, plugins=processes.environment())
        processes.launch(fabric)
    return fabric.device, fabric.world_size > 1


def _built(kind: Callable[..., Any], **options: Any) -> Any:
    try:
        return kind(**options)
    except (MisconfigurationException, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"Lightning refuses the trainer or device options: {error}") from error


def _as_list(items: Any) -> list[Any]:
    return list(items) if isinstance(items, list | tuple) else [items] if items else []


@contextmanager
def _quiet() -> Iterator[None]:
    """Lightning greets, and gives advice, at every one of a search's many runs."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric", "lightning")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
