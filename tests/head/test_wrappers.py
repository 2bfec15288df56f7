"""A head inside what is wrapped around whole networks: checkpointing, weight averaging and export."""

import copy
import pickle

import lightning
import onnxruntime
import pytest
import torch
from helpers import STRUCTURES, assert_same_model, blobs, normal, random_model, structure
from lightning.pytorch.callbacks import WeightAveraging
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_avg_fn, get_ema_multi_avg_fn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_pgmm as pgmm

X, Y = blobs(1536, 4, 6).float() - 22, torch.arange(1536) % 3  # two clusters in each class
BATCHES = list(zip(X.split(96), Y.split(96), strict=True))


class Network(lightning.LightningModule):
    def __init__(self, **options):
        super().__init__()
        self.scales, self.head = nn.Parameter(torch.ones(4)), pgmm.DensityHead(4, n_classes=3, **options)

    def forward(self, x, labels):
        z = x * self.scales
        return nn.functional.cross_entropy(self.head.class_log_prob(z), labels) + self.head(z, labels).square().mean()

    def training_step(self, batch):
        return self(*batch)

    def validation_step(self, batch):
        self.log("accuracy", accuracy(self.head))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0)


def accuracy(head):
    return (head.class_log_prob(X).argmax(1) == Y).float().mean().item()


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("order", [[0], [0, 1, 2], [0, 0]], ids=str)
def test_activation_checkpointing_changes_neither_the_gradient_nor_what_is_learnt(reentrant, order):
    plain, wrapped = Network(), Network()
    for step in range(0, 12, 2):
        batches = [(BATCHES[step + index][0].clone().requires_grad_(), BATCHES[0][1]) for index in order]
        sum(plain(*batch) for batch in batches).backward()
        sum(checkpoint(wrapped, *batch, use_reentrant=reentrant) for batch in batches).backward()
        assert_close(wrapped.scales.grad, plain.scales.grad, rtol=1e-3, atol=1e-3)
    assert_same_model(wrapped.head.model, plain.head.model)


def test_a_rerun_on_other_features_is_refused():
    head, offsets = pgmm.DensityHead(4), iter([0, 1])
    loss = checkpoint(lambda x: head(x + next(offsets)).sum(), X.clone().requires_grad_(), use_reentrant=False)
    with pytest.raises(RuntimeError, match="outside the checkpointed function"):
        loss.backward()


@pytest.mark.parametrize(
    "options",
    [{"use_buffers": False}, {}, {"multi_avg_fn": get_ema_multi_avg_fn(0.9)}, {"avg_fn": get_ema_avg_fn(0.999)}],
)
def test_an_averaged_network_has_the_live_head_s_mixture(options):
    live = Network()
    average = AveragedModel(live, **{"use_buffers": True, **options}).eval()
    for step, batch in enumerate(BATCHES):
        live(*batch)
        average.update_parameters(live)
        if step == 5:
            assert_same_model(average.module.head.model, live.head.model)
    loaded = AveragedModel(Network())
    loaded.load_state_dict(average.state_dict())
    for head in (average.module.head, loaded.module.head, pickle.loads(pickle.dumps(average.module.head))):
        assert accuracy(head) == 1 and torch.equal(head.p_value(X), live.head.p_value(X))


@pytest.mark.filterwarnings("ignore")
def test_lightning_s_weight_averaging_spoils_neither_head():
    quiet = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing"), False)
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=2, callbacks=[WeightAveraging()], **quiet)
    averaged, plain = Network(), Network()
    trainer.fit(averaged, *(torch.utils.data.DataLoader(part, None) for part in (BATCHES[:8], BATCHES[:1])))
    for batch in 2 * BATCHES[:8]:
        plain(*batch)
    assert trainer.callback_metrics["accuracy"] == 1
    assert_same_model(averaged.head.model, plain.head.model)


def test_an_average_into_a_head_that_is_no_copy_is_refused_with_a_remedy_that_works():
    live, teacher = Network(), Network().eval()
    for batch in BATCHES:
        live(*batch)
        for ours, theirs in zip(teacher.buffers(), live.buffers(), strict=True):
            ours.data.copy_((ours + theirs) / 2)
    with pytest.raises(RuntimeError, match="load_state_dict"):
        accuracy(teacher.head)
    teacher.head.load_state_dict(live.head.state_dict())
    assert accuracy(teacher.head) == 1


def test_a_plain_copy_stays_as_it_was():
    live = Network()
    live(*BATCHES[0])
    kept, before = copy.deepcopy(live).eval(), live.head.model(X)
    live(*BATCHES[1])
    assert_close(kept.head(X), before)


class Answers(nn.Module):
    def __init__(self, head, model):
        super().__init__()
        self.head, self.model = head, model

    def forward(self, x):
        head, model = self.head, self.model
        return head(x), head.class_log_prob(x), head.p_value(x), head.predict_log_proba(x), model(x), model.p_value(x)


def answers(covariance, **options):
    network = Network(**structure(covariance, 2), **options)
    for batch in BATCHES[:6]:
        network(*batch)
    return Answers(network.head, random_model(3, 4, covariance, spread=20, dtype=torch.float32)).eval()


def assert_agree(found, expected):
    assert_close([torch.as_tensor(part) for part in found], list(expected), atol=5e-3, rtol=1e-4)


@pytest.mark.parametrize("covariance", STRUCTURES)
def test_an_exported_graph_takes_any_batch_and_factorises_nothing(covariance):
    module = answers(covariance)
    program = torch.export.export(module, (X[:5],), dynamic_shapes=({0: torch.export.Dim("n")},))
    assert_agree(program.module()(X[:77]), module(X[:77]))
    assert not any(word in str(node.target) for node in program.graph.nodes for word in ("cholesky", "solve", "inv"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("covariance", "normalize"), [("full", False), ("lowrank", True)])
def test_onnx_runtime_agrees(covariance, normalize):
    module, shapes = answers(covariance, normalize=normalize), ({0: torch.export.Dim("n")},)
    program = torch.onnx.export(module, (X[:5],), dynamic_shapes=shapes, input_names=["x"], verbose=False)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString(), providers=["CPUExecutionProvider"])
    for rows in (X[:1], X[:77]):
        assert_agree(session.run(None, {"x": rows.numpy()}), module(rows))


@pytest.mark.parametrize("covariance", STRUCTURES)
def test_tight_components_far_apart_keep_their_digits_when_exported(covariance):
    model = random_model(covariance=covariance, spread=100, width=0.01, dtype=torch.float32)
    x = model.means + 0.01 * normal(3, 3).float()
    assert_agree([torch.export.export(model, (x,)).module()(x)], [model(x)])
