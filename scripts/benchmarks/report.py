"""The results as Markdown."""

from benchmarks.results import Record
from benchmarks.sections import SECTIONS
from benchmarks.tables import table

MARKER = "<!-- results -->"


def summary(record: Record) -> str:
    header = ["measure", "floor", "goal", "ours", "against", "ratio", "verdict", "`PGMM_FUSED=0`"]
    sections = record["sections"].items()
    rows = [headline.cells() for name, measured in sections for headline in SECTIONS[name].headlines(measured)]
    caveat = "**A quick run on tiny shapes: these figures mean nothing.** " * record["quick"]
    return f"{caveat}{record['machine']}\n\n{table(header, rows)}"


def markdown(record: Record) -> str:
    details = (SECTIONS[name].details(measured) for name, measured in record["sections"].items())
    return "\n\n".join(["# Speed and memory", summary(record), *details]) + "\n"
