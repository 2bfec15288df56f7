"""Prints false alarms, outliers and drift on the labelled sets of PGMM_DATA_DIR."""

import argparse
import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from sklearn.metrics import roc_auc_score

import torch_pgmm as pgmm
from torch_pgmm.jobs import in_memory
from torch_pgmm.selection import finish

NARROW = 200  # columns
Figures = dict[str, float]


def held_out(x: np.ndarray, y: np.ndarray) -> Figures:
    """Fitted to every second normal row, and scored on all others."""
    is_unseen = ~np.isin(np.arange(len(y)), np.flatnonzero(y == 0)[::2])
    model, cost = timed_select(x[~is_unseen])
    x, y = x[is_unseen], y[is_unseen]
    aurocs = {"AUROC, density": roc_auc_score(y, -model(x)), "outlier_score": roc_auc_score(y, model.outlier_score(x))}
    return {"below 0.05": below(model.p_value(x[y == 0]), 0.05), **aurocs, "added time": cost}


def inside(x: np.ndarray, y: np.ndarray) -> Figures:
    """Fitted with the anomalies."""
    model, cost = timed_select(x)
    aurocs = {"AUROC, density": roc_auc_score(y, -model(x)), "outlier_score": roc_auc_score(y, model.outlier_score(x))}
    return {**aurocs, "noise": below(model.predict_cluster(x, noise=True), 0), "added time": cost}


def drift(x: np.ndarray, y: np.ndarray) -> Figures:
    """Each batch of 50 from the eleventh on, before it is learnt."""
    em, scores = pgmm.AdaptiveEM(pgmm.PenalizedGMM(x.shape[1], 1), half_life=1000), []
    for number, batch in enumerate(torch.from_numpy(x).split(50)):
        if number >= 10:
            scores.append(torch.stack([em.model.p_value(batch), em.model(batch)]))
        em.step(batch)
    p_values, log_density = torch.cat(scores, 1).double()
    rates = {f"below {level}": below(p_values, level) for level in (0.05, 0.01)}
    return {**rates, "mean log f": log_density.mean().item(), "median": log_density.median().item()}


def below(values: torch.Tensor, level: float) -> float:
    return (values < level).double().mean().item()


def timed_select(x: np.ndarray) -> tuple[pgmm.PenalizedGMM, float]:
    """The model, and the time of the screen, the background and the calibration over that of the rest."""
    seconds: list[float] = []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start, result = time.process_time(), function(*arguments)
            seconds.append(time.process_time() - start)
            return result

        return call

    steps = {name: timed(getattr(finish, name)) for name in ("find_background", "held_out_calibration")}
    with mock.patch.multiple(finish, **steps), mock.patch.object(in_memory, "screen", timed(in_memory.screen)):
        model = timed(pgmm.select)(x).model
    return model, sum(seconds[:-1]) / (seconds[-1] - sum(seconds[:-1]))


def sets(family: str) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for path in sorted(Path(os.environ["PGMM_DATA_DIR"], "labelled", family).glob("*.npz")):
        with np.load(path) as data:
            yield path.stem, data["x"], data["y"]


def show(name: str, cells: Any) -> None:
    print(
        "|", name, "|", " | ".join(cell if isinstance(cell, str) else f"{cell:.3f}" for cell in cells), "|", flush=True
    )


def main() -> None:
    tasks = {task.__name__: task for task in (held_out, inside, drift)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=tasks)
    task = tasks[parser.parse_args().task]
    warnings.simplefilter("ignore")
    rows, narrow = [], []
    for name, x, y in sets("drift" if task is drift else "anomalies"):
        rows.append(list((figures := task(x, y)).values()))
        narrow += rows[-1:] * (x.shape[1] <= NARROW)
        if len(rows) == 1:
            show("set", figures)
            show("---", ["---"] * len(figures))
        show(name, rows[-1])
    if task is not drift:
        parts = {"all": rows, "narrow": narrow, "narrow, odd places": narrow[::2], "narrow, even places": narrow[1::2]}
        for name, part in parts.items():
            show(f"mean of {name}", np.mean(part, 0))


if __name__ == "__main__":
    main()
