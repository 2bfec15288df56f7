"""One run of one setting."""

import time
import warnings

import numpy as np
from sklearn.mixture import GaussianMixture

from paper import samples
from paper.components import Components
from paper.settings import FIXED_LAMBDA, Setting
from paper.store import Result
from torch_pgmm import fit, select


def run_once(setting: Setting, run: int) -> Result:
    rows = samples.draw(setting.data, run)
    started = time.perf_counter()
    components = (_sweep if setting.is_sweep else _penalized)(setting, rows, run)
    return Result(setting, run, time.perf_counter() - started, components)


def _penalized(setting: Setting, rows: np.ndarray, seed: int) -> Components:
    options = {"penalty": setting.penalty, "seed": seed}
    if setting.method == "fixed":
        return Components.of(fit(rows, setting.max_components, FIXED_LAMBDA, **options))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The best model has max_components")  # the histograms show it
        selection = select(rows, max_components=setting.max_components, search=setting.method, **options)
    return Components.of(selection.model)


def _sweep(setting: Setting, rows: np.ndarray, seed: int) -> Components:
    models = [GaussianMixture(size, random_state=seed).fit(rows) for size in range(1, setting.max_components + 1)]
    best = min(models, key=lambda model: model.bic(rows) if setting.method == "bic" else model.aic(rows))
    return Components(best.weights_, best.means_, best.covariances_)
