"""`select` against a sweep over K with scikit-learn."""

import math
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks.clusters import make_clusters
from benchmarks.isolation import WITHOUT_KERNEL, run_isolated
from benchmarks.libraries import is_installed
from benchmarks.options import Options
from benchmarks.results import Record
from benchmarks.tables import ABSENT, Headline, duration, quotient, significant, table
from benchmarks.timing import timed, wait_for

SWEEP_SECONDS, OUR_SECONDS = 45, 60
REPEATS, REPEAT_SECONDS = 5, 2.0
BEYOND_GOAL = 1.2  # a sweep is stopped here, once its BIC has not fallen for a few K
RISING_STEPS = 3
BIC_SLACK = 1.0  # two fits of one optimum stop at slightly different points
WARM_UP_ROWS = 300


def datasets(quick: bool) -> Iterator[tuple[str, np.ndarray, int, tuple[int, int]]]:
    """The name, the rows, the sweep's largest K, and the floor and goal."""
    from torch_pgmm.datasets import example_two

    n_features, n_clusters, largest = (4, 3, 5) if quick else (16, 8, 30)
    for n_rows, targets in zip((1000, 2000) if quick else (20_000, 200_000), ((15, 50), (50, 200)), strict=True):
        rows = make_clusters(n_rows, n_features, n_clusters)[0]
        yield f"{n_rows:,} x {n_features}, {n_clusters} clusters", rows, largest, targets
    yield "Example II, 1,000 x 2", example_two().sample(1000, seed=0).float().numpy(), 10, (1, 3)


def measure(options: Options) -> Record:
    measured = {}
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "rows.npy"))
        for name, rows, largest, targets in datasets(options.quick):
            np.save(path, rows)
            ours = run_isolated(time_select, options, OUR_SECONDS, path=path, device=options.device)
            if is_installed("scikit-learn"):
                enough = BEYOND_GOAL * targets[1] * ours.get("seconds", SWEEP_SECONDS) * options.patience
                sweep = run_isolated(time_sweep, options, SWEEP_SECONDS, path=path, largest=largest, enough=enough)
            else:
                sweep = {"failure": "not installed"}
            measured[name] = {"largest": largest, "targets": targets, "ours": ours, "sweep": sweep}
            if options.times_torch_alone:
                alone = run_isolated(time_select, options, OUR_SECONDS, WITHOUT_KERNEL, path=path, device="cpu")
                measured[name]["torch"] = alone
            print(f"select, {name}: {time_text(ours)} against {time_text(sweep)}", flush=True)
    return measured


def time_select(path: str, device: str) -> Iterator[Record]:
    import torch

    import torch_pgmm as pgmm

    def select(x: torch.Tensor) -> pgmm.PenalizedGMM:
        model = pgmm.select(x).model
        wait_for(device)
        return model

    rows = torch.from_numpy(np.load(path))
    x, times = rows.to(device), []
    select(x[:WARM_UP_ROWS])
    while len(times) < REPEATS and sum(times) < REPEAT_SECONDS:
        seconds, model = timed(lambda: select(x))
        times.append(seconds)
        yield {"seconds": min(times), "n_components": model.n_components, "bic": model.cpu().bic(rows.double())}


def time_sweep(path: str, largest: int, enough: float) -> Iterator[Record]:
    """The first sweep answers after each K, so that one which runs out of time still gives a bound."""
    warnings.simplefilter("ignore")
    x = np.load(path)
    list(sweep(x[:WARM_UP_ROWS], 2))
    for progress in sweep(x, largest):
        yield progress
        is_past_best = progress.get("n_components", largest) + RISING_STEPS <= progress["reached"] < largest
        if is_past_best and progress["seconds"] > max(enough, REPEAT_SECONDS):
            yield {"failure": "stopped"}
            return
    times = [progress["seconds"]]
    while len(times) < REPEATS and sum(times) < REPEAT_SECONDS:
        times.append(list(sweep(x, largest))[-1]["seconds"])
        yield {"seconds": min(times)}


def sweep(x: np.ndarray, largest: int) -> Iterator[Record]:
    from sklearn.mixture import GaussianMixture

    seconds, lowest, winner = 0.0, math.inf, {}
    for n_components in range(1, largest + 1):
        model, started = GaussianMixture(n_components, random_state=0), perf_counter()
        try:
            bic = model.fit(x).bic(x)
        except ValueError:  # a component collapsed; a user would go on to the next K
            bic = math.inf
        seconds += perf_counter() - started
        if bic < lowest:
            # Off the clock and in float64, as ours is: float32 sums would blur the comparison.
            lowest, winner = bic, {"n_components": n_components, "bic": float(model.bic(x.astype(np.float64)))}
        yield {"seconds": seconds, "reached": n_components, **winner}


def time_text(outcome: Record) -> str:
    if "reached" in outcome and "failure" in outcome:
        return f"{duration(outcome['seconds'])} to K = {outcome['reached']}, then {outcome['failure']}"
    return duration(outcome["seconds"]) if "seconds" in outcome else outcome["failure"]


def bic_excess(case: Record) -> float | None:
    return case["ours"]["bic"] - case["sweep"]["bic"] if "bic" in case["ours"] and "bic" in case["sweep"] else None


def headlines(measured: Record) -> Iterator[Headline]:
    for name, case in measured.items():
        ours, theirs, excess = case["ours"], case["sweep"], bic_excess(case)
        alone = quotient(theirs.get("seconds"), case.get("torch", {}).get("seconds"))
        yield Headline(
            f"`select`, {name}, sweep to K = {case['largest']}",
            *case["targets"],
            time_text(ours),
            f"scikit-learn, {time_text(theirs)}",
            quotient(theirs.get("seconds"), ours.get("seconds")),
            is_lower_bound=theirs.get("reached", 0) < case["largest"],
            flaw="" if excess is None or excess <= BIC_SLACK else "BIC worse",
            torch_alone=f"{significant(alone)}x" if alone else "",
        )


def details(measured: Record) -> str:
    def cells(outcome: Record) -> list[str]:
        found = [outcome["n_components"], f"{outcome['bic']:,.1f}"] if "bic" in outcome else [ABSENT, ABSENT]
        return [time_text(outcome), *found]

    header = ["data", "our time", "our K", "our BIC", "sweep's time", "sweep's K", "sweep's BIC", "BIC, ours - sweep's"]
    rows = []
    for name, case in measured.items():
        excess = bic_excess(case)
        rows.append([name, *cells(case["ours"]), *cells(case["sweep"]), ABSENT if excess is None else f"{excess:+.1f}"])
    return f"""## Choosing K

`select` at its defaults, against one `GaussianMixture` at its defaults for each K, both after a small warm-up.
A lower BIC is better, and ours counts as worse when it is higher by more than {BIC_SLACK:g}.

{table(header, rows)}"""
