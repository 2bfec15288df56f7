"""torch_pgmm, at its defaults."""

from torch import Tensor

import torch_pgmm as pgmm
from benchmarks.libraries.base import WHOLE, Library, Setting


class Adapter(Library):
    fit_settings = score_settings = WHOLE

    def model(self, setting: Setting) -> pgmm.PenalizedGMM:
        return pgmm.PenalizedGMM.from_parameters(*self.fresh_start(setting), self.start.covariance)

    def fit(self, x: Tensor, n_passes: int, setting: Setting) -> pgmm.PenalizedGMM:
        return pgmm.fit(x, init=self.model(setting), lam=0, max_epochs=n_passes, tol=0)

    def log_prob(self, model: pgmm.PenalizedGMM, x: Tensor, setting: Setting) -> Tensor:
        return model.log_prob(x)
