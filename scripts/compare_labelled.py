"""Scores on labelled data with default settings, beside the peers. Prints Markdown tables.

Clusters are scored by the adjusted Rand index, and by the share of classes found, which sees the small ones too.
The sets and the peers' figures are read from the folder `labelled` within the one that PGMM_DATA_DIR names.
"""

import argparse
import os
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype
from sklearn.metrics import adjusted_rand_score, roc_auc_score
from studies.embeddings import LONG_TAILS, classes_found, with_small_topics

import torch_pgmm as pgmm

FAMILIES = ["cytometry", "tcells", "blobs", "shapes", "umap", "features", "tables", "more_tables"]
FAMILIES += ["unseen_tables", "text", "deep", "single_cell", "anomalies"]
PEERS = {
    "hdbscan": "HDBSCAN",
    "hdbscan_tuned": "HDBSCAN, tuned",
    "mclust": "mclust",
    "evoc": "EVoC",
    "umap_hdbscan": "UMAP and HDBSCAN",
    "leiden": "Leiden",
    "kmeans_told_k": "K-means, told K",
}
MCLUST = """suppressMessages(library(mclust)); x <- read.csv(commandArgs(TRUE)[1], header=FALSE)
seconds <- system.time(fit <- Mclust(x, verbose=FALSE))[["elapsed"]]; cat(sprintf("%.4f", -fit$bic), seconds)"""


def cluster_scores(x: np.ndarray, y: np.ndarray, seed: int) -> dict[str, object]:
    model, known = pgmm.select(x, seed=seed).model, y >= 0
    clusters = model.predict_cluster(x).numpy()[known]
    return {
        "covariance": model.covariance,
        "K": model.n_components,
        "n_clusters": model.n_clusters,
        "`predict`": adjusted_rand_score(y[known], model.predict(x).numpy()[known]),
        "`predict_cluster`": adjusted_rand_score(y[known], clusters),
        "classes found": classes_found(y[known].astype(int), clusters),
    }


def long_tails(folder: Path, seeds: int) -> pd.DataFrame:
    """Small groups beside large ones, copied rows and overlapping windows. The seed changes the rows too."""
    large, small = (load(folder / "text" / f"{name}.npz") for name in ("stackoverflow", "tweets"))
    cases = {"4 topics of stackoverflow, and 30 of tweets with 15 rows": partial(with_small_topics, large, small)}
    rows = []
    for (name, make), seed in product((cases | LONG_TAILS).items(), range(seeds)):
        x, y = make(seed)
        rows.append({"input": name, "classes": len(np.unique(y))} | cluster_scores(x, y, seed))
    return over_seeds(pd.DataFrame(rows), "input")


def anomaly_scores(x: np.ndarray, y: np.ndarray, seed: int) -> dict[str, object]:
    """Trained on every second normal row, and scored on all the others."""
    is_training = np.zeros(len(y), bool)
    is_training[np.flatnonzero(y == 0)[::2]] = True
    model = pgmm.select(x[is_training], seed=seed).model
    densities, truth = model.log_prob(x[~is_training]).double().numpy(), y[~is_training]
    return {
        "covariance": model.covariance,
        "K": model.n_components,
        "AUROC": roc_auc_score(truth, -densities),
        "median": np.median(densities[truth == 0]),
        "mean": densities[truth == 0].mean(),
    }


def beside_mclust(x: np.ndarray, y: np.ndarray, seed: int) -> dict[str, object]:
    """Needs Rscript and mclust."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder, "x.csv"), x, delimiter=",")
        printed = subprocess.run(["Rscript", "-e", MCLUST, path], capture_output=True, text=True, check=True).stdout
    bic, seconds = map(float, printed.split())
    pgmm.select(x[:30], seed=seed)  # the imports, which R's clock leaves out too
    started = time.perf_counter()
    pgmm.select(x, seed=seed)
    figures = {"our seconds": time.perf_counter() - started, "mclust's seconds": seconds}
    best = pgmm.select(x, covariance="auto", shrinkage=False, seed=seed).best
    return {"covariance": best.covariance, "K": best.n_components, "our BIC": best.bic, "mclust's BIC": bic, **figures}


def load(path: Path) -> tuple[np.ndarray, np.ndarray]:
    with np.load(path) as data:
        return data["x"].astype(np.float32), data["y"]


def measured(folder: Path, sets: pd.DataFrame, score: Callable[..., dict], seeds: int) -> pd.DataFrame:
    """A row for each set."""
    rows = []
    for entry in sets.to_dict("records"):
        x, y = load(folder / entry["family"] / f"{entry['set']}.npz")
        rows += [entry | score(x, y, seed) for seed in range(seeds)]
    return over_seeds(pd.DataFrame(rows), "family", "set")


def over_seeds(results: pd.DataFrame, *keys: str) -> pd.DataFrame:
    """The mean of each figure, and the first seed's covariance structure."""
    rules = {name: "mean" if is_numeric_dtype(results[name]) else "first" for name in results if name not in keys}
    return results.groupby(list(keys), sort=False).agg(rules).reset_index()


