import csv
import io
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import assert_same_model, blobs, events, mixture_of, random_model
from matplotlib.figure import Figure

import torch_pgmm as pgmm
from torch_pgmm.buffers import restore, snapshot_of
from torch_pgmm.cli import main
from torch_pgmm.cli.tables import report
from torch_pgmm.datasets import example_two
from torch_pgmm.outliers.background import broad_component
from torch_pgmm.reporting import plots
from torch_pgmm.runtime import storage

CONFIGS = Path(__file__).parents[2] / "configs"
DRAW = Figure.draw
RESULTS = {"model.safetensors", "summary.json", "config.yaml", "clusters.png", "components.png", "path.png"}


@pytest.fixture
def pgmm_(capsys, tmp_path, monkeypatch, few_pictures):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torch_pgmm.selection.stability.N_RESAMPLES", 1)
    monkeypatch.setattr(Figure, "draw", lambda *arguments: None)  # drawing takes most of a small command's time
    frame = pd.DataFrame(blobs(200).numpy(), columns=["=1+1", "$x_{$"])
    frame.assign(id=[f"=row{index}" for index in range(200)]).to_csv("data.csv", index=False)

    def run(*arguments, status=0):
        assert main(list(map(str, arguments))) == status
        return capsys.readouterr()

    return run


def results_in(folder):
    return {name: Path(folder, name).read_bytes() for name in RESULTS}


def test_fit_show_predict_and_sample(pgmm_, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Figure, "draw", DRAW)
        printed = pgmm_("fit", "data.csv", "--out", "out", "--json")
    summary, model = json.loads(printed.out), pgmm.load("out/model.safetensors")
    assert "'id'" in printed.err or '"id"' in printed.err
    assert {path.name for path in Path("out").iterdir()} == {*RESULTS, "tensorboard"}
    assert summary == json.loads(Path("out/summary.json").read_text())
    assert (summary["n_components"], summary["n_rows"], summary["columns"]) == (2, 200, ["=1+1", "$x_{$"])
    assert summary["bic"] == pytest.approx(model.bic(blobs(200)))
    assert [cluster["stability"] for cluster in summary["clusters"]] == [1, 1]
    assert json.loads(pgmm_("show", "out", "--json").out)["means"] == summary["means"] == model.means.tolist()
    assert "0.5000" in pgmm_("show", "out").out

    pd.read_csv("data.csv").iloc[:, ::-1].to_csv("reversed.csv", index=False)
    header, *rows = csv.reader(io.StringIO(pgmm_("predict", "out", "reversed.csv", "--id-column", "id").out))
    assert header == ["id", "component", "probability", "log_density"] and rows[7][0] == "'=row7"
    expected = [model.predict(blobs(200)), model.predict_proba(blobs(200)).amax(1), model(blobs(200))]
    np.testing.assert_allclose(np.array(rows)[:, 1:].astype(float).T, torch.stack(expected), rtol=1e-6)

    pgmm_("sample", "out", "-n", 50, "--out", "drawn.csv")
    assert pd.read_csv("drawn.csv").columns.tolist() == ["'=1+1", "$x_{$"] and len(pd.read_csv("drawn.csv")) == 50
    assert len(pgmm_("predict", "out", "drawn.csv").out.splitlines()) == 51
    assert json.loads(pgmm_("fit", "--config", "out/config.yaml", "--out", "again", "--json").out) == summary
    assert (
        json.loads(pgmm_("fit", "drawn.csv", "--out=typed", "--json", "--config=out/config.yaml").out)["n_rows"] == 50
    )


