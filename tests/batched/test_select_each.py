import pytest
import torch
from helpers import CLOSED_FORM, blobs, normal

from torch_pgmm import fit_each, select_each
from torch_pgmm.datasets import example_one, example_two


@pytest.mark.parametrize(("example", "n"), [(example_one, 600), (example_two, 1000)])
def test_the_paper_s_examples(example, n):
    x = example().sample(100 * n, seed=1).float().view(100, n, 2)
    fitted = select_each(x)
    assert (fitted.n_components == example().n_components).sum() >= 99
    assert (fitted.weights.diff() <= 0).all() and fitted.weights.shape == (100, 10)
    assert (fitted.bic(x) - fit_each(x, init=fitted).bic(x)).median() < 0.5


@pytest.mark.parametrize("covariance", CLOSED_FORM)
@pytest.mark.parametrize("d", [1, 8])
def test_each_set_gets_its_own_count(d, covariance):
    counts = [1, 2, 3, 4] * 3
    x = torch.stack([blobs(500, d, k, seed, gap=6.0) for seed, k in enumerate(counts)])
    assert select_each(x.float(), covariance=covariance).n_components.tolist() == counts


def test_groups_that_one_column_of_many_parts():
    x = normal(8, 500, 8).float()
    x[..., 0] += 12 * (torch.arange(500) % 4)
    assert (select_each(x).n_components == 4).all()
    assert (fit_each(x, 4).means[..., 0].sort().values - torch.tensor([0, 12, 24, 36])).abs().max() < 0.5


def test_the_criteria_differ_on_groups_that_overlap():
    x = blobs(2000, 1, 2, gap=2.5)
    aic, bic, icl = (select_each(x, 4, criterion=name).n_components for name in ("aic", "bic", "icl"))
    assert aic >= bic == 2 and icl == 1


def test_components_do_not_sit_on_integers_or_on_zeros():
    x = torch.stack([(1.5 * blobs(1000, 1, k, gap=8.0)).round() for k in (1, 2)])
    assert select_each(x).n_components.tolist() == [1, 2]
    assert select_each(normal(1000, 4).relu()).variances.min() > 1e-2


def test_a_few_values_are_point_masses():
    assert select_each((torch.arange(300) % 3)[:, None] * 10.0).n_components == 3


def test_a_far_outlier_costs_one_component_and_leaves_the_others():
    x = torch.cat([blobs(400, 2, 3), torch.full((1, 2), 1e6)])
    means = select_each(x.float())[()].means[:, 0].sort().values
    torch.testing.assert_close(means, torch.tensor([0, 10, 20, 1e6]), rtol=0, atol=0.3)


@pytest.mark.parametrize("covariance", CLOSED_FORM)
@pytest.mark.parametrize(("n", "d", "share"), [(30, 1, 0.85), (30, 3, 0.85), (20, 8, 0.95)])
def test_small_sets_get_few_spare_components(n, d, share, covariance):
    assert (select_each(normal(40, n, d), covariance=covariance).n_components == 1).float().mean() >= share
