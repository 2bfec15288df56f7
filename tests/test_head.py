import copy

import lightning
import pytest
import torch
from helpers import STRUCTURES, assert_same_model, blobs, normal, structure
from torch import nn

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
            return -self.net(batch).mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 1e-5)

    parent, options = Parent(), {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(max_epochs=1, accumulate_grad_batches=2, accelerator="cpu", **options)
    trainer.fit(parent, iter(batches()))
    trainer.save_checkpoint(tmp_path / "parent.ckpt")
    loaded = Parent.load_from_checkpoint(tmp_path / "parent.ckpt", weights_only=True)
    for batch in batches(k=4, seed=1):
        torch.testing.assert_close(loaded.net(batch), parent.net(batch))
    assert_same_model(loaded.net[1].model, parent.net[1].model)


@pytest.mark.parametrize("covariance", STRUCTURES)
def test_scoring_compiles_whole_and_exports(covariance):
    head, x = trained(**structure(covariance, 2)).eval(), batches()[0]
    torch.compiler.reset()
    compiled = torch.compile(head, fullgraph=True, backend="aot_eager")
    exported = torch.export.export(head, (x,), dynamic_shapes=({0: torch.export.Dim("n")},)).module()
    torch.testing.assert_close(compiled(x), head(x))
    torch.testing.assert_close(exported(x[:7]), head(x[:7]))


def test_a_batch_longer_than_the_memory():
    head = pgmm.DensityHead(2, half_life=256)
    for batch in batches(d=2, n=40_000, size=20_000):
        head(batch)
    assert head.model.n_components == 3


@pytest.mark.parametrize("first", [torch.zeros(64, 8), torch.ones(1, 8)])
def test_features_that_do_not_vary_yet_give_no_wild_density(first):
    head = pgmm.DensityHead(8)
    head(first)
    assert head(normal(5, 8).float()).min() > -100


def test_a_head_built_on_the_meta_device_takes_a_state_dict():
    with torch.device("meta"):
        head = pgmm.DensityHead(4)
    head.load_state_dict(trained().state_dict(), assign=True)
    torch.testing.assert_close(head(batches()[0]), trained()(batches()[0]))
