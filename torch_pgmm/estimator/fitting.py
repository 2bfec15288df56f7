"""From PenalizedGaussianMixture's parameters to the package's search and its EM."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from sklearn.utils import check_random_state

from torch_pgmm.density.rows import Rows
from torch_pgmm.em.floor import SAMPLE_ROWS, variance_floor
from torch_pgmm.estimator.parameters import as_model, form_of, structure_for
from torch_pgmm.estimator.passes import PassLog, start_for
from torch_pgmm.jobs.fit import fit_in
from torch_pgmm.jobs.job import open_job
from torch_pgmm.jobs.select import select_in
from torch_pgmm.jobs.settings import Settings
from torch_pgmm.model import PenalizedGMM, model_from
from torch_pgmm.runtime.checks import as_flag, as_float_tensor, check_choice, check_count, check_number
from torch_pgmm.runtime.devices import Random

OWN_STARTS = {"kmeans": "kmeans", "k-means++": "kmeans++", "kmeans++": "kmeans++"}
RANDOM_STARTS = ("random", "random_from_data")
DEFAULT_START = 10  # components


@dataclass(frozen=True)
class Attempt:
    model: PenalizedGMM
    score: float  # lower is better
    n_iter: int
    has_converged: bool
    log_likelihoods: list[float]  # of each pass of EM, if there was a run outside the search


class Fitting:
    """One call's rows under the estimator's parameters."""

    def __init__(self, asked: SimpleNamespace, X: np.ndarray, weights: np.ndarray | None) -> None:
        parameters = vars(asked)
        check_choice("init_params", parameters["init_params"], (*OWN_STARTS, *RANDOM_STARTS))
        for name, minimum in (("n_components", 1), ("n_init", 1), ("verbose_interval", 1), ("max_iter", 0)):
            if parameters[name] is not None or name in ("n_init", "verbose_interval"):
                check_count(name, parameters[name], minimum)
        for name in ("reg_covar", "verbose"):
            check_number(name, parameters[name] or 0)
        self._asked, self._X, self._weights = asked, X, weights
        parts = {name: parameters[f"{name}init"] for name in ("weights_", "means_", "precisions_")}
        self.given = {name: part for name, part in parts.items() if part is not None}
        if parameters["criterion"] != "bic" and (parameters["lam"] is not None or self.given):
            raise ValueError("With a lam or a start there is no search for a criterion to judge: drop one of them.")
        shrinkage = as_flag("shrinkage", asked.shrinkage, optional=True)
        self.shrinkage = False if shrinkage is None and asked.reg_covar is not None else shrinkage

    @cached_property
    def sample(self) -> Rows:
        return sample_of(self._X, self._weights)

    @cached_property
    def floor(self) -> Any:
        """For the search and for streams, where `reg_covar` is a least variance."""
        least, ridge = self._asked.min_variance, self._asked.reg_covar
        return variance_floor(self.sample, least).clamp(min=ridge) if ridge else least

    def start(self) -> PenalizedGMM | None:
        """None leaves it to the package's own K-means."""
        asked, X = self._asked, self._X
        if not self.given and asked.init_params in OWN_STARTS and asked.max_iter != 0:
            return None
        structure = structure_for(asked.covariance_type, self.given.get("precisions_"), asked.rank)
        is_tied = form_of(structure) == "tied"
        sizes = [
            len(part) for name, part in self.given.items() if np.ndim(part) and not (is_tied and name == "precisions_")
        ]
        options = {
            "n_components": asked.n_components or (*sizes, min(DEFAULT_START, len(X)))[0],
            "init_params": asked.init_params.replace("kmeans++", "k-means++"),
            "reg_covar": asked.reg_covar or 1e-6 * min(float(np.nanmax(np.nanvar(X, axis=0))) or 1.0, 1.0),
            "random_state": self._random,
        }
        mixture = start_for(X, self._weights, self.given, structure, asked.rank, **options)
        return as_model(mixture, torch.float32 if X.dtype == np.float32 else None, asked.device, asked.missing)

    def best(self, previous: PenalizedGMM | None, log_likelihood: float | None) -> Attempt:
        """Of `n_init` attempts, or the one that goes on from a `previous` model with that last `log_likelihood`."""
        n_attempts, last = (1, log_likelihood) if previous else (self._asked.n_init, None)
        attempts = (self._attempt(index, previous, last) for index in range(n_attempts))
        return min(attempts, key=lambda attempt: attempt.score)

    @cached_property
    def _random(self) -> np.random.RandomState:
        return check_random_state(self._asked.random_state)

    def _attempt(self, index: int, previous: PenalizedGMM | None, last: float | None) -> Attempt:
        """The search, or EM from a start, or with a `reg_covar` first the one and then the other."""
        asked = self._asked
        log = PassLog(asked.reg_covar, asked.verbose, asked.verbose_interval, None if asked.lam else last)
        log.say(f"Initialization {index}")
        start = previous or self.start()
        if start and asked.max_iter == 0:
            return Attempt(start, math.inf, 0, False, [])
        settings = Settings(
            **{name: getattr(asked, name) for name in ("rank", "penalty", "tol", "missing", "min_variance", "device")},
            covariance=start.covariance if start else asked.covariance_type,
            shrinkage=self.shrinkage,
            sample_weight=self._weights,
            max_epochs=asked.max_iter,
            init=start or OWN_STARTS[asked.init_params],
            seed=index if start else seed_from(self._random),  # a start has drawn from it already
            distributed=False,
        )
        if asked.lam is not None or self.given:
            return self._run(settings, log)
        if previous:  # of a search, so the rows are scarce if they were for that
            return self._run(settings, log, scarce_below=1)
        limits = (asked.n_components, asked.criterion, asked.half_life)
        found = search(self._X, replace(settings, min_variance=self.floor), *limits)
        log.say(f"The search chose {found.model.n_components} components.", f"{asked.criterion} {found.score:.1f}")
        if asked.reg_covar is None:
            return found
        refitted = self._run(replace(settings, init=found.model, covariance=found.model.covariance), log)
        return replace(refitted, score=found.score)

    def _run(self, settings: Settings, log: PassLog, **options: Any) -> Attempt:
        asked = self._asked
        if asked.reg_covar is not None and asked.min_variance is None:  # just enough to factor a singular scatter
            floor = 1e-8 * variance_floor(self.sample).clamp(max=asked.reg_covar or math.inf)
            settings = replace(settings, min_variance=floor)
        settings = replace(settings, sample_weight=faded(self._weights, len(self._X), asked.half_life))
        with open_job(self._X, settings, {}) as job:
            job.after_pass = log
            size = None if settings.start else asked.n_components or DEFAULT_START
            model = model_from(fit_in(job, size, asked.lam or 0.0, **options), PenalizedGMM)
        outcome = "converged" if job.has_converged else "did not converge"
        log.say(f"Initialization {outcome}.", f"lower bound {log.objective:.5f}")
        return Attempt(model, -log.objective, job.n_passes, job.has_converged, log.log_likelihoods)


def search(X: np.ndarray, settings: Settings, limit: int | None, criterion: str, half_life: float | None) -> Attempt:
    with open_job(X, settings, {}) as job, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The best model has max_components")  # here that is the usual case
        selection = select_in(job, limit, criterion, half_life=half_life)
    return Attempt(selection.model, selection.best.score, job.n_passes, job.has_converged, [])


def faded(weights: np.ndarray | None, n_rows: int, half_life: float | None) -> np.ndarray | None:
    """For a run of EM, which does not read the rows as a stream: each weight is halved every `half_life` later rows."""
    if half_life is None:
        return weights
    if not half_life > 0:
        raise ValueError(f"half_life is {half_life}: give a number of rows above 0.")
    return 0.5 ** (np.arange(n_rows)[::-1] / half_life) * (1 if weights is None else weights)


def sample_of(X: np.ndarray, weights: np.ndarray | None) -> Rows:
    """Enough rows to show the columns' scales."""
    rows = Rows(as_float_tensor(X), None if weights is None else as_float_tensor(weights))
    return rows.subsample(SAMPLE_ROWS, Random(0))


def seed_from(random_state: Any) -> int:
    return int(check_random_state(random_state).randint(2**31 - 1))
