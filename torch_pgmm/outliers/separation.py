"""Decides which components of a mixture are no groups, and gives their rows a background instead."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.penalties import LogPenalty
from torch_pgmm.density.rows import Rows, draw
from torch_pgmm.em.steps import e_step, log_joints, m_step
from torch_pgmm.kernels import scoring
from torch_pgmm.outliers.background import (
    broad_component,
    has_room_for_background,
    n_background_parameters,
    overall_moments,
    with_background,
)
from torch_pgmm.outliers.p_values import background_probability
from torch_pgmm.outliers.screen import FEWEST_GROUP_ROWS, Aside
from torch_pgmm.runtime.devices import Random, full_precision
from torch_pgmm.runtime.transfers import CPU, transferred

CONTRAST = 2.0  # in nats: how far the groups' density must rise above a uniform one, on average over their rows
HALO_WIDTH = 4.0  # in the other components' standard deviations
LIGHT = 0.25  # a share of the rows. A heavier background must be uniform, and centred on the groups
JUDGED_ROWS, MOST_SCORES = 4096, 2**27  # and rows x components among which those are picked
JUDGED_MARGIN = 8.0  # what chance may gain on those, in nats for each further row that one stands for: 4 deviations
ROWS_EACH = 32  # of those, for each component that is likely to be tried
ROUNDS, SHARE_ROUNDS = 2, 6  # of EM: for the groups beside the background, and for the share of a uniform density
MOST_TRIALS = 24  # of each kind in a round, which bounds the cost where there are hundreds of components


def find_background(
    mixture: Mixture,
    rows: Rows,
    floor: Tensor | None = None,
    aside: Aside | None = None,
    max_components: int | None = None,
) -> tuple[Mixture, Mixture | None]:
    """The groups and the background of a mixture that was fitted to `rows`. Clean rows give the mixture back.

    Given the variance `floor`, the groups are refitted without the background's rows. The rows that were set `aside`
    before the fit belong to it too.
    """
    return places_and_background(mixture, rows, floor, aside, max_components)[1:]


def places_and_background(
    mixture: Mixture, rows: Rows, floor: Tensor | None, aside: Aside | None, max_components: int | None
) -> tuple[list[int], Mixture, Mixture | None]:
    """As `find_background`, with first the groups' places in the mixture."""
    with full_precision(rows.device):
        weights, log_dets, variances, overall = _on_host(*_outline(mixture))
        counts = weights * max(rows.total_weight, len(rows))
        is_stray = counts < min(FEWEST_GROUP_ROWS, float(weights @ counts) / 4)  # unless all components are small
        if not has_room_for_background(mixture):  # stray rows are then left with a low density
            kept = np.flatnonzero(~is_stray).tolist()
            return kept, _picked(mixture, kept), None
        is_stray |= _is_halo(weights * ~is_stray, log_dets / mixture.n_features, variances / overall)
        is_group, own = _dissolved(mixture, rows, is_stray)
        kept = np.flatnonzero(is_group).tolist()
        lone, filled = aside or Aside(rows[:0])
        is_wanted = bool(own or filled) or (bool(lone) and _pays_for(lone, mixture, rows.total_weight))
        if not is_wanted or len(kept) >= (max_components or math.inf):
            return list(range(len(mixture))), mixture, None
        groups, is_needed, total = _picked(mixture, kept), True, rows.total_weight + lone.total_weight + filled
        own = Rows.join([own, lone])  # a stream's passes have seen the lone rows, so those call for a refit too
        for _ in range(ROUNDS if own else 0):
            background = broad_component(groups, own.total_weight / total, own)
            chance = background_probability(with_background(groups, background), rows.values, "marginalize")
            own = Rows.join([_weighted(rows, chance)[chance > 1e-3], lone])
            is_needed = bool(lone or filled or (chance > 0.5).any())
            if floor is not None:
                groups = m_step(e_step(groups, _weighted(rows, 1 - chance)), groups, LogPenalty(0), floor)
        return kept, groups, broad_component(groups, (filled + own.total_weight) / total, own) if is_needed else None