def test_clusters_are_reported_first_cut_elsewhere_and_predicted(pgmm_):
    x = np.random.default_rng(0).gamma(2, size=(1500, 2)) + 30 * (np.arange(1500) % 3 == 0)[:, None]
    np.save("x.npy", x)
    printed = pgmm_("fit", "x.npy", "--out=out").out
    summary, model = json.loads(Path("out/summary.json").read_text()), pgmm.load("out/model.safetensors")
    assert printed.startswith("2 clusters in 1,500 rows") and pgmm_("show", "out").out.split()[0] == "cluster"
    assert summary["n_components"] > summary["n_clusters"] == events(Path("out")).Scalars("n_clusters")[-1].value == 2
    for number, (cluster, rows) in enumerate(zip(summary["clusters"], (x[x[:, 0] < 30], x[::3]), strict=True)):
        assert cluster["share"] == pytest.approx(len(rows) / 1500)
        np.testing.assert_allclose(
            [cluster["centre"], cluster["standard_deviations"]], [rows.mean(0), rows.std(0)], 0.01
        )
        assert cluster["components"] == [k for k, own in enumerate(summary["cluster_of"]) if own == number]
    scored = pd.read_csv(io.StringIO(pgmm_("predict", "out", "x.npy", "--clusters").out))
    assert list(scored) == ["component", "probability", "log_density", "cluster", "cluster_probability"]
    assert (scored.cluster == (x[:, 0] > 30)).all() and (scored.component == model.predict(x).numpy()).all()
    np.testing.assert_allclose(scored.cluster_probability, 1, atol=1e-5)

    pgmm_("fit", "x.npy", "--out=cut", "--n-components=6", "--n-clusters=3", "--max-epochs=9")
    assert pgmm.load("cut/model.safetensors").n_clusters == 3
    assert "more than the 2 components found" in pgmm_("fit", "data.csv", "--out=cut", "--n-clusters=3").err
    for flags in (["--n-clusters=0"], ["--n-clusters=5", "--max-components=4"]):
        assert "--n-clusters" in pgmm_("fit", "data.csv", "--out=cut", *flags, status=2).err


def test_a_wide_table_is_told_by_the_columns_and_rows_that_stand_out(pgmm_):
    x = blobs(300, 14, gap=0).numpy()
    x[::3, 12] += 12
    x[::3, 9] -= 6
    x[200, 13], x[7] = 9, np.nan
    frame = pd.DataFrame(x).add_prefix("c").assign(name=[f"{row:03}" for row in range(300)], n=1.0)
    frame.loc[7] = None  # a row of delimiters, which `predict` and pandas count
    frame.to_csv("wide.csv", index=False)
    flags = ["--id-column=name", "--weight-column=n", "--n-components=2", "--covariance=diag"]
    printed = pgmm_("fit", "wide.csv", "--out=out", *flags).out
    summary = json.loads(Path("out/summary.json").read_text())
    (first, second, _), odd = summary["clusters"][1]["distinctive_columns"], summary["oddest_rows"][0]
    assert (first["column"], second["column"]) == ("c12", "c9") and summary["cluster_levels"][0] == 2
    assert [first["deviations"], second["deviations"]] == pytest.approx([12, -6], rel=0.1)
    assert (odd["row"], odd["id"], [cell["column"] for cell in odd["cells"]]) == (200, "200", ["c13"])
    typical = summary["clusters"][1]["typical_rows"]
    assert len(typical) == 3 and all(row["row"] % 3 == 0 and row["id"] == f"{row['row']:03}" for row in typical)
    assert f"({first['deviations']:+.1f})" in printed and "row 200: 200 | c13 is 9 (expected" in printed

    for stability, words in (
        ([0.9, 0.8], None),
        ([0.9, 0.7], "Cluster 1 is doubtful"),
        ([0.3, 0.5], "clusters are not to"),
    ):
        for cluster, value in zip(summary["clusters"], stability, strict=True):
            cluster["stability"] = value
        text = report(summary, is_of_vectors=False)
        assert f" {stability[1]:.2f} " in text and (words in text if words else "stability below" not in text)


