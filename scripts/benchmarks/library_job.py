"""Times one library's log-density and EM pass, at its best setting."""

import signal
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from benchmarks.clusters import Parameters
from benchmarks.libraries import open_library
from benchmarks.libraries.base import Library, Setting, batches
from benchmarks.results import Record
from benchmarks.timing import best_time, timed

SHORT_FIT, LONG_FIT = 1, 3
CHECKED_ROWS, BATCH_TRIAL_ROWS = 1024, 8192
REPEATS, REPEAT_SECONDS = 7, 1.5
# A library that broadcasts rows against components would need more than this many values at once.
MOST_BROADCAST_VALUES = 2**28


def time_library(name: str, entries: Record, device: str, stride: int, limit: float) -> Iterator[Record]:
    """The outcome of each entry, which names a task, a shape and a file. Only every `stride`-th row is used.

    An entry may take `limit` seconds. Entries of one task and shape share their setting, or their failure.
    """
    warnings.simplefilter("ignore")  # these fits are not meant to converge
    earlier: dict[tuple[str, str], Record] = {}
    for key, (task, shape, path) in entries.items():
        if "failure" in (outcome := earlier.get((task, shape), {})):
            yield {key: outcome}
            continue
        with np.load(path) as arrays:
            rows, start = arrays["rows"][::stride].copy(), Parameters(*(arrays[field] for field in Parameters._fields))
        library = open_library(name, start, device)
        settings = library.fit_settings if task == "pass" else library.score_settings
        if name == "tgmm" and rows.size * len(start.weights) > MOST_BROADCAST_VALUES:
            settings = tuple(setting for setting in settings if setting.batch_size)
        timer, repeats = time_pass if task == "pass" else time_log_prob, REPEATS if stride == 1 else 2
        try:
            with time_limit(limit):
                outcome = timer(library, rows, [outcome["setting"]] if outcome else settings, repeats)
        except Exception as error:  # whatever a peer raises is its result
            outcome = {"failure": f"{type(error).__name__}: {str(error)[:60]}".replace("\n", " ")}
        earlier[task, shape] = outcome
        yield {key: outcome}


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    def stop(*_: Any) -> None:
        raise TimeoutError(f"stopped after {seconds:g} s")

    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def time_log_prob(library: Library, rows: np.ndarray, candidates: Sequence[Setting], repeats: int) -> Record:
    def prepare(rows: np.ndarray, setting: Setting) -> Callable[[], Any]:
        model = library.model(setting)
        parts = [library.array(part, setting) for part in batches(rows, setting.batch_size)]
        return lambda: library.wait([library.log_prob(model, part, setting) for part in parts])

    setting = fastest_setting(library, prepare, rows, candidates)
    seconds = best_time(warmed(library, prepare(rows, setting)), repeats, REPEAT_SECONDS / 3)
    return outcome_of(library, library.model(setting), rows, setting, seconds)


def time_pass(library: Library, rows: np.ndarray, candidates: Sequence[Setting], repeats: int) -> Record:
    """The difference of two fits leaves out what a call costs only once."""
    setting = fastest_setting(library, partial(prepare_fit, library, SHORT_FIT), rows, candidates)
    short_fit, long_fit = (warmed(library, prepare_fit(library, n, rows, setting)) for n in (SHORT_FIT, LONG_FIT))
    shorts, longs = [], []
    while not longs or min(longs) <= min(shorts) or (len(longs) < repeats and sum(shorts + longs) < REPEAT_SECONDS):
        shorts.append(timed(short_fit)[0])
        seconds, model = timed(long_fit)
        longs.append(seconds)
    return outcome_of(library, model, rows, setting, (min(longs) - min(shorts)) / (LONG_FIT - SHORT_FIT))


def prepare_fit(library: Library, n_passes: int, rows: np.ndarray, setting: Setting) -> Callable[[], Any]:
    x = library.array(rows, setting)
    return lambda: library.wait(library.fit(x, n_passes, setting))


def fastest_setting(
    library: Library,
    prepare: Callable[[np.ndarray, Setting], Callable[[], Any]],
    rows: np.ndarray,
    candidates: Sequence[Setting],
) -> Setting:
    """Batch sizes compete on the first rows, and their winner meets the other settings on all rows."""

    def winner(settings: list[Setting], rows: np.ndarray) -> list[Setting]:
        if len(settings) < 2:
            return settings
        return [min(settings, key=lambda setting: best_time(warmed(library, prepare(rows, setting)), 2, 0.05))]

    if len(candidates) > 1 and not library.compiles:
        # Lazy imports and thread pools must not count against whichever setting goes first.
        for setting in {setting._replace(batch_size=None) for setting in candidates}:
            prepare(rows[:CHECKED_ROWS], setting)()
    batched = winner([setting for setting in candidates if setting.batch_size], rows[:BATCH_TRIAL_ROWS])
    return winner(batched + [setting for setting in candidates if not setting.batch_size], rows)[0]


def warmed(library: Library, call: Callable[[], Any]) -> Callable[[], Any]:
    if library.compiles:
        call()
    return call


def outcome_of(library: Library, model: Any, rows: np.ndarray, setting: Setting, seconds: float) -> Record:
    log_densities = library.log_prob(model, library.array(rows[:CHECKED_ROWS], setting), setting)
    return {"seconds": seconds, "setting": setting, "log_likelihood": float(log_densities.mean())}
