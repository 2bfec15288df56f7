"""Reproduce section 4 of Huang, Peng and Zhang, "Model Selection for Gaussian Mixture Models".

Each run is stored as it ends, and a stored run is not repeated, so a stopped study goes on where it was.
The report and its histograms are rebuilt from all that is stored. Needs the sklearn extra.
"""

import argparse
import os
from pathlib import Path

from paper import figures, report, runner, samples, store
from paper.settings import SECTIONS


def parse_arguments() -> argparse.Namespace:
    names = ["figures", *SECTIONS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300, help="data sets drawn for each setting (default: 300)")
    parser.add_argument(
        "--only",
        nargs="*",
        choices=names,
        default=names,
        metavar="SECTION",
        help=f"any of {', '.join(names)}; with none, only the report is rebuilt",
    )
    parser.add_argument("--workers", type=int, default=os.cpu_count() or 1, help="processes, of one thread each")
    parser.add_argument("--out", type=Path, default=Path("runs/paper"), metavar="DIR", help="default: runs/paper")
    parser.add_argument("--fresh", action="store_true", help="first discard the stored runs of the chosen sections")
    arguments = parser.parse_args()
    if arguments.runs < 1 or arguments.workers < 1:
        parser.error("--runs and --workers must be at least 1")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    folder = arguments.out
    folder.mkdir(parents=True, exist_ok=True)
    try:
        for section in arguments.only:
            if section == "figures":
                figures.draw_pruning(folder)
            elif section == "segmentation" and samples.segmentation_file() is None:
                print("segmentation: skipped. Set PGMM_DATA_DIR to a folder that holds segmentation.csv.")
            else:
                if arguments.fresh:
                    store.discard(folder, section)
                runner.run_section(section, arguments.runs, arguments.workers, folder)
    except KeyboardInterrupt:
        raise SystemExit("Stopped. Finished runs are stored: run again, without --fresh, to go on.") from None
    finally:
        print(f"Wrote {report.write(folder)}")


if __name__ == "__main__":
    main()
