import copy
import pickle
from pathlib import Path

import lightning
import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from helpers import STRUCTURES, assert_same_model, blobs, events, normal, structure
from sklearn.datasets import load_digits
from torch import nn
from torch.distributed import fsdp
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict

import torch_pgmm as pgmm


def batches(k=3, d=4, n=4096, size=128, seed=0):
    return blobs(n, d, k, seed).float().split(size)


def trained(device="cpu", **options):
    head = pgmm.DensityHead(4, **options).to(device)
    for batch in batches():
        head(batch.to(device))
    return head


def network():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(4, 4), pgmm.DensityHead(4))


def test_it_starts_itself_and_follows_the_features(device):
    head = trained(device, half_life=512)
    assert head.model.n_components == 3
    for step, batch in enumerate(batches(k=2, n=12_800, seed=1)):
        head(batch.to(device) + min(step / 10, 4))
    assert head.model.n_components == 2
    assert head.model.means[:, 0].sort().values.tolist() == pytest.approx([4, 14], abs=0.3)


def test_training_scores_before_it_learns_and_eval_changes_nothing():
    head, x = trained(), normal(2, 5, 4).float()
    before = head.model(x)
    torch.testing.assert_close(head(x), before)
    state = copy.deepcopy(head.eval().state_dict())
    assert not torch.equal(head(x), before)
    assert all(torch.equal(value, state[name]) for name, value in head.state_dict().items())


def test_gradients_reach_the_features_in_both_modes():
    head, x = trained().double(), normal(3, 4).requires_grad_()
    assert torch.autograd.gradcheck(copy.deepcopy(head).eval(), x)
    assert torch.autograd.gradcheck(lambda x: copy.deepcopy(head)(x), x)


def test_updates_do_not_spoil_a_pending_backward_pass():
    together, apart = network(), network()
    sum(together(batch).mean() for batch in batches()).backward()
    for batch in batches():
        apart(batch).mean().backward()
    torch.testing.assert_close(together[0].weight.grad, apart[0].weight.grad)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("cast", [False, True])
def test_half_precision(dtype, cast, device):
    net = network().to(device, dtype if cast else torch.float32)
    for batch in batches():
        with torch.autocast(device.type, dtype, enabled=not cast):
            density = net(batch.to(net[0].weight))
    density.mean().backward()
    assert density.dtype == net[1].model.means.dtype == torch.float32
    assert net[1].model.n_components == 3 and net[0].weight.grad.isfinite().all()


def test_batches_smaller_than_the_width():
    head = pgmm.DensityHead(32)
    densities = torch.cat([head(batch) for batch in normal(400, 32).float().split([1, 3] * 100)])
    assert densities[4:].min() > -1e3 and densities[-100:].mean() > -50


def test_a_fit_in_inference_mode_does_not_block_later_gradients():
    head = pgmm.DensityHead(4)
    with torch.inference_mode():
        head(batches()[0])
    x = batches()[1].clone().requires_grad_()
    head(x).sum().backward()
    assert x.grad.abs().sum() > 0


def test_the_parent_s_lightning_checkpoint_goes_on_exactly(tmp_path):
    class Parent(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = network()

        def training_step(self, batch):
            self.log("head/n_components", float(self.net[1].model.n_components))
            return -self.net(batch).mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 1e-5)

    parent, options = Parent(), {"enable_checkpointing": False, "enable_progress_bar": False, "log_every_n_steps": 1}
    options["logger"] = lightning.pytorch.loggers.TensorBoardLogger(tmp_path)
    trainer = lightning.Trainer(max_epochs=1, accumulate_grad_batches=2, accelerator="cpu", **options)
    trainer.fit(parent, iter(batches()))
    assert events(tmp_path).Scalars("head/n_components")[-1].value == 3
    trainer.save_checkpoint(tmp_path / "parent.ckpt")
    loaded = Parent.load_from_checkpoint(tmp_path / "parent.ckpt", weights_only=True)
    for batch in batches(k=4, seed=1):
        torch.testing.assert_close(loaded.net(batch), parent.net(batch))
    assert_same_model(loaded.net[1].model, parent.net[1].model)


