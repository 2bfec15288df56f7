"""results.json, which gathers the sections of several runs."""

import json
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from benchmarks.options import Options

Record = dict[str, Any]
WITH_PEERS = ("passes", "select")


def load(path: Path, options: Options) -> Record:
    """The earlier results if they are comparable. Quick ones are dropped otherwise, and real ones protected."""
    conditions = {"device": options.device, "threads": options.threads, "quick": options.quick}
    if path.exists():
        record = json.loads(path.read_text(encoding="utf-8"))
        if record["conditions"] == conditions:
            return record
        if not record["conditions"]["quick"]:
            raise ValueError(f"{path} is for {record['conditions']}, not {conditions}: give another --out.")
    return {"conditions": conditions, "sections": {}}


def check_reusable(record: Record, names: list[str]) -> None:
    if absent := [name for name in names if name in WITH_PEERS and name not in record["sections"]]:
        raise ValueError(f"There are no peers' times for {' and '.join(absent)}: run once without --reuse-peers.")


def add(record: Record, name: str, measured: Any, environment: Record, earlier: Record | None) -> None:
    """`earlier` is the section that the peers' times were taken from, if they were."""
    section = {"date": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC", "environment": environment, "measured": measured}
    if earlier:
        section["peers_from"] = earlier.get("peers_from") or {key: earlier[key] for key in ("date", "environment")}
    record["sections"][name] = section


def save(path: Path, record: Record) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")