def test_vectors_are_told_by_their_texts_which_stay_text(pgmm_):
    x, texts = blobs(60, 20).numpy(), [f"<b>$x_{{$\x1b[2J\t\n\N{ROCKET} {row}" for row in range(60)]
    pd.DataFrame({"text": texts, "e": list(x)}).to_parquet("texts.parquet")
    printed = pgmm_(
        "fit", "texts.parquet", "--out=out", "--id-column=text", "--n-components=2", "--covariance=diag"
    ).out
    row = json.loads(Path("out/summary.json").read_text())["clusters"][0]["typical_rows"][0]
    assert row["id"] == texts[row["row"]] and f"row {row['row']}: <b>$x_{{$ [2J  \N{ROCKET} {row['row']}" in printed
    assert "e[" not in printed + pgmm_("show", "out").out.partition("component  weight")[2]
    folder, model = next(Path("out").rglob("projector_config.pbtxt")).parent, pgmm.load("out/model.safetensors")
    shown = pd.read_csv(folder / "metadata.tsv", sep="\t", quoting=csv.QUOTE_NONE)
    np.testing.assert_allclose(np.loadtxt(folder / "tensors.tsv"), x[shown.row], rtol=1e-6)
    assert shown.cluster.tolist() == [f"cluster {label}" for label in model.predict_cluster(x[shown.row]).tolist()]
    assert sorted(shown.row) == list(range(60)) and shown.id.str.split().str[-1].tolist() == list(map(str, shown.row))


def test_fill_values_are_named_in_a_long_file_and_the_json_stays_valid(pgmm_):
    x = blobs(66_000).float().numpy()
    x[65_900, 1] = 1e30  # in the second block, and its square is infinite
    np.save("x.npy", x)
    printed = pgmm_(
        "fit", "x.npy", "--out=out", "--json", "--covariance=diag", "--reservoir-size=512", "--max-epochs=1"
    )
    summary = json.loads(printed.out, parse_constant=pytest.fail)
    assert "fill values" in printed.err and summary["n_clusters"] == 2
    assert (summary["oddest_rows"][0]["row"], summary["oddest_rows"][0]["cells"][0]["column"]) == (65_900, "x1")


def test_predict_labels_the_background_only_on_request(pgmm_):
    model = random_model(d=2).with_clusters(3)
    restore(model, snapshot_of(model).with_background(broad_component(snapshot_of(model).groups, 0.1)))
    model.save("model")
    np.save("x.npy", x := model.sample(300, seed=0).numpy())
    plain, noisy = (
        pd.read_csv(io.StringIO(pgmm_("predict", "model", "x.npy", flag).out)) for flag in ("--clusters", "--noise")
    )
    assert plain.cluster.tolist() == model.predict_cluster(x).tolist() and (noisy.cluster == -1).any()
    assert noisy.cluster.tolist() == model.predict_cluster(x, noise=True).tolist()
    expected = np.where(noisy.cluster < 0, model.predict_proba(x)[:, -1], plain.cluster_probability)
    np.testing.assert_allclose(noisy.cluster_probability, expected, rtol=1e-5)
    shown = json.loads(pgmm_("show", "model", "--json").out)
    assert [shown["background_share"], sum(one["share"] for one in shown["clusters"])] == pytest.approx([0.1, 0.9])


def test_predict_answers_rows_with_empty_cells(pgmm_):
    random_model(d=2, columns=["a", "b"]).save("model")
    Path("gaps.csv").write_text("a,b\n1,2\n,\n3,NA\n")
    printed = pgmm_("predict", "model", "gaps.csv")
    expected = random_model(d=2, missing="marginalize")(torch.tensor([[1, 2], [torch.nan] * 2, [3, torch.nan]]))
    np.testing.assert_allclose(pd.read_csv(io.StringIO(printed.out)).log_density, expected, atol=1e-9)
    assert "marginalised 3 empty or NA cells" in printed.err
    shares = pd.read_csv(io.StringIO(pgmm_("predict", "model", "gaps.csv", "--p-value").out)).p_value
    expected = random_model(d=2, missing="marginalize").p_value(pd.read_csv("gaps.csv"))
    np.testing.assert_allclose(shares, expected, atol=1e-6)