@pytest.mark.parametrize("covariance", STRUCTURES)
def test_scoring_compiles_whole(covariance):
    head, x = trained(**structure(covariance, 2)).eval(), batches()[0]
    torch.compiler.reset()
    compiled = torch.compile(head, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(x), head(x))


def test_a_batch_longer_than_the_memory():
    head = pgmm.DensityHead(2, half_life=256)
    for batch in batches(d=2, n=40_000, size=20_000):
        head(batch)
    assert head.model.n_components == 3


@pytest.mark.parametrize("first", [torch.zeros(64, 8), torch.ones(1, 8)])
def test_features_that_do_not_vary_yet_give_no_wild_density(first):
    head = pgmm.DensityHead(8)
    head(first)
    assert copy.deepcopy(head)(normal(5, 8).float()).min() > -100
    for _ in range(30):
        head(first)
    assert head(normal(5, 8).float()).min() > -1e6


def test_a_head_built_on_the_meta_device_takes_a_state_dict():
    with torch.device("meta"):
        head = pgmm.DensityHead(4)
    head.load_state_dict(trained().state_dict(), assign=True)
    torch.testing.assert_close(head(batches()[0]), trained()(batches()[0]))


def test_a_head_that_leaves_the_meta_device_empty_is_a_new_one(monkeypatch):
    with torch.device("meta"):
        head = pgmm.DensityHead(4, n_classes=3)
    monkeypatch.setattr(torch, "empty_like", lambda like, **options: torch.full_like(like, 99, **options))
    new, x = pgmm.DensityHead(4, n_classes=3), batches()[0]
    assert all(map(torch.equal, head.to_empty(device="cpu").buffers(), new.buffers()))
    for mode in (False, True, False):
        assert torch.equal(head.train(mode)(x), new.train(mode)(x))


def test_scoring_waits_on_a_device_at_most_twice(pretend):
    waits, error = pretend("head.scoring")
    assert max(waits) <= 2 and error < 1e-2


def test_the_state_has_the_shapes_that_a_distributed_checkpoint_of_format_2_needs():
    stored = torch.load(Path(__file__).parents[1] / "stored" / "format_2" / "head_state.pt")
    shapes = {f"1.{name}": value.shape for name, value in pgmm.DensityHead(2).state_dict().items()}
    assert shapes == {name: value.shape for name, value in stored.items()}


def same_state(first, second):
    return all(torch.equal(value, second[name]) for name, value in first.items())


def labelled(n_classes=3, **options):
    head = pgmm.DensityHead(4, n_classes=n_classes, **options)
    for batch, labels in zip(batches(n=1280), (torch.arange(1280) % 3).split(128), strict=True):
        head(batch, labels)
    return head


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"n_features": 128}, ("full", None)),
        ({"n_features": 2048}, ("lowrank", 8)),
        ({"n_features": 64, "n_classes": 1000}, ("lowrank", 8)),
        ({"n_features": 256, "normalize": True}, ("lowrank", 32)),
        ({"n_features": 512, "normalize": True}, ("lowrank", 48)),
        ({"n_features": 16, "rank": 2}, ("lowrank", 2)),
        ({"n_features": 130, "covariance": "full"}, ("full", None)),
    ],
)
def test_the_default_structure_follows_the_width(options, expected):
    model = pgmm.DensityHead(**options).model
    assert (model.covariance, model.rank, model.n_components) == (*expected, 1)


def test_a_wide_head_is_small_and_takes_a_state_of_the_old_default():
    old, new, x = *(pgmm.DensityHead(130, 2, name, half_life=999) for name in ("full", None)), normal(64, 130).float()
    old(x)
    new.load_state_dict(old.state_dict())
    assert torch.equal(new(x), old(x)) and torch.equal(new(x), old(x))
    assert sum(value.nbytes for value in pgmm.DensityHead(512).state_dict().values()) < 4e6


