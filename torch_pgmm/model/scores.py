"""What a model says of each row: its density, its component, and how unusual it is."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from torch_pgmm.data.frames import in_blocks, split_weights
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.kernels import autograd, scoring
from torch_pgmm.kernels.exported import ExportedMixture, is_exporting, outside_the_graph
from torch_pgmm.model.inputs import batch_for
from torch_pgmm.model.parameters import Parameters
from torch_pgmm.outliers import oddness, p_values
from torch_pgmm.runtime import checks


class Scores(Parameters):
    """Densities, posteriors, p-values and information criteria."""

    def forward(self, x: Any) -> Tensor:
        """The same as `log_prob`."""
        return self.log_prob(x)

    @in_blocks
    def log_prob(self, x: Any) -> Tensor:
        """The log-density log f(x) of each row: (*, d) -> (*).

        It is differentiable in `x`, and in the tensors that `from_parameters` was given.
        """
        x = self._input(x)
        if not (scoring.is_traced(x) or self._wants_gradients() or (x.requires_grad and torch.is_grad_enabled())):
            return self._score(x, scoring.log_density)
        return self._log_joints(x).logsumexp(0).to(x.dtype).view(x.shape[:-1])

    @in_blocks
    def predict(self, x: Any) -> Tensor:
        """The index of each row's likeliest component: (*, d) -> (*)."""
        return self._score(self._input(x), scoring.labels)

    @in_blocks
    def predict_proba(self, x: Any) -> Tensor:
        """The posterior probability of each component, without gradients: (*, d) -> (*, K)."""
        return self._score(self._input(x), scoring.probabilities)

    @in_blocks
    def predict_log_proba(self, x: Any) -> Tensor:
        """The log of the posterior probability of each component: (*, d) -> (*, K).

        It is differentiable as `log_prob` is, and stays finite where `predict_proba` rounds to 0.
        """
        x = self._input(x)
        log_joints = self._log_joints(x, live_only=True)
        return log_joints.log_softmax(0).T.to(x.dtype).reshape(*x.shape[:-1], log_joints.shape[0])

    @in_blocks
    def p_value(self, x: Any) -> Tensor:
        """The share of ordinary rows whose density is lower than each row's: (*, d) -> (*).

        The ordinary rows are those given to `calibrate`, else those that `select` or `AdaptiveEM` saw, each scored by a
        fit without it, else draws from the model.
        """
        x, held = self._input(x), self._read()
        if is_exporting():
            calibration = held.calibration or outside_the_graph(lambda: p_values.drawn_calibration(held.mixture))
            return calibration.p_value(self.log_prob(x))
        calibration = held.calibration or p_values.drawn_calibration(held.mixture)
        # Dead components add nothing to a density, and dropping them would wait on the device.
        return calibration.p_value(self._score(x, p_values.comparable_log_density, held.mixture.widened()))

    @in_blocks
    def outlier_score(self, x: Any) -> Tensor:
        """How odd each row is, also if the fit has seen it: (*, d) -> (*). Higher is odder."""
        x, held = self._input(x), self._read()
        return -self._score(x, p_values.comparable_log_density, oddness.smoothed(held.groups))

    def calibrate(self, held_out: Any, sample_weight: Any = None) -> Self:
        """Take the scale of `p_value` from ordinary rows that the fit has not seen. It lasts until the next update.

        Args:
            held_out: (*, d) rows.
            sample_weight: their (*) weights, of which only the ratios matter.

        Returns:
            The model itself.
        """
        rows = batch_for(self, held_out, sample_weight)
        if rows.weights is not None:
            checks.check_weights(rows.weights)
        self._calibration = p_values.calibration_on(self._read().live, rows, self.missing)
        return self

    def bic(self, x: Any, sample_weight: Any = None) -> float:
        """The BIC, -2 log L + p log n, of (*, d) rows whose weights count as copies. Lower is better."""
        log_likelihood, n = self._log_likelihood(x, sample_weight)
        return -2 * log_likelihood + self.n_parameters * math.log(n)

    def aic(self, x: Any, sample_weight: Any = None) -> float:
        """The AIC, -2 log L + 2 p, of (*, d) rows whose weights count as copies. Lower is better."""
        return -2 * self._log_likelihood(x, sample_weight)[0] + 2 * self.n_parameters

    def _log_joints(self, x: Tensor, live_only: bool = False) -> Tensor:
        """Differentiable, as (K, n). A graph that is being compiled keeps the dead components, and so its shapes."""
        if is_exporting():
            exported = outside_the_graph(lambda: ExportedMixture.of(self._read().mixture))
            return exported.log_joint(x.reshape(-1, self.n_features))
        keeps_dead = scoring.is_traced(x) and not (live_only or self._wants_gradients())
        mixture: Mixture = self._read().mixture.widened() if keeps_dead else self._differentiable()
        return autograd.log_joint(mixture, x.reshape(-1, self.n_features), self.missing)

    def _log_likelihood(self, x: Any, sample_weight: Any) -> tuple[float, float]:
        x, sample_weight = split_weights(x, sample_weight, self.columns)
        with torch.no_grad():
            log_density = self.log_prob(x).reshape(-1, 1)
        if sample_weight is not None:
            sample_weight = checks.as_float_tensor(sample_weight, "sample_weight")
            checks.check_weights(sample_weight, len(log_density))
        rows = Rows(log_density, sample_weight).to(log_density.device)
        if not rows.total_weight:
            raise ValueError("There are no rows with a weight above 0: give at least one.")
        return float((rows.all_weights() * log_density[:, 0]).sum()), rows.total_weight
