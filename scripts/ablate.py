"""Turns off one mechanism of `select` at a time, and scores what is left. Prints a Markdown table.

Each mechanism is scored on the measures that it bears on, or with --all on every one. A cell has the score, and the CPU
time over that of the default. The labelled sets are read from the folder that PGMM_DATA_DIR names.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from typing import Any
from unittest.mock import patch

from studies.measures import MEASURES

from torch_pgmm.em.discrete import Repeats

SEARCH, PLAN = "torch_pgmm.selection.search.", "torch_pgmm.selection.plan."
PATH, FINISH = "torch_pgmm.selection.path.", "torch_pgmm.selection.finish."
SCREEN = "torch_pgmm.outliers.screen."
K = "paper families"


def nothing(*_: Any, **__: Any) -> list[Any]:
    return []


# What is turned off: the measures that it bears on, and what takes the place of each name. "options" go to `select`.
MECHANISMS: dict[str, tuple[str, dict[str, Any]]] = {
    "the penalty (moves alone)": (f"{K} blobs tables", {PATH + "path_lambda": lambda *_: 0.0}),
    "the moves (penalty alone, on the paper's grid)": (f"{K} crowded", {"options": {"search": "grid"}}),
    "splits": (f"{K} rare late cytometry", {SEARCH + "propose_splits": nothing}),
    "the cut along the flattest axis": ("families", {"torch_pgmm.selection.moves.splits.MAX_KURTOSIS_FEATURES": 0}),
    "the doubling of a crowded start": ("crowded repeats", {SEARCH + "CROWDED": math.inf}),
    "the ladder": ("sheets", {SEARCH + "Ladder.climb": nothing}),
    "restarts": ("public", {SEARCH + "restarts": nothing}),
    "the budget": ("cytometry", {"torch_pgmm.selection.budget.BUDGET": math.inf}),
    "the path on a sample": ("families rare", {SEARCH + "path_rows": lambda *_: 2**14 * 10**3}),
    'structures other than "full"': ("tables crowded", {"options": {"covariance": "full"}}),
    "the vote": (
        "tables",
        {"torch_pgmm.selection.pipeline.choose": lambda found, *_: min(found, key=lambda e: e.score)},
    ),
    "Ward's start": ("tables agreement", {PLAN + "MOST_WARD_ROWS": 0}),
    "islands of repeated rows": ("repeats", {PLAN + "repeats_in": lambda *_: Repeats()}),
    "the widening of thin components": (
        f"{K} tables",
        {"torch_pgmm.selection.criterion.Criterion._widen_thin": lambda _, mixture, *__: mixture},
    ),
    "the cutting of bridges": ("dirty", {FINISH + "without_bridges": lambda mixture, *_: mixture}),
    "the background": (
        "noise",
        {FINISH + "find_background": lambda mixture, *_: (mixture, None)},
    ),
    "the screen for fill values and lone rows": (
        "dirty",
        {SCREEN + "fill_cells": nothing, SCREEN + "lone_rows": lambda *_: None},
    ),
    "the search for small groups": (
        "text text_found single_cell single_cell_found",
        {"torch_pgmm.clusters.graph.partition.with_small_groups": lambda _, __, clusters, ___: clusters},
    ),
    "the neighbour graph": ("single_cell", {"torch_pgmm.selection.graph.fit_embeddings": nothing}),
}


def timed(measure: Callable[..., float], changes: dict[str, Any]) -> tuple[float, float]:
    with ExitStack() as stack:
        for name, value in changes.items():
            if name != "options":
                stack.enter_context(patch(name, value))
        started = time.process_time()
        return measure(**changes.get("options", {})), time.process_time() - started


@cache
def by_default(name: str) -> tuple[float, float]:
    return timed(MEASURES[name], {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="Words of the mechanisms to turn off. The default is all of them.")
    parser.add_argument("--all", action="store_true", help=f"Score every measure: {', '.join(MEASURES)}.")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    MEASURES["repeats"]()  # so that no time below includes an import
    print("| turned off | measure | with | without | time without |\n|---|---|---|---|---|")
    for mechanism, (names, changes) in MECHANISMS.items():
        if arguments.only and not any(word in mechanism for word in arguments.only):
            continue
        for place, name in enumerate(MEASURES if arguments.all else names.split()):
            (usual, usual_time), (score, seconds) = by_default(name), timed(MEASURES[name], changes)
            cells = ["" if place else mechanism, name, f"{usual:.2f}", f"{score:.2f}", f"{seconds / usual_time:.1f}x"]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
