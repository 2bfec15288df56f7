import pytest
import torch
from helpers import STRUCTURES, naive_log_joint, normal, random_model, structure

import torch_pgmm as pgmm
from torch_pgmm.datasets import example_two

GRID = torch.linspace(-25, 25, 2001, dtype=torch.float64)


def along_column(model, row, column):
    """The joint density of `row` as one column runs over the grid."""
    points = row.repeat(len(GRID), 1)
    points[:, column] = GRID
    return naive_log_joint(model, points).logsumexp(1).exp()


def with_gaps(x, share, seed=0):
    return x.masked_fill(torch.rand(x.shape, generator=torch.Generator().manual_seed(seed)) < share, torch.nan)


@pytest.mark.parametrize("covariance", STRUCTURES)
def test_marginals_conditionals_and_imputation_match_integration(covariance):
    model, row = random_model(covariance=covariance, spread=1.5, columns=list("abc"), missing="marginalize"), normal(3)
    joint = along_column(model, row, 1)
    total = torch.trapezoid(joint, GRID)
    mean = torch.trapezoid(GRID * joint, GRID) / total
    gappy = row.index_fill(0, torch.tensor(1), torch.nan)
    conditional = model.condition(["c", 0], row[[2, 0]])
    torch.testing.assert_close(model.marginal(["c", "a"])(row[[2, 0]]), total.log())
    torch.testing.assert_close(model(gappy), total.log())
    torch.testing.assert_close(conditional.log_prob(GRID.unsqueeze(1)).exp(), joint / total)
    torch.testing.assert_close(conditional.mean[0], mean)
    torch.testing.assert_close(model.impute(gappy), gappy.nan_to_num(mean.item()))
    assert model.marginal("b").columns == ["b"]


def test_conditionals_are_batched():
    model, values = random_model(d=4), normal(5, 6, 2)
    conditional = model.condition([1, 3], values)
    torch.testing.assert_close(conditional.mean[2, 4], model.condition([1, 3], values[2, 4]).mean)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        torch.testing.assert_close(conditional.sample((20_000,)).mean(0), conditional.mean, atol=0.15, rtol=0)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [([5], "no column 5"), (["z"], "no column 'z'"), ([0, 0], "twice"), ([0, 1, 2], "none is left")],
)
def test_unsound_columns_are_refused(columns, cause):
    with pytest.raises(ValueError, match=cause):
        random_model().condition(columns, torch.zeros(len(columns)))


@pytest.mark.parametrize("covariance", STRUCTURES)
def test_every_pattern_of_gaps_is_scored_as_its_marginal(covariance, device):
    model = random_model(d=4, covariance=covariance, missing="marginalize").to(device)
    x = with_gaps(model.sample(60, seed=0).cpu(), 0.5)
    seen = [(~row.isnan()).nonzero().flatten().tolist() for row in x]
    expected = [model.marginal(kept)(row[kept]).item() if kept else 0.0 for row, kept in zip(x, seen, strict=True)]
    assert model(x).tolist() == pytest.approx(expected, abs=1e-9)
    assert torch.autograd.gradcheck(lambda shift: model(x[:9] + shift), normal(4).requires_grad_())


@pytest.mark.parametrize("covariance", STRUCTURES)
def test_em_with_gaps_ends_where_the_observed_likelihood_is_flat(covariance):
    truth = random_model(2, 3, covariance, spread=2)
    x = with_gaps(truth.sample(400, seed=0), 0.3)
    fitted = pgmm.fit(
        x, init=truth, missing="marginalize", tol=1e-12, max_epochs=800 if covariance == "lowrank" else 200
    )
    means, scale = fitted.means.requires_grad_(), torch.ones((), dtype=torch.float64, requires_grad=True)
    total = 0
    for pattern in (~x.isnan()).unique(dim=0)[1:]:
        rows = x[((~x.isnan()) == pattern).all(1)][:, pattern]
        normals = torch.distributions.MultivariateNormal(
            means[:, pattern], scale * fitted.covariances[:, pattern][:, :, pattern]
        )
        total += (normals.log_prob(rows.unsqueeze(1)) + fitted.weights.log()).logsumexp(1).sum()
    assert max(gradient.abs().max() for gradient in torch.autograd.grad(total, (means, scale))) < 0.05


@pytest.mark.parametrize("options", [{}, {"batch_size": 1000}])
def test_k_is_found_with_a_fifth_missing(options):
    x = with_gaps(example_two().sample(5000, seed=0), 0.2)
    assert pgmm.select(x, missing="marginalize", **options).model.n_components == 4


def test_nan_is_an_error_by_default():
    x = normal(9, 3).index_fill(0, torch.tensor(4), torch.nan)
    for call in (pgmm.select, random_model(), lambda x: random_model()(x.clone().requires_grad_())):
        with pytest.raises(ValueError, match=r'Row 4.*missing="marginalize"'):
            call(x)


def test_a_column_that_is_never_seen_does_no_harm():
    x = torch.cat([example_two().sample(1000, seed=0), torch.full((1000, 1), torch.nan)], dim=1)
    assert pgmm.select(x, missing="marginalize", **structure("full")).model(x).isfinite().all()
