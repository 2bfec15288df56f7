"""What each released format stored must open, whole, and go on. The samples are never made again."""

import io
import pickle
import pickletools
import shutil
from importlib import import_module
from pathlib import Path

import pytest
import torch
from helpers import STRUCTURES, assert_same_model, mixture_of, random_model
from stored_samples import (
    BATCHES,
    ENGINES,
    ESTIMATORS,
    JOBS,
    MANY,
    NOISY,
    TOPICS,
    Failing,
    X,
    answers,
    labelled_head,
    network,
    store_findings,
    train,
)

import torch_pgmm as pgmm
from torch_pgmm.runtime.migrations import OLD_MODULES, PINNED_NAMES
from torch_pgmm.selection.fitted import Fitted
from torch_pgmm.selection.graph import state_from_format_3
from torch_pgmm.training import PGMMModule

pytestmark = pytest.mark.filterwarnings("ignore")
FOLDERS = sorted((Path(__file__).parent / "stored").glob("format_*"))


@pytest.fixture(params=FOLDERS, ids=lambda folder: folder.name)
def folder(request):
    return request.param


def assert_scores(folder, name, score):
    torch.testing.assert_close(torch.as_tensor(score(X[:20])), torch.load(folder / "scores.pt")[name])


def unpickled(path):
    return torch.load(path, weights_only=False)


@pytest.mark.parametrize("covariance", STRUCTURES)
def test_model_files(folder, covariance):
    loaded = pgmm.load(folder / f"{covariance}.safetensors")
    assert_same_model(loaded, random_model(covariance=covariance), 1e-12)
    assert (loaded.covariance, loaded.columns) == (covariance, ["a", "b", "c"])


def test_a_pickled_selection(folder):
    selection = unpickled(folder / "whole_selection.pt")
    assert_scores(folder, "selection", selection.model)
    assert selection.best in selection.path and selection.best.bic == pytest.approx(selection.model.bic(X))


def test_a_stored_scale_of_p_values():
    model = unpickled(FOLDERS[1] / "whole_selection.pt").model
    found = model.p_value(model.means[0] + torch.tensor([[0.5, 0.5], [1, 2], [3, 3]]))
    assert found.tolist() == pytest.approx([0.745023, 0.0801451, 7.53972e-05], rel=1e-4)  # as release 0.2 gave them
    assert model.cluster_levels == [3] and model.predict_cluster(X + 100, noise=True).min() >= 0


@pytest.mark.parametrize("folder", [None, *FOLDERS[2:]], ids=lambda folder: folder.name if folder else "fresh")
def test_backgrounds_and_topics(folder, tmp_path):
    if not folder:
        store_findings(folder := tmp_path)
    expected, engine = torch.load(folder / "answers.pt"), unpickled(folder / "whole_noisy_adaptive.pt")
    for name, x in (("background", NOISY), ("topics", TOPICS)):
        found = answers(pgmm.load(folder / f"{name}.safetensors"), x[:50])
        torch.testing.assert_close(found, expected[name], rtol=1e-3, atol=1e-4)
    torch.testing.assert_close(answers(engine.model, NOISY[:50]), expected["adaptive"], rtol=1e-3, atol=1e-4)
    engine.step(X[:10])
    assert engine.model.predict_cluster([[-40.0, 40]], noise=True) == -1 == expected["background"][2].min()
    assert (folder / "topics.safetensors").stat().st_size < 4 * 4 * 64**2


@pytest.mark.parametrize("folder", FOLDERS[3:], ids=lambda folder: folder.name)
def test_unit_heads_and_many_components(folder):
    expected, head = torch.load(folder / "additions.pt"), labelled_head().eval()
    head.load_state_dict(torch.load(folder / "labelled_head_state.pt"))
    torch.testing.assert_close(head.class_log_prob(X[:20] + 1), expected["head"], rtol=1e-3, atol=1e-3)
    engine = unpickled(folder / "whole_many_adaptive.pt")
    torch.testing.assert_close(engine.model(MANY[:20]), expected["many"], rtol=1e-3, atol=1e-3)
    engine.step(MANY[:144] + 0.1)
    assert (engine.model.n_components, engine.model.covariance) == (144, "tied")


