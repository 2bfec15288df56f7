"""A picture of the clusters: the rows, and the tree over the components."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from scipy.cluster.hierarchy import dendrogram

from torch_pgmm.buffers import snapshot_of
from torch_pgmm.clusters import Clusters
from torch_pgmm.density.rows import Rows
from torch_pgmm.model import PenalizedGMM
from torch_pgmm.reporting.layout import neighbour_map, neighbour_purity, separating_axes
from torch_pgmm.reporting.plots import COLOURS, GREY, colours_of, drawable, label_axes, view_limits
from torch_pgmm.reporting.summary import cluster_moments, column_names, is_of_vectors
from torch_pgmm.runtime.devices import Random

MAX_POINTS = 4000  # rows; more only hide each other
MAX_CLUSTERS = 200  # that so many rows can show, and whose numbers and branches can be read
CROWD_POINTS = 10 * MAX_POINTS  # the rows that are looked at where there are more clusters
MAX_LEAVES, MAX_NAMED_LEAVES = 100, 40
LABEL_ROOM = np.array([0.03, 0.018])  # of the view's width and height, for a cluster's number
MAP_GAIN = 0.1  # in the share of neighbours of one cluster, for which a map is worth giving up the plane's axes
MAP_LABEL = "a map that keeps neighbours together; longer distances mean little"


class View(NamedTuple):
    """Some rows as they are to be drawn."""

    rows: Rows
    clusters: np.ndarray  # (n,), -1 for the background
    points: np.ndarray  # (n, 2), or (n, 1) of a single column
    outline: np.ndarray  # points that give the limits where the rows cannot
    names: list[str]  # of the two axes
    note: str  # on what is left out or filled in


def view_of(model: PenalizedGMM, rows: Rows) -> View:
    """Up to two columns as they are; else the plane that parts the clusters best, or a map if that does better."""
    (rows, note), groups = _rows_to_show(model, rows), snapshot_of(model).groups
    names = [drawable(name, f"column {index}") for index, name in enumerate(column_names(model))]
    labels = model.predict_cluster(rows.values, noise=True).cpu().numpy()
    values = (model.impute(rows.values) if rows.incomplete else rows.values).cpu().double().numpy()
    means, widths = groups.means.cpu().numpy(), groups.covariance.variances().sqrt().cpu().numpy()
    outline = np.concatenate([means - widths, means + widths])
    if len(names) <= 2:
        return View(rows, labels, values, outline, [*names, "rows"][:2], note)
    is_member = labels >= min(labels.max(), 0)
    origin, unit = values[is_member].mean(0), np.sqrt(groups.weights.cpu().numpy() @ widths**2)
    axes = separating_axes((values[is_member] - origin) / unit, labels[is_member])
    values, outline = ((points - origin) / unit @ axes for points in (values, outline))
    members, own = values[is_member], labels[is_member]
    if axes.shape[1] > 2 and neighbour_purity(members, own) > neighbour_purity(members[:, :2], own) + MAP_GAIN:
        return View(rows, labels, places := neighbour_map(values, labels), places, [MAP_LABEL, ""], note)
    names = [_named(axis, None if is_of_vectors(model.columns, len(names)) else names) for axis in axes.T[:2]]
    return View(rows, labels, values[:, :2], outline[:, :2], names, note)


def _rows_to_show(model: PenalizedGMM, rows: Rows) -> tuple[Rows, str]:
    """A crowd of clusters needs more rows. Beyond two columns it would be one blot, so only the largest are shown."""
    notes = ["gaps are drawn at their expected values"] * rows.incomplete
    is_crowd = model.n_clusters > MAX_CLUSTERS
    rows = rows.subsample(CROWD_POINTS if is_crowd else MAX_POINTS, Random(0))
    if is_crowd and model.n_features > 2:
        is_shown = model.predict_cluster(rows.values, noise=True).to(rows.device) < MAX_CLUSTERS
        if is_shown.any():
            rows, notes = rows[is_shown], [f"only the first {MAX_CLUSTERS} clusters", *notes]
        rows = rows.subsample(MAX_POINTS, Random(0))
    return rows, "; ".join(notes)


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
    (_draw_tree if len(shares) <= MAX_CLUSTERS else _draw_counts)(right, held.clusters)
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
    figure.suptitle(" of ".join(f"{n:,} {noun}{'s' * (n != 1)}" for n, noun in counts))
    return figure


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 1e-2 else f"{share:.2%}" if share >= 1e-4 else "<0.01%"


def _draw_rows(axes: Axes, view: View, labels: np.ndarray) -> None:
    values, outline = view.points, view.outline
    axes.set_title(view.note, fontsize="small")
    label_axes(axes, *view.names)
    if values.shape[1] == 1:
        bins = np.linspace(*view_limits(values[:, 0], outline), 61)
        weights, below = view.rows.all_weights().cpu().numpy(), np.zeros(60)
        labels = np.where(labels < 0, -1, labels % len(COLOURS))  # one layer for each colour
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
    if labels.max() > 1:
        _number_groups(axes, values, labels)


def _number_groups(axes: Axes, values: np.ndarray, labels: np.ndarray) -> None:
    """Each number stands on a row near its group's middle, unless an earlier one is in the way."""
    numbers = np.unique(labels[labels >= 0])
    numbers = numbers if len(numbers) <= MAX_CLUSTERS else numbers[: len(COLOURS)]  # those of the legend
    size = 10 if len(numbers) <= 50 else 7
    style: dict[str, Any] = {"fontsize": size, "path_effects": [withStroke(linewidth=2, foreground="white")]}
    room, taken = LABEL_ROOM * np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1), np.empty((0, 2))
    for label in numbers:
        own = values[labels == label]
        middle = own[(np.abs(own - np.median(own, 0)) / (own.std(0) + 1e-300)).sum(1).argmin()]
        if not (np.abs(taken - middle) < room).all(1).any():
            taken = np.vstack([taken, middle])
            axes.text(
                middle[0], middle[1], str(label), ha="center", va="bottom", clip_on=True, in_layout=False, **style
            )


