"""A model and its clusters as plain values, for JSON and for the tables that are printed from it."""

from typing import Any

import torch
from torch import Tensor

from torch_pgmm.buffers import snapshot_of
from torch_pgmm.data.columns import is_element
from torch_pgmm.model import PenalizedGMM
from torch_pgmm.outliers.oddness import odd_cells

FEW_COLUMNS, MANY_COLUMNS = 12, 64  # more than a line holds; more than anyone reads a matrix of
N_DISTINCTIVE = 3  # columns of each cluster: what a line holds


def column_names(model: PenalizedGMM) -> list[str]:
    return model.columns or [f"x{index}" for index in range(model.n_features)]


def is_of_vectors(columns: list[str] | None, n_features: int) -> bool:
    """Whether the columns are those of an embedding, so that none means anything alone."""
    return n_features > FEW_COLUMNS and all(map(is_element, columns)) if columns else n_features > MANY_COLUMNS


def describe(model: PenalizedGMM) -> dict[str, Any]:
    matrices = {"covariances": model.covariances.tolist()} if model.n_features <= MANY_COLUMNS else {}
    return {
        "n_clusters": model.n_clusters,
        "cluster_levels": model.cluster_levels,
        "background_share": snapshot_of(model).background_share,
        "clusters": _describe_clusters(model),
        "n_components": model.n_components,
        "cluster_of": model.cluster_of.tolist(),
        "columns": column_names(model),
        "covariance": model.covariance,
        "weights": model.weights.tolist(),
        "means": model.means.tolist(),
        "standard_deviations": model.variances.sqrt().tolist(),
        **matrices,
    }


def describe_odd_cells(model: PenalizedGMM, row: Tensor) -> list[dict[str, Any]]:
    names = column_names(model)
    return [
        {"column": names[column], "value": row[column].item(), "expected": expected, "deviations": deviations}
        for column, expected, deviations in odd_cells(snapshot_of(model).groups, row)
    ]


def cluster_moments(model: PenalizedGMM) -> tuple[Tensor, Tensor, Tensor]:
    """Each cluster's share of the data (C,), and the means and variances of its part of the mixture (C, d)."""
    labels = _labels(model)
    weights, means, variances = (
        part[: len(labels)].cpu().double() for part in (model.weights, model.means, model.variances)
    )
    parts = torch.nn.functional.one_hot(labels).T * weights
    shares = parts.sum(1)
    centres = parts / shares[:, None] @ means
    return shares, centres, parts / shares[:, None] @ (variances + (means - centres[labels]).square())


def _labels(model: PenalizedGMM) -> Tensor:
    """The cluster of each component but the background."""
    return model.cluster_of[: model.n_components - snapshot_of(model).has_background].cpu()


def _describe_clusters(model: PenalizedGMM) -> list[dict[str, Any]]:
    labels, names, (shares, centres, variances) = _labels(model), column_names(model), cluster_moments(model)
    return [
        {
            "share": shares[cluster].item(),
            "centre": centres[cluster].tolist(),
            "standard_deviations": variances[cluster].sqrt().tolist(),
            "components": (labels == cluster).nonzero()[:, 0].tolist(),
            "distinctive_columns": _distinctive(cluster, shares, centres, variances, names) if len(shares) > 1 else [],
        }
        for cluster in range(len(shares))
    ]


def _distinctive(
    cluster: int, shares: Tensor, centres: Tensor, variances: Tensor, names: list[str]
) -> list[dict[str, Any]]:
    """The columns of the largest Cohen's d against the other clusters: (m - m_rest) / sqrt((v + v_rest) / 2)."""
    others = shares.clone()
    others[cluster] = 0
    rest = others @ centres / others.sum()
    rest_variances = others @ (variances + (centres - rest).square()) / others.sum()
    effects = (centres[cluster] - rest) / ((variances[cluster] + rest_variances) / 2).sqrt()
    figures = {"centre": centres[cluster], "rest": rest, "deviations": effects}
    return [
        {"column": names[column]} | {name: values[column].item() for name, values in figures.items()}
        for column in effects.abs().argsort(descending=True, stable=True)[:N_DISTINCTIVE].tolist()
    ]
