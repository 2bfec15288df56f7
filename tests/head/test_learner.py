"""The head's learner, through the head."""

import pytest
import torch
from helpers import STRUCTURES, blobs, normal, structure
from sklearn.metrics import roc_auc_score

import torch_pgmm as pgmm
from torch_pgmm import datasets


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


def topics(labels, d=192, seed=0):
    """Rows of length 1, of which a fifth of the variance is their topic's."""
    return torch.nn.functional.normalize(normal(40, d, seed=7)[labels] + 2 * normal(len(labels), d, seed=seed)).float()


@pytest.mark.parametrize("size", [8, 64])
def test_topics_are_found_in_one_short_pass(size):
    head, labels = fed(topics(normal(1024, 30, seed=1).argmax(1)), size=size), torch.arange(800) % 40
    assert head.model.n_components >= 12 and roc_auc_score(labels < 30, head(topics(labels, seed=2))) > 0.9


@pytest.mark.parametrize("decay", [0, 0.5])
def test_the_penalty_prunes_the_seeds_of_one_wide_gaussian(decay):
    x = normal(7680, 256) @ (normal(256, 256, seed=1) / torch.arange(1, 257).unsqueeze(1) ** decay)
    assert fed(x.float(), size=64).model.n_components <= 2


def test_the_penalty_removes_a_cluster_that_has_gone():
    assert fed(torch.cat([blobs(1280, 2, 3), blobs(2560, 2, 2)]).float(), half_life=256).model.n_components == 2


def with_noise(n, d, share, seed=0):
    """Three clusters 20 apart, and which rows are uniform noise instead."""
    x, uniform = blobs(n, d, 3, seed, gap=20), torch.special.ndtr(normal(n, d + 1, seed=seed + 50))
    is_noise = uniform[:, 0] < share
    return torch.where(is_noise.unsqueeze(1), 80 * uniform[:, 1:] - 20, x).float(), is_noise


@pytest.mark.parametrize(("d", "share", "covariance"), [(2, 0.1, "full"), (4, 0.03, "tied"), (20, 0.02, "lowrank")])
def test_outliers_share_one_background_and_p_values_stay_rates(d, share, covariance):
    head, (x, is_noise) = fed(with_noise(10_240, d, share)[0], **structure(covariance)), with_noise(5000, d, share, 1)
    loaded = pgmm.DensityHead(d, **structure(covariance))
    loaded.load_state_dict(head.state_dict())
    assert head.model.n_components == 4 and head.model.weights[-1].item() == pytest.approx(share, rel=0.3)
    is_flagged = loaded.model.predict_cluster(x, noise=True) == -1
    assert is_flagged[is_noise].double().mean() > 0.9 and is_flagged[~is_noise].double().mean() < 0.005
    assert (head.p_value(x) < 0.05).double().mean() == pytest.approx(0.05, abs=0.015)
    assert torch.equal(loaded(x[:128]), head.train()(x[:128])) and torch.equal(loaded(x), head(x))


def test_even_noise_is_not_cut_into_tiles():
    x = with_noise(12_800, 2, 0.2)[0]
    head = fed(x[:6400]).train()
    for batch in x[6400:].split(128):
        head(batch)
        assert head.model.n_components == 4


def test_a_group_that_turns_up_in_the_background_gets_a_component():
    x = with_noise(15_360, 2, 0.05)[0]
    x[5120::20] = normal(512, 2, seed=3).float() + torch.tensor([40, 0])
    model = fed(x).model
    assert model.predict_cluster([[40.0, 0.0], [0.0, 40.0]], noise=True).ge(0).tolist() == [True, False]


def test_clean_clusters_of_any_width_get_no_background_and_keep_their_widths():
    widths = torch.tensor([0.03] * 6 + [1.0] * 3 + [5.0]).repeat(768).unsqueeze(1)
    model = fed(x := (normal(7680, 12) * widths + 30 * widths.log()).float(), half_life=512).model
    assert model.n_components == 3 and model.predict_cluster(x, noise=True).min() == 0
    assert model.variances.mean(1).sqrt().sort().values.tolist() == pytest.approx([0.03, 1, 5], abs=0.15)


def test_a_unit_that_never_fired_in_a_class_may_yet_fire_there():
    x, labels = rectified(2560, 200)
    assert fed(x, labels, n_classes=10).model.variances.min() > 0.02
