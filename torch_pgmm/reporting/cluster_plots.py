"""A picture of the clusters: the rows, and the tree over the components."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from torch_pgmm.buffers import snapshot_of
from torch_pgmm.clusters import Clusters
from torch_pgmm.density.rows import Rows
from torch_pgmm.model import PenalizedGMM
from torch_pgmm.reporting.layout import agreement, neighbour_map, telling_axes
from torch_pgmm.reporting.plots import COLOURS, GREY, colours_of, drawable, label_axes, view_limits
from torch_pgmm.reporting.summary import cluster_moments, column_names, is_of_vectors
from torch_pgmm.runtime.devices import Random

MAX_POINTS, MAX_LABELS, MAX_NAMED_LEAVES = 4000, 200, 40  # more only hide each other
MAP_GAIN = 0.1  # in the share of neighbours of one cluster, for which a map is worth giving up the plane's axes
MAP_LABEL = "a map that keeps neighbours together; longer distances mean little"


class View(NamedTuple):
    """Some rows as they are to be drawn."""

    rows: Rows
    clusters: np.ndarray  # (n,), -1 for the background
    points: np.ndarray  # (n, 2), or (n, 1) of a single column
    outline: np.ndarray  # points that give the limits where the rows cannot
    names: list[str]  # of the two axes


def view_of(model: PenalizedGMM, rows: Rows) -> View:
    """Up to two columns as they are; else the plane that parts the clusters best, or a map if that does better."""
    rows, groups = rows.subsample(MAX_POINTS, Random(0)), snapshot_of(model).groups
    names = [drawable(name, f"column {index}") for index, name in enumerate(column_names(model))]
    labels = model.predict_cluster(rows.values, noise=True).cpu().numpy()
    values = (model.impute(rows.values) if rows.incomplete else rows.values).cpu().double().numpy()
    means, widths = groups.means.cpu().numpy(), groups.covariance.variances().sqrt().cpu().numpy()
    outline = np.concatenate([means - widths, means + widths])
    if len(names) <= 2:
        return View(rows, labels, values, outline, [*names, "rows"][:2])
    is_member = labels >= min(labels.max(), 0)
    origin, unit = values[is_member].mean(0), np.sqrt(groups.weights.cpu().numpy() @ widths**2)
    axes = telling_axes((values[is_member] - origin) / unit, labels[is_member])
    values, outline = ((points - origin) / unit @ axes for points in (values, outline))
    members, own = values[is_member], labels[is_member]
    if axes.shape[1] > 2 and agreement(members, own) > agreement(members[:, :2], own) + MAP_GAIN:
        return View(rows, labels, places := neighbour_map(values, labels), places, [MAP_LABEL, ""])
    names = [_named(axis, None if is_of_vectors(model.columns, len(names)) else names) for axis in axes.T[:2]]
    return View(rows, labels, values[:, :2], outline[:, :2], names)


def components_map(model: PenalizedGMM, view: View) -> Figure:
    """The rows coloured by component, for vectors, where ellipses in a few columns would be one blot."""
    figure, labels = Figure(figsize=(10, 9), layout="constrained"), model.predict(view.rows.values).cpu().numpy()
    _draw_rows(figure.subplots(), view, np.where(view.clusters < 0, -1, labels))
    figure.suptitle(f"The rows by component, of which there are {model.n_components}")
    return figure


def clusters_figure(model: PenalizedGMM, view: View, captions: Sequence[str] = ()) -> Figure:
    """`captions` say in the legend what each cluster is about."""
    held, shares = snapshot_of(model), cluster_moments(model)[0].tolist()
    assert held.clusters
    is_crowded = len(shares) > len(COLOURS)
    figure = Figure(figsize=(12 + 4 * is_crowded + 3 * any(captions), 9 if is_crowded else 5.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[2 if is_crowded else 1, 1])
    _draw_rows(left, view, view.clusters)
    _draw_tree(right, held.clusters)
    swatches = [
        Patch(color=colour, label=f"{index}: {_percent(share)}  {drawable(captions[index], '') if captions else ''}")
        for index, (colour, share) in enumerate(zip(COLOURS, shares, strict=False))
    ]
    swatches += [Patch(color=tuple(GREY), label=f"background: {_percent(held.background_share)}")] * held.has_background
    title = f"first {len(COLOURS)}" if is_crowded else "cluster"
    legend = figure.legend(handles=swatches, loc="outside right upper", fontsize="small", frameon=False, title=title)
    for text in legend.get_texts():
        text.set_parse_math(False)
    counts = ((len(shares), "cluster"), (len(held.clusters.labels), "component"))
    figure.suptitle(" of ".join(f"{n} {noun}{'s' * (n != 1)}" for n, noun in counts))
    return figure


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 1e-3 else "<0.1%"


def _draw_rows(axes: Axes, view: View, labels: np.ndarray) -> None:
    values, outline = view.points, view.outline
    axes.set_title("gaps are drawn at their expected values" * view.rows.incomplete, fontsize="small")
    label_axes(axes, *view.names)
    if values.shape[1] == 1:
        bins = np.linspace(*view_limits(values[:, 0], outline), 61)
        weights, below = view.rows.all_weights().cpu().numpy(), np.zeros(60)
        for label, colour in zip(np.unique(labels), colours_of(np.unique(labels)), strict=True):
            counts = np.histogram(values[labels == label, 0], bins, weights=weights[labels == label])[0]
            axes.stairs(below + counts, bins, baseline=below, fill=True, color=colour)
            below = below + counts
        return
    order, size = np.argsort(labels >= 0, kind="stable"), np.clip(12_000 / len(values), 5, 20)  # grey lies below
    axes.scatter(values[order, 0], values[order, 1], s=size, c=colours_of(labels[order]), alpha=0.7, linewidths=0)
    axes.set(xlim=view_limits(values[:, 0], outline[:, 0]), ylim=view_limits(values[:, 1], outline[:, 1]))
    if view.names[0] == MAP_LABEL:
        axes.set(xticks=[], yticks=[])
    style: dict[str, Any] = {
        "fontsize": 10 if labels.max() < 50 else 7,
        "path_effects": [withStroke(linewidth=2, foreground="white")],
    }
    for label in np.unique(labels[labels >= 0])[:MAX_LABELS] if labels.max() > 1 else []:
        own = values[labels == label]
        middle = own[(np.abs(own - np.median(own, 0)) / (own.std(0) + 1e-300)).sum(1).argmin()]  # on the shape
        axes.text(middle[0], middle[1], str(label), ha="center", va="bottom", clip_on=True, in_layout=False, **style)


def _named(loadings: np.ndarray, names: list[str] | None) -> str:
    if names is None:
        return "a direction in which the clusters differ"
    leading = [index for index in np.argsort(-np.abs(loadings))[:3] if abs(loadings[index]) > 0.3 * abs(loadings).max()]
    return f"a blend of the columns, led by\n{', '.join(names[index][:18] for index in leading)}"


def _draw_tree(axes: Axes, clusters: Clusters) -> None:
    size, n_joined = len(clusters.labels), len(clusters.labels) - clusters.n_clusters
    children = clusters.linkage[:, :2].astype(int)
    heights, labels = np.concatenate([np.zeros(size), clusters.linkage[:, 2]]), clusters.labels.tolist()
    leaves, waiting = [], [2 * size - 2]
    while waiting:
        node = waiting.pop()
        leaves += [node] * (node < size)
        waiting += [] if node < size else children[node - size, ::-1].tolist()
    places = np.argsort(leaves).tolist()
    between = np.concatenate([[0], clusters.linkage[:, 2], [1.05]])[n_joined : n_joined + 2]
    cut = 0.5 if between[0] < 0.5 < between[1] else between.mean()
    lines, colours = [], []
    for step, (first, second) in enumerate(children):
        places.append((places[first] + places[second]) / 2)
        labels.append(labels[first] if step < n_joined else -1)
        top = heights[size + step]
        lines += [[(places[node], heights[node]), (places[node], top)] for node in (first, second)]
        lines.append([(places[first], top), (places[second], top)])
        colours += [labels[first], labels[second], labels[-1]]
    painted = [COLOURS[label % len(COLOURS)] if label >= 0 else "0.35" for label in colours]
    axes.add_collection(LineCollection(lines, colors=painted, linewidths=1.8 if size <= MAX_NAMED_LEAVES else 0.8))
    axes.scatter(places[:size], heights[:size], s=min(30, 1500 / size), c=colours_of(clusters.labels))
    axes.axhline(cut, color="black", linestyle="--", linewidth=1)
    axes.annotate("cut", (1, cut), (3, 0), xycoords=("axes fraction", "data"), textcoords="offset points", va="center")
    named = leaves if size <= MAX_NAMED_LEAVES else []
    axes.set_xticks(range(len(named)), map(str, named), fontsize="small" if size <= 20 else "xx-small")
    axes.set(xlim=(-1, size), ylim=(-0.03, 1.05), xlabel="component", ylabel="separation")
