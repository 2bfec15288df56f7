"""The tables that `fit` and `show` print, from a summary."""

import shutil
import textwrap
from itertools import accumulate
from typing import Any

from torch_pgmm.cli.text import counted
from torch_pgmm.data.columns import printable
from torch_pgmm.reporting.summary import FEW_COLUMNS

Summary = dict[str, Any]
SCREEN_LINES = 30  # of one table; more would push the clusters off the screen
MOST_LISTED_CLUSTERS = 250  # nobody reads more
UNTRUSTED, DOUBTFUL = 0.6, 0.75  # Hennig's bounds on the mean Jaccard index


def report(summary: Summary, is_of_vectors: bool) -> str:
    """The clusters, how far to trust them, the rows that are worth a look, and the components."""
    clusters, components, rows = (counted(summary[f"n_{noun}s"], noun) for noun in ("cluster", "component", "row"))
    share, estimate = summary["background_share"], " (estimated from the rows that were kept)"
    n_listed = summary["n_clusters"] if summary["n_clusters"] <= MOST_LISTED_CLUSTERS else SCREEN_LINES
    listed, n_unlisted = {**summary, "clusters": summary["clusters"][:n_listed]}, summary["n_clusters"] - n_listed
    parts = [
        f"{clusters} in {rows}" + f", and a background of {100 * share:.2g}% that belongs to none" * (share > 0),
        cluster_table(listed, is_of_vectors) + f"\nand {n_unlisted} more, which summary.json has" * (n_unlisted > 0),
        "\n".join(textwrap.fill(remark, _screen_width()) for remark in _remarks(summary)),
    ]
    if summary["oddest_rows"] and not is_of_vectors:
        leading = [["cluster"], *([str(index)] for index in range(n_listed))]
        parts.append(_with_lists(leading, *_typical_rows(listed)))
    parts += [_oddest_table(summary["oddest_rows"], is_of_vectors)] if summary["oddest_rows"] else []
    parts.append(
        f"{components} ({summary['covariance']}), BIC {summary['bic']:.1f}{estimate * (not summary['is_exact'])}"
    )
    if summary["n_components"] <= SCREEN_LINES and not is_of_vectors:
        parts.append(component_table(summary, is_of_vectors))
    else:
        parts[-1] += "; pgmm show lists them"
    return "\n\n".join(filter(None, parts))


def cluster_table(summary: Summary, is_of_vectors: bool) -> str:
    """Each cluster's share and stability; then its centre if all columns fit, or else what tells most about it."""
    clusters = summary["clusters"]
    columns = {"cluster": map(str, range(len(clusters))), "share": (_share(one["share"]) for one in clusters)}
    if clusters[0].get("stability") is not None:
        columns["stability"] = (f"{one['stability']:.2f}" for one in clusters)
    if is_of_vectors and summary.get("oddest_rows"):
        return _with_lists([list(columns), *map(list, zip(*columns.values(), strict=True))], *_typical_rows(summary))
    columns["components"] = (_listed(one["components"]) for one in clusters)
    leading = [list(columns), *map(list, zip(*columns.values(), strict=True))]
    means, deviations = ([one[name] for one in clusters] for name in ("centre", "standard_deviations"))
    table, is_whole = _with_means(leading, [] if is_of_vectors else summary["columns"], means, deviations)
    if is_whole or len(clusters) == 1:
        return table
    lists = [
        [f"{cell['column']} {_number(cell['centre'], cell['rest'])} ({cell['deviations']:+.1f})" for cell in cells]
        for cells in (one["distinctive_columns"] for one in clusters)
    ]
    return _with_lists(leading, "set apart by: column and mean (standard deviations from the rest)", lists)


def component_table(summary: Summary, is_of_vectors: bool) -> str:
    """Each component's weight and cluster, and its mean ± standard deviation in the first columns."""
    pairs = enumerate(zip(summary["weights"], summary["cluster_of"], strict=True))
    leading = [["component", "weight", "cluster"], *([str(k), _share(weight), str(own)] for k, (weight, own) in pairs)]
    if summary["background_share"]:
        leading[-1][-1] = "background"
    names = [] if is_of_vectors else summary["columns"]
    return _with_means(leading, names, summary["means"], summary["standard_deviations"])[0]