def test_a_stream_of_embeddings_of_format_3_keeps_its_scores():
    scores = torch.linspace(-9, -1, 50)
    old = {"mixture": mixture_of(random_model()).state(), "clusters": None, "held_out": {"values": scores[:, None]}}
    fitted = Fitted.from_state(state_from_format_3(old), scores.device)
    assert fitted.origin == "graph" and fitted.calibration.p_value(scores[24]) == pytest.approx(25 / 51)


@pytest.mark.parametrize("name", ENGINES)
def test_engines(folder, name):
    loaded, whole = ENGINES[name](), unpickled(folder / f"whole_{name}.pt")
    loaded.load_state_dict(torch.load(folder / f"{name}_state.pt"))
    n_steps = loaded.n_steps
    for engine in (loaded, whole):
        assert_scores(folder, name, engine.model)
        for batch in BATCHES:
            engine.step(batch)
    assert n_steps > 0 and whole.n_steps == n_steps + len(BATCHES) and whole.model.n_components == 3
    assert_same_model(loaded.model, whole.model)


def test_heads(folder):
    loaded, whole = network(), unpickled(folder / "whole_head.pt")
    loaded.load_state_dict(torch.load(folder / "head_state.pt"))
    for net in (loaded, whole):
        assert_scores(folder, "head", net.eval())
        for batch in BATCHES:
            net.train()(batch)
    assert whole[1].model.n_components == 3
    assert_same_model(loaded[1].model, whole[1].model)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_estimators(folder, name):
    estimator = pickle.loads((folder / f"{name}_estimator.pkl").read_bytes())
    assert_scores(folder, name, lambda x: estimator.score_samples(x.numpy()))
    assert estimator.get_params()["random_state"] == 0
    assert estimator.partial_fit(X[:30:3].numpy()).weights_.min() > 0.2  # the earlier rows still count


@pytest.mark.parametrize("job", JOBS)
def test_checkpoints_resume(folder, job, tmp_path):
    marked = X.clone()
    marked[200:300] += 100  # the saved run is past these rows
    source = iter if job == "select" else lambda batches: batches
    resumed = JOBS[job](source(Failing(marked)), shutil.copy(folder / f"{job}.checkpoint", tmp_path))
    assert resumed.n_components == 3 and resumed.means.max() < 21


@pytest.mark.parametrize("name", ["lightning", "lightning_full_batch"])
def test_lightning_modules(folder, name):
    options = {"checkpoint": folder / f"{name}.ckpt", "full_batch": name != "lightning"}
    restored, whole = train(3, **options)[0], unpickled(folder / f"whole_{name}.pt")
    for module in (restored, whole):
        assert_scores(folder, name, module)
    assert 0 < restored.em.n_steps == whole.em.n_steps < train(4, **options)[0].em.n_steps


def stepped(engine):
    engine.step(X)
    return engine


@pytest.mark.parametrize(
    "make",
    [
        lambda: pgmm.select(X),
        lambda: stepped(ENGINES["adaptive"]()),
        lambda: stepped(ENGINES["stochastic"]()),
        lambda: PGMMModule(pgmm.PenalizedGMM(2, 3), full_batch=True),
        network,
        *ESTIMATORS.values(),
    ],
)
def test_a_pickle_names_public_classes_only(make):
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickletools.optimize(pickle.dumps(make())))).load()
    ours = {(module, name) for module, name in named if module.startswith("torch_pgmm")}
    assert ours and {module for module, _ in ours} <= {"torch_pgmm", "torch_pgmm.estimator", "torch_pgmm.training"}


@pytest.mark.parametrize(("module", "names"), [*OLD_MODULES.items(), *PINNED_NAMES.items()])
def test_the_names_in_pickles_of_format_1_stay(module, names):
    found = import_module(f"torch_pgmm.{module}")
    assert all(isinstance(getattr(found, name), type) for name in names)


def test_no_other_name_is_found_in_a_module_that_is_gone():
    with pytest.raises(ImportError):
        from torch_pgmm.mixture import GaussianMixture  # noqa: F401