def _pays_for(lone: Rows, groups: Mixture, n_others: float) -> bool:
    """Whether a background for these rows alone gains AIC's price. If not, they lie in the tail of a broad group."""
    both = with_background(
        groups, broad_component(groups, share := lone.total_weight / (lone.total_weight + n_others), lone)
    )
    after, before = (scoring.score(each, lone.values, "marginalize", scoring.log_density) for each in (both, groups))
    gain = float((after - before).to(lone.all_weights()) @ lone.all_weights()) + n_others * math.log1p(-share)
    return not gain < n_background_parameters(groups)


def _on_host(*parts: Tensor) -> list[np.ndarray]:
    return [part.double().numpy() for part in (parts if parts[0].is_cpu else transferred(list(parts), CPU))]


def _outline(mixture: Mixture) -> list[Tensor]:
    covariance = mixture.covariance
    return [mixture.weights, covariance.log_det(), covariance.variances(), overall_moments(mixture)[1]]


def _is_halo(weights: np.ndarray, log_variances: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """A background already: light, wider than the data in each column, and far wider than the other components."""
    others = (weights @ log_variances - weights * log_variances) / np.maximum(weights.sum() - weights, 1e-12)
    is_halo = (spans.min(1) > 1) & (log_variances - others > 2 * math.log(HALO_WIDTH))
    return is_halo & (weights @ is_halo < LIGHT)


def _dissolved(mixture: Mixture, rows: Rows, is_stray: np.ndarray) -> tuple[np.ndarray, Rows]:
    """Which components hold their own against a uniform density on the rows' box, and the rows that this takes.

    It maximises sum_i log((1 - s) f_G(x_i) + s / volume) - |G| price over the share s and the set G of components,
    by dropping the m sparsest or any one while that pays. A component pays AIC's price, which is what it gains by
    overfitting: BIC's would dissolve real, diffuse groups. The uniform density pays BIC's for its share and volume,
    and AIC's for the box's 2 d sides.
    """
    n_rows = max(rows.total_weight, len(rows))
    judged, factors = _judged(mixture, rows)
    logs = torch.cat([part.clone() for _, part in log_joints(mixture, judged)], 1)  # the kernel reuses its buffer
    parts = [logs, judged.values, judged.all_weights(), judged.all_sampling_weights(), factors, mixture.means]
    log_joint, values, counts, sampling_weights, thinning, means, weights, log_dets, variances, _ = _on_host(
        *parts, *_outline(mixture)
    )
    counts, is_group = counts * n_rows / counts.sum(), ~is_stray
    boxed = values[is_group[log_joint.argmax(0)]] if is_stray.any() else values
    low, high = np.fmin.reduce(boxed, initial=np.inf), np.fmax.reduce(boxed, initial=-np.inf)
    low, high = np.nan_to_num([low, high], posinf=0, neginf=0)  # in a column of gaps
    widths = np.maximum(high - low, np.sqrt(12 * np.average(variances, 0, weights * is_group)))
    log_uniform = np.isfinite(values) @ -np.log(widths)
    top = np.maximum(log_joint[is_group].max(0), log_uniform)
    joint, uniform = np.exp(np.minimum(log_joint - top, 0)), np.exp(log_uniform - top) + 1e-300
    price = mixture.parameters_each
    sparseness = np.argsort(np.argsort(np.log(weights) - log_dets / 2))
    best, chance = -np.inf, None
    if not is_stray.any():
        best = counts @ np.log(joint.sum(0) + 1e-300) - len(weights) * price
    while True:
        ranks = np.sort(sparseness[is_group])[:, None]
        # Of many components, only some counts are tried, and only the sparsest singly.
        counted = (
            np.unique(np.geomspace(1, len(ranks), MOST_TRIALS).astype(int) - 1) if len(ranks) > MOST_TRIALS else ...
        )
        singles = ranks[: MOST_TRIALS * (len(ranks) > 1)]
        trials = is_group & np.vstack([sparseness >= ranks[counted], sparseness != singles])
        densities = trials @ joint / (trials @ weights)[:, None]
        shares = np.clip(1 - trials @ weights, 0.01, 0.99)[:, None]
        for _ in range(SHARE_ROUNDS):
            totals = (1 - shares) * densities + shares * uniform
            chances, used = shares * uniform / totals, shares
            shares = (chances @ counts / n_rows)[:, None].clip(1e-9, 1 - 1e-9)
        # On a sample, chance favours the uniform density by as many times as its rows stand for.
        sampling = chances @ (counts * sampling_weights) / (n_rows * shares[:, 0])
        scores = (
            np.log(totals) @ counts - trials.sum(1) * price - sampling.clip(1) * (math.log(n_rows) + 2 * len(widths))
        )
        scores -= JUDGED_MARGIN * (chances @ (counts * thinning) / (n_rows * shares[:, 0]) - 1).clip(0)
        contrasts = ((1 - chances) * np.log(totals / (used * uniform))) @ counts / (n_rows * (1 - shares[:, 0]))
        # Much noise lies all round the groups. Many diffuse rows to one side of them are a class, such as the sick.
        offsets = ((trials * weights) @ means / (trials @ weights)[:, None] - (low + high) / 2) / widths
        is_beside = (shares[:, 0] > LIGHT) & (12 * np.square(offsets).mean(1) > 1)
        scores[((contrasts < CONTRAST) | is_beside) & ((trials != ~is_stray).any(1) | ~is_stray.any())] = -np.inf
        if scores[winner := scores.argmax()] <= best + 1e-6:
            break
        best, is_group, chance = scores[winner], trials[winner], chances[winner]
    if chance is None:
        return is_group, rows[:0]
    chance = np.maximum(chance, is_stray[log_joint.argmax(0)])
    return is_group, _weighted(judged, torch.from_numpy(chance).to(mixture.means))[
        torch.from_numpy(np.flatnonzero(chance > 1e-3)).to(rows.device)
    ]


def _judged(mixture: Mixture, rows: Rows) -> tuple[Rows, Tensor]:
    """A sample that favours the rows of light components or of low density, and the rows that each stands for."""
    if len(rows) <= JUDGED_ROWS:
        return rows, torch.ones_like(rows.all_weights())
    if len(mixture) * len(rows) > MOST_SCORES:
        factors = (some := rows.subsample(MOST_SCORES // len(mixture), Random(0))).all_sampling_weights()
        rows = replace(some, sampling_weights=None if rows.sampling_weights is None else factors)
    components, _, log_density = scoring.score(mixture, rows.values, "marginalize", scoring.assignments).T
    is_low = log_density <= log_density.topk(JUDGED_ROWS // 8, largest=False).values[-1]
    priorities = rows.all_weights() * (1 + 1 / (len(mixture) * mixture.weights[components.long()]))
    if len(mixture) > JUDGED_ROWS // ROWS_EACH:  # a component that got no rows by chance would be dissolved
        sparsest = mixture.log_peaks().topk(JUDGED_ROWS // ROWS_EACH // 2, largest=False).indices
        priorities = priorities * (1 + torch.isin(components.long(), sparsest) * len(mixture) / len(sparsest))
    drawn, factors = draw(len(rows), priorities + is_low * priorities.sum(), JUDGED_ROWS, Random(0), rows.device)
    return _weighted(rows[drawn], factors), factors


def _weighted(rows: Rows, factors: Tensor) -> Rows:
    return Rows(rows.values, rows.all_weights() * factors, rows.sampling_weights, rows.incomplete)


def _picked(mixture: Mixture, kept: list[int]) -> Mixture:
    return (
        mixture if len(kept) == len(mixture) else mixture[torch.tensor(kept, device=mixture.means.device)].normalised()
    )