def _remarks(summary: Summary) -> list[str]:
    stability, remarks = [one["stability"] for one in summary["clusters"] if one["stability"] is not None], []
    for low, high, verdict in (
        (0, UNTRUSTED, "not to be trusted: refits to resampled rows group them otherwise"),
        (UNTRUSTED, DOUBTFUL, "doubtful: there is a pattern, but which rows belong to it changes between refits"),
    ):
        if weak := [index for index, value in enumerate(stability) if low <= value < high]:
            subject = f"Cluster {weak[0]} is" if len(weak) == 1 else f"Clusters {_listed(weak, ', ', 12)} are"
            subject = "The clusters are" if 1 < len(weak) == len(stability) else subject
            remarks.append(f"{subject} {verdict} (stability below {high}).")
    if others := summary["cluster_levels"][1:]:
        remarks.append(f"Other counts that the data supports, for --n-clusters: {', '.join(map(str, others))}.")
    return remarks


def _typical_rows(summary: Summary) -> tuple[str, list[list[str]]]:
    lists = [[_named(row) for row in one["typical_rows"]] for one in summary["clusters"]]
    return "most typical rows (counted from 0)", lists


def _oddest_table(rows: list[Summary], is_of_vectors: bool) -> str:
    lines = ["oddest rows" + ", and the cells that make them so" * (not is_of_vectors)]
    for row in rows:
        cells = [
            f"{cell['column']} is {_number(cell['value'], cell['expected'])} "
            f"(expected {_number(cell['expected'], cell['value'])})"
            for cell in ([] if is_of_vectors else row["cells"])
        ]
        name = _clipped(f"  {_named(row)}", _screen_width() // (1 if is_of_vectors else 3))
        lines.append(f"{name} | {printable(', '.join(cells))}" if cells else name)
    return "\n".join(lines)


def _with_means(leading: list[list[str]], names: list[str], means: Any, deviations: Any) -> tuple[str, bool]:
    """The `leading` cells of a header and of each row, then as many columns as fit; and whether all did."""
    shown, n_leading = names[:FEW_COLUMNS], len(leading[0])
    rows = [[*leading[0], *map(printable, shown)]]
    for cells, mean, deviation in zip(leading[1:], means, deviations, strict=True):
        rows.append([*cells, *map(_mean_and_deviation, mean[: len(shown)], deviation)])
    ends = accumulate(max(map(len, column)) + 2 for column in zip(*rows, strict=True))
    n_fit = max(sum(end <= _screen_width() + 2 for end in ends) - n_leading, 1)
    lines = _aligned([row[: n_leading + n_fit] for row in rows])
    if (n_hidden := len(names) - n_fit) > 0:
        lines.append(f"({counted(n_hidden, 'more column')}: see --json)")
    return "\n".join(lines), n_hidden <= 0


def _with_lists(leading: list[list[str]], title: str, lists: list[list[str]]) -> str:
    """After each row's cells its items: side by side if all fit or the table is long, and else one below another."""
    header, *starts = _aligned(leading)
    lines = [f"{start}  {' | '.join(items)}" for start, items in zip(starts, lists, strict=True)]
    if len(lines) <= SCREEN_LINES and max(map(len, lines)) > _screen_width():
        lines = [
            f"{' ' * len(start) if place else start}  {item}"
            for start, items in zip(starts, lists, strict=True)
            for place, item in enumerate(items or [""])
        ]
    return "\n".join([f"{header}  {title}", *(_clipped(line, _screen_width()) for line in lines)])


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in rows]


def _screen_width() -> int:
    return max(shutil.get_terminal_size((120, 24)).columns, 60)


def _clipped(text: str, width: int) -> str:
    return printable(text if len(text) <= width else text[: width - 3] + "...")


def _named(row: Summary) -> str:
    return f"row {row['row']}" + (f": {row['id']}" if row.get("id") else "")


def _share(share: float) -> str:
    return f"{share:.4f}" if share >= 1e-3 else f"{share:.1e}"


def _listed(numbers: list[int], between: str = " ", most: int = 6) -> str:
    if len(numbers) <= most:
        return between.join(map(str, numbers))
    return f"{_listed(numbers[: most - 3], between, most)} and {len(numbers) - most + 3} more"


def _mean_and_deviation(mean: float, deviation: float) -> str:
    return f"{_number(mean, mean + deviation)} ± {float(f'{deviation:.3g}'):.12g}"


def _number(value: float, other: float) -> str:
    """With the digits that tell it from the other, so that Unix times differ."""
    digits = min(max(len(f"{abs(value) / (abs(value - other) or abs(value) or 1):.0f}") + 2, 4), 12)
    return f"{float(f'{value:.{digits}g}'):.12g}"