def _named(loadings: np.ndarray, names: list[str] | None) -> str:
    if names is None:
        return "a direction in which the clusters differ"
    leading = [index for index in np.argsort(-np.abs(loadings))[:3] if abs(loadings[index]) > 0.3 * abs(loadings).max()]
    return f"a blend of the columns, led by\n{', '.join(names[index][:18] for index in leading)}"


def _draw_tree(axes: Axes, clusters: Clusters) -> None:
    """Of a large tree only the top, down to the clusters at least."""
    size, n_leaves = len(clusters.labels), max(MAX_LEAVES, clusters.n_clusters)
    cluster_of_node = clusters.labels.tolist()
    for step, child in enumerate(clusters.linkage[:, 0].astype(int)):
        cluster_of_node.append(cluster_of_node[child] if step < size - clusters.n_clusters else -1)
    colours = [to_hex(COLOURS[label % len(COLOURS)]) if label >= 0 else "0.35" for label in cluster_of_node]
    leaves = [0]
    if size > 1:
        options = {"truncate_mode": "lastp", "p": n_leaves, "no_labels": True, "link_color_func": colours.__getitem__}
        leaves = dendrogram(clusters.linkage, ax=axes, **options)["leaves"]
    for lines in axes.collections:
        lines.set_linewidth(1.8 if size <= MAX_NAMED_LEAVES else 0.8)
    places = 5 + 10 * np.arange(len(leaves))  # where SciPy puts them
    axes.scatter(places, 0 * places, s=min(30, 1500 / len(leaves)), c=[colours[leaf] for leaf in leaves], zorder=3)
    if size <= MAX_NAMED_LEAVES:
        axes.set_xticks(places, map(str, leaves), fontsize="small" if size <= 20 else "xx-small")
    axes.set(xlim=(-5, places[-1] + 10), xlabel="component" if size <= n_leaves else f"the top {n_leaves} branches")
    _draw_cut(axes, clusters)


def _draw_counts(axes: Axes, clusters: Clusters) -> None:
    """In place of a tree with too many branches to read: how many a cut at each height would leave."""
    heights = np.concatenate([[0], clusters.linkage[:, 2], [1.05]])
    counts = np.arange(len(clusters.labels), 0, -1)
    axes.plot(counts.repeat(2), heights.repeat(2)[1:-1], color="0.25")
    axes.set(xscale="log", xlabel="clusters that a cut at this height leaves")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.grid(alpha=0.25)
    _draw_cut(axes, clusters)


def _draw_cut(axes: Axes, clusters: Clusters) -> None:
    n_joined = len(clusters.labels) - clusters.n_clusters
    below, above = np.concatenate([[0], clusters.linkage[:, 2], [1.05]])[n_joined : n_joined + 2]
    cut = 0.5 if below < 0.5 < above else (below + above) / 2
    axes.axhline(cut, color="black", linestyle="--", linewidth=1)
    axes.annotate("cut", (1, cut), (3, 0), xycoords=("axes fraction", "data"), textcoords="offset points", va="center")
    axes.set(ylim=(-0.03, 1.05), ylabel="separation")
