"""The head's learner, through the head."""

import numpy as np
import pytest
import torch
from helpers import STRUCTURES, blobs, normal, structure

import torch_pgmm as pgmm
from torch_pgmm import datasets
from torch_pgmm.head.histograms import valleys


def rectified(n, d, k=10, seed=0):
    labels = normal(n, k, seed=seed + 1).argmax(1)
    return (3 * normal(k, d, seed=seed + 100)[labels] + normal(n, d, seed=seed + 2)).relu().float(), labels


def fed(x, labels=None, size=128, **options):
    head = pgmm.DensityHead(x.shape[1], **options)
    for rows in torch.arange(len(x)).split(size):
        head(x[rows], None if labels is None else labels[rows])
    return head.eval()


@pytest.mark.parametrize(("d", "seed"), [(16, 0), (16, 1), (200, 2)])
def test_ten_classes_of_rectified_features_get_ten_components(d, seed):
    x, labels = rectified(12_800, d, seed=seed)
    model = fed(x).model
    assert model.n_components == 10 and (10 * labels + model.predict(x)).bincount().topk(10).values.sum() > 12_700


@pytest.mark.parametrize("covariance", STRUCTURES)
def test_every_structure_finds_separated_clusters(covariance):
    model = fed(x := blobs(3072, 4, 3).float(), **structure(covariance)).model
    weights = model.weights
    assert model(x).mean() > -7  # the truth gives -6.8
    assert weights[weights > 0.01].tolist() == pytest.approx([1 / 3] * 3, abs=0.02)  # an early part may still be fading


@pytest.mark.parametrize(("example", "seed"), [("example_one", 0), ("example_one", 1), ("example_two", 0)])
def test_the_paper_s_examples_get_their_components(example, seed):
    truth = getattr(datasets, example)()
    model = fed(x := truth.sample(38_400, seed=seed).float(), size=256).model
    assert model.n_components == truth.n_components and model(x).mean() > truth(x).mean() - 0.03


@pytest.mark.parametrize("d", [2, 8])
def test_clusters_on_a_small_scale_are_found_beside_a_large_noisy_feature(d):
    x = normal(19_200, d).float()
    x[:, 0], x[:, 1] = 0.01 * (x[:, 0] + 8 * (torch.arange(len(x)) % 4)), 100 * x[:, 1]
    model = fed(x).model
    assert sorted(model.means[:, 0].tolist()) == pytest.approx([0, 0.08, 0.16, 0.24], abs=0.003)
    assert model.variances[:, 0].sqrt().max() < 0.015


def test_close_clusters_of_different_shapes_are_told_apart_in_sixteen_features():
    first = torch.arange(12_800).unsqueeze(1) % 2
    x = normal(12_800, 16) * torch.where(torch.arange(16) % 2 == first, 0.6, 1.4) + 0.9 * first
    assert fed(x.float()).model.n_components == 2


def test_one_gaussian_is_never_split_and_the_limit_holds():
    assert fed(normal(12_800, 3).float(), half_life=512).model.n_components == 1
    assert fed(blobs(2560, 2, 5).float(), max_components=3).model.n_components == 3


def test_one_long_batch_is_enough():
    assert fed(blobs(1000, 4, 3).float(), size=1000).model.n_components == 3


def test_an_outlier_wrecks_nothing_and_min_variance_holds():
    x = blobs(2560, 2, 1).float()
    model = fed(x.index_fill(0, torch.tensor(2000), 1e6), min_variance=[0.1, 4.0]).model
    torch.testing.assert_close(model.variances, torch.tensor([[1.0, 4.0]]), atol=0.2, rtol=0)


def test_a_class_that_is_absent_for_long_is_remembered():
    x, labels = blobs(6400, 4, 1).float(), torch.zeros(6400, dtype=torch.long)
    x[:8], labels[:8] = x[:8] + 10, 1
    head = fed(x, labels, n_classes=2, half_life=256)
    assert (head.class_log_prob(blobs(100, 4, 2, seed=1)).argmax(1) == torch.arange(100) % 2).all()


def test_unlabelled_rows_join_the_classes_that_explain_them_and_no_others():
    x, labels = rectified(12_800, 16, k=4)
    head = fed(x, labels.where((labels < 3) & (normal(12_800) > 1.3), -1), n_classes=3)
    assert head.components_per_class.tolist() == [1, 1, 1] and (head.model.weights > 0.05).sum() == 4
    assert (head.class_log_prob(x).argmax(1) == labels)[labels < 3].double().mean() > 0.99


def test_a_thousand_classes():
    x, labels = blobs(2000, 2, 1000).float(), torch.arange(2000) % 1000
    head = fed(x, labels, size=1000, n_classes=1000, covariance="spherical")
    assert head.components_per_class.min() == 1 and (head.class_log_prob(x).argmax(1) == labels).double().mean() > 0.9


def test_a_tail_piled_in_the_last_bin_is_no_second_peak():
    bins = np.arange(64)
    tail = 100 * np.exp(-bins / 25)
    tail[-1] *= 25
    two = 50 * (np.exp(-((bins - 20) ** 2) / 20) + np.exp(-((bins - 44) ** 2) / 20))
    assert valleys(np.stack([tail, two])).tolist() == pytest.approx([0, 32], abs=3)
