"""The results as Markdown."""

from benchmarks.results import Record
from benchmarks.sections import SECTIONS
from benchmarks.tables import ABSENT, Headline, table

MARKER = "<!-- results -->"


def summary(record: Record) -> str:
    """Each measure beside the project's targets for it."""
    header = ["measure", "floor", "goal", "ours", "against", "ratio", "verdict", "`PGMM_FUSED=0`"]
    return _with_machine(record, table(header, [headline.cells() for headline in _headlines(record)]))


def for_the_manual(record: Record) -> str:
    """The same without the targets, which are of no use to a user. A ratio keeps any flaw that voids it."""
    rows = [
        [each.measure, each.ours, each.against, _ratio(each), each.torch_alone or ABSENT] for each in _headlines(record)
    ]
    return _with_machine(record, table(["measure", "ours", "against", "ratio", "with `PGMM_FUSED=0`"], rows))


def markdown(record: Record) -> str:
    details = (SECTIONS[name].details(measured) for name, measured in record["sections"].items())
    return "\n\n".join(["# Speed and memory", summary(record), *details]) + "\n"


def _headlines(record: Record) -> list[Headline]:
    return [each for name, measured in record["sections"].items() for each in SECTIONS[name].headlines(measured)]


def _ratio(headline: Headline) -> str:
    remarks = "; ".join(filter(None, ["lower is better" * headline.lower_is_better, headline.flaw]))
    return f"{headline.ratio_text} ({remarks})" if remarks and headline.ratio is not None else headline.ratio_text


def _with_machine(record: Record, figures: str) -> str:
    caveat = "**A quick run on tiny shapes: these figures mean nothing.** " * record["quick"]
    return f"{caveat}{record['machine']}\n\n{figures}"
