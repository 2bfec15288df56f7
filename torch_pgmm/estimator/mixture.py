"""The estimator that stands where GaussianMixture stands."""

import warnings
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import DensityMixin
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from torch_pgmm.buffers import snapshot_of
from torch_pgmm.density import queries
from torch_pgmm.engines import AdaptiveEM, StochasticEM
from torch_pgmm.estimator.base import MixtureEstimator
from torch_pgmm.estimator.continuation import Seen, shrunk_model
from torch_pgmm.estimator.fitting import DEFAULT_START, OWN_STARTS, Fitting, seed_from
from torch_pgmm.estimator.parameters import Arrays, as_model, edited
from torch_pgmm.kernels import scoring
from torch_pgmm.model import PenalizedGMM, batch_for
from torch_pgmm.runtime.checks import plain


class _Array:
    """A fitted attribute that can be written."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, estimator: Any, owner: type) -> Any:
        if estimator is None:
            return self
        state = vars(estimator)
        if (array := state.get("_arrays", Arrays()).get(self._name, state.get("_model"))) is None:
            raise NotFittedError(f"The estimator has no {self._name} yet: call fit first.")
        return array

    def __set__(self, estimator: Any, value: Any) -> None:
        vars(estimator).setdefault("_arrays", Arrays()).set(self._name, value)


class PenalizedGaussianMixture(DensityMixin, MixtureEstimator):
    """scikit-learn's GaussianMixture interface, with the number of components found from the data.

    >>> from torch_pgmm.datasets import example_one
    >>> PenalizedGaussianMixture().fit(example_one().sample(600, seed=0).numpy()).n_components_
    3

    Args:
        n_components: The most components that the search may find; None sets no limit. With a `lam` it is the number
            to start from, and None means 10.
        lam: The strength of the penalty. None chooses it by the criterion, a number makes one run at it, and 0 is
            plain EM with exactly `n_components`.
        covariance_type: "full", "diag", "spherical", "tied", "lowrank" with a `rank`, or one of mclust's "EII" to
            "VVV". With None or "auto" the search chooses, as `select` does.
        rank: The number of loadings of a "lowrank" covariance.
        penalty: "log" or "scad".
        criterion: What the search minimises, as in `select`. It cannot be changed with a `lam` or a start.
        tol: EM stops when a pass moves the objective by less than this for each row. None means 1e-5.
        reg_covar: Added to the variances after each M-step, in place of the variance floor.
        max_iter: The most passes of EM. None means 1000, and 0 gives the start itself.
        n_init: The number of runs, of which the best is kept.
        init_params: "kmeans", "k-means++", "random" or "random_from_data".
        weights_init: (K,) weights to start from. With any part of a start, EM goes on from it with no search.
        means_init: (K, d) means to start from.
        precisions_init: Inverse covariances to start from, in the shape of `precisions_`.
        missing: "error" refuses NaN, and "marginalize" treats it as an entry that was not observed.
        min_variance: The floor of each column's variance. The default follows the data's scale.
        shrinkage: Whether to shrink the covariances. The default is to do so where rows are scarce, unless there is
            a `reg_covar`.
        half_life: The number of later rows after which a row counts half. None forgets nothing.
        random_state: An integer, a `RandomState` or None, as in scikit-learn.
        warm_start: Whether a later `fit` goes on from the present model by EM, with no search.
        verbose: 1 prints each start and outcome, and 2 adds figures and times.
        verbose_interval: The number of passes between two printed lines.
        device: Where to compute, such as "cuda". Results are NumPy arrays on any device.

    Attributes:
        weights_: (K,). This and the next four arrays can be replaced or written in place.
        means_: (K, d).
        covariances_: (K, d, d); or (K, d) if diagonal, (K,) if spherical and (d, d) if tied.
        precisions_: The inverses of the covariances, in the same shape.
        precisions_cholesky_: Their upper triangular factors, in the same shape.
        labels_: (n,), the component of each row of the last `fit` or `partial_fit`.
        n_iter_: The number of passes of the last run of EM, or of steps of `partial_fit`.
        converged_: Whether that run met `tol`.
        lower_bound_: The mean log-likelihood of the rows.
        lower_bounds_: The same before each M-step. It is empty after a search.
        n_features_in_: The number of features, d.
        feature_names_in_: Their names, after a fit to a table that has names.
    """

    __module__ = "torch_pgmm.estimator"  # as pickles name it

    weights_, means_, covariances_, precisions_, precisions_cholesky_ = (_Array() for _ in range(5))

    def __init__(
        self,
        n_components: int | None = None,
        *,
        lam: float | None = None,
        covariance_type: str = "full",
        rank: int | None = None,
        penalty: str = "log",
        criterion: str = "bic",
        tol: float | None = None,
        reg_covar: float | None = None,
        max_iter: int | None = None,
        n_init: int = 1,
        init_params: str = "kmeans",
        weights_init: Any = None,
        means_init: Any = None,
        precisions_init: Any = None,
        missing: str = "error",
        min_variance: float | None = None,
        shrinkage: bool | None = None,
        half_life: float | None = None,
        random_state: Any = None,
        warm_start: bool = False,
        verbose: int = 0,
        verbose_interval: int = 10,
        device: str = "cpu",
    ) -> None:
        self.n_components = n_components
        self.lam = lam
        self.covariance_type = covariance_type
        self.rank = rank
        self.penalty = penalty
        self.criterion = criterion
        self.tol = tol
        self.reg_covar = reg_covar
        self.max_iter = max_iter
        self.n_init = n_init
        self.init_params = init_params
        self.weights_init = weights_init
        self.means_init = means_init
        self.precisions_init = precisions_init
        self.missing = missing
        self.min_variance = min_variance
        self.shrinkage = shrinkage
        self.half_life = half_life
        self.random_state = random_state
        self.warm_start = warm_start
        self.verbose = verbose
        self.verbose_interval = verbose_interval
        self.device = device

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the components and their parameters, and return the estimator.

        Args:
            X: (n, d) rows, as an array, a data frame or a table.
            y: Ignored.
            sample_weight: (n,) numbers of times that each row counts, or the name of a column that holds them.
        """
        previous = self._fitted() if self.warm_start and self.__sklearn_is_fitted__() else None
        X, weights = self._validated(X, sample_weight, reset=previous is None)
        fitting = Fitting(self._parameters(), X, weights)
        best = fitting.best(previous, (getattr(self, "lower_bounds_", None) or [None])[-1])
        if best.log_likelihoods and not best.has_converged:
            message = f"EM has not converged in {best.n_iter} iteration(s): raise max_iter or tol."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        self._model, self._engine, self._arrays = self._named(best.model), None, Arrays()
        self._seen = Seen.of(fitting.sample, len(X), fitting.floor)
        mixture = snapshot_of(best.model).live
        blocks = (batch_for(best.model, block, None).values for block in np.array_split(X, 1 + X.size // 2**24))
        scores = torch.cat([scoring.score(mixture, block, self.missing, scoring.assignments) for block in blocks])
        labels, _, densities = scores.cpu().numpy().T
        self.n_iter_, self.converged_, self.lower_bounds_ = best.n_iter, best.has_converged, best.log_likelihoods
        self.labels_, self.lower_bound_ = labels.astype(np.int64), float(np.average(densities, weights=weights))
        return self

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """One step of stochastic EM on a batch, with the arguments of `fit`.

        Without a `lam` or a start, components are also merged, split and born.
        """
        model = self._fitted() if self.__sklearn_is_fitted__() else None
        X, weights = self._validated(X, sample_weight, reset=model is None)
        fitting = Fitting(self._parameters(), X, weights)
        size = 1 if self.lam is None else self.n_components or DEFAULT_START
        model = model or fitting.start() or self._unfitted(X, size)
        options = {} if self._engine else {"penalty": self.penalty, "min_variance": fitting.floor}
        if self.lam is None and not fitting.given:
            options |= {"max_components": self.n_components, "half_life": self.half_life, "criterion": self.criterion}
            engine = self._step(X, weights, model, AdaptiveEM, shrinkage=fitting.shrinkage, **options)
        else:
            if self.half_life is not None:
                raise ValueError("With a lam or a start, partial_fit cannot forget: drop those, or half_life.")
            init = OWN_STARTS.get(self.init_params, "kmeans")
            before = snapshot_of(self._engine.model if self._engine else model) if self._model else None
            engine = self._step(X, weights, model, StochasticEM, lam=self.lam or 0.0, init=init, **options)
            self._model = shrunk_model(engine, batch_for(engine.model, X, weights), before, fitting.shrinkage)
        self.n_iter_, self.converged_, self.lower_bound_ = engine.n_steps, False, engine.log_likelihood
        self._arrays, self.lower_bounds_ = Arrays(), [self.lower_bound_]
        self.labels_ = self._fitted().predict(X).cpu().numpy()
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest component of each row: (n, d) -> (n,)."""
        return self._fitted().predict(self._rows(X)).cpu().numpy()

    def predict_proba(self, X: Any) -> np.ndarray:
        """The posterior probability of each component: (n, d) -> (n, K)."""
        return self._fitted().predict_proba(self._rows(X)).cpu().numpy()

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log-density of the (n, d) rows."""
        return float(self.score_samples(X).mean(dtype=np.float64))

    def bic(self, X: Any) -> float:
        """-2 log L + p log n on the (n, d) rows, with p free parameters. Lower is better."""
        return self._fitted().bic(self._rows(X))

    def aic(self, X: Any) -> float:
        """-2 log L + 2 p on the (n, d) rows, with p free parameters. Lower is better."""
        return self._fitted().aic(self._rows(X))

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """(n_samples, d) random rows, and the (n_samples,) components that they came from."""
        rows, labels = queries.sample(
            snapshot_of(self._fitted()).mixture, plain(n_samples), seed_from(self.random_state)
        )
        return rows.cpu().numpy(), labels.cpu().numpy()

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_arrays": self._edits()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({**state, "_arrays": Arrays(state.get("_arrays"))})

    def __sklearn_is_fitted__(self) -> bool:
        return super().__sklearn_is_fitted__() or bool(self._edits())

    def _edits(self) -> dict[str, np.ndarray]:
        return self._arrays.edits() if hasattr(self, "_arrays") else {}

    def _fitted(self) -> PenalizedGMM:
        """With any edits of the arrays in it."""
        if edits := self._edits():
            old = snapshot_of(self._model).live if self._model else None
            mixture = edited(old, edits, old.covariance.name if old else self.covariance_type)
            self._seen = Seen.by(self._engine) if self._engine else self._seen
            dtype = self._model.weights.dtype if self._model else None
            model = as_model(mixture, dtype, self.device, self.missing)
            model.columns = self._model.columns if self._model else None
            self._model, self._engine = model, None
            self._arrays.settle(self._model)
        return super()._fitted()
