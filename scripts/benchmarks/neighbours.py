"""Two programs that each run `select` on a small table, against one that has the machine to itself."""

from collections.abc import Iterator
from multiprocessing.queues import SimpleQueue
from multiprocessing.synchronize import Barrier

from benchmarks.isolation import run_isolated
from benchmarks.options import Options
from benchmarks.results import Record
from benchmarks.tables import Headline, duration, quotient
from benchmarks.timing import timed

N_CALLS, TIME_LIMIT = 3, 90


def measure(options: Options) -> Record:
    return run_isolated(launch, options, TIME_LIMIT, n_calls=1 if options.quick else N_CALLS, device=options.device)


def launch(n_calls: int, device: str) -> Iterator[Record]:
    from torch import multiprocessing

    context = multiprocessing.get_context("spawn")
    barrier, answers = context.Barrier(2), context.SimpleQueue()
    multiprocessing.spawn(select_wine, (n_calls, device, barrier, answers), 2)
    times = [answers.get() for _ in range(3)]
    yield {"alone": times[0], "together": max(times[1:])}


def select_wine(index: int, n_calls: int, device: str, barrier: Barrier, answers: SimpleQueue) -> None:
    """The first process works alone while the second waits, and then both work."""
    from sklearn.datasets import load_wine

    import torch_pgmm as pgmm

    x = load_wine().data
    pgmm.select(x, device=device)  # to warm up
    for takes_part in (index == 0, True):
        barrier.wait()
        if takes_part:
            answers.put(timed(lambda: [pgmm.select(x, device=device) for _ in range(n_calls)])[0] / n_calls)


def headlines(measured: Record) -> Iterator[Headline]:
    yield Headline(
        "time of `select` on the wine data, in two processes at once",
        1.5,
        1.1,
        measured.get("failure") or duration(measured["together"]),
        f"one alone, {duration(measured.get('alone'))}",
        quotient(measured.get("together"), measured.get("alone")),
        lower_is_better=True,
    )


def details(measured: Record) -> str:
    return "## Beside another program\n\nEach process is offered all the threads. The time is that of the slower one."
