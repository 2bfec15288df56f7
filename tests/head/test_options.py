"""Rows of length 1, rows that are left out, long calls, a fixed count, a start, and a memory without end."""

import copy
import math

import pytest
import torch
from helpers import assert_same_model, blobs, normal, random_model, structure
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_pgmm as pgmm

X, Y = blobs(1280, 4, 3).float() - 7, torch.arange(1280) % 3


def fed(x=X, labels=None, size=128, **options):
    head = pgmm.DensityHead(x.shape[1], **options)
    for rows in torch.arange(len(x)).split(size):
        head(x[rows], None if labels is None else labels[rows])
    return head


def test_a_head_that_normalizes_sees_only_directions():
    head, x = fed(X, Y, n_classes=3, normalize=True).eval().calibrate(50 * X), X[:9]
    for method in (head, head.class_log_prob, head.predict_log_proba, head.p_value):
        assert_close(method(1024 * x), method(x))
    assert_close(head(x), head.model(torch.nn.functional.normalize(x)))
    assert_close(head.class_log_prob(x).logsumexp(1), head(x))
    assert head.p_value(X).mean().item() == pytest.approx(0.5, abs=0.02)
    assert_close(head.sample(5).norm(dim=1), torch.ones(5))
    assert torch.autograd.gradcheck(head.double().class_log_prob, x[:2].double().requires_grad_())
    assert torch.autograd.grad(head(zeros := torch.zeros(1, 4, requires_grad=True)), zeros)[0].isfinite().all()
    with pytest.raises(RuntimeError, match="normalize=True"):
        pgmm.DensityHead(4, n_classes=3).load_state_dict(head.state_dict())


def test_a_network_that_is_trained_on_the_class_posterior_does_not_collapse():
    x, labels = normal(5120, 8).float(), (normal(5120, 8) @ normal(8, 4, seed=1)).argmax(1)
    weights, head = normal(8, 16, seed=2).float().requires_grad_(), pgmm.DensityHead(16, n_classes=4, normalize=True)
    optimizer = torch.optim.Adam([weights], 0.05)
    for rows in torch.arange(len(x)).split(64):
        head((z := x[rows] @ weights).detach(), labels[rows])
        torch.nn.functional.cross_entropy(head.class_log_prob(z), labels[rows]).backward()
        optimizer.step(), optimizer.zero_grad()
    logits = head.class_log_prob(x @ weights)
    assert (logits.argmax(1) == labels).float().mean() > 0.9 and logits.log_softmax(1).min() > -60


@pytest.mark.parametrize(("d", "rank"), [(24, None), (160, 4)])
def test_a_class_with_heavy_tails_gets_several_components_and_a_gaussian_one(d, rank):
    labels = torch.arange(5120) % 2
    x = (10 + normal(5120, d) * (0.5 * normal(5120, 1, seed=1) * labels.unsqueeze(1)).exp()).float()
    gaussian, heavy = fed(x, labels, n_classes=2, rank=rank, normalize=True).components_per_class.tolist()
    assert gaussian == 1 < heavy


@settings(max_examples=8)
@given(st.sampled_from([math.nan, math.inf, 1e30, 5.0]), st.sampled_from(["mask", -100, 255, -1]), st.booleans())
def test_rows_that_are_left_out_change_nothing(padding, way, normalize):
    is_real, options = normal(4, 32, seed=1) > -0.5, {"n_classes": 3, "normalize": normalize}
    padded, plain = pgmm.DensityHead(4, **options, ignore_index=way if way != "mask" else -100), fed(X[:0], **options)
    for step, (x, labels) in enumerate(zip(X.view(10, 4, 32, 4)[:4], Y.view(10, 4, 32), strict=False)):
        padded.train(step < 3), plain.train(step < 3)
        ours, theirs = x.where(is_real[..., None], padding).requires_grad_(), x[is_real].requires_grad_()
        scores = padded(ours, labels.where(is_real, 77 if way == "mask" else way), is_real if way == "mask" else None)
        expected = plain(theirs, labels[is_real])
        (scores * is_real).sum().backward(), expected.sum().backward()
        assert_close(scores[is_real], expected, atol=1e-3, rtol=1e-3)
        assert_close(ours.grad[is_real], theirs.grad, atol=1e-3, rtol=1e-3)
        assert not ours.grad[~is_real].any() and (scores[~is_real] != 0).all() == (padding == 5)
    assert_same_model(padded.model, plain.model)


def test_a_call_with_no_real_row_changes_nothing_and_a_bad_real_row_is_named():
    head = fed()
    before = copy.deepcopy(head.model)
    assert_close(head(X[:5], mask=[0] * 5), before(X[:5]))
    with pytest.raises(ValueError, match="Row 2"):
        head(torch.full((3, 4), torch.nan), mask=[False, False, True])
    assert_same_model(head.model, before)


