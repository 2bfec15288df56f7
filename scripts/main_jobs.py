"""Each main use of the installed package once, with its result checked. It writes into the present folder.

It needs only the package's own dependencies and scikit-learn, so that it can run where the tests' cannot be installed.
"""

import json
import pickle
import subprocess
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from zipfile import ZipFile

import lightning
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import torch
from scipy.cluster.hierarchy import fcluster
from scipy.sparse import csr_array
from sklearn.datasets import load_digits, make_moons
from sklearn.metrics import adjusted_rand_score
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_pgmm as pgmm
from torch_pgmm.cli import main
from torch_pgmm.data.files import Table
from torch_pgmm.datasets import example_one
from torch_pgmm.estimator import MixtureClustering, PenalizedGaussianMixture
from torch_pgmm.kernels import fused
from torch_pgmm.runtime.build import BUILD_LOG
from torch_pgmm.training import PGMMModule

X = example_one().sample(600, seed=0).double()  # of three components


def the_kernel_is_built() -> None:
    assert not BUILD_LOG.exists(), BUILD_LOG.read_text()
    assert sys.platform == "win32" or fused.why_absent() is None


def select_on_a_table() -> None:
    selection = pgmm.select(X)
    selection.model.save("model.safetensors")
    model = pgmm.load("model.safetensors")
    assert model.n_components == 3 and selection.stability.min() > 0.5
    assert 0.02 < (model.p_value(X) < 0.05).double().mean() < 0.1
    assert model.condition(0, X[:5, :1]).icdf(0.5).isfinite().all()


def select_on_embeddings() -> None:
    x, digits = load_digits(return_X_y=True)
    assert adjusted_rand_score(digits, pgmm.select(x).model.predict_cluster(x)) > 0.6


def clusters_and_their_tree() -> None:
    x, moons = make_moons(1000, noise=0.05, random_state=1)
    model = pgmm.select(x).model
    assert adjusted_rand_score(moons, model.predict_cluster(x)) > 0.95
    assert adjusted_rand_score(model.cluster_of, fcluster(model.linkage, 0.5, "distance")) == 1
    for count in range(1, model.n_components + 1):
        assert (
            adjusted_rand_score(model.with_clusters(count).cluster_of, fcluster(model.linkage, count, "maxclust")) == 1
        )


def a_stream() -> None:
    em = pgmm.AdaptiveEM(pgmm.PenalizedGMM(2, 1))
    for batch in X.split(200):
        em.step(batch)
    em.end_pass()
    em.model.save("stream.safetensors")
    assert pickle.loads(pickle.dumps(em)).model.n_components == pgmm.load("stream.safetensors").n_components == 3


def the_head() -> None:
    head, x = pgmm.DensityHead(2), X.float().requires_grad_()
    for batch in x.split(100):
        head(batch).mean().backward()
    head.load_state_dict(head.state_dict())
    assert x.grad.isfinite().all() and head.eval()(x).min() > head(x + 100).max()


def a_trainer() -> None:
    module = PGMMModule(pgmm.StochasticEM(pgmm.PenalizedGMM(2, 3)))
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=2, logger=False, enable_progress_bar=False)
    trainer.fit(module, torch.utils.data.DataLoader(X, 200))
    loaded = PGMMModule.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    assert loaded.em.n_steps == module.em.n_steps > 0


def the_estimators() -> None:
    x = X.numpy()
    assert PenalizedGaussianMixture(random_state=0).fit(x).partial_fit(x).n_components_ == 3
    assert PenalizedGaussianMixture(4, lam=0, init_params="random_from_data", random_state=0).fit(x).converged_
    assert pickle.loads(pickle.dumps(MixtureClustering(random_state=0).fit(x))).n_clusters_ == 3


def frames_and_parquet() -> None:
    halves = X.numpy().astype(np.float16)
    vectors = pa.FixedSizeListArray.from_arrays(halves.ravel(), 2)
    texts = pa.table(
        {
            name: pa.array(map(str, column)).dictionary_encode()
            for name, column in zip("ab", halves.T.tolist(), strict=True)
        }
    )
    for name, table in (("vectors", pa.table({"e": vectors})), ("texts", texts)):
        pq.write_table(table, f"{name}.parquet")
        model = pgmm.fit(f"{name}.parquet", 1)
        np.testing.assert_allclose(model.means[0], halves.mean(0, np.float64), atol=1e-5)
        for data in (table, pyarrow.dataset.dataset(f"{name}.parquet"), csr_array(halves.astype(float))):
            np.testing.assert_allclose(model.log_prob(data), model.log_prob(halves), atol=1e-4)


def workbooks() -> None:
    """With an empty margin, an empty row and empty cells, which .ods stores as runs."""
    rows = [[None] * 4, [None, "a", "b", "c"], [None, 1, 2, 3], [None] * 4, [None, None, None, 6], [None, 7, None, 9]]
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save("rows.xlsx")
    _write_ods("rows.ods", rows)
    for name in ("rows.xlsx", "rows.ods"):
        table = Table(name)
        assert table.columns == ["a", "b", "c"], name
        np.testing.assert_array_equal(next(table.blocks()).values, [[1, 2, 3], [np.nan, np.nan, 6], [7, np.nan, 9]])


def the_command() -> None:
    np.savetxt("rows.csv", X, delimiter=",", header="a,b", comments="")
    assert main(["fit", "rows.csv", "--out", "run", "--quiet", "--columns", "a", "b"]) == 0
    assert main(["fit", "--config", "run/config.yaml", "--out", "run", "--n-components", "3"]) == 0
    assert json.loads(Path("run/summary.json").read_text())["n_components"] == 3
    assert main(["sample", "run", "-n", "5", "--out", "drawn.csv"]) == main(["show", "run"]) == 0
    assert main(["predict", "run", "drawn.csv", "--clusters", "--p-value", "--out", "scores.csv"]) == 0
    assert len(Path("scores.csv").read_text().splitlines()) == 6
    assert "n_components" in EventAccumulator("run/tensorboard/version_0").Reload().Tags()["scalars"]


def tensorboard_starts() -> None:
    subprocess.run([sys.executable, "-m", "tensorboard.main", "--version"], check=True)


def _write_ods(path: str, rows: list[list]) -> None:
    def cell(value: object) -> str:
        if value is None:
            return "<table:table-cell/>"
        stored = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
        return f"<table:table-cell office:value-type={stored}><text:p>{value}</text:p></table:table-cell>"

    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    with ZipFile(path, "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        file.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        file.writestr(
            "content.xml",
            f'<office:document-content><table:table table:name="s">{body}</table:table></office:document-content>',
        )


JOBS = [
    the_kernel_is_built,
    select_on_a_table,
    select_on_embeddings,
    clusters_and_their_tree,
    a_stream,
    the_head,
    a_trainer,
    the_estimators,
    frames_and_parquet,
    workbooks,
    the_command,
    tensorboard_starts,
]


def passes(job: Callable[[], None]) -> bool:
    try:
        job()
    except Exception:
        traceback.print_exc()
        return False
    return True


if __name__ == "__main__":
    failed = [job.__name__ for job in JOBS if not passes(job)]
    print(f"{len(JOBS) - len(failed)} of {len(JOBS)} jobs passed")
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
