"""The rows of each run. They depend only on the run's number, so all methods see the same ones."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow.csv

from paper.settings import EXAMPLES, SEGMENTATION
from torch_pgmm import PenalizedGMM

CLASSES = ("BRICKFACE", "SKY", "FOLIAGE", "GRASS")
COLUMNS = ("exred-mean", "exgreen-mean")
ROWS_PER_CLASS = 200


def draw(data: str, run: int) -> np.ndarray:
    if data == SEGMENTATION:
        random = np.random.default_rng(run)
        return np.concatenate([random.choice(rows, ROWS_PER_CLASS, replace=False) for rows in _rows_by_class()])
    return truth(data).sample(EXAMPLES[data][1], seed=run).double().numpy()


def truth(data: str) -> PenalizedGMM:
    return EXAMPLES[data][0]()


def segmentation_file() -> Path | None:
    folder = os.environ.get("PGMM_DATA_DIR")
    return path if folder and (path := Path(folder) / "segmentation.csv").is_file() else None


@cache
def _rows_by_class() -> list[np.ndarray]:
    table = pyarrow.csv.read_csv(segmentation_file())
    rows = np.column_stack([table[name].to_numpy() for name in COLUMNS])
    labels = np.array(table["class"].to_pylist())
    return [rows[labels == name] for name in CLASSES]
