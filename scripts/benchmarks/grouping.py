"""What finding the clusters adds to the time of `select`."""

import time
from collections.abc import Iterator
from functools import partial

from benchmarks.isolation import run_isolated
from benchmarks.options import Options
from benchmarks.results import Record
from benchmarks.tables import Headline, duration, quotient, table
from benchmarks.timing import timed

TIME_LIMIT = 120
CASES = [("Gaussian", 20_000), ("gamma", 20_000), ("Student-t", 20_000), ("Gaussian", 200_000), ("gamma", 200_000)]


def measure(options: Options) -> Record:
    return run_isolated(
        time_cases, options, TIME_LIMIT, device=options.device, n_cases=2 if options.quick else len(CASES)
    )


def time_cases(device: str, n_cases: int) -> Iterator[Record]:
    import torch
    from studies.families import scattered
    from studies.shapes import blobs

    import torch_pgmm as pgmm

    pgmm.select(torch.from_numpy(blobs("gamma", 2000, 0)).to(device))  # to warm up
    for noise, n_rows in CASES[:n_cases]:
        is_gaussian = noise == "Gaussian"
        x = scattered(0, k=8, d=8).sample(n_rows, seed=0) if is_gaussian else torch.from_numpy(blobs(noise, n_rows, 0))
        x, started = x.to(device), time.perf_counter()
        model = pgmm.select(x).model
        selected = time.perf_counter()
        model.find_clusters(x)
        finding = time.perf_counter() - selected
        figures = {"K": model.n_components, "finding": finding, "rest": selected - started - finding}
        yield {f"{noise} blobs, {n_rows:,} rows": figures}
    if n_cases == len(CASES):
        yield from time_many_components(device)


def time_many_components(device: str) -> Iterator[Record]:
    """Beside one fit that is told K, on 1,000,000 rows."""
    import numpy as np

    import torch_pgmm as pgmm

    grid, scattered = 5.0 * np.indices((30, 30)).reshape(2, -1).T, 2 * np.random.default_rng(0).normal(size=(1000, 16))
    for name, centres in (("a grid of Gaussians", grid), ("Gaussians in 16 columns", scattered)):
        ones = np.ones(len(centres))
        x = pgmm.PenalizedGMM.from_parameters(ones, centres, ones, "spherical").float().sample(10**6, seed=0).to(device)
        fitting, model = timed(partial(pgmm.fit, x, len(centres), covariance="tied", lam=0, tol=1e-3))
        finding, _ = timed(partial(model.find_clusters, x))
        yield {f"{name}, beside `fit`": {"K": model.n_components, "finding": finding, "rest": fitting, "is_fit": True}}


def headlines(measured: Record) -> Iterator[Headline]:
    cases = [case for name, case in measured.items() if name != "failure" and "is_fit" not in case]
    worst = max(cases, key=lambda case: case["finding"] / case["rest"], default={})
    yield Headline(
        "time to find the clusters, at worst",
        0.25,
        None,
        measured.get("failure") or duration(worst.get("finding")),
        f"the rest of `select`, {duration(worst.get('rest'))}",
        quotient(worst.get("finding"), worst.get("rest")),
        lower_is_better=True,
    )


def details(measured: Record) -> str:
    rows = [
        [name, case["K"], duration(case["rest"]), duration(case["finding"]), f"{case['finding'] / case['rest']:.0%}"]
        for name, case in measured.items()
        if name != "failure"
    ]
    return (
        f"## Finding the clusters\n\n{table(['data', 'K', 'the rest of `select`', '`find_clusters`', 'added'], rows)}"
    )
