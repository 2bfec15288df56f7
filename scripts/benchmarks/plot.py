"""speed.png: each ratio beside its floor and goal, and each library's time for a pass."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from benchmarks import passes, report
from benchmarks.libraries import LIBRARIES, OURS
from benchmarks.results import Record
from benchmarks.tables import Headline

BLUE, ORANGE = "#0072b2", "#d55e00"
COLOURS = (BLUE, "#e69f00", "#009e73", "#cc79a7", "#555555", "#56b4e9")
MARKERS = "os^vDP"
LEGEND = {"loc": "lower right", "bbox_to_anchor": (1, 1), "frameon": False, "borderaxespad": 0, "handletextpad": 0.1}


def draw(record: Record, path: Path) -> None:
    measured = [headline for headline in report.headlines(record) if headline.ratio]
    speeds = [headline for headline in measured if not headline.lower_is_better]
    cases = record["sections"].get("passes", {}).get("measured", {}).get("cases", [])
    # Costs are drawn only when there is no speed to show.
    panels = [(painter, rows) for painter, rows in ((draw_ratios, speeds or measured), (draw_times, cases)) if rows]
    heights = [1 + 0.3 * len(rows) for _, rows in panels]
    figure = Figure(figsize=(11, 0.8 + sum(heights)), layout="constrained")
    conditions = record["conditions"]
    title = f"torch_pgmm (device: {conditions['device']}, threads: {conditions['threads']})"
    figure.suptitle("\n".join([title, *report.caveats(record)]))
    if panels:
        grid = figure.subplots(len(panels), squeeze=False, height_ratios=heights)
        for axes, (painter, rows) in zip(grid[:, 0], panels, strict=True):
            painter(axes, rows)
    figure.savefig(path, dpi=130)


def draw_ratios(axes: Axes, headlines: list[Headline]) -> None:
    places, ratios = range(len(headlines)), [headline.ratio for headline in headlines]
    colours = [BLUE if headline.reaches(headline.floor) else ORANGE for headline in headlines]
    axes.barh(places, [ratio - 1 for ratio in ratios], left=1, height=0.6, color=colours, alpha=0.75)
    axes.axvline(1, color="grey", linewidth=1)
    axes.plot([headline.floor for headline in headlines], places, "k|", markersize=14, mew=2, label="floor")
    axes.plot([headline.goal for headline in headlines], places, "kD", markersize=5, mfc="white", label="goal")
    for place, headline, colour in zip(places, headlines, colours, strict=True):
        text = f"{headline.ratio_text} {headline.flaw}"
        axes.text(1.01, place, text, transform=axes.get_yaxis_transform(), va="center", color=colour, weight="bold")
    axes.use_sticky_edges = False
    meaning = (
        "our cost over the baseline's"
        if headlines[0].lower_is_better
        else "times as fast as the fastest peer or the baseline"
    )
    finish(axes, [headline.measure.replace("`", "") for headline in headlines], f"{meaning} (orange: floor not met)")


def draw_times(axes: Axes, cases: list[Record]) -> None:
    for name, colour, marker in zip(LIBRARIES, COLOURS, MARKERS, strict=True):
        times = [passes.seconds(case["libraries"][name], "pass") for case in cases]
        milliseconds = [seconds and 1000 * seconds for seconds in times]
        axes.plot(milliseconds, range(len(cases)), marker, color=colour, ms=10 if name == OURS else 7, label=name)
    finish(axes, [passes.title(case) for case in cases], "milliseconds per EM pass (no mark: no time was obtained)")


def finish(axes: Axes, labels: list[str], meaning: str) -> None:
    axes.set(xscale="log", xlabel=meaning, ylim=(len(labels) - 0.5, -0.5), axisbelow=True)
    axes.set_yticks(range(len(labels)), labels)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(color="0.9")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(ncols=len(LIBRARIES), columnspacing=0.8, **LEGEND)
