"""What jobs would cost an accelerator, counted on the tests' pretend device. None of it is a measured time."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.clusters import make_clusters
from benchmarks.isolation import run_isolated
from benchmarks.options import Options
from benchmarks.results import Record
from benchmarks.tables import Headline, significant, table

TESTS = Path(__file__).resolve().parents[2] / "tests"
STEP_ROWS, STEP_FEATURES, STEP_COMPONENTS = 65_536, 64, 32
COVER_ROWS, QUICK_ROWS, TIME_LIMIT = 40_000, 2000, 240
STEP_TITLES = {"round": "well-conditioned", "thin": "with a nearly collinear column"}


def measure(options: Options) -> Record:
    def run(job: Any, **arguments: Any) -> Record:
        search_path = os.pathsep.join(filter(None, [str(TESTS), os.environ.get("PYTHONPATH")]))
        return run_isolated(job, options, TIME_LIMIT, {"PYTHONPATH": search_path}, **arguments)

    n_rows = QUICK_ROWS if options.quick else None
    selects = {name: run(count_select, name=name, n_rows=n_rows) for name, path in sources().items() if path.exists()}
    return {"steps": run(count_steps, n_rows=n_rows or STEP_ROWS), "selects": selects}


def sources() -> dict[str, Path]:
    folder = Path(os.environ.get("PGMM_DATA_DIR", ""))
    return {"shuttle": folder / "shuttle.csv", "cover": folder / "labelled" / "large" / "cover.npz"}


def read(name: str) -> np.ndarray:
    if name == "shuttle":
        return np.loadtxt(sources()[name], delimiter=",", skiprows=1, usecols=range(9))
    return np.random.default_rng(0).choice(np.load(sources()[name])["x"], COVER_ROWS, replace=False)


def figures_of(costs: Any) -> Record:
    return {name: getattr(costs, name) for name in ("ops", "waits", "bytes")} | {"float64": costs.float64_share()}


def count_select(name: str, n_rows: int | None) -> Iterator[Record]:
    import torch
    from pretend.device import DEVICE
    from pretend.traffic import metering

    import torch_pgmm as pgmm

    x = torch.from_numpy(read(name)[:n_rows]).float()
    with metering() as costs:
        model = pgmm.select(x.to(DEVICE)).model
    gap = model.log_prob(x.to(DEVICE)).cpu() - (exact := model.cpu().double().log_prob(x.double()))
    error = (gap.abs() / (1e-5 * exact.abs()).clamp(min=1e-3)).max().item()
    yield figures_of(costs) | {"n_rows": len(x), "n_components": model.n_components, "error": error}


def count_steps(n_rows: int) -> Iterator[Record]:
    import torch
    from pretend.device import DEVICE
    from pretend.traffic import PEAK, metering

    import torch_pgmm as pgmm

    d, (rows, start) = STEP_FEATURES, make_clusters(n_rows, STEP_FEATURES, STEP_COMPONENTS)
    arithmetic = 4 * n_rows * STEP_COMPONENTS * (1 + d + d * (d + 1) / 2) / PEAK
    for name in STEP_TITLES:
        mixing = np.eye(d, dtype=np.float32)
        if name == "thin":
            mixing[-1, -2:] = 1, 0.1
        parameters = (start.weights, start.means @ mixing.T, mixing @ start.covariances @ mixing.T)
        em = pgmm.StochasticEM(pgmm.PenalizedGMM.from_parameters(*map(torch.from_numpy, parameters)).to(DEVICE))
        em.step(x := torch.from_numpy(rows @ mixing.T).to(DEVICE))
        with metering() as costs:
            em.step(x)
        yield {name: figures_of(costs) | {"over_arithmetic": costs.seconds / arithmetic}}


def headlines(measured: Record) -> Iterator[Headline]:
    for name, costs in measured["selects"].items():
        share = costs.get("float64")
        figures = (costs.get("failure") or f"{share:.1%}", "all its products", share)
        flaw = "inaccurate" if costs.get("error", 0) > 1 else ""
        title = f"pretend device: products in float64, `select` on {name}"
        yield Headline(title, 0.15, 0.05, *figures, lower_is_better=True, flaw=flaw)
    for name, kind in STEP_TITLES.items():
        costs = measured["steps"].get(name, {})
        moved = f"{significant(costs['bytes'] / 1e9)} GB moved" if costs else measured["steps"]["failure"]
        title = f"pretend device: modelled cost of a step, {STEP_ROWS:,} x {STEP_FEATURES}, K = {STEP_COMPONENTS}"
        figures = (moved, "its arithmetic", costs.get("over_arithmetic"))
        yield Headline(f"{title}, {kind}", 4, 2, *figures, lower_is_better=True)


def details(measured: Record) -> str:
    jobs = {f"`select` on {name}": costs for name, costs in measured["selects"].items()}
    jobs |= {f"a step, {kind}": measured["steps"].get(name, {}) for name, kind in STEP_TITLES.items()}
    rows = [
        [name, f"{costs['ops']:,}", costs["waits"], significant(costs["bytes"] / 1e9), f"{costs['float64']:.1%}"]
        for name, costs in jobs.items()
        if "ops" in costs
    ]
    return f"""## A pretend accelerator

These are counts, and no GPU took part. `select` gets all of shuttle and {COVER_ROWS:,} rows of cover, in float32; its
model's log-densities must stay within 1e-3 of float64 (1e-5 relative, for far rows). A step is one of `StochasticEM`
with full covariances. Its arithmetic is 4nK(1 + d + d(d + 1)/2) flops, and `tests/pretend/traffic.py` models its cost.

{table(["job", "operations", "waits", "GB moved", "products in float64"], rows)}"""
