"""Two real gloo processes on loopback."""

import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import assert_same_model
from two_ranks import CLUSTERS, X, start

import torch_pgmm as pgmm

GAPPY = X.index_put((torch.tensor([5, 2900]), torch.tensor(0)), X.new_tensor(torch.nan))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def torchrun():
    return [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={free_port()}",
    ]


def srun(command, n_tasks):
    """What each task prints, under the variables that Slurm sets."""
    job = {"SLURM_NTASKS": 4, "SLURM_NODEID": 0, "MASTER_PORT": free_port()}
    job |= {"SLURM_STEP_NUM_TASKS": n_tasks, "SLURM_STEP_NODELIST": "127.0.0.1"}
    tasks = [job | {"SLURM_PROCID": task, "SLURM_LOCALID": task} for task in range(n_tasks)]
    with ThreadPoolExecutor() as pool:
        return "".join(pool.map(lambda task: run(command, **task), tasks))


def run(command, **variables):
    env = os.environ | {name: str(value) for name, value in variables.items()}
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=200, env=env)
    assert done.returncode == 0, done.stderr[-4000:]
    return done.stdout


def write_partitions(folder, values):
    frame = pd.DataFrame(values, columns=["a", "b"]).assign(day=np.arange(len(values)) // 700)
    frame.to_parquet(folder, partition_cols=["day"])


def fit_command(data, *options):
    return ["fit", data, "--out", data.parent / "out", "--json", *options]


def assert_fitted_together(summary, out):
    model = pgmm.load(out / "model.safetensors")
    assert [row["row"] for row in summary["oddest_rows"]] == model.outlier_score(GAPPY).topk(5).indices.tolist()
    assert (summary["n_components"], summary["n_rows"], summary["n_missing"]) == (4, len(X), 2)
    assert summary["bic"] == pytest.approx(model.bic(GAPPY))
    assert len(list(out.rglob("events*"))) == 1  # only rank 0 writes


def test_the_command_and_shards_of_unequal_length_under_torchrun(tmp_path):
    """One launch serves both, since starting the processes takes longer than the work."""
    np.save(tmp_path / "x.npy", GAPPY.numpy())
    write_partitions(tmp_path / "rows", X.numpy())
    arguments = fit_command(tmp_path / "x.npy", "--reservoir-size=1024")
    printed = run([*torchrun(), Path(__file__).parents[1] / "two_ranks.py", tmp_path, *arguments])
    assert_fitted_together(json.loads(printed), tmp_path / "out")

    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    errors = first.pop("errors"), second.pop("errors")
    assert all(errors[0]) and all(errors[1]) and "Row 600" in errors[0][0] and "2 columns" in errors[1][-1]
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    models = {name: pgmm.PenalizedGMM(2, 1) for name in first}
    for name, model in models.items():
        model.load_state_dict(first[name])
    alone = pgmm.fit(X, 8, 0.01, max_epochs=20, tol=0)
    assert alone.n_components < 8
    assert_same_model(models["batch"], alone, 1e-8)
    assert_same_model(models["common axes"], pgmm.fit(X, 4, covariance="VVE", max_epochs=5, tol=0), 1e-4)
    assert_same_model(models["one empty"], alone, 1e-8)
    assert_same_model(models["resumed"], models["unbroken"])
    assert_same_model(models["folder"], alone, 1e-8)
    assert_same_model(models["trainer batch"], pgmm.fit(X, init=start(), lam=0.01, max_epochs=10, tol=0), 1e-8)
    for name in ("stochastic", "select", "select stream", "select reread", "head"):
        assert models[name].n_components == 4, name
    for name in ("select", "select stream", "select reread"):
        assert models[name].n_clusters == 4 and models[name].with_clusters(2).n_clusters == 2, name
    assert models["skewed stream"].n_components > models["skewed stream"].n_clusters == 2
    assert models["trainer stochastic"].n_components < 8
    assert models["select reread"].bic(CLUSTERS) == pytest.approx(pgmm.select(CLUSTERS).best.bic, abs=0.1)


def test_the_command_starts_a_second_process_and_each_reads_its_own_files(tmp_path):
    write_partitions(tmp_path / "rows", GAPPY.numpy())
    arguments = fit_command(tmp_path / "rows", "--reservoir-size=1024", "--devices=2", "--id-column=day")
    summary = json.loads(srun([sys.executable, "-m", "torch_pgmm", *arguments], 1))
    assert all(row["id"] == str(row["row"] // 700) for row in summary["oddest_rows"])
    assert_fitted_together(summary, tmp_path / "out")


def test_the_command_under_srun(tmp_path):
    np.save(tmp_path / "x.npy", GAPPY.numpy())
    arguments = fit_command(tmp_path / "x.npy", "--n-components=4", "--max-epochs=5")
    assert_fitted_together(json.loads(srun([sys.executable, "-m", "torch_pgmm", *arguments], 2)), tmp_path / "out")