def show(table: pd.DataFrame, digits: int) -> None:
    def text(value: object) -> str:
        return "" if pd.isna(value) else f"{value:,.{digits}f}" if isinstance(value, float) else str(value)

    lines = [list(table.columns), ["---"] * table.shape[1], *(map(text, row) for row in table.itertuples(index=False))]
    print("\n".join(f"| {' | '.join(line)} |" for line in lines), end="\n\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=FAMILIES, help=f"Of {', '.join(FAMILIES)}.")
    parser.add_argument("--seeds", type=int, default=3, help="Each figure is the mean over this many.")
    parser.add_argument("--each", action="store_true", help="Print every set too.")
    parser.add_argument("--long-tails", action="store_true", help="Add small groups, copies and windows.")
    parser.add_argument("--mclust", action="store_true", help="Run mclust on the tables, for its BIC and time.")
    arguments = parser.parse_args()
    folder = Path(os.environ.get("PGMM_DATA_DIR", ""), "labelled")
    if not (folder / "peers.csv").exists():
        parser.error("set PGMM_DATA_DIR to the folder that holds labelled/peers.csv")
    if unknown := set(arguments.families) - set(FAMILIES):
        parser.error(f"unknown families {sorted(unknown)}: choose from {FAMILIES}")
    peers = pd.read_csv(folder / "peers.csv").rename(columns=PEERS)
    sets = peers[peers.family.isin(arguments.families)]
    warnings.simplefilter("ignore")

    if len(clustered := sets[sets.family != "anomalies"]):
        scores = ["`predict_cluster`", "classes found", "`predict`", *PEERS.values()]
        results = measured(folder, clustered, cluster_scores, arguments.seeds)
        if arguments.each:
            show(results[["family", "set", "covariance", "K", "n_clusters", *scores]], 2)
        by_family = results.groupby("family")
        means = by_family[scores].mean(numeric_only=True).join(by_family["set"].nunique().rename("sets"))
        halves = by_family["set"].rank(method="dense") % 2  # alternate sets, in alphabetical order
        for half, name in ((1, "odd sets"), (0, "even sets")):
            means.insert(1 + (not half), name, results[halves == half].groupby("family")[scores[0]].mean())
        show(means.reindex([name for name in FAMILIES if name in means.index]).reset_index(), 3)
    if "anomalies" in arguments.families:
        results = measured(folder, sets[sets.family == "anomalies"], anomaly_scores, arguments.seeds)
        for name in ("median", "mean"):  # the log-density above Ledoit-Wolf's, for each column
            results[name] = (results[name] - results[f"ledoit_wolf_{name}"]) / results["columns"]
        results = results.rename(columns={"knn_auroc": "neighbours", "ledoit_wolf_auroc": "Ledoit-Wolf"})
        scores = ["AUROC", "neighbours", "Ledoit-Wolf"]
        results.loc[len(results), ["set", *scores]] = ["mean", *results[scores].mean()]
        show(results[["set", "covariance", *scores, "median", "mean"]], 3)
    if arguments.long_tails:
        show(
            long_tails(folder, arguments.seeds)[
                ["input", "classes", "n_clusters", "`predict_cluster`", "classes found"]
            ],
            2,
        )
    if arguments.mclust:
        results = measured(folder, peers[peers.family == "tables"], beside_mclust, 1)
        show(results[["set", "covariance", "K", "our BIC", "mclust's BIC", "our seconds", "mclust's seconds"]], 2)


if __name__ == "__main__":
    main()
