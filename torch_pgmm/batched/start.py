"""A caller's `init` as the start of every set."""

from typing import Any

import torch

from torch_pgmm.batched import covariances as cov
from torch_pgmm.batched.inputs import Batch, broadcasts_to
from torch_pgmm.batched.mixtures import Mixtures
from torch_pgmm.batched.model import BatchedGMM, batched_from
from torch_pgmm.buffers import snapshot_of
from torch_pgmm.density.covariance import Diagonal, Full
from torch_pgmm.model import PenalizedGMM


def start_from(init: Any, batch: Batch, n_components: int | None) -> BatchedGMM:
    """`init` as a batch that suits the sets, on their device and of their type."""
    if not isinstance(init, PenalizedGMM | BatchedGMM):
        raise ValueError(f"init is {init!r}: give a PenalizedGMM or a BatchedGMM, or leave it out for K-means.")
    start = init if isinstance(init, BatchedGMM) else _as_batch(init)
    size, d = start.means.shape[-2:]
    if d != batch.x.shape[2] or n_components not in (None, size) or not broadcasts_to(start.batch_shape, batch.shape):
        raise ValueError(
            f"init is {start}, but the call is for a batch {batch.shape} with {n_components or size} components in "
            f"{batch.x.shape[2]} columns: give an init that matches, and leave out n_components."
        )
    return start.to(batch.x.dtype).to(batch.x.device)


def _as_batch(model: PenalizedGMM) -> BatchedGMM:
    """A batch without dimensions, with the gradients that the model has. Other structures become "diag" or "full"."""
    held = snapshot_of(model)
    if not held.is_fitted:
        raise ValueError("init is not fitted, so all its components are the same: fit it first, or leave it out.")
    mixture, is_compiling = held.mixture, torch.compiler.is_compiling()
    is_diagonal = isinstance(mixture.covariance, Diagonal)
    name = model.covariance if model.covariance in cov.STRUCTURES else "diag" if is_diagonal else "full"
    no_rows = model.log_prob(mixture.means[:0]) if is_compiling else model.rsample(0, seed=0)  # with the fewest waits
    if no_rows.requires_grad:
        distribution: Any = model.distribution()
        normals = distribution.component_distribution
        matrices = normals.variance.diag_embed() if is_diagonal else normals.covariance_matrix
        return BatchedGMM(distribution.mixture_distribution.probs, normals.mean, matrices, name)
    if mixture.means.is_cpu and not is_compiling:
        mixture = mixture.live()
    else:  # dropping the pruned components would wait for the device
        mixture = mixture[(mixture.weights == 0).float().argsort(stable=True)]
    covariance = mixture.covariance
    covariance = covariance if isinstance(covariance, Diagonal | Full) else Full.from_matrices(covariance.matrices())
    return batched_from(Mixtures(mixture.weights[None], mixture.means[None], covariance.factor[None]), (), name)
