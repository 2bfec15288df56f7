import copy
import os
import pickle
from unittest import mock

import lightning
import pytest
import torch
from helpers import blobs, events
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

import torch_pgmm as pgmm
from torch_pgmm.training import LogMixture

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore::FutureWarning:lightning")

ROWS = torch.arange(600)
LABELS, IS_REAL = (ROWS % 2).masked_fill(ROWS % 7 == 0, 255), ROWS % 5 > 0
IS_KEPT = IS_REAL & (LABELS != 255)
X = blobs(600, k=4).float() + 1e3 * ~IS_KEPT[:, None]
LOADER = DataLoader(TensorDataset(X.masked_fill(~IS_REAL[:, None], torch.nan), LABELS, IS_REAL), 100)


class Network(lightning.LightningModule):
    """It keeps the scores that each entry of the log should be the mean of."""

    def __init__(self):
        super().__init__()
        self.scale, self.scores = nn.Parameter(torch.ones(())), []
        self.head = pgmm.DensityHead(2, n_classes=3, n_components=2, ignore_index=255)
        self.parts = nn.ModuleDict({"unused": pgmm.DensityHead(2)})

    def score(self, x, labels, is_real):
        return self.head(x, labels, mask=is_real)

    def training_step(self, batch):
        x, labels, is_real = batch
        scores = self.score(x + 0 * self.scale, labels, is_real)[is_real & (labels != 255)]
        self.scores.append(scores.detach())
        return -scores.mean()

    def validation_step(self, batch):
        self.head(batch[0].nan_to_num())

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def trained(network, *callbacks, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False, "max_epochs": 1}
    trainer = lightning.Trainer(accelerator="cpu", callbacks=[LogMixture(), *callbacks], **quiet | options)
    trainer.fit(network, LOADER, LOADER)
    return trainer


def mean_of(scores):
    return pytest.approx(torch.cat(scores).mean().item(), rel=1e-5)


def test_the_counts_and_the_mean_of_the_kept_training_rows_reach_every_logger(tmp_path):
    loggers = [TensorBoardLogger(tmp_path / "board"), CSVLogger(tmp_path / "table")]
    trained(network := Network(), logger=loggers, log_every_n_steps=4, val_check_interval=3)
    logged = events(tmp_path / "board")
    means = [(event.step, event.value) for event in logged.Scalars("head/log_density")]
    assert means == [(4, mean_of(network.scores[:4])), (6, mean_of(network.scores[4:]))]
    assert logged.Scalars("head/n_components")[-1].value == network.head.model.n_components
    assert [logged.Scalars(f"head/n_components/class_{label}")[-1].value for label in range(3)] == [2, 2, 0]
    header = next(tmp_path.rglob("metrics.csv")).read_text().splitlines()[0]
    assert "parts.unused/n_components" in header and "parts.unused/log_density" not in header


def test_without_a_logger_other_callbacks_see_the_metrics():
    stop = EarlyStopping("head/log_density", mode="max", stopping_threshold=-1e9)
    trainer = trained(network := Network(), stop, max_epochs=3)
    assert len(network.scores) == 6 and trainer.callback_metrics["head/log_density"].item() == mean_of(network.scores)


def test_under_ddp_the_mean_is_over_the_rows_of_all_ranks(tmp_path):
    class Saving(Network):
        def on_train_end(self):
            torch.save(self.scores, tmp_path / f"{self.global_rank}.pt")

    with mock.patch.dict(os.environ, MASTER_ADDR="127.0.0.1"):
        trainer = trained(Saving(), strategy="ddp_fork", devices=2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    assert trainer.callback_metrics["head/log_density"].item() == mean_of(first + second) != mean_of(first).expected


def test_a_watched_head_is_copied_and_pickled_without_a_trace_and_a_copy_does_not_count():
    class Copying(Network):
        def score(self, x, *others):
            assert b"torch_pgmm.training" not in pickle.dumps(self.head)
            copy.deepcopy(self.head)(x.nan_to_num())
            return super().score(x, *others)

    assert trained(network := Copying()).callback_metrics["head/log_density"].item() == mean_of(network.scores)


def test_a_call_that_is_computed_again_counts_once():
    class Checkpointing(Network):
        def score(self, *batch):
            return checkpoint(super().score, *batch, use_reentrant=True) if self.scores else super().score(*batch)

    assert trained(network := Checkpointing()).callback_metrics["head/log_density"].item() == mean_of(network.scores)


def test_an_error_ends_the_watch_and_a_module_without_heads_gets_a_warning():
    class Headless(Network):
        def score(self, *batch):
            raise KeyError

        def validation_step(self, batch):
            pass

    with pytest.raises(KeyError):
        trained(network := Headless())
    assert not nn.modules.module._global_forward_hooks  # noqa: SLF001 (torch has no public way to ask)
    del network.head, network.parts
    with pytest.raises(KeyError), pytest.warns(UserWarning, match="nothing to log"):
        trained(network)


def test_tensorboard_opens_on_the_count(tmp_path):
    pgmm.select(blobs(200), log_dir=tmp_path, trainer={"callbacks": [LogMixture(max_pictures=0)]})
    logged = events(tmp_path)
    first, second = sorted(logged.Tags()["scalars"] + logged.Tags()["images"])[:2]
    for leading, tag in ((first, "n_components"), (second, "n_clusters")):
        assert leading != tag
        assert [event.value for event in logged.Scalars(leading)] == [event.value for event in logged.Scalars(tag)]
