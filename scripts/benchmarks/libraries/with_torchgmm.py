"""torchgmm. Its estimator takes only the means of a start, so its own module and trainer are driven directly."""

import torch
from torch import Tensor
from torchgmm.base.data import DataLoader, collate_tensor, dataset_from_tensors
from torchgmm.bayes import GaussianMixture
from torchgmm.bayes.core import cholesky_precision
from torchgmm.bayes.gmm import GaussianMixtureModel, GaussianMixtureModelConfig
from torchgmm.bayes.gmm.lightning_module import GaussianMixtureLightningModule

from benchmarks.libraries.base import Library, Setting
from benchmarks.trainer import quiet_trainer_options


class Adapter(Library):
    def model(self, setting: Setting) -> GaussianMixtureModel:
        weights, means, covariances = self.fresh_start(setting)
        model = GaussianMixtureModel(GaussianMixtureModelConfig(*means.shape, self.start.covariance)).to(self.device)
        model.component_probs.copy_(weights)
        model.means.copy_(means)
        model.precisions_cholesky.copy_(cholesky_precision(covariances, self.start.covariance))
        return model

    def fit(self, x: Tensor, n_passes: int, setting: Setting) -> GaussianMixtureModel:
        model, batch_size = self.model(setting), setting.batch_size or len(x)
        in_batches = batch_size < len(x)  # then an update takes two epochs: the means, then the covariances
        module = GaussianMixtureLightningModule(model, convergence_tolerance=0, is_batch_training=in_batches)
        estimator = GaussianMixture(trainer_params=quiet_trainer_options(self.device))
        loader = DataLoader(dataset_from_tensors(x), batch_size=batch_size, collate_fn=collate_tensor)
        estimator.trainer(max_epochs=n_passes * (2 if in_batches else 1)).fit(module, loader)
        return model.to(self.device)

    def log_prob(self, model: GaussianMixtureModel, x: Tensor, setting: Setting) -> Tensor:
        with torch.no_grad():  # `score_samples` would start a Trainer for each call
            return model(x)[1]
