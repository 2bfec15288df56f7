"""How soon the command answers."""

from collections.abc import Iterator

from benchmarks.isolation import run_command, run_isolated
from benchmarks.options import Options
from benchmarks.results import Record
from benchmarks.tables import Headline, duration, quotient
from benchmarks.timing import best_time

TIME_LIMIT = 90


def measure(options: Options) -> Record:
    repeats = 1 if options.quick else 2
    return {"repeats": repeats} | run_isolated(time_commands, options, TIME_LIMIT, repeats=repeats)


def time_commands(repeats: int) -> Iterator[Record]:
    yield {"help": best_time(lambda: run_command("-m", "torch_pgmm", "--help"), repeats, TIME_LIMIT / 3)}
    yield {"lightning": best_time(lambda: run_command("-c", "import lightning"), repeats, TIME_LIMIT / 3)}


def headlines(measured: Record) -> Iterator[Headline]:
    yield Headline(
        "time of `pgmm --help`",
        1 / 3,
        None,
        measured.get("failure") or duration(measured["help"]),
        f"`import lightning`, {duration(measured.get('lightning'))}",
        quotient(measured.get("help"), measured.get("lightning")),
        lower_is_better=True,
    )


def details(measured: Record) -> str:
    return f"## Start-up\n\nBoth times are of a whole process, with Python's own start, best of {measured['repeats']}."