@pytest.mark.parametrize(
    ("make", "cause"),
    [(lambda: pgmm.DensityHead(4), "n_classes=3"), (lambda: pgmm.DensityHead(4, 20, "diag", n_classes=3), '"full"')],
)
def test_a_state_of_another_kind_of_head_is_refused(make, cause):
    head = make()
    with pytest.raises(RuntimeError, match=cause):
        head.load_state_dict(labelled().state_dict())
    assert same_state(head.state_dict(), make().state_dict())


@pytest.mark.parametrize("covariance", ["full", "lowrank"])
def test_a_run_resumed_at_every_call_equals_an_unbroken_one(covariance):
    options = {"n_classes": 2, **structure(covariance)}
    unbroken, resumed = pgmm.DensityHead(4, **options), pgmm.DensityHead(4, **options)
    for step, batch in enumerate(batches(k=4, n=1920, size=48)):
        state, resumed = resumed.state_dict(), pgmm.DensityHead(4, **options)
        resumed.load_state_dict(state)
        resumed = pickle.loads(pickle.dumps(resumed)) if step % 7 == 0 else resumed
        labels = torch.arange(48) % 2
        assert torch.equal(resumed(batch, labels), unbroken(batch, labels))
    assert unbroken.components_per_class.tolist() == [2, 2]


def test_class_log_prob_sums_to_the_density_and_is_differentiable():
    head, x = labelled(n_classes=5).double(), blobs(6, 4, 3)
    head(blobs(64, 4, 1) - 30)  # of no class
    logits = head.class_log_prob(x.view(2, 3, 4)).view(6, 5)
    torch.testing.assert_close(logits.logsumexp(1), head.model(x))
    assert logits.argmax(1).tolist() == [0, 1, 2] * 2 and head.components_per_class.tolist() == [1, 1, 1, 0, 0]
    assert logits.isfinite().all() and (logits[:, 3:].amax(1) < logits[:, :3].amin(1)).all()
    assert torch.autograd.gradcheck(head.class_log_prob, x.requires_grad_())
    assert torch.autograd.gradgradcheck(head.class_log_prob, x[:1])
    torch.compiler.reset()
    torch.testing.assert_close(torch.compile(head.class_log_prob, fullgraph=True, backend="eager")(x), logits)


def test_before_any_label_all_classes_are_alike():
    head, x = pgmm.DensityHead(4, n_classes=2), batches()[0]
    for _ in range(2):
        torch.testing.assert_close(head.class_log_prob(x).softmax(1), torch.full((128, 2), 0.5))
        head(x)


@pytest.mark.parametrize(
    ("value", "labels", "cause"),
    [
        (0, [0, 3], "label 3 is out of range"),
        (0, [-2, 0], "label -2 is out of range"),
        (0, [0.0, 1.0], "whole numbers"),
        (0, ["a", "b"], "whole numbers"),
        (0, [0], "one label for each row"),
        (0, [0, 255], "ignore_index=255"),
        (torch.nan, [0, 1], "Row 0.*NaN"),
        (-torch.inf, None, "infinite"),
        (1e30, [0, 1], "too large"),
    ],
)
def test_a_bad_batch_changes_nothing(value, labels, cause):
    for head in (pgmm.DensityHead(4, n_classes=3), labelled()):
        before = copy.deepcopy(head.state_dict())
        with pytest.raises(ValueError, match=cause):
            head(torch.tensor([[value] * 4, [1.0] * 4]), labels)
        assert head(torch.ones(0, 4), []).shape == (0,) and same_state(before, head.state_dict())


def test_labels_need_n_classes():
    with pytest.raises(ValueError, match="n_classes"):
        pgmm.DensityHead(4)(torch.ones(2, 4), [0, 1])


