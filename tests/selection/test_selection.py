import pytest
import torch
from helpers import CLOSED_FORM, STRUCTURES, assert_same_model, blobs, normal, random_model, structure
from studies.families import FAMILIES, low_rank, parallel
from studies.public import GENERATING_K, PEER_BIC

import torch_pgmm as pgmm
from torch_pgmm.datasets import example_one, example_two


@pytest.mark.parametrize("penalty", ["log", "scad"])
@pytest.mark.parametrize("start", [10, 50])
@pytest.mark.parametrize(("truth", "n"), [(example_one(), 600), (example_two(), 1000)])
def test_the_paper_s_examples(truth, n, start, penalty, device):
    for seed in range(3):
        result = pgmm.select(
            truth.sample(n, seed=seed), max_components=start, penalty=penalty, seed=seed, device=device
        )
        assert result.model.n_components == truth.n_components


SMALL_FAMILIES = [name for name, (_, n) in FAMILIES.items() if n <= 20_000]


@pytest.mark.parametrize(
    ("name", "backend"),
    [(name, "fused") for name in SMALL_FAMILIES] + [(name, "torch") for name in SMALL_FAMILIES if "d = 64" not in name],
    indirect=["backend"],
)
def test_generated_families(name, backend):
    make, n = FAMILIES[name]
    assert pgmm.select(make(0).sample(n, seed=0)).model.n_components == make(0).n_components


def test_a_sample_s_noise_does_not_stop_the_path():
    assert pgmm.select(example_two().sample(300_000, seed=1), seed=1).model.n_components == 4


@pytest.mark.parametrize("name", sorted({*PEER_BIC, *GENERATING_K}))
def test_public_sets(name, public):
    best = pgmm.select(public(name)).best
    if name in GENERATING_K:
        assert best.n_components == GENERATING_K[name]
    if name in PEER_BIC:
        assert best.bic < min(PEER_BIC[name]) + 1


@pytest.mark.parametrize("n", [1000, 60_000])
def test_the_path_holds_true_figures_and_the_winner_is_its_best(n):
    x = example_two().sample(n, seed=0).double()
    result = pgmm.select(x)
    assert result.best == min(result.path, key=lambda entry: entry.bic)
    assert result.best.bic == pytest.approx(result.model.bic(x))
    assert result.best.log_likelihood == pytest.approx(result.model(x).sum().item())
    assert result.best.lam == 0 and result.path[0].lam > 0
    assert result.model.weights.diff().max() <= 0
    assert pgmm.fit(x, init=result.model, tol=1e-9).bic(x) > result.best.bic - 0.1


def test_the_grid_is_the_paper_s_procedure():
    x = example_one().sample(600, seed=0)
    result = pgmm.select(x, search="grid", max_components=10)
    assert result.model.n_components == 3 and len({entry.lam for entry in result.path}) == 10
    assert result.best.bic == pytest.approx(pgmm.fit(x, 10, result.best.lam).bic(x), rel=1e-6)


def test_the_search_grows_past_its_default_start():
    centres = 30 * normal(40, 12, seed=1)
    assert pgmm.select(centres.repeat(80, 1) + normal(3200, 12)).model.n_components == 40


def test_a_given_limit_is_kept_with_a_warning():
    with pytest.warns(UserWarning, match="max_components=3"):
        result = pgmm.select(blobs(k=5), max_components=3)
    assert max(entry.n_components for entry in result.path) == result.model.n_components == 3


def test_the_criteria_differ_as_they_should():
    x = blobs(4000, d=1, gap=2.5)
    sizes = {name: pgmm.select(x, criterion=name) for name in ("bic", "icl", "aic")}
    assert (sizes["icl"].model.n_components, sizes["bic"].model.n_components) == (1, 2)
    assert sizes["aic"].best.score == pytest.approx(sizes["aic"].model.aic(x))
    assert sizes["aic"].best.score <= sizes["bic"].model.aic(x) + 0.1


@pytest.mark.parametrize(
    ("covariance", "options"), [*zip(CLOSED_FORM, [{"reservoir_size": 2000}, {}] * 2, strict=True)]
)
def test_auto_finds_the_structure(covariance, options):
    model = pgmm.select(random_model(3, 4, covariance).sample(4000, seed=0), covariance="auto", **options).model
    assert (model.covariance, model.n_components) == (covariance, 3)


@pytest.mark.parametrize("covariance", ["full", "diag", "tied", "lowrank"])
def test_units_do_not_matter(covariance):
    x = random_model(4, 3, covariance, spread=3).sample(1500, seed=0)
    moved = x * torch.tensor([1e6, 1, 1e-6]) + torch.tensor([-3e9, 1e4, 0])
    first, second = (pgmm.select(data, **structure(covariance)).model.predict(data) for data in (x, moved))
    assert torch.equal(first, second)


@pytest.mark.parametrize("covariance", STRUCTURES)
def test_no_component_collapses_on_repeated_or_integer_rows(covariance):
    x = blobs(2000)
    for data in (x.round(), torch.cat([x, x[:3].repeat(8, 1)]), torch.cat([x.round(), x[:1].round().repeat(10, 1)])):
        model = pgmm.select(data, **structure(covariance)).model
        assert model.n_components == 2 and torch.linalg.eigvalsh(model.covariances).min() > 0.5


def test_a_true_point_mass_keeps_its_component():
    model = pgmm.select(torch.cat([normal(600, 2) + 6, torch.zeros(400, 2)])).model
    torch.testing.assert_close(model.weights, torch.tensor([0.6, 0.4], dtype=torch.float64))


def test_low_rank_finds_wide_clusters_without_square_matrices():
    truth = low_rank(0, k=4, d=128, rank=3)
    x = truth.sample(6000, seed=0)
    model = pgmm.select(x, covariance="lowrank", rank=3).model
    assert model.n_components == 4 and model(x).mean() > truth(x).mean()
    assert sum(buffer.numel() for buffer in model.buffers()) < 128 * 128 / 4


def test_lightning_follows_the_same_path():
    x = example_two().sample(1000, seed=0).double()
    assert_same_model(pgmm.select(x, trainer={}).model, pgmm.select(x).model, 1e-6)


def test_a_component_that_straddles_two_clusters_of_a_row_is_split():
    centres = torch.cartesian_prod(torch.arange(6.0), torch.arange(2.0)) * 3.8
    x = centres.repeat(1000, 1) + normal(12_000, 2)
    kept = centres[torch.arange(12) != 6].index_put((torch.tensor(4), torch.tensor(0)), torch.tensor(9.5))
    variances = torch.ones(11, 2).index_put((torch.tensor(4), torch.tensor(0)), torch.tensor(8.0))
    stuck = pgmm.fit(x, init=pgmm.PenalizedGMM.from_parameters(torch.ones(11), kept, variances.diag_embed()))
    assert pgmm.select(x, init=stuck).model.n_components == 12


@pytest.mark.parametrize("seed", [9, 13])
def test_parallel_clusters_that_k_means_never_parts(seed):
    assert pgmm.select(parallel(seed, k=4, d=16).sample(20_000, seed=seed), seed=seed).model.n_components == 4