def test_one_run_with_weights_and_chosen_columns(pgmm_):
    frame = pd.DataFrame(blobs(200, 3).numpy(), columns=list("abc")).assign(n=np.arange(200) % 3)
    frame.to_csv("weighted.csv", index=False)
    pgmm_("fit", "weighted.csv", "--out=out", "--columns=c,a", "--weight-column=n", "--n-components=4", "--lam=0.02")
    assert_same_model(
        pgmm.load("out/model.safetensors"), pgmm.fit(frame[["c", "a"]], 4, 0.02, sample_weight=frame.n), 1e-9
    )


def test_faithful(pgmm_, data_dir):
    summary = json.loads(pgmm_("fit", data_dir / "faithful.csv", "--out=out", "--json").out)
    assert (summary["n_components"], round(summary["bic"], 1)) == (2, 2322.2)


@pytest.mark.parametrize("config", ["default", "paper", "embeddings"])
def test_the_configs_run(config, pgmm_):
    np.save("x.npy", blobs(400, 9 if config == "embeddings" else 1).numpy())
    printed = pgmm_(
        "fit",
        "x.npy",
        "--out=out",
        "--json",
        "--config",
        CONFIGS / f"{config}.yaml",
        "--trainer.logger=false",
        "--tol=1e-3",
    )
    assert json.loads(printed.out)["n_components"] == 2


def test_the_drift_config_shows_clusters_come_and_go(pgmm_):
    pgmm_("fit", "--config", CONFIGS / "drift.yaml", "--out=out", "--batch-size=2000")
    counts = events(Path("out")).Scalars("n_components")
    steps_per_stage = 40_000 / 2000
    assert [[e.value for e in counts if e.step < stage * steps_per_stage - 2][-1] for stage in range(1, 6)] == [
        2,
        3,
        5,
        4,
        2,
    ]


@pytest.mark.parametrize(
    ("arguments", "content", "cause"),
    [
        ("fit bad.csv --out out", "a,b\n", "no data rows"),
        ("fit bad.csv --out out", "a,b\n1,2\n3,inf\n", "line 3"),
        ("fit bad.csv --out out --weight-column b", "a,b\n1,2\n3,-1\n", "weight is -1"),
        ("fit bad.csv --out out --missing error", "a,b\n1,2\n3,\n", "--missing marginalize"),
        ("fit absent.csv --out out", "", "absent.csv"),
        ("fit data.csv --out out --speed 9", "", "--speed"),
        ("fit data.csv --out out --config bad.csv", "speed: 9", "speed"),
        ("fit data.csv --out out --covariance round", "", "Unknown covariance"),
        ("fit data.csv --out out --n-components 10000000000", "", "GiB"),
        ("fit data.csv --out out --exclude id --exclude id", "", "twice"),
        ("fit data.csv --out out --n-components 2 --search grid", "", "--search would have no effect"),
        ("fit data.csv --out out --n-components 2 --reservoir-size 999", "", "--reservoir-size would have no effect"),
        ("fit example:one --out out --id-column a --header false", "", "--id-column and --header would have no"),
        ("fit data.csv --out out --sheet one", "", "--sheet does not apply"),
        ("fit data.csv --out out --id-column name", "", "--id-column can name"),
        ("fit data.csv --out out --device cpu --trainer.accelerator cuda", "", "not the trainer's accelerator"),
        ("fit data.csv --out out --trainer.enable_checkpointing true", "", "has no effect"),
        ("fit data.csv --out out --lam x", "", "expected a finite number"),
        ("fit data.csv --out out --trainer.accelerator abacus", "", "Lightning refuses"),
        ("fit data.csv --out out --trainer.max_steps x", "", "Lightning refuses"),
        ("predict out data.csv --out x.parquet", "", "plain CSV"),
        ("predict out bad.csv", "=1+1,$x_{$\n1e200,1\n", "too large"),
        ("fit data.csv --out data.csv", "", "is a file"),
        ("show bad.csv", "a,b\n1,2\n", "not a torch_pgmm model"),
        ("predict out bad.csv --out out/summary.json", "a,b\n1,2\n", "=1+1"),
        ("predict out data.csv --out data.csv", "", "also an input"),
    ],
)
def test_bad_input_is_one_line_and_damages_nothing(arguments, content, cause, pgmm_):
    Path("out").mkdir()
    for name in RESULTS:
        Path("out", name).write_text("earlier")
    random_model(d=2, columns=["=1+1", "$x_{$"]).save("out/model.safetensors")
    before = results_in("out")
    Path("bad.csv").write_text(content)
    printed = pgmm_(*arguments.split(), status=2)
    assert printed.err.splitlines()[-1].startswith("pgmm: error:") and cause in printed.err.splitlines()[-1]
    assert not printed.out and results_in("out") == before


