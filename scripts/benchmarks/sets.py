"""Many small sets in one call, against a loop over them and against plain batched EM."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from benchmarks.isolation import run_isolated
from benchmarks.options import Options
from benchmarks.results import Record
from benchmarks.selection import sweep
from benchmarks.tables import Headline, duration, quotient, table
from benchmarks.timing import best_time, timed, wait_for

if TYPE_CHECKING:
    from torch import Tensor

TIME_LIMIT = 90
N_SETS, N_LOOPED, N_ROWS, WIDTHS = 1000, 16, 500, (1, 8)
MAX_COMPONENTS, N_COMPONENTS, N_STEPS = 10, 3, 20


def measure(options: Options) -> Record:
    n_sets, n_looped = (4, 1) if options.quick else (N_SETS, N_LOOPED)
    return run_isolated(compare, options, TIME_LIMIT, device=options.device, n_sets=n_sets, n_looped=n_looped)


def make_sets(n_sets: int, n_features: int) -> tuple[np.ndarray, np.ndarray]:
    """Sets of 1 to 4 groups in turn, and those counts. The groups differ in size and in spread."""
    random, counts = np.random.default_rng(0), 1 + np.arange(n_sets) % 4
    sets = np.empty((n_sets, N_ROWS, n_features), np.float32)
    for rows, count in zip(sets, counts, strict=True):
        labels = random.choice(count, N_ROWS, p=random.dirichlet(np.full(count, 20.0)))
        centres = 6.0 * np.arange(count)[:, None] if n_features == 1 else random.normal(0, 5, (count, n_features))
        spreads = random.uniform(0.7, 1.3, (count, n_features))
        rows[:] = centres[labels] + spreads[labels] * random.standard_normal(rows.shape)
    return sets, counts


def plain_em(x: "Tensor", n_components: int, n_steps: int) -> "Tensor":
    """What a project writes for itself: full covariances, a start from the first rows, and no checks."""
    import torch

    eye = torch.eye(x.shape[2], device=x.device)
    weights, means, covariances = x.new_full((len(x), n_components), 1 / n_components), x[:, :n_components], eye
    for _ in range(n_steps):
        factors = torch.linalg.cholesky(covariances)
        whitened = (x[:, None] - means[:, :, None]) @ torch.linalg.inv(factors).mT
        peaks = weights.log() - factors.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        responsibilities = (peaks[..., None] - whitened.square().sum(3) / 2).softmax(1)
        counts = responsibilities.sum(2, keepdim=True) + 1e-9
        weights, means = counts[..., 0] / x.shape[1], responsibilities @ x / counts
        centred = x[:, None] - means[:, :, None]
        covariances = (centred * (responsibilities / counts)[..., None]).mT @ centred + 1e-4 * eye
    return means


def compare(device: str, n_sets: int, n_looped: int) -> Iterator[Record]:
    import torch

    import torch_pgmm as pgmm
    from torch_pgmm.datasets import example_one, example_two

    def each(call: Callable[..., Any], *arguments: Any, **options: Any) -> float:
        work = partial(call, *arguments, **options)
        return best_time(lambda: (work(), wait_for(device)), 3, 3) / n_sets

    def looped(count_of: Callable[[np.ndarray], int], sets: np.ndarray, truth: np.ndarray) -> Record:
        count_of(sets[0])
        seconds, counts = timed(lambda: [count_of(rows) for rows in sets[:n_looped]])
        return {"seconds": seconds / n_looped, "right": float(np.mean(counts == truth[:n_looped]))}

    def share_right(x: "Tensor", truth: Any) -> float:
        return float(np.mean(pgmm.select_each(x, MAX_COMPONENTS).n_components.cpu().numpy() == truth))

    warnings.simplefilter("ignore")
    for d in WIDTHS:
        sets, truth = make_sets(n_sets, d)
        x = torch.from_numpy(sets).to(device)
        yield {
            f"{N_ROWS} x {d}": {
                "select_each": {"right": share_right(x, truth), "seconds": each(pgmm.select_each, x, MAX_COMPONENTS)},
                "select": looped(lambda rows: pgmm.select(rows, device=device).model.n_components, sets, truth),
                "sweep": looped(lambda rows: list(sweep(rows, MAX_COMPONENTS))[-1]["n_components"], sets, truth),
                "fit_each": each(pgmm.fit_each, x, N_COMPONENTS, n_steps=N_STEPS),
                "plain": each(plain_em, x, N_COMPONENTS, N_STEPS),
            }
        }
    examples = {}
    for name, model, n_rows in (("I", example_one(), 600), ("II", example_two(), 1000)):
        x = model.sample(n_sets * n_rows, seed=0).view(n_sets, n_rows, 2).to(device, torch.float32)
        examples[name] = share_right(x, model.n_components)
    yield {"examples": examples, "n_sets": n_sets, "n_looped": n_looped}


def cases(measured: Record) -> dict[str, Record]:
    return {name: measured[name] for name in (f"{N_ROWS} x {d}" for d in WIDTHS) if name in measured}


def headlines(measured: Record) -> Iterator[Headline]:
    for name, case in cases(measured).items():
        ours = case["select_each"]
        for peer, label, targets in (
            ("select", "a loop over `select`", (20, 100)),
            ("sweep", "scikit-learn", (50, 300)),
        ):
            yield Headline(
                f"`select_each`, for each set of {name}",
                *targets,
                duration(ours["seconds"]),
                f"{label}, {duration(case[peer]['seconds'])}",
                quotient(case[peer]["seconds"], ours["seconds"]),
                flaw="" if ours["right"] >= 0.99 else "counts wrong",
            )
        yield Headline(
            f"`fit_each`, for each set of {name}",
            1,
            None,
            duration(case["fit_each"]),
            f"plain batched EM, {duration(case['plain'])}",
            quotient(case["plain"], case["fit_each"]),
        )


def details(measured: Record) -> str:
    if "failure" in measured:
        return f"## Many sets\n\nThe job {measured['failure']}."
    methods = ("select_each", "select", "sweep")
    rows = [[name, *(f"{case[method]['right']:.1%}" for method in methods)] for name, case in cases(measured).items()]
    rows += [[f"the paper's Example {name}", f"{right:.1%}", "-", "-"] for name, right in measured["examples"].items()]
    return f"""## Many sets

Each call gets {measured["n_sets"]:,} sets of 1 to 4 groups. The loops over `select` and over scikit-learn's sweep to
K = {MAX_COMPONENTS} get the first {measured["n_looped"]}. `fit_each` and plain batched EM in torch take {N_STEPS} steps
with {N_COMPONENTS} full components, and only the first pays for a K-means start. The share of sets with the true count:

{table(["sets", "`select_each`", "`select`", "scikit-learn"], rows)}"""
