"""A section's missing runs, spread over processes."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

from tqdm import tqdm

from paper import store
from paper.methods import run_once
from paper.settings import SECTIONS

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


def run_section(section: str, n_runs: int, n_workers: int, folder: Path) -> None:
    stored = {(setting, result.run) for setting, runs in store.read(folder).items() for result in runs}
    # Run by run, so that a stopped study has covered all settings alike.
    wanted = [(setting, run) for run in range(n_runs) for setting in SECTIONS[section]]
    missing = [task for task in wanted if task not in stored]
    print(f"{section}: {len(wanted) - len(missing)} runs stored, {len(missing)} to go", flush=True)
    os.environ.update(ONE_THREAD)  # read by each worker as it loads its libraries, hence spawn and not fork
    pool = ProcessPoolExecutor(n_workers, mp_context=multiprocessing.get_context("spawn"))
    try:
        futures = {pool.submit(run_once, *task): task for task in missing}
        for future in tqdm(as_completed(futures), section, len(futures), leave=False, disable=None):
            if error := future.exception():
                setting, run = futures[future]
                error.add_note(f"In run {run} of {setting}")
            store.append(folder, section, future.result())
    finally:
        pool.shutdown(cancel_futures=True)
