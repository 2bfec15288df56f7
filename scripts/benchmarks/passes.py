"""The EM pass and `log_prob`. Every peer runs a heat on a part of the rows, and the fastest then get them all."""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.clusters import LAYOUTS, make_clusters
from benchmarks.isolation import WITHOUT_KERNEL, run_isolated
from benchmarks.libraries import OURS, PEERS, is_installed
from benchmarks.libraries.base import Setting
from benchmarks.library_job import time_library
from benchmarks.options import Options
from benchmarks.results import Record
from benchmarks.tables import ABSENT, Headline, duration, quotient, significant, table

HEAT_STRIDE, HEAT_SECONDS, FINAL_SECONDS = 16, 8, 30  # the limits are for one row of the table
CLOSE = 1.2  # a runner-up gets all the rows if, at the pace of its heat, it would be within this factor of the winner
AGREEMENT = 1e-3  # of mean log-densities
TASK_TITLES = {"pass": "EM pass", "log_prob": "`log_prob`"}


class Shape(NamedTuple):
    n_rows: int
    n_features: int
    n_components: int
    covariance: str

    def __str__(self) -> str:
        return f"{self.n_rows:,} x {self.n_features}, K = {self.n_components}, {self.covariance}"


# Each shape, and the floor and goal of each task.
CASES = {
    Shape(524_288, 2, 32, "full"): {"pass": (8, 30), "log_prob": (3, 10)},
    Shape(262_144, 16, 32, "full"): {"pass": (8, 20), "log_prob": (3, 10)},
    Shape(65_536, 64, 32, "full"): {"pass": (4, 10), "log_prob": (3, 10)},
    Shape(262_144, 128, 256, "diag"): {"pass": (2, 5)},
}
QUICK_CASES = {Shape(32_768, 2, 4, "full"): {"pass": (8, 30), "log_prob": (3, 10)}}


def measure(options: Options) -> Record:
    entries, targets = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        for shape, tasks in (QUICK_CASES if options.quick else CASES).items():
            for layout in LAYOUTS if shape.n_features > 2 else ["overlapping"]:  # in two columns nothing is skipped
                rows, start = make_clusters(*shape, layout)
                np.savez(path := Path(folder, f"{len(entries)}.npz"), rows=rows, **start._asdict())
                for task in tasks if layout == "overlapping" else ["pass"]:  # scoring is timed on the harder layout
                    title = f"{TASK_TITLES[task]}, {shape}, {layout}"
                    entries[title], targets[title] = (task, str(shape), str(path)), tasks[task]

        def run(name: str, titles: list[str], stride: int = 1, variables: dict[str, str] | None = None) -> Record:
            limit, own = HEAT_SECONDS if stride > 1 else FINAL_SECONDS, {title: entries[title] for title in titles}
            arguments = {"entries": own, "device": options.device, "stride": stride, "limit": limit * options.patience}
            found = run_isolated(time_library, options, 30 + limit * len(own), variables, name=name, **arguments)
            print(f"passes: {name}, 1 row in {stride}: {', '.join(text(found.get(t)) for t in own)}", flush=True)
            return {title: found.get(title, {"failure": found.get("failure")}) for title in own}

        titles = sorted(entries, key=lambda title: entries[title][0] != "pass")
        heats = {name: run(name, titles, HEAT_STRIDE) for name in PEERS if is_installed(name)}
        finals: Record = {name: {} for name in heats}
        for _ in range(2):  # the winners of the heats, and then the runners-up that might beat them
            places = {title: next_finalists(heats, finals, title) for title in titles}
            for name in heats:
                if own := [title for title in titles if name in places[title]]:
                    finals[name] |= run(name, own)
        ours = run(OURS, titles)
        alone = run(OURS, titles, 1, WITHOUT_KERNEL) if options.device == "cpu" else {}
    return {"targets": targets, "heats": heats, "finals": finals, "ours": ours, "alone": alone}


def times_of(peers: Record, title: str) -> dict[str, float]:
    return {name: own[title]["seconds"] for name, own in peers.items() if "seconds" in own.get(title, {})}


def next_finalists(heats: Record, finals: Record, title: str) -> list[str]:
    waiting = {name: seconds for name, seconds in times_of(heats, title).items() if title not in finals[name]}
    bar = CLOSE * min(times_of(finals, title).values(), default=math.inf)
    return [name for name in sorted(waiting, key=waiting.__getitem__)[:1] if HEAT_STRIDE * waiting[name] < bar]


def text(outcome: Record | None) -> str:
    return ABSENT if not outcome else duration(outcome["seconds"]) if "seconds" in outcome else outcome["failure"]


def headlines(measured: Record) -> Iterator[Headline]:
    for title, ours in measured["ours"].items():
        times = times_of(measured["finals"], title)
        fastest = min(times, key=times.__getitem__, default=None)
        theirs = measured["finals"][fastest][title] if fastest else {}
        gap = ours.get("log_likelihood", 0) - theirs.get("log_likelihood", 0)
        alone = quotient(theirs.get("seconds"), measured["alone"].get(title, {}).get("seconds"))
        yield Headline(
            title,
            *measured["targets"][title],
            text(ours),
            f"{fastest}, {text(theirs)}" if fastest else "no peer",
            quotient(theirs.get("seconds"), ours.get("seconds")),
            flaw="" if abs(gap) <= AGREEMENT else "results disagree",
            torch_alone=f"{significant(alone)}x" if alone else "",
        )


def details(measured: Record) -> str:
    def cell(name: str, title: str) -> str:
        heat, final = measured["heats"][name][title], measured["finals"].get(name, {}).get(title)
        setting = f", {Setting(*final['setting'])}" if final and "setting" in final else ""
        return text(heat) + (f"; **{text(final)}**{setting}" if final else "")

    names = list(measured["heats"])
    rows = ([title, *(cell(name, title) for name in names)] for title in measured["ours"])
    return f"""## EM pass and `log_prob`

Each peer's time on 1 row in {HEAT_STRIDE}, and in bold its time on all rows, if it was among the fastest.

{table(["measure", *names], rows)}"""
