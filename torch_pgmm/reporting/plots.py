"""Pictures of a mixture and of a search. They use no pyplot state, so they need no screen."""

import io
from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtr

from torch_pgmm.data.columns import printable
from torch_pgmm.density import queries
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.kernels import scoring
from torch_pgmm.runtime.devices import Random
from torch_pgmm.selection.candidates import Candidate

MAX_POINTS = 3000  # rows; more only hide each other
_PAIRED = colormaps["tab20"](np.r_[:14, 16:20])  # without its greys
COLOURS, GREY = np.concatenate([_PAIRED[::2], _PAIRED[1::2]]), np.array([0.7, 0.7, 0.7, 1])
MAX_COLOURED = 2 * len(COLOURS)  # components. More are a crowd, in which colours tell nothing and outlines tangle.
CROWD_POINTS, CROWD_ROWS, CROWD_COMPONENTS = 12_000, np.array([0.55, 0.72, 0.9, 1]), "#12305c"
CLEARANCE = 1.6  # standard deviations, within which the outlines that a crowd shows do not meet


def colours_of(labels: np.ndarray) -> np.ndarray:
    """Grey for -1, the background."""
    return np.where(labels[:, None] < 0, GREY, COLOURS[labels % len(COLOURS)])


def components_figure(
    mixture: Mixture,
    rows: Rows | None,
    columns: Sequence[str] | None,
    has_background: bool = False,
    is_small: bool = False,
) -> Figure:
    """The components over the data. Of many columns, those that part the components best are shown in pairs.

    TensorBoard shrinks a picture by dropping pixels, so its one `is_small`, and of one pair.
    """
    is_crowd = len(mixture) > MAX_COLOURED
    points, labels, weights = _points(mixture, rows, CROWD_POINTS if is_crowd else MAX_POINTS)
    mixture = mixture[:-1].normalised() if has_background else mixture
    shown, labels = separating_columns(mixture, 2 if is_small else 4), np.where(labels < len(mixture), labels, -1)
    colours = np.where(labels[:, None] < 0, GREY, CROWD_ROWS) if is_crowd else colours_of(labels)
    names = [drawable(columns[index], f"column {index}") if columns else f"x{index}" for index in shown]
    side, room = max(len(shown) - 1, 1), 2.6 * (is_crowd and len(shown) > 1 and not is_small)
    figure = Figure(figsize=(3.4 + 2.2 * side + room, 2.6 + 2.2 * side + room), layout="constrained")
    grid, draw = figure.add_gridspec(side, side), _draw_crowd if is_crowd else draw_ellipses
    means, is_outside = mixture.means.cpu().numpy(), np.zeros(len(mixture), dtype=bool)
    if len(shown) == 1:
        axes = figure.add_subplot()
        _draw_curves(axes, mixture, points[:, 0], weights)
        label_axes(axes, names[0], "density")
        is_outside |= _is_outside(means[:, 0], axes.get_xlim())
    for row in range(1, len(shown)):
        for column in range(row):
            axes, pair = figure.add_subplot(grid[row - 1, column]), [shown[column], shown[row]]
            draw(axes, queries.marginal(mixture, pair), points[:, pair], colours)
            label_axes(axes, names[column] if row == side else "", "" if column else names[row])
            is_outside |= _is_outside(means[:, pair[0]], axes.get_xlim()) | _is_outside(
                means[:, pair[1]], axes.get_ylim()
            )
    notes = [f"{len(mixture):,} component{'s' * (len(mixture) != 1)}"]
    notes += ["background in grey"] * has_background
    notes += [f"{is_outside.sum()} outside the view"] * bool(is_outside.any())
    notes += [f"{len(shown)} of {mixture.n_features} columns"] * (len(shown) < mixture.n_features)
    notes += ["rows with gaps not drawn"] * bool(np.isnan(points[:, shown]).any())
    key = "\na mark at each mean" + ", and as many outlines as have room" * (len(shown) > 1)
    figure.suptitle(", ".join(notes) + key * is_crowd, fontsize="medium")
    if len(mixture) <= len(COLOURS):
        swatches = [Patch(color=COLOURS[index], label=str(index)) for index in range(len(mixture))]
        figure.legend(handles=swatches, loc="outside right upper", fontsize="small", frameon=False)
    return figure


def draw_ellipses(axes: Axes, mixture: Mixture, points: np.ndarray, colours: np.ndarray | str = "0.6") -> None:
    """Two-dimensional components at two standard deviations, over (n, 2) points."""
    means, matrices = mixture.means.cpu().numpy(), mixture.covariance.matrices().cpu().numpy()
    axes.scatter(
        points[:, 0], points[:, 1], s=np.clip(5000 / max(len(points), 1), 5, 16), c=colours, alpha=0.45, linewidths=0
    )
    darker, thickness = COLOURS * [0.75, 0.75, 0.75, 1], 1.5 if len(means) <= MAX_COLOURED else 0.4
    axes.add_collection(LineCollection(_outlines(means, matrices), colors=darker, linewidths=thickness))
    _set_view(axes, means, matrices, points)