def test_long_calls_that_each_hold_a_few_groups_are_remembered_together():
    centres, head = 6 * normal(8, 3, seed=1).float(), pgmm.DensityHead(3)
    for step in range(40):
        head(centres[normal(8, seed=step).argsort()[:3]].view(3, 1, 1, 3) + normal(3, 32, 32, 3, seed=step).float())
    fresh = centres.repeat(500, 1) + normal(4000, 3, seed=99).float()
    assert 0.03 < (head.p_value(fresh) < 0.05).float().mean() < 0.08 and head.model(fresh).mean() > -6.6


@pytest.mark.parametrize("covariance", ["full", "tied", "lowrank"])
def test_a_fixed_count_holds_at_every_call_and_finds_the_clusters(covariance):
    head = pgmm.DensityHead(4, **structure(covariance), n_components=5)
    for batch in blobs(10_240, 4, 5).float().split(128):
        head(batch)
        assert head.model.n_components == 5
    assert sorted(head.model.means[:, 0].tolist()) == pytest.approx([0, 10, 20, 30, 40], abs=0.5)


def test_a_fixed_count_is_for_each_class_that_was_seen():
    head = fed(X, Y, n_classes=4, n_components=2)
    assert head.components_per_class.tolist() == [2, 2, 2, 0]
    assert torch.equal(head.component_classes[head.predict_log_proba(X).argmax(1)], Y)
    assert_close(head.predict_log_proba(X), head.model.predict_log_proba(X))


@pytest.mark.parametrize("options", [{}, {"n_components": 3}, {"max_components": 1, "half_life": math.inf}])
def test_it_starts_from_a_model_and_leaves_that_alone(options):
    start = pgmm.fit(X, 3, covariance="diag")
    head, before = pgmm.DensityHead(4, init=start, **options), copy.deepcopy(start)
    assert_close(head(X[:64]), start(X[:64]))
    for batch in X.split(128):
        head(batch)
    assert_same_model(start, before)
    assert_close(head.model.means.sort(0).values, start.means.sort(0).values, atol=0.1, rtol=0)


@pytest.mark.parametrize("n_classes", [None, 5])
def test_with_an_endless_memory_every_task_is_replayed(n_classes):
    tasks = torch.arange(5120) // 1024
    x = (normal(5120, 4) + 8 * tasks.unsqueeze(1)).float()
    head = fed(x, tasks if n_classes else None, n_classes=n_classes, half_life=math.inf)
    drawn = (head.sample(5000, seed=0).mean(1) / 8).round().long().clamp(0, 4)
    assert (drawn.bincount() / 5000).tolist() == pytest.approx([0.2] * 5, abs=0.03)


def test_rows_are_drawn_by_class():
    head, labels = fed(X, Y % 2, n_classes=3), torch.arange(4000).view(2, -1) % 2
    rows = head.sample(labels=labels, seed=0)
    assert torch.equal(rows, head.sample(labels=labels, seed=0)) and head.sample(labels=[]).shape == (0, 4)
    assert_close(rows[labels == 1].mean(0), X[Y == 1].mean(0), atol=0.1, rtol=0)
    assert (rows[labels == 0] > 3).float().mean().item() == pytest.approx(0.5, abs=0.05)


def test_without_a_seed_a_run_still_resumes_exactly():
    head, resumed = fed(X[:256], seed=None), pgmm.DensityHead(4, seed=None)
    resumed.load_state_dict(head.state_dict())
    assert all(torch.equal(head(batch), resumed(batch)) for batch in blobs(1280, 4, 5).float().split(128))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: pgmm.DensityHead(3)(torch.ones(2, 3, 8, 8)), r"channels last.*movedim\(1, -1\)"),
        (lambda: pgmm.DensityHead(4)(X, mask=torch.ones(1280)), "booleans"),
        (lambda: pgmm.DensityHead(4)(X, mask=[True]), "one mask for each row"),
        (lambda: pgmm.DensityHead(4, n_components=0), "n_components"),
        (lambda: pgmm.DensityHead(4, ignore_index=0.5), "ignore_index"),
        (lambda: pgmm.DensityHead(4, half_life=-math.inf), "half_life"),
        (lambda: pgmm.DensityHead(4, init=pgmm.PenalizedGMM(4, 2)), "fitted"),
        (lambda: pgmm.DensityHead(4, init=random_model()), "n_features is 4, but init has 3"),
        (lambda: pgmm.DensityHead(3, init=random_model(), n_components=2), "n_components is 2"),
        (lambda: pgmm.DensityHead(4).sample(), "either n"),
        (lambda: pgmm.DensityHead(4).sample(labels=[0]), "n_classes"),
        (lambda: pgmm.DensityHead(4, n_classes=2).sample(labels=[1]), "no component of class 1"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.parametrize("profile", ["deterministic", "mps"])
def test_on_an_accelerator(profile, pretend):
    assert_close(*pretend("head.beside_the_cpu", profile), rtol=2e-2, atol=5e-2)


def test_labels_cost_an_accelerator_no_wait(pretend):
    assert pretend("head.labelled_waits") == 1
