"""tgmm."""

from tgmm import GaussianMixture
from torch import Tensor

from benchmarks.libraries.base import Library, Setting


class Adapter(Library):
    def model(self, setting: Setting) -> GaussianMixture:
        model = self.unfitted(1, Setting())
        model.weights_, model.means_, model.covariances_ = self.fresh_start(setting)
        model.fitted_ = model.converged_ = True
        return model

    def fit(self, x: Tensor, n_passes: int, setting: Setting) -> GaussianMixture:
        return self.unfitted(n_passes, setting).fit(x)

    def log_prob(self, model: GaussianMixture, x: Tensor, setting: Setting) -> Tensor:
        return model.score_samples(x)

    def unfitted(self, n_passes: int, setting: Setting) -> GaussianMixture:
        weights, means, covariances = self.fresh_start(setting)
        return GaussianMixture(
            *means.shape,
            covariance_type=self.start.covariance,
            max_iter=n_passes,
            tol=1e-300,  # it refuses 0
            init_weights=weights,
            init_means=means,
            init_covariances=covariances,
            batch_size=setting.batch_size,
            device=self.device,
        )