def _draw_crowd(axes: Axes, mixture: Mixture, points: np.ndarray, colours: np.ndarray) -> None:
    """A dot for each component, with an area that grows with its weight, and as many outlines as stay apart."""
    means, matrices = mixture.means.cpu().numpy(), mixture.covariance.matrices().cpu().numpy()
    weights = mixture.weights.cpu().numpy()
    axes.scatter(points[:, 0], points[:, 1], s=3, c=colours, alpha=0.6, linewidths=0)
    areas = np.clip(weights * 150 * np.sqrt(len(weights)), 1.5, 40)
    axes.scatter(means[:, 0], means[:, 1], s=areas, color=CROWD_COMPONENTS, linewidths=0)
    apart = _heaviest_apart(weights, means, matrices)
    axes.add_collection(LineCollection(_outlines(means[apart], matrices[apart]), colors="#c8501e", linewidths=0.7))
    _set_view(axes, means, matrices, points)


def _heaviest_apart(weights: np.ndarray, means: np.ndarray, matrices: np.ndarray) -> list[int]:
    """From the heaviest component down, each that is clear of those taken along their discriminant direction."""
    units = np.sqrt(np.median(matrices.diagonal(axis1=1, axis2=2), 0))
    means, matrices = means / units, matrices / units / units[:, None]
    taken, free = [], np.argsort(-weights, kind="stable")
    while len(free):
        taken.append(index := int(free[0]))
        free = free[1:]
        gaps, sums = means[free] - means[index], matrices[free] + matrices[index]
        adjugates = sums[:, ::-1, ::-1] * [[1, -1], [-1, 1]]  # in proportion to the inverses, which may not exist
        lines = np.einsum("kij,kj->ki", adjugates, gaps)
        own = np.einsum("ki,ij,kj->k", lines, matrices[index], lines)
        other = np.einsum("ki,kij,kj->k", lines, matrices[free], lines)
        free = free[(lines * gaps).sum(1) > CLEARANCE * (np.sqrt(own.clip(0)) + np.sqrt(other.clip(0)))]
    return taken


def _outlines(means: np.ndarray, matrices: np.ndarray) -> list[np.ndarray]:
    # Mapping a circle by the Cholesky factor is right even when the axes differ in scale by 1e15.
    angles, width = np.linspace(0, 2 * np.pi, 90), matrices[:, 0, :1] ** 0.5
    shear = matrices[:, 1, :1] / width
    height = (matrices[:, 1, 1:] - shear**2).clip(0) ** 0.5
    rings = 2 * np.stack([width * np.cos(angles), shear * np.cos(angles) + height * np.sin(angles)], axis=2)
    return list(means[:, None] + rings)


def _set_view(axes: Axes, means: np.ndarray, matrices: np.ndarray, points: np.ndarray) -> None:
    reach = 2.3 * np.sqrt(matrices.diagonal(axis1=1, axis2=2))
    for axis, limits in enumerate(("xlim", "ylim")):
        outline = np.concatenate([means[:, axis] - reach[:, axis], means[:, axis] + reach[:, axis]])
        axes.set(**{limits: view_limits(points[:, axis], outline)})
    axes.locator_params(nbins=5)


def path_figure(path: Sequence[Candidate], best: Candidate) -> Figure:
    """Every candidate's BIC against its number of components; and those of the winner at each lambda."""
    if len({(entry.covariance, entry.n_components) for entry in path}) == 1:  # one run, or a neighbour graph
        figure = Figure(figsize=(7, 1))
        figure.suptitle(f"K = {best.n_components}, BIC {best.bic:,.1f}\nNo other size was compared by BIC.", y=0.75)
        return figure
    figure = Figure(figsize=(10.5, 4.8), layout="constrained")
    panels = figure.subplot_mosaic([["size", "count"], ["size", "bic"]])
    by_size, structures = panels["size"], dict.fromkeys([best.covariance, *(entry.covariance for entry in path)])
    for colour, covariance in zip(cycle(COLOURS), structures):
        entries = [entry for entry in path if entry.covariance == covariance]
        sizes, excess = [entry.n_components for entry in entries], [entry.bic - best.bic for entry in entries]
        by_size.plot(sizes, excess, "o", color=colour, markersize=4, label=covariance)
    by_size.plot(best.n_components, 0, "*", color="black", markersize=13, label="chosen")
    by_size.set(xlabel="components", ylabel="BIC above the chosen model's")
    by_size.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.legend(fontsize="small", loc="outside lower left", ncols=9, frameon=False)
    _draw_winners(panels["count"], panels["bic"], path, best)
    by_size.set_yscale("symlog", linthresh=10)
    for axes in panels.values():
        axes.grid(alpha=0.25)
    figure.suptitle(f"Chosen: K = {best.n_components}, BIC {best.bic:,.1f}")
    return figure


