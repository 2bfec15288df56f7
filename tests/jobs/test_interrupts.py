"""SIGTERM, raised in this process at chosen moments. Two ranks are in two_ranks.py."""

import multiprocessing
import os
import signal
import subprocess
import threading
import time
from itertools import count

import numpy as np
import pytest
from benchmarks.many import lattice
from helpers import assert_same_model, blobs
from torch.utils.data import DataLoader

import torch_pgmm as pgmm
from torch_pgmm.cli import main
from torch_pgmm.data.sources import StreamSource
from torch_pgmm.em.online import OnlineEM
from torch_pgmm.jobs import interrupts
from torch_pgmm.jobs.job import Job
from torch_pgmm.jobs.search_log import SearchLog
from torch_pgmm.selection.search import Search

X = blobs(1500, k=3, gap=4.0)
BATCHES = list(X.split(250))


@pytest.fixture
def signal_in(monkeypatch):
    """Raises signals as a method is called for the nth time."""

    def arrange(owner, name, nth, *numbers):
        method, calls = getattr(owner, name), count(1)

        def signalled(*arguments, **options):
            for number in (numbers or [signal.SIGTERM]) if next(calls) == nth else ():
                assert signal.getsignal(number) != signal.SIG_DFL  # which would end the tests
                signal.raise_signal(number)
            return method(*arguments, **options)

        monkeypatch.setattr(owner, name, signalled)

    return arrange


def stochastic(**options):
    return pgmm.fit(BATCHES, 5, 0.01, batch_size=250, max_epochs=3, tol=0, **options)


def stream(**options):
    return pgmm.select(BATCHES, reservoir_size=512, batch_size=500, max_epochs=3, **options).model


def in_memory(**options):
    return pgmm.select(BATCHES, max_components=4, **options).model


@pytest.mark.parametrize(
    ("job", "moment", "options"),
    [
        (stochastic, (OnlineEM, "step", 8), {}),
        (stochastic, (OnlineEM, "step", 8), {"trainer": {}}),
        (stochastic, (OnlineEM, "step", 18), {"trainer": {}}),  # the last
        (stochastic, (StreamSource, "sample", 1), {}),
        (stream, (OnlineEM, "step", 2), {}),
        (stream, (OnlineEM, "step", 5), {}),  # in the refit
        (stream, (Job, "total", 1), {}),
        (in_memory, (Job, "hold", 1), {}),
        (in_memory, (Search, "improve", 1), {}),
    ],
)
def test_sigterm_saves_and_exits_and_the_job_resumes(job, moment, options, signal_in, tmp_path):
    whole = job(**options)
    signal_in(*moment)
    with pytest.raises(SystemExit) as stop:
        job(checkpoint=tmp_path / "state", **options)
    assert stop.value.code == 143 and (tmp_path / "state").exists()
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert_same_model(job(checkpoint=tmp_path / "state", **options), whole)


def test_sigterm_breaks_into_a_source_that_waits(tmp_path):
    def live():
        yield from BATCHES
        signal.raise_signal(signal.SIGTERM)
        pytest.fail("the source was left waiting")

    with pytest.raises(SystemExit, match="143"):
        pgmm.select(live(), batch_size=500, checkpoint=tmp_path / "state")
    assert (tmp_path / "state").exists()


def test_lightning_does_not_choose_the_status(signal_in):
    signal_in(OnlineEM, "step", 2)
    with pytest.raises(SystemExit, match="143"):
        stochastic(trainer={})
    signal_in(OnlineEM, "step", 2, signal.SIGINT, signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        stochastic(trainer={})


def test_a_program_s_own_handler_stays(signal_in, tmp_path):
    seen = []
    signal.signal(signal.SIGTERM, lambda *arguments: seen.append(True))
    try:
        signal_in(OnlineEM, "step", 2)
        assert_same_model(stochastic(checkpoint=tmp_path / "state"), stochastic())
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    assert seen


def test_the_command_exits_with_143_and_resumes(signal_in, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torch_pgmm.reporting.plots.as_png", lambda figure: b"")
    np.save("x.npy", X.numpy())
    command = "fit x.npy --out=out --n-components=5 --batch-size=250 --max-epochs=2 --tol=0 --trainer.logger=false"
    signal_in(OnlineEM, "step", 8)
    assert main(command.split()) == 143 and "add --resume" in capsys.readouterr().err
    assert main([*command.split(), "--resume"]) == 0 and "afresh" not in capsys.readouterr().err
    assert_same_model(pgmm.load("out/model.safetensors"), pgmm.fit("x.npy", 5, batch_size=250, max_epochs=2, tol=0))


class Signalling:
    """A DataLoader whose worker gets SIGTERM in the third pass, a little before this process does."""

    def __init__(self, delay):
        self.loader, self.delay, self.n_passes = DataLoader(X, 250, num_workers=1), delay, 0

    def __iter__(self):
        self.n_passes, others = self.n_passes + 1, set(multiprocessing.active_children())
        for index, batch in enumerate(self.loader):
            if (self.n_passes, index) == (3, 1):
                (worker,) = set(multiprocessing.active_children()) - others
                if self.delay is not None:
                    threading.Timer(self.delay, os.kill, (os.getpid(), signal.SIGTERM)).start()
                subprocess.run(["sh", "-c", f"kill {worker.pid}"])  # a worker obeys its parent quietly
                time.sleep(0.2)
            yield batch


@pytest.mark.parametrize("delay", [0, 0.3, None])
def test_workers_may_die_before_sigterm_comes(delay, tmp_path, monkeypatch):
    options = {"batch_size": 250, "max_epochs": 3, "tol": 0, "checkpoint": tmp_path / "state"}
    whole, watch = pgmm.fit(DataLoader(X, 250, num_workers=1), 3, **options), signal.getsignal(signal.SIGCHLD)
    if delay is None:  # no signal follows, so the death is an error
        monkeypatch.setattr(interrupts, "SIGNAL_DELAY", 0.05)
    try:
        with pytest.raises(RuntimeError if delay is None else SystemExit, match=r"worker|143"):
            pgmm.fit(Signalling(delay), 3, **options)
    finally:
        signal.signal(signal.SIGCHLD, watch)
    assert (tmp_path / "state").exists() == (delay is not None)
    assert_same_model(pgmm.fit(DataLoader(X, 250), 3, **options), whole)


@pytest.mark.filterwarnings("ignore")
def test_a_resumed_stream_keeps_the_background_of_its_fill_values(signal_in, tmp_path):
    x = X.clone()
    x[:200:10, 0] = 1e20
    options = {"reservoir_size": 512, "batch_size": 250, "checkpoint": tmp_path / "state"}
    whole = pgmm.select(iter(x.split(250)), **options).model
    signal_in(OnlineEM, "step", 3, signal.SIGINT)
    assert pgmm.select(iter(x.split(250)), **options).interrupted
    assert_same_model(pgmm.select(iter(x.split(250)), **options).model, whole)
    assert whole.n_components == 4


@pytest.mark.filterwarnings("ignore:Interrupted")
def test_ctrl_c_ends_the_climb_of_a_ladder(signal_in):
    signal_in(SearchLog, "on_rung", 1, signal.SIGINT)
    result = pgmm.select(lattice(30_000, (25, 25), 6.0)[0])
    assert result.interrupted and result.model.n_components < 300
