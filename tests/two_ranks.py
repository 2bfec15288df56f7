"""What each of two gloo processes does for test_distributed.py, which judges the results."""

import signal
import sys
from contextlib import redirect_stdout
from pathlib import Path

import lightning
import torch
import torch.distributed as dist
from helpers import blobs, normal
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

import torch_pgmm as pgmm
from torch_pgmm import cli
from torch_pgmm.datasets import example_two
from torch_pgmm.jobs.job import open_job
from torch_pgmm.jobs.settings import Settings
from torch_pgmm.training import PGMMModule, PruneComponents

X = example_two().sample(3001, seed=0).double()
CLUSTERS = blobs(12_000, k=4)


def start():
    return pgmm.fit(X, 8, max_epochs=1, distributed=False)


def failure(call):
    try:
        call()
    except ValueError as error:
        return str(error)
    return None


def under_trainer(loader, **options):
    module = PGMMModule(start(), 0.01, **options)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    trainer = lightning.Trainer(
        accelerator="cpu", devices=2, strategy="ddp", max_epochs=10, callbacks=[PruneComponents()], **quiet
    )
    trainer.fit(module, loader, DataLoader(X[:100], 50))
    return module.model


def with_head(rows):
    torch.manual_seed(0)
    network = torch.nn.parallel.DistributedDataParallel(torch.nn.Sequential(torch.nn.Linear(2, 2), pgmm.DensityHead(2)))
    for batch in rows[:3000].float().split(100):
        network(batch).mean().backward()
    return network.module[1].model


def too_long_to_hold(shard):
    return shard.repeat(400, 1).split(80_000)


def with_padded_head(rank):
    """Only rank 1 has void rows, and at times nothing else. The count is fixed, the seed drawn, and calls are rerun."""
    head = pgmm.DensityHead(2, n_classes=2, n_components=2, seed=None)
    for step, batch in enumerate(CLUSTERS[rank * 4000 : rank * 4000 + 4000].float().split(100)):
        is_void = torch.arange(100) < rank * (step % 5) * 25
        rows = batch.masked_fill(is_void.unsqueeze(1), torch.nan).requires_grad_()
        checkpoint(head, rows, (torch.arange(100) % 2).masked_fill(is_void, -100), use_reentrant=False).sum().backward()
        assert rows.grad.isfinite().all()
    assert sorted(head.model.means[:, 0].round().tolist()) == [0, 10, 20, 30]
    return head.model


def terminated_and_resumed(shard, path):
    """Only rank 1 gets the signal, in the middle of a pass of batch EM over shards that are too long to hold."""

    class Batches:
        n_passes = 0

        def __iter__(self):
            self.n_passes += 1
            for index, batch in enumerate(too_long_to_hold(shard)):
                if dist.get_rank() and (self.n_passes, index) == (4, 5):
                    signal.raise_signal(signal.SIGTERM)
                yield batch

    data, options = Batches(), {"max_epochs": 4, "tol": 0, "checkpoint": path}
    try:
        pgmm.fit(data, 3, **options)
    except SystemExit as stop:
        assert stop.code == 143 and path.exists()
        n_passes = data.n_passes
        resumed = pgmm.fit(data, 3, **options)
        assert data.n_passes - n_passes == 3  # one for the sample, and the two that were left
        return resumed
    raise AssertionError("the job went on")


def main(folder):
    rank = dist.get_rank()
    shard = X.tensor_split([700])[rank]
    own_clusters = CLUSTERS[(torch.arange(12_000) % 4 < 1) == (rank == 0)]
    skewed = normal(1000, 2, seed=rank).mul(0.6).exp() + 40 * rank  # each rank sees one cluster
    bad = shard.index_fill(0, torch.tensor(600), torch.nan) if rank else shard
    em = pgmm.StochasticEM(start())
    errors = [failure(lambda: pgmm.fit(bad, 3)), failure(lambda: pgmm.select(iter(bad.split(100)), batch_size=100))]
    for engine in (pgmm.AdaptiveEM(pgmm.PenalizedGMM(2, 1)), em):
        engine.step(shard)
        errors += [
            failure(lambda engine=engine: engine.step(bad)),
            failure(lambda engine=engine: engine.step(shard[:, : 2 - rank])),
        ]
        engine.step(shard)
    with open_job(folder / "rows", Settings(), {}) as job:
        assert len(job.data.source.head(len(X))) in (1400, 1601)  # only its own partitions
    models = {
        "batch": pgmm.fit(shard, 8, 0.01, max_epochs=20, tol=0),
        "common axes": pgmm.fit(shard, 4, covariance="VVE", max_epochs=5, tol=0),
        "one empty": pgmm.fit(iter(X[: len(X) * rank].split(500)), 8, 0.01, max_epochs=20, tol=0),
        "stochastic": pgmm.fit(shard, 8, 0.005, batch_size=200, max_epochs=15),
        "select": pgmm.select(own_clusters).model,
        "select stream": pgmm.select(iter(own_clusters.split(300)), reservoir_size=1024, batch_size=500).model,
        "skewed stream": pgmm.select(iter(skewed.split(300)), reservoir_size=512, batch_size=500).model,
        "select reread": pgmm.select(own_clusters, reservoir_size=1024).model,
        "folder": pgmm.fit(folder / "rows", 8, 0.01, max_epochs=20, tol=0),
        "resumed": terminated_and_resumed(shard, folder / "state"),
        "unbroken": pgmm.fit(list(too_long_to_hold(shard)), 3, max_epochs=4, tol=0),
        "after errors": em.model,
        "head": with_head(own_clusters),
        "padded head": with_padded_head(rank),
        "trainer batch": under_trainer(DataLoader(X, 500), full_batch=True),
        "trainer stochastic": under_trainer(DataLoader(X, 500)),  # 4 batches on one rank, 3 on the other
    }
    torch.save(
        {"errors": errors, **{name: model.state_dict() for name, model in models.items()}}, folder / f"{rank}.pt"
    )
    dist.destroy_process_group()


if __name__ == "__main__":
    assert (
        cli.main(sys.argv[2:]) == 0
    )  # first, so that the command has to join the ranks itself, and the rest uses its group
    with redirect_stdout(sys.stderr):  # standard output is the command's
        main(Path(sys.argv[1]))
