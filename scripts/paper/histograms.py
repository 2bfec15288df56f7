"""The histograms of K: a row for each data set, a column for each method."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from paper import samples, store
from paper.settings import EXAMPLES, METHODS, SEGMENTATION, Setting
from paper.store import Results

FILE = "histograms.png"
SHOWN_METHODS = ("path", "grid", "bic", "aic")
SIZES = np.arange(1, 12)  # the last bar takes all that is above 10
COLOURS = {(10, "log"): "#1f5fa8", (50, "log"): "#86b6e6", (10, "scad"): "#d9620f", (50, "scad"): "#f7b678"}


def draw(results: Results, folder: Path) -> None:
    shown = [setting for setting in sorted(results) if setting.method in SHOWN_METHODS]
    if not shown:
        return
    names = [data for data in (*EXAMPLES, SEGMENTATION) if any(setting.data == data for setting in shown)]
    methods = [method for method in SHOWN_METHODS if any(setting.method == method for setting in shown)]
    figure = Figure(figsize=(max(0.8 + 2.9 * len(methods), 6.5), 0.9 + 2 * len(names)), layout="constrained")
    grid = figure.subplots(len(names), len(methods), sharex=True, sharey=True, squeeze=False)
    for data, row in zip(names, grid, strict=True):
        for method, axes in zip(methods, row, strict=True):
            axes.axvspan(_expected(data) - 0.5, _expected(data) + 0.5, color="0.91", label="true K, or the paper's")
            _draw_bars(axes, {key: results[key] for key in shown if (key.data, key.method) == (data, method)})
        row[0].set_ylabel(f"{data}\nshare of runs")
    for method, top, bottom in zip(methods, grid[0], grid[-1], strict=True):
        top.set_title(METHODS[method])
        bottom.set_xlabel("components chosen")
    entries = {
        label: handle for axes in grid.flat for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    columns = 5 if len(methods) > 2 else 3
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns, frameon=False)
    figure.savefig(folder / FILE, dpi=110)


def _expected(data: str) -> int:
    return 5 if data == SEGMENTATION else samples.truth(data).n_components


def _draw_bars(axes: Axes, results: Results) -> None:
    for index, (setting, runs) in enumerate(results.items()):
        width = 0.84 / len(results)
        shares = (np.minimum(store.sizes(runs), SIZES[-1])[:, None] == SIZES).mean(0)
        axes.bar(SIZES - 0.42 + index * width, shares, width, align="edge", **_style(setting))
    if counts := sorted({len(runs) for runs in results.values()}):
        span = str(counts[0]) if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"
        axes.text(1, 1, f"{span} runs", transform=axes.transAxes, ha="right", va="top", color="0.35")
    axes.set(xlim=(0.4, SIZES[-1] + 0.6), ylim=(0, 1.04))
    axes.set_xticks(SIZES, [*map(str, SIZES[:-1]), f">{SIZES[-2]}"], fontsize="small")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.spines[["top", "right"]].set_visible(False)


def _style(setting: Setting) -> dict[str, str]:
    if setting.is_sweep:
        return {"color": "0.4"}
    start, penalty = setting.max_components, setting.penalty
    return {"color": COLOURS[start, penalty], "label": f"{penalty}, M = {start}"}
