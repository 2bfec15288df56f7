"""The same jobs under this checkout and under the one that PGMM_EARLIER_RELEASE names, whose kernel must be built."""

import os
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.clusters import make_clusters
from benchmarks.embeddings import time_select
from benchmarks.isolation import WITHOUT_KERNEL, run_isolated
from benchmarks.options import Options
from benchmarks.patches import make_patches
from benchmarks.results import Record
from benchmarks.tables import Headline, duration, quotient, significant
from benchmarks.timing import best_time, timed

CHECKOUT = Path(__file__).resolve().parents[2]
SCORED_ROWS, FITTED_ROWS, N_COMPONENTS, N_PASSES = 65_536, 50_000, 500, 10
QUICK_FACTOR, TIME_LIMIT = 10, 90
LOWER_DENSITY = 0.05  # of a row: a result that is worse by this does not count
FLOOR, GOAL = 1.1, 1.0  # of our time over the release's. The floor allows for the noise of the clock.


def measure(options: Options) -> Record:
    if not (earlier := os.environ.get("PGMM_EARLIER_RELEASE")):
        return {}

    def run(job: Any, variables: dict[str, str], **arguments: Any) -> Record:
        roots = {"ours": CHECKOUT, "earlier": Path(earlier).resolve()}
        paths = {who: variables | {"PYTHONPATH": str(root)} for who, root in roots.items()}
        return {who: run_isolated(job, options, TIME_LIMIT, own, **arguments) for who, own in paths.items()}

    found = run(locate, {})["earlier"]
    if found.get("root") != str(Path(earlier).resolve()) or not found.get("has_kernel"):
        raise SystemExit(f"{earlier} is no checkout with a kernel: run `python setup.py build_ext --inplace` in one.")
    shrink, measured = QUICK_FACTOR if options.quick else 1, {}
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := str(Path(folder, "patches.npy")), make_patches()[: FITTED_ROWS // shrink])
        for variables, suffix in (({}, ""), (WITHOUT_KERNEL, ", `PGMM_FUSED=0`")):
            times = run(time_scoring, variables, n_rows=SCORED_ROWS // shrink)
            for layout in scoring_layouts():
                title = f"`log_prob`, {SCORED_ROWS:,} x 64, K = 32, {layout}{suffix}"
                measured[title] = {who: own.get(layout, own) for who, own in times.items()}
        for covariance, n_columns in (("diag", 64), ("full", 16)):
            title = f"`fit`, {FITTED_ROWS:,} x {n_columns} pixels, K = {N_COMPONENTS}, {covariance}, `PGMM_FUSED=0`"
            measured[title] = run(time_fit, WITHOUT_KERNEL, path=path, covariance=covariance, n_columns=n_columns)
    if (umap := Path(os.environ.get("PGMM_DATA_DIR", ""), "labelled", "umap", "mnist.npz")).exists():
        arguments = {"path": str(umap), "n_rows": 70_000 // shrink, "device": "cpu"}
        measured["`select`, UMAP of mnist"] = run(time_select, {}, **arguments)
    return measured


def scoring_layouts() -> dict[str, tuple[str, float]]:
    """Each is a layout of `make_clusters`, and how many times as far apart the clusters are then moved."""
    return {"overlapping": ("overlapping", 1), "separated": ("separated", 1), "far apart": ("separated", 3)}


def locate() -> Iterator[Record]:
    import torch_pgmm
    from torch_pgmm.kernels import fused

    yield {"root": str(Path(torch_pgmm.__file__).resolve().parents[1]), "has_kernel": fused.LIBRARY is not None}


def time_scoring(n_rows: int) -> Iterator[Record]:
    import torch

    import torch_pgmm as pgmm

    for name, (layout, stretch) in scoring_layouts().items():
        weights, means, covariances = map(torch.from_numpy, make_clusters(1, 64, 32, "full", layout)[1])
        model = pgmm.PenalizedGMM.from_parameters(weights, stretch * means, covariances / 1.5)
        x = model.sample(n_rows, seed=0)
        yield {name: {"seconds": best_time(partial(model.log_prob, x), 9, 0.7)}}


def time_fit(path: str, covariance: str, n_columns: int) -> Iterator[Record]:
    import torch

    import torch_pgmm as pgmm

    x = torch.from_numpy(np.load(path))[:, :n_columns].contiguous()
    pgmm.fit(x[:300, :4], 2)  # pays for the imports
    seconds, model = timed(lambda: pgmm.fit(x, N_COMPONENTS, covariance=covariance, lam=0, tol=0, max_epochs=N_PASSES))
    yield {"seconds": seconds, "density": model.log_prob(x[::10]).mean().item()}


def headlines(measured: Record) -> Iterator[Headline]:
    for title, case in measured.items():
        ours, earlier = case["ours"], case["earlier"]
        is_worse = ours.get("density", np.inf) < earlier.get("density", -np.inf) - LOWER_DENSITY
        yield Headline(
            f"time of {title}",
            FLOOR,
            GOAL,
            ours.get("failure") or duration(ours["seconds"]),
            f"the earlier release, {earlier.get('failure') or duration(earlier['seconds'])}",
            quotient(ours.get("seconds"), earlier.get("seconds")),
            lower_is_better=True,
            flaw="density lower" if is_worse else "",
        )


def details(measured: Record) -> str:
    if not measured:
        return "## An earlier release\n\nNone was named in PGMM_EARLIER_RELEASE."
    return f"""## An earlier release

Both run on the CPU, each in a process of its own. The means of neighbouring clusters are 2, 12 or 36 standard
deviations apart. A fit takes {N_PASSES} passes over the first pixels of a photograph's 8 x 8 patches, and its mean
log-density may be at most {significant(LOWER_DENSITY)} below the release's."""
