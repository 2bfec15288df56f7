"""How well each cluster comes back on resampled rows: the mean Jaccard index of Hennig (2007)."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_pgmm.clusters import Clusters, ClusterScores, find_clusters
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.penalties import penalty_named
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.converge import converge
from torch_pgmm.em.floor import variance_floor
from torch_pgmm.em.start import initial_mixture
from torch_pgmm.kernels import scoring
from torch_pgmm.outliers.screen import screen
from torch_pgmm.runtime.devices import Random, full_precision
from torch_pgmm.runtime.threads import threads_for
from torch_pgmm.selection.finish import finish
from torch_pgmm.selection.pipeline import FINAL_PASSES, best_fit, on_host_if_small
from torch_pgmm.selection.plan import Plan, Rules, make_plan

N_RESAMPLES = 8  # which gives a standard error below 0.1 as a rule
RESAMPLED_VALUES, RESAMPLED_COMPONENTS = 2**23, 1024  # over all resamples, to bound the cost; but there are at least 3
KEPT_SHARE = 1 - 1 / math.e  # of the observations: those that a bootstrap sample holds at least once
LABELLED_VALUES = 2**22  # in the rows among which small clusters are looked for
MOST_ROWS, FEWEST_EACH = 2**14, 200  # observations that are kept of large data, and of each of its clusters


def sample_for_stability(
    mixture: Mixture, clusters: Clusters, rows: Rows, plan: Plan, seed: int, lam: float | None = None
) -> dict[str, Any]:
    """All that `stability` needs, as plain state. With a `lam`, the mixture came from one run, not a search."""
    counts = plan.observations(rows).all_weights().cpu().double().numpy()
    if len(rows) > MOST_ROWS or rows.sampling_weights is not None:
        part = Random(seed).subset(
            len(rows), min(len(rows), max(LABELLED_VALUES // rows.n_features, MOST_ROWS)), rows.device
        )
        rows, counts = rows[part] if len(part) < len(rows) else rows, counts[part.cpu().numpy()]
        rates = np.full(len(rows), MOST_ROWS / counts.sum())
        if len(rows) > MOST_ROWS:
            labels = clusters.labels[scoring.score(mixture, rows.values, "marginalize", scoring.labels).cpu().numpy()]
            rates = np.maximum(rates, FEWEST_EACH / np.bincount(labels, counts)[labels])
        rates = np.minimum(rates, 1 / rows.all_sampling_weights().cpu().numpy())
        counts = np.floor(counts * rates + np.random.default_rng(seed).random(len(rows)))
    kept = np.flatnonzero(counts)
    values = rows.values[torch.from_numpy(kept).to(rows.device)].cpu()
    found = {"rules": vars(plan.rules), "seed": seed, "lam": lam, "n_clusters": clusters.n_clusters}
    return {"values": values, "counts": torch.from_numpy(counts[kept]), "incomplete": rows.incomplete, **found}


def stability(mixture: Mixture, clusters: Clusters, sample: dict[str, Any]) -> Tensor:
    """For each cluster C, the mean over the resamples of max |C & D| / |C | D| over the clusters D found afresh there.

    A resample leaves out repeats, which would look like clumps. If `clusters` is another cut than the one that was
    found, the fresh trees are cut into as many.
    """
    counts, values = sample["counts"].numpy(), sample["values"].to(mixture.means.device)
    ours, totals = _labels(mixture, clusters, values), np.zeros((2, clusters.n_clusters))
    values, observations = on_host_if_small(Rows(values)).values, np.maximum(counts.round(), 1).astype(np.int64)
    device, affordable = values.device, min(RESAMPLED_VALUES // values.numel(), RESAMPLED_COMPONENTS // len(mixture))
    for number in range(min(N_RESAMPLES, max(affordable, 3))):
        weights = (
            np.random.default_rng([sample["seed"], number]).binomial(observations, KEPT_SHARE) / observations * counts
        )
        if not weights.any():
            continue
        rows = Rows(values, torch.from_numpy(weights), incomplete=sample["incomplete"]).to(device).distinct()
        with threads_for(values), torch.inference_mode(), full_precision(device), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "These look like fill values")  # the user has been told
            fresh, tree = _found_afresh(mixture, rows, Rules(**sample["rules"]), sample["seed"] + number, sample["lam"])
        if clusters.n_clusters != sample["n_clusters"]:
            tree = tree.cut(min(clusters.n_clusters, len(fresh)), fresh.weights.cpu().numpy())
        shared = np.zeros((clusters.n_clusters, tree.n_clusters))
        np.add.at(shared, (ours, _labels(fresh, tree, values)), weights)
        either = shared.sum(1, keepdims=True) + shared.sum(0) - shared
        totals += (shared / either.clip(1e-30)).max(1), shared.any(1)
    return torch.from_numpy(totals[0] / totals[1].clip(1)).float().to(mixture.means.device)


def _found_afresh(like: Mixture, rows: Rows, rules: Rules, seed: int, lam: float | None) -> tuple[Mixture, Clusters]:
    """By the same steps as the result that is judged."""
    if lam is None:
        kept, aside = screen(rows)
        plan = make_plan(kept, rules)
        fitted = finish(best_fit(kept, plan, seed)[0], kept, aside, plan, seed)
        assert fitted.clusters
        return fitted.groups, fitted.clusters
    floor, size = variance_floor(rows, rules.min_variance), rules.max_components or len(like)
    start = initial_mixture(rows, size, like.widened(rows.device), floor, Random(seed), rules.init)
    mixture = converge(start, rows, penalty_named(rules.penalty, lam), floor, FINAL_PASSES, 1e-5 * rows.total_weight)[0]
    return mixture, find_clusters(mixture, rows, Random(seed))


def _labels(mixture: Mixture, clusters: Clusters, values: Tensor) -> np.ndarray:
    return (
        scoring.score(mixture, values, "marginalize", ClusterScores(clusters.labels, values.device).labels)
        .cpu()
        .numpy()
    )