@pytest.mark.parametrize("d", [1, 2, 6])
def test_names_stay_text_in_plots(d):
    figure = plots.components_figure(mixture_of(random_model(d=d)), None, ["$x_{$"] * d)
    assert plots.as_png(figure).startswith(b"\x89PNG") and figure.axes[-1].get_xlabel() == "$x_{$"


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_run_resumes_to_the_same_result(stop, pgmm_):
    np.save("x.npy", example_two().sample(20_000, seed=0).numpy())
    job = [
        "fit",
        "x.npy",
        "--n-components=12",
        "--lam=0.005",
        "--batch-size=128",
        "--max-epochs=4",
        "--tol=0",
        "--out=out",
    ]
    job.append("--trainer.logger=false")
    pgmm_(*job)
    whole, checkpoint = results_in("out"), Path("out/checkpoint.safetensors")

    def is_pruned():
        engine = storage.unpack("checkpoint", checkpoint.read_bytes())["engines"][0]
        return len(storage.unpack_tensor("StochasticEM", engine["packed"])["model"]["weights"]) < 8

    with subprocess.Popen(
        [sys.executable, "-m", "torch_pgmm", *job, "--checkpoint-seconds=0"], stderr=subprocess.PIPE, text=True
    ) as process:
        while process.poll() is None and not (checkpoint.exists() and is_pruned()):
            time.sleep(0.02)
        process.send_signal(stop)
        message = process.communicate(timeout=60)[1]
    assert process.returncode == (130 if stop == signal.SIGINT else -stop) and results_in("out") == whole
    if stop == signal.SIGINT:
        assert "best model so far" in message and pgmm.load("out/interrupted/model.safetensors").n_components < 8
    Path("out/model.safetensors").unlink()
    assert "other seed" in pgmm_(*job, "--resume", "--seed=1", status=2).err
    pgmm_(*job, "--resume")
    assert results_in("out") == whole and not checkpoint.exists()


def test_fit_says_once_that_it_lacks_the_compiled_kernel(backend, pgmm_):
    printed = pgmm_("fit", "example:one", "--out=out", "--n-components=2", "--max-epochs=2", "--exact")
    assert printed.err.count("without the compiled kernel") == (backend == "torch")


def test_tasks_of_srun_with_other_data_are_not_joined(pgmm_, monkeypatch):
    monkeypatch.setattr("torch_pgmm.training.processes.is_one_of_srun", lambda: True)
    monkeypatch.setattr(
        "torch_pgmm.runtime.ranks.Ranks.gather", lambda _, own: [own, *["b.csv b"] * isinstance(own, str)]
    )
    assert "--devices 1 to fit alone" in pgmm_("fit", "data.csv", "--out=out", "--devices=1", status=2).err
