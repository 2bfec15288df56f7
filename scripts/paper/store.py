"""Raw results: for each section a file with one line of JSON for each run."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from paper.components import Components
from paper.settings import SECTIONS, Setting

PARAMETERS = ("weights", "means", "covariances")


@dataclass(frozen=True)
class Result:
    setting: Setting
    run: int
    seconds: float
    components: Components


Results = dict[Setting, list[Result]]


def append(folder: Path, section: str, result: Result) -> None:
    record = {**result.setting._asdict(), "run": result.run, "seconds": result.seconds}
    record["n_components"] = len(result.components)
    record |= {name: getattr(result.components, name).tolist() for name in PARAMETERS}
    with _file(folder, section).open("a") as file:
        # The line break comes first, so that a line cut short by a kill cannot spoil the next.
        file.write(("\n" if file.tell() else "") + json.dumps(record))


def read(folder: Path) -> Results:
    """The stored runs of each setting that has any."""
    by_run: dict[Setting, dict[int, Result]] = {}
    for path in filter(Path.exists, (_file(folder, section) for section in SECTIONS)):
        for line in path.read_text().splitlines():
            try:
                record = json.loads(line)
            except json.JSONDecodeError:
                continue  # cut short: the run will be repeated
            setting = Setting(*(record[name] for name in Setting._fields))
            components = Components(*(np.array(record[name]) for name in PARAMETERS))
            run = record["run"]
            by_run.setdefault(setting, {})[run] = Result(setting, run, record["seconds"], components)
    return {setting: list(runs.values()) for setting, runs in by_run.items()}


def discard(folder: Path, section: str) -> None:
    _file(folder, section).unlink(missing_ok=True)


def sizes(runs: list[Result]) -> list[int]:
    return [len(result.components) for result in runs]


def _file(folder: Path, section: str) -> Path:
    return folder / f"{section}.jsonl"