def test_digits_are_classified_from_raw_pixels():
    x, y = (torch.tensor(part)[normal(1797).argsort()] for part in load_digits(return_X_y=True))
    head = pgmm.DensityHead(64, n_classes=10)
    for rows in torch.arange(1280).split(128):
        head(x[rows], y[rows])
    assert (head.class_log_prob(x[1280:]).argmax(1) == y[1280:]).double().mean() > 0.975


def test_p_values_before_and_after_calibration():
    head, fresh = trained(), torch.cat(batches(n=10_000, seed=1))
    assert (head.p_value(fresh) < 0.05).double().mean() == pytest.approx(0.05, abs=0.015)
    wider = fresh + normal(10_000, 4).float()
    head.calibrate(wider[:5000])
    loaded = pgmm.DensityHead(4)
    loaded.load_state_dict(head.state_dict())
    assert (loaded.p_value(wider[5000:]) < 0.05).double().mean() == pytest.approx(0.05, abs=0.015)
    loaded(fresh[:128])  # which ends the calibration
    assert (loaded.p_value(wider[5000:]) < 0.05).double().mean() > 0.2


def test_the_state_holds_no_row():
    head = trained()
    values = b"".join(value.numpy().tobytes() for value in head.state_dict().values())
    assert not any(row.numpy().tobytes() in values for row in torch.cat(batches()))
    assert head.model.means[0].numpy().tobytes() in values


def test_it_goes_on_from_a_model_loaded_into_it():
    head, model = pgmm.DensityHead(4), pgmm.fit(torch.cat(batches()), 3)
    head.model.load_state_dict(model.state_dict())
    torch.testing.assert_close(head(batches()[0]), model(batches()[0]))
    assert_same_model(head.model, model, 0.1)


def test_buffers_that_were_copied_in_place_are_saved():
    source, average, loaded, x = labelled(), *(pgmm.DensityHead(4, n_classes=3) for _ in range(2)), batches()[0]
    for ours, theirs in zip(average.buffers(), source.buffers(), strict=True):
        ours.copy_(theirs)
    loaded.load_state_dict(average.state_dict())
    torch.testing.assert_close(loaded.class_log_prob(x), source.class_log_prob(x))


def test_a_state_whose_weights_another_device_rounded_keeps_its_classes():
    head = labelled()
    state = head.model.state_dict()
    head.model.load_state_dict({**state, "_weights": state["_weights"] * (1 + 1e-6)})
    assert head.components_per_class.tolist() == [1, 1, 1]


def test_it_learns_from_rows_with_gaps_if_its_model_takes_them():
    head, x = trained(), batches()[0].index_fill(1, torch.tensor(2), torch.nan)
    head.model.missing = "marginalize"
    before = head.model(x)
    torch.testing.assert_close(head(x), before)
    assert not torch.equal(head.model(x), before)


def with_fsdp(net):
    precision = fsdp.MixedPrecision(torch.bfloat16, torch.bfloat16, torch.bfloat16)
    return fsdp.FullyShardedDataParallel(net, device_id=torch.device("cpu"), mixed_precision=precision)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("wrap", [nn.parallel.DistributedDataParallel, with_fsdp])
def test_distributed_checkpoints_and_mixed_precision(wrap, tmp_path, request):
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    request.addfinalizer(dist.destroy_process_group)
    saved, loaded = wrap(network()), wrap(network())
    with torch.no_grad():
        for batch in batches(n=2048):
            saved(batch)
        saved.module[1].calibrate(batches()[0])
        dcp.save(get_model_state_dict(saved), checkpoint_id=tmp_path)
        dcp.load(state := get_model_state_dict(loaded), checkpoint_id=tmp_path)
        set_model_state_dict(loaded, state)
        assert all(torch.equal(loaded(batch), saved(batch)) for batch in batches(n=1024, seed=1))
    assert loaded.module[1].model.n_components == 3 and loaded.module[1].model.means.dtype == torch.float32
