"""gmmx, whose whole fit is one compiled JAX call."""

from typing import Any

import jax
import numpy as np
from gmmx import EMFitter, GaussianMixtureModelJax

from benchmarks.libraries.base import WHOLE, Library, Setting


class Adapter(Library):
    fit_settings = WHOLE
    compiles = True

    def array(self, values: np.ndarray, setting: Setting) -> jax.Array:
        platform, _, index = self.device.partition(":")
        return jax.device_put(values, jax.devices(platform)[int(index or 0)])

    def wait(self, result: Any) -> Any:
        return jax.block_until_ready(result)

    def model(self, setting: Setting) -> GaussianMixtureModelJax:
        weights, means, covariances = self.fresh_start(setting)
        return GaussianMixtureModelJax.from_squeezed(means, covariances, weights, self.start.covariance)

    def fit(self, x: jax.Array, n_passes: int, setting: Setting) -> GaussianMixtureModelJax:
        return EMFitter(max_iter=n_passes, tol=0).fit(x, self.model(setting)).gmm

    def log_prob(self, model: GaussianMixtureModelJax, x: jax.Array, setting: Setting) -> jax.Array:
        return model.score_samples(x)
