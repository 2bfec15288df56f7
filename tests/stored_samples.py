"""One sample of each kind of saved state. `python tests/stored_samples.py FOLDER` stores them for a new format."""

import contextlib
import pickle
import sys
from pathlib import Path

import lightning
import torch
from helpers import STRUCTURES, blobs, normal, random_model

import torch_pgmm as pgmm
from torch_pgmm.estimator import PenalizedGaussianMixture
from torch_pgmm.training import PGMMModule, PruneComponents

X = blobs(600, k=3).float()
BATCHES = X.split(50)
NOISY = torch.cat([X, 30 * normal(60, 2).float()])[normal(660).argsort()]
TOPICS = (normal(400, 64) + 2 * normal(40, 64, seed=1).repeat(10, 1)).float()
MANY = (12 * torch.cartesian_prod(torch.arange(12), torch.arange(12)).repeat(45, 1) + normal(6480, 2)).float()
ENGINES = {
    "stochastic": lambda: pgmm.StochasticEM(pgmm.PenalizedGMM(2, 6), lam=0.01),
    "adaptive": lambda: pgmm.AdaptiveEM(pgmm.PenalizedGMM(2, 1), half_life=200),
}
ESTIMATORS = {
    "fitted": lambda: PenalizedGaussianMixture(random_state=0).fit(X.numpy()),
    "partial": lambda: PenalizedGaussianMixture(random_state=0).partial_fit(X.numpy()),
    "partial_at_lam": lambda: PenalizedGaussianMixture(3, lam=0.001, random_state=0).partial_fit(X.numpy()),
}
JOBS = {
    "select": lambda data, path: pgmm.select(data, batch_size=50, reservoir_size=256, **saving(path)).model,
    "fit": lambda data, path: pgmm.fit(data, 3, **saving(path), batch_size=50, max_epochs=2, tol=0),
}


class Failing(torch.utils.data.IterableDataset):
    """The batches, until `fail_at` of them have been read over all passes."""

    def __init__(self, x=X, fail_at=None):
        self.x, self.fail_at, self.n_read = x, fail_at, 0

    def __iter__(self):
        for batch in self.x.split(50):
            if self.n_read == self.fail_at:
                raise ConnectionError
            self.n_read += 1
            yield batch


def saving(path):
    return {"checkpoint": path, "checkpoint_seconds": 0}


def network():
    return torch.nn.Sequential(torch.nn.Identity(), pgmm.DensityHead(2, half_life=200))


def train(epochs, checkpoint=None, full_batch=False):
    module = PGMMModule(pgmm.PenalizedGMM(2, 6), lam=0.01, full_batch=full_batch)
    quiet = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing"), False)
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=epochs, callbacks=[PruneComponents()], **quiet)
    trainer.fit(module, torch.utils.data.DataLoader(X, 100), ckpt_path=checkpoint)
    return module, trainer


def answers(model, x):
    return [model(x), model.p_value(x), model.predict_cluster(x, noise=True), torch.tensor(model.cluster_levels)]


def store_findings(folder):
    """What format 3 added: a background, a stream's scores, and one matrix for all components."""
    engine = pgmm.AdaptiveEM(pgmm.PenalizedGMM(2, 1))
    for batch in NOISY.split(50):
        engine.step(batch)
    torch.save(engine, folder / "whole_noisy_adaptive.pt")
    found = {"adaptive": answers(engine.model, NOISY[:50])}
    for name, x in (("background", NOISY), ("topics", TOPICS)):
        (model := pgmm.select(x).model).save(folder / f"{name}.safetensors")
        found[name] = answers(model, x[:50])
    torch.save(found, folder / "answers.pt")


def labelled_head():
    return pgmm.DensityHead(2, n_classes=3, n_components=2, normalize=True)


def store_format_4_additions(folder):
    """A head of unit rows with a fixed count, and a stream whose reservoir holds many tied components."""
    head, engine = labelled_head(), pgmm.AdaptiveEM(pgmm.PenalizedGMM(2, 1))
    for batch in BATCHES:
        head(batch + 1, (batch[:, 0] > X[:, 0].mean()).long())
    torch.save(head.state_dict(), folder / "labelled_head_state.pt")
    engine.step(MANY)
    torch.save(engine, folder / "whole_many_adaptive.pt")
    torch.save(
        {"head": head.eval().class_log_prob(X[:20] + 1), "many": engine.model(MANY[:20])}, folder / "additions.pt"
    )


def store(folder):
    store_findings(folder)
    store_format_4_additions(folder)
    scores = {}
    for name in STRUCTURES:
        if not (path := folder / f"{name}.safetensors").exists():
            random_model(covariance=name, columns=list("abc")).save(path)
    torch.save(selection := pgmm.select(X), folder / "whole_selection.pt")
    scores["selection"] = selection.model(X)
    for name, make in ENGINES.items():
        engine = make()
        for batch in BATCHES:
            engine.step(batch)
        torch.save(engine.state_dict(), folder / f"{name}_state.pt")
        torch.save(engine, folder / f"whole_{name}.pt")
        scores[name] = engine.model(X)
    net = network()
    for batch in BATCHES:
        net(batch)
    torch.save(net.state_dict(), folder / "head_state.pt")
    torch.save(net, folder / "whole_head.pt")
    scores["head"] = net.eval()(X)
    for name, make in ESTIMATORS.items():
        (folder / f"{name}_estimator.pkl").write_bytes(pickle.dumps(estimator := make()))
        scores[name] = torch.from_numpy(estimator.score_samples(X.numpy()))
    for stale in folder.glob("*.checkpoint"):  # a job would resume it, finish, and remove it
        stale.unlink()
    with contextlib.suppress(ConnectionError):
        JOBS["select"](iter(Failing(fail_at=10)), folder / "select.checkpoint")
    with contextlib.suppress(ConnectionError):
        JOBS["fit"](Failing(fail_at=33), folder / "fit.checkpoint")
    for name, full_batch in (("lightning", False), ("lightning_full_batch", True)):
        module, trainer = train(3, full_batch=full_batch)
        trainer.save_checkpoint(folder / f"{name}.ckpt")
        module.trainer = None
        torch.save(module, folder / f"whole_{name}.pt")
        scores[name] = module(X)
    torch.save({name: values[:20].clone() for name, values in scores.items()}, folder / "scores.pt")


if __name__ == "__main__":
    store(Path(sys.argv[1]))
