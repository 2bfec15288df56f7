"""Measure torch_pgmm's speed and memory beside other libraries (see requirements-peers.txt).

Writes results.json and results.md, and prints each figure beside its target. Every library gets as many threads as
torch takes, which OMP_NUM_THREADS sets.
"""

import argparse
import json
import time
from pathlib import Path

from benchmarks import machine, report
from benchmarks.options import Options
from benchmarks.sections import DEFAULT_SECTIONS, SECTIONS


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="such as cuda:0 (default: cpu)")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=SECTIONS,
        default=DEFAULT_SECTIONS,
        metavar="NAME",
        help=f"among {', '.join(SECTIONS)} (default: all but head and topics)",
    )
    parser.add_argument("--quick", action="store_true", help="tiny shapes, only to check that everything runs")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"), metavar="DIR")
    parser.add_argument("--into", type=Path, metavar="PAGE", help="also put the table between the markers of this page")
    parser.add_argument("--patience", type=float, default=1.0, metavar="FACTOR", help="multiplies every time limit")
    parser.add_argument("--torch-alone", action="store_true", help="add a column for PGMM_FUSED=0 to more rows")
    return parser


def main() -> None:
    parser = make_parser()
    arguments = parser.parse_args()
    if not arguments.patience > 0:
        parser.error("--patience must be above 0.")
    if arguments.into and arguments.into.read_text(encoding="utf-8").count(report.MARKER) != 2:
        parser.error(f"{arguments.into} has no place for the table: put {report.MARKER} before it and after it.")
    threads = machine.thread_count()
    options = Options(arguments.device, threads, arguments.quick, arguments.patience, arguments.torch_alone)
    record = {"quick": options.quick, "machine": machine.describe(options), "sections": {}}
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.only:
        started = time.perf_counter()
        record["sections"][name] = SECTIONS[name].measure(options)
        (arguments.out / "results.json").write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")
        print(f"{name} took {time.perf_counter() - started:.0f} s", flush=True)

    print(f"\n{report.summary(record)}\n\nThe details are in {arguments.out / 'results.md'}.")
    if arguments.into:
        before, _, after = arguments.into.read_text(encoding="utf-8").split(report.MARKER)
        page = report.MARKER.join([before, f"\n{report.for_the_manual(record)}\n", after])
        arguments.into.write_text(page, encoding="utf-8")
    (arguments.out / "results.md").write_text(report.markdown(record), encoding="utf-8")


if __name__ == "__main__":
    main()
