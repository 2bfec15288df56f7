"""pomegranate, without its checks of the data."""

from pomegranate.distributions import Normal
from pomegranate.gmm import GeneralMixtureModel
from torch import Tensor

from benchmarks.libraries.base import Library, Setting, batches


class Adapter(Library):
    def model(self, setting: Setting) -> GeneralMixtureModel:
        weights, means, covariances = self.fresh_start(setting)
        components = [
            Normal(mean, covariance, self.start.covariance, check_data=False)
            for mean, covariance in zip(means, covariances, strict=True)
        ]
        return GeneralMixtureModel(components, priors=weights, check_data=False).to(self.device)

    def fit(self, x: Tensor, n_passes: int, setting: Setting) -> GeneralMixtureModel:
        # The two calls that its `fit` makes, which is also its way to work in batches.
        model = self.model(setting)
        for _ in range(n_passes):
            for batch in batches(x, setting.batch_size):
                model.summarize(batch)
            model.from_summaries()
        return model

    def log_prob(self, model: GeneralMixtureModel, x: Tensor, setting: Setting) -> Tensor:
        return model.log_probability(x)