def _draw_winners(counts: Axes, bics: Axes, path: Sequence[Candidate], best: Candidate) -> None:
    own = [entry for entry in path if entry.covariance == best.covariance]
    by_range = {entry.lam_range: entry for entry in own if entry.lam_range}
    ranges, winners = sorted(by_range), [by_range[key] for key in sorted(by_range)]
    changes = [low for low, _ in ranges[1:]]
    edges = [changes[0] / 4, *changes, changes[-1] * 4] if changes else [1e-6, 1e-1]
    counts.stairs([entry.n_components for entry in winners], edges, baseline=None, linewidth=1.5)
    bics.stairs(excess := [entry.bic - best.bic for entry in winners], edges, baseline=None, linewidth=1.5)
    chosen = [place for place, entry in enumerate(winners) if entry.n_components == best.n_components]
    verdict = "wins at no lambda"
    if chosen:
        low, high = ranges[chosen[0]][0], ranges[chosen[-1]][1]
        verdict = f"wins for lambda from {low:.2g}" + (f" to {high:.2g}" if high < np.inf else " up")
    for axes in (counts, bics):
        axes.set(xscale="log", xlim=(edges[0], edges[-1]))
        if chosen:
            axes.axvspan(edges[chosen[0]], edges[chosen[-1] + 1], color="gold", alpha=0.3)
    counts.set_title(f"The highest penalized likelihood\nK = {best.n_components} {verdict}", fontsize="medium")
    counts.set(ylabel="components", ylim=(0, 1.1 * max(entry.n_components for entry in winners) + 0.5))
    counts.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    counts.tick_params(which="both", labelbottom=False)
    bics.set_yscale("symlog", linthresh=10)
    bics.set(xlabel="lambda", ylabel="BIC above the chosen", ylim=(2 * min(*excess, -1), 2 * max(*excess, 5)))


def as_png(figure: Figure, dpi: int = 110) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


def separating_columns(mixture: Mixture, count: int) -> list[int]:
    between = mixture.weights @ (mixture.means - mixture.weights @ mixture.means).square()
    ratios = between / (mixture.weights @ mixture.covariance.variances())
    n_separating = int((ratios > 1e-9).sum())  # the others are constant, or the same in every component
    return sorted(ratios.argsort(descending=True, stable=True)[: min(count, max(n_separating, 2))].tolist())


def _points(mixture: Mixture, rows: Rows | None, n_rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some rows, each one's component, and their weights."""
    rows = (rows or Rows(mixture.means[:0])).subsample(n_rows, Random(0)).to(mixture.means.device)
    labels = scoring.score(mixture, rows.values, "marginalize", scoring.labels).cpu().numpy()
    return (rows.values.cpu().double().numpy(), labels, rows.all_weights().cpu().numpy())


def _draw_curves(axes: Axes, mixture: Mixture, values: np.ndarray, weights: np.ndarray) -> None:
    means, widths = mixture.means.cpu().numpy(), mixture.covariance.variances().sqrt().cpu().numpy()
    low, high = view_limits(values, np.concatenate([means - 3 * widths, means + 3 * widths]))
    if (seen := np.isfinite(values)).any():
        axes.hist(values[seen], bins=50, range=(low, high), weights=weights[seen], density=True, color="0.85")
    # The mean density of each stretch, since its value at one point could miss a narrow component.
    edges = np.linspace(low, high, 601 if len(mixture) <= MAX_COLOURED else 151)
    grid, step = (edges[1:] + edges[:-1]) / 2, (high - low) / (len(edges) - 1)
    curves = mixture.weights.cpu().numpy()[:, None] * np.diff(ndtr((edges - means) / widths)) / step
    axes.plot(grid, curves.sum(0), color="black", linewidth=1)
    if len(mixture) > MAX_COLOURED:
        axes.vlines(means[:, 0], 0, 0.04, transform=axes.get_xaxis_transform(), color=CROWD_COMPONENTS, linewidth=0.3)
        return
    for index, curve in enumerate(curves):
        axes.plot(grid, curve, color=COLOURS[index % len(COLOURS)])


def view_limits(values: np.ndarray, outline: np.ndarray) -> tuple[float, float]:
    """The range of the values without far outliers, or of the outline if there are no values."""
    values = values[np.isfinite(values)]
    if not len(values) or values.min() == values.max():
        values = outline
    low, high = np.quantile(values, [0.01, 0.99], method="nearest")
    if high > low:
        values = values[np.abs(values - (low + high) / 2) < 2 * (high - low)]
    margin = 0.08 * (values.max() - values.min()) + 1e-12 * np.abs(values).max()
    return values.min() - margin, values.max() + margin


def _is_outside(values: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    return (values < limits[0]) | (values > limits[1])


def label_axes(axes: Axes, across: str, up: str) -> None:
    axes.set_xlabel(across, parse_math=False)
    axes.set_ylabel(up, parse_math=False)


def drawable(text: str, instead: str) -> str:
    """The text, shortened; or something else, if the font lacks its script."""
    text = printable(text if len(text) <= 40 else text[:39] + "…")
    return text if all(map(get_font(findfont(FontProperties())).get_char_index, map(ord, text))) else instead
