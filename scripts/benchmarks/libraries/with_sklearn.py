"""scikit-learn, on NumPy arrays or, through the array API, on torch tensors."""

import os
from typing import Any

import numpy as np

from benchmarks.libraries.base import Library, Setting

os.environ["SCIPY_ARRAY_API"] = "1"  # SciPy reads it on import

from sklearn import config_context
from sklearn.mixture import GaussianMixture


class Adapter(Library):
    fit_settings = (Setting(), Setting(array_api=True))
    score_settings = tuple(Setting(size, array_api) for size in (None, 4096, 16_384) for array_api in (False, True))

    def array(self, values: np.ndarray, setting: Setting) -> Any:
        return super().array(values, setting) if setting.array_api else values

    def model(self, setting: Setting) -> GaussianMixture:
        # There is no constructor from parameters, so the fitted attributes are set.
        model = self.unfitted(1, setting)
        model.weights_, model.means_, model.covariances_ = self.fresh_start(setting)
        precisions = self.precisions()
        factors = np.linalg.cholesky(precisions) if self.start.covariance == "full" else np.sqrt(precisions)
        model.precisions_cholesky_ = self.array(factors, setting)
        return model

    def fit(self, x: Any, n_passes: int, setting: Setting) -> GaussianMixture:
        with config_context(assume_finite=True, array_api_dispatch=setting.array_api):
            return self.unfitted(n_passes, setting).fit(x)

    def log_prob(self, model: GaussianMixture, x: Any, setting: Setting) -> Any:
        with config_context(assume_finite=True, array_api_dispatch=setting.array_api):
            return model.score_samples(x)

    def unfitted(self, n_passes: int, setting: Setting) -> GaussianMixture:
        weights, means, _ = self.fresh_start(setting)
        return GaussianMixture(
            len(weights),
            covariance_type=self.start.covariance,
            tol=0,
            max_iter=n_passes,
            init_params="random",  # unused, but the array API refuses the default
            weights_init=weights,
            means_init=means,
            precisions_init=self.array(self.precisions(), setting),
        )

    def precisions(self) -> np.ndarray:
        covariances = self.start.covariances.astype(np.float64)
        return (np.linalg.inv(covariances) if self.start.covariance == "full" else 1 / covariances).astype(np.float32)
