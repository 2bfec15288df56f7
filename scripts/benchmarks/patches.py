"""Many components, on the 8 x 8 patches of a photograph."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.isolation import run_isolated
from benchmarks.options import Options
from benchmarks.results import Record
from benchmarks.tables import Headline, duration, quotient
from benchmarks.timing import best_time, timed, wait_for

N_FITTED, N_HELD_OUT, QUICK_FACTOR, TIME_LIMIT = 200_000, 5000, 25, 60
DENSITY = 141.5  # held out, to be reached


def make_patches() -> np.ndarray:
    """Grey and dequantised, in random order."""
    from sklearn.datasets import load_sample_image

    grey, random = load_sample_image("china.jpg").mean(2), np.random.default_rng(0)
    patches = np.lib.stride_tricks.sliding_window_view(grey, (8, 8)).reshape(-1, 64)
    return random.permutation((patches + random.uniform(size=patches.shape)) / 256).astype(np.float32)


def measure(options: Options) -> Record:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := str(Path(folder, "patches.npy")), make_patches())
        shrink = QUICK_FACTOR if options.quick else 1
        return run_isolated(time_diagonal, options, TIME_LIMIT, path=path, device=options.device, shrink=shrink)


def time_diagonal(path: str, device: str, shrink: int) -> Iterator[Record]:
    import torch

    import torch_pgmm as pgmm

    def fit(**options: Any) -> pgmm.PenalizedGMM:
        model = pgmm.fit(x, covariance="diag", lam=0, **options)
        wait_for(device)
        return model

    def dense_product() -> None:
        for _ in range(97):
            torch.mm(left, right, out=product)
        wait_for(device)

    patches = torch.from_numpy(np.load(path)).to(device)
    x, held_out = patches[: N_FITTED // shrink], patches[-N_HELD_OUT:]
    pgmm.fit(x[:300, :4], 2)  # pays for the imports
    left, right, product = (torch.randn(shape, device=device) for shape in ((4096, 129), (129, 1000), (4096, 1000)))
    unit, (seconds, model) = best_time(dense_product, 3, 2), timed(lambda: fit(n_components=1000 // shrink, tol=0.01))
    yield {"unit": unit, "seconds": seconds, "held_out": model.log_prob(held_out).mean().item()}
    for size in (256, 2048):
        warm, times = fit(n_components=size // shrink, tol=0, max_epochs=8), []
        for n_passes in (2, 12):
            times.append(best_time(lambda: fit(init=warm, tol=0, max_epochs=n_passes), 3, 1))  # noqa: B023
        yield {f"pass at {size}": (times[1] - times[0]) / 10}


def headlines(measured: Record) -> Iterator[Headline]:
    seconds, unit, density = (measured.get(name) for name in ("seconds", "unit", "held_out"))
    figures = (duration(seconds), f"a dense product, {duration(unit)}", quotient(seconds, unit))
    title = "time of `fit`, 200,000 patches, K = 1,000, diag" + (f": {density:.1f} held out" if density else "")
    flaw = "density lower" if density and density < DENSITY else ""
    yield Headline(title, 22, 9, *figures, lower_is_better=True, flaw=flaw)

    many, few = measured.get("pass at 2048"), measured.get("pass at 256")
    figures = (duration(many), f"K = 256, {duration(few)}", quotient(many, few))
    yield Headline("time of a warm pass over those, K = 2,048", 2.5, 1.3, *figures, lower_is_better=True)


def details(measured: Record) -> str:
    return f"""## Patches

All 8 x 8 patches of scikit-learn's `china.jpg`, with {N_HELD_OUT:,} held out. A dense product is 97 float32 products of
4,096 x 129 by 129 x 1,000: the arithmetic of one diagonal pass at K = 1,000. The fit has `tol=0.01` and must reach
{DENSITY}. A warm pass is the difference between fits of 12 passes and 2 from a fitted model, over 10."""
