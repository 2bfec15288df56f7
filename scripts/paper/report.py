"""The Markdown report: our figures beside the paper's, from whatever runs are stored."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import product
from pathlib import Path
from statistics import fmean

import numpy as np

from paper import figures, histograms, published, samples, store
from paper.estimates import Comparison, compare_segmentation, compare_simulation
from paper.settings import EXAMPLES, FIXED_LAMBDA, METHODS, PENALTIES, SECTIONS, SEGMENTATION, STARTS, Setting
from paper.store import Result, Results

CAPTIONS = {
    histograms.FILE: "How often each number of components was chosen",
    figures.STRIP_FILE: "One run on Example II, with ellipses at two standard deviations",
    figures.TRACE_FILE: "The penalized objective over one run of each example",
}


def write(folder: Path) -> Path:
    results = store.read(folder)
    histograms.draw(results, folder)
    pictures = [f"{text}:\n\n![{text}]({name})" for name, text in CAPTIONS.items() if (folder / name).exists()]
    chapters = {
        "Runs": _runs(results),
        "How often K is the true one": _rates(results),
        "Estimates in the simulations": _simulations(results),
        "Image segmentation": _segmentation(results),
        "Figures": pictures,
    }
    blocks = ['# "Model Selection for Gaussian Mixture Models" (Huang, Peng and Zhang), reproduced']
    for title, chapter in chapters.items():
        blocks += [f"## {title}", *chapter] if chapter else []
    path = folder / "report.md"
    path.write_text("\n\n".join(blocks) + "\n", encoding="utf-8")
    return path


def _runs(results: Results) -> list[str]:
    rows = []
    for section, settings in SECTIONS.items():
        counts = [len(results.get(setting, [])) for setting in settings]
        seconds = [result.seconds for setting in settings for result in results.get(setting, [])]
        count = str(max(counts)) if min(counts) == max(counts) else f"{min(counts)} to {max(counts)}"
        rows.append([section, len(settings), count, f"{fmean(seconds):.2f}" if seconds else "-"])
    return [_table(["section", "settings", "runs of each", "seconds a run, on one thread"], rows)]


def _rates(results: Results) -> list[str]:
    def rate(setting: Setting) -> str:
        return _rate(results.get(setting, []), samples.truth(setting.data).n_components)

    if not any(setting.data in EXAMPLES for setting in results):
        return []
    penalized = [
        [data, start, penalty, "100%", *(rate(Setting(data, method, start, penalty)) for method in ("path", "grid"))]
        for data, start, penalty in product(EXAMPLES, STARTS, PENALTIES)
    ]
    sweeps = [[data, rate(Setting(data, "bic")), rate(Setting(data, "aic"))] for data in EXAMPLES]
    return [
        'M is `max_components`. The literal grid is `search="grid"`, the procedure as the paper gives it.',
        _table(["data", "M", "penalty", "paper", METHODS["path"], METHODS["grid"]], penalized),
        "The sweeps fit scikit-learn's `GaussianMixture`, at its defaults, for K = 1 to 10. "
        "The paper shows its own sweeps only as histograms.",
        _table(["data", METHODS["bic"], METHODS["aic"]], sweeps),
    ]


def _simulations(results: Results) -> list[str]:
    blocks = []
    for number, (data, start) in enumerate(product(EXAMPLES, STARTS), 1):
        found = {method: _comparisons(results, data, method, start) for method in ("path", "grid")}
        if any(found.values()):
            blocks.append(f"### Table {number}: {data}, M = {start}")
        if found["path"]:
            blocks.append(_simulation_table(found["path"]))
        blocks += [_verdict(f"the {METHODS[method]}", by_penalty) for method, by_penalty in found.items() if by_penalty]
    introduction = (
        "The default search's mean (standard deviation) over the runs with the true K, with components matched to "
        "the true ones by Bhattacharyya distance. A cell passes if our mean is within one of the paper's standard "
        "deviations (sd) of the paper's mean or of the truth. Cells that do not pass are bold."
    )
    return [introduction, *blocks] if blocks else []


def _comparisons(results: Results, data: str, method: str, start: int) -> dict[str, Comparison]:
    settings = [Setting(data, method, start, penalty) for penalty in PENALTIES]
    return {
        setting.penalty: found
        for setting in settings
        if (found := compare_simulation(setting, results.get(setting, [])))
    }


def _simulation_table(by_penalty: dict[str, Comparison]) -> str:
    rows = []
    for index, true_values in enumerate(next(iter(by_penalty.values())).truth):
        rows.append([index + 1, "truth", *(f"{round(value, 4):g}" for value in true_values)])
        for penalty, comparison in by_penalty.items():
            rows.append(["", f"{penalty}, paper", *_cells(comparison.paper[index])])
            rows.append(["", f"{penalty}, ours", *_our_cells(comparison, index)])
    return _table(["component", "source", "weight", "mean 1", "mean 2", "eigenvalue 1", "eigenvalue 2"], rows)


def _segmentation(results: Results) -> list[str]:
    stored = [setting for setting in SECTIONS["segmentation"] if setting in results]
    if not stored:
        return []
    counts = {METHODS[setting.method]: Counter(store.sizes(results[setting])) for setting in stored}
    seen = {5}.union(*counts.values())
    sizes = range(min(seen), max(seen) + 1)
    rows = [[name, count.total(), *(count[size] for size in sizes)] for name, count in counts.items()]
    return [
        f"Each run draws {samples.ROWS_PER_CLASS} rows from each of {', '.join(samples.CLASSES).lower()}, and fits "
        "exred and exgreen with M = 10 and the log penalty. The default search and the literal grid choose K by BIC. "
        "The paper reports that its BIC mostly chooses five.",
        _table(["method", "runs", *(f"K = {size}" for size in sizes)], rows),
        *_table_five(results.get(Setting(SEGMENTATION, "fixed"), [])),
    ]


def _table_five(runs: list[Result]) -> list[str]:
    if (comparison := compare_segmentation(runs)) is None:
        return []
    rows = []
    for index, name in enumerate(published.SEGMENT_NAMES):
        rows.append([f"{index + 1}: {name}", "paper", *_cells(comparison.paper[index])])
        rows.append(["", "ours", *_our_cells(comparison, index)])
    return [
        "### Table 5: five components",
        f"Here lambda is set, not chosen by BIC. `fit` at lam = {FIXED_LAMBDA} gave five components in "
        f"{_rate(runs, 5)} runs, and those are matched to the paper's components. A cell passes if our mean is "
        "within one of the paper's standard deviations (sd) of the paper's.",
        _table(["component", "source", "weight", "exred mean", "exgreen mean", "exred sd", "exgreen sd"], rows),
        _verdict(METHODS["fixed"], {"log": comparison}),
    ]


def _verdict(method: str, by_penalty: dict[str, Comparison]) -> str:
    distances = np.array([comparison.distances for comparison in by_penalty.values()])
    runs = ", ".join(f"{len(comparison.ours)} {penalty}" for penalty, comparison in by_penalty.items())
    return (
        f"With {method}, {(distances <= 1).sum()} of {distances.size} cells "
        f"pass, and the worst is {distances.max():.2f} sd away (runs: {runs})."
    )


def _rate(runs: list[Result], size: int) -> str:
    hits = store.sizes(runs).count(size)
    return f"{hits}/{len(runs)} ({hits / len(runs):.1%})" if runs else "-"


def _cells(row: np.ndarray) -> list[str]:
    return [f"{mean:.4f}" + ("" if np.isnan(spread) else f" ({spread:.4f})") for mean, spread in row]


def _our_cells(comparison: Comparison, index: int) -> list[str]:
    cells = zip(_cells(comparison.summary[index]), comparison.distances[index], strict=True)
    return [cell if distance <= 1 else f"**{cell}**" for cell, distance in cells]


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))
