"""Every entry of the compiled kernel against plain float64, on each instruction set.

The sizes lie on both sides of each threshold in native/ and fused.py: the lanes of a vector (2 to 16), two and four
vectors, the padding to 16, the unrolled widths (4), the ways of summing (24), a tile (256 rows), the ranked components
(4), the marginals (12), routing (64 components or 2^14 values, and 512 rows), and runs of tiles (32 a thread).
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import pytest
import torch
from helpers import mixture_of, random_model
from torch import Tensor

from torch_pgmm.density.covariance import Diagonal, Full, LowRank
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.kernels import fused, library
from torch_pgmm.kernels.fused import FusedKernel, Shortlists

WIDTHS = [1, 2, 3, 4, 5, 7, 8, 9, 10, 11, 12, 13, 15, 16, 17, 23, 24, 31, 32, 33, 48, 49, 64, 65, 129, 256]
SIZES = [1, 2, 3, 4, 5, 8, 9, 16, 17, 33, 63, 64, 65, 130]
LENGTHS = [1, 2, 4, 5, 8, 9, 16, 17, 32, 33, 64, 65, 255, 256, 257, 511, 512, 513, 800, 1100, 1300]
RANKS = [1, 2, 3, 4, 5, 16, 17, 32]
CASES = list(product(["full", "diag", "lowrank"], WIDTHS, [torch.float32, torch.float64], [None]))
CASES += product(["diag", "lowrank"], [257, 520], [torch.float32], [None])
CASES += product(["lowrank"], [33, 49], [torch.float32], [16, 17, 32])  # these ranks in float32, for certain
# A case's place in CASES is its seed. Three widths are tried in float32 alone, since their neighbours cover float64.
SEEDS = [seed for seed, (_, d, dtype, _) in enumerate(CASES) if dtype == torch.float32 or d not in (10, 48, 256)]
MOST_VALUES = 400_000  # rows x components x columns, to keep the test quick


@dataclass
class Case:
    mixture: Mixture
    rows: Tensor
    weights: Tensor | None
    random: np.random.Generator

    def kernel(self):
        return FusedKernel(self.mixture, self.rows.dtype)

    @cached_property
    def w(self):
        return torch.ones(len(self.rows), dtype=torch.float64) if self.weights is None else self.weights

    @cached_property
    def log_joint(self):
        return log_joint_of(self.mixture, self.rows)

    @cached_property
    def log_density(self):
        return self.log_joint.logsumexp(0)

    @cached_property
    def posterior(self):
        return self.log_joint.softmax(0)

    @cached_property
    def maps(self):
        if isinstance(covariance := self.mixture.covariance, LowRank):
            return torch.linalg.solve(covariance.matrices(), covariance.loadings)
        return None

    def slack(self, log_values):
        """What docs/internals/kernels.md promises of a log-density. In float64 it is the reference that limits it."""
        least, relative = (1e-3, 1e-5) if self.rows.dtype == torch.float32 else (1e-7, 1e-7)
        return (relative * log_values.abs()).clamp(min=least)

    @cached_property
    def share_slack(self):
        left_out = 1e-4 / len(self.mixture) if self.rows.dtype == torch.float32 else 1e-14
        return 2 * self.slack(self.log_density) * self.posterior + left_out


def draw_case(seed):
    (structure, d, dtype, given_rank), random = CASES[seed], np.random.default_rng(seed)

    def normal(*shape):
        return torch.from_numpy(random.standard_normal(shape))

    size = random.choice([size for size in SIZES if size * d * d < 3 * MOST_VALUES])
    n_rows = random.choice([n for n in LENGTHS if n * size * d < MOST_VALUES])
    if seed % 5 == 0:  # routed, if it can be afforded
        size, n_rows = (random.choice([64, 65, 81]) if d < 30 else 5 + 300 // d), random.choice([512, 513, 700])
    elif seed % 13 == 0 and d < 10:
        size, n_rows = 3, 25_000
    # Columns are nearly collinear in one component, by each of the limits on the conditioning.
    thinness = torch.ones(size, 1, dtype=torch.float64)
    thinness[-1] = random.choice([1, 1, 1, 0.05, 3e-3, 1e-4, 1e-6 if dtype == torch.float32 else 1e-3])
    scales = (0.3 * normal(size, d)).exp()
    if structure == "diag":
        covariance = Diagonal(scales)
    elif structure == "lowrank":
        rank = given_rank or random.choice(RANKS)
        noise = scales if given_rank else scales * thinness.clamp(min=1e-3)
        covariance = LowRank(torch.cat([noise.unsqueeze(2), normal(size, d, rank) / rank**0.5], 2))
    else:
        scales[:, -1:] *= thinness
        covariance = Full(normal(size, d, d).tril(-1) / (2 * d**0.5) + scales.diag_embed())
    means = random.choice([0.3, 2, 12]) / d**0.5 * normal(size, d) + random.choice([0, 0, 30, 3000])
    shares = normal(size).softmax(0)
    if size > 1 and random.random() < 0.3:
        shares[random.integers(size)] = 0
    mixture = Mixture(shares / shares.sum(), means, covariance)
    labels = torch.from_numpy(random.choice(size, n_rows, p=mixture.weights.numpy()))
    noise = normal(size, d + (covariance.rank or 0), n_rows)
    noise[:, :, ::17] *= 4
    rows = means[labels] + covariance.colour(noise)[labels, :, torch.arange(n_rows)]
    weights = normal(n_rows).exp() * (normal(n_rows) > -1) if random.random() < 0.5 else None
    return Case(mixture, rows.to(dtype), weights, random)


def log_joint_of(mixture, rows):
    """(K, n), from dense Cholesky factors."""
    covariance, gaps = mixture.covariance, rows.double().T - mixture.means.unsqueeze(2)
    factor = covariance.factor if isinstance(covariance, Full) else torch.linalg.cholesky(covariance.matrices())
    distances = torch.linalg.solve_triangular(factor, gaps, upper=False).square().sum(1)
    peaks = mixture.weights.log().clamp(min=-1e30) - factor.diagonal(dim1=1, dim2=2).log().sum(1)
    return peaks.unsqueeze(1) - (distances + rows.shape[1] * math.log(2 * math.pi)) / 2


def assert_within(found, expected, slack):
    assert found.shape == expected.shape
    excess = ((found - expected).abs() / (slack + 1e-20)).max()
    assert excess <= 1, f"off by {excess:.3g} times the slack"


def assert_sums(case, kernel, claims, claim_slack):
    """The slack is what the errors of the (K, n) claims, and rounding, could add up to."""
    centres, *found = kernel.sums()
    covariance, gaps = case.mixture.covariance, case.rows.double() - centres.unsqueeze(1)

    def sums(claims, gaps, maps):
        pulls = claims.unsqueeze(2) * gaps
        if isinstance(covariance, Full):
            return claims.sum(1), pulls.sum(1), pulls.mT @ gaps
        squares = (pulls * gaps).sum(1)
        scatter = squares if maps is None else torch.cat([squares.unsqueeze(2), pulls.mT @ (gaps @ maps)], 2)
        return claims.sum(1), pulls.sum(1), scatter

    maps = case.maps
    slacks = sums(claim_slack, gaps.abs(), None if maps is None else maps.abs() + 0.1 * maps.abs().amax(1, True))
    for own, expected, slack in zip(found, sums(claims, gaps, maps), slacks, strict=True):
        assert_within(own, expected, slack)


def assert_likelihood(case, found, log_density):
    assert_within(found, case.w @ log_density, case.w @ case.slack(log_density))


def assert_likeliest(case, labels):
    best = case.log_joint.amax(0)
    assert_within(case.log_joint.gather(0, labels[None].long())[0], best, 2 * case.slack(best))


def check_densities(case):
    assert_within(case.kernel().log_joint(case.rows), case.log_joint, case.slack(case.log_joint))
    assert_within(case.kernel().log_density(case.rows), case.log_density, case.slack(case.log_density))


def check_labels(case):
    assert_likeliest(case, case.kernel().labels(case.rows))
    labels, shares, log_density = case.kernel().assignments(case.rows)
    assert_likeliest(case, labels)
    assert_within(shares, case.posterior.amax(0), 3 * case.slack(case.log_density))
    assert_within(log_density, case.log_density, case.slack(case.log_density))
    drawn, log_joint = case.kernel().draw(case.rows, torch.from_numpy(case.random.uniform(0.01, 0.99, len(case.rows))))
    assert_within(log_joint, case.log_joint.gather(0, drawn[None])[0], 3 * case.slack(case.log_density))
    assert (case.posterior.gather(0, drawn[None]) > 1e-7).all()


def check_sums(case):
    kernel = case.kernel()
    assert_likelihood(case, kernel.absorb(case.rows, case.weights), case.log_density)
    assert_sums(case, kernel, case.posterior * case.w, case.share_slack * case.w)
    kernel, given = case.kernel(), torch.from_numpy(case.random.random(case.log_joint.shape))
    given *= given < torch.from_numpy(case.random.random((len(given), 1))) ** 3  # from a few rows to nearly all
    kernel.log_joint(case.rows)
    kernel.accumulate(given)
    assert_sums(case, kernel, given, given * case.slack(given) / 10)


def check_tallies(case):
    factors, slack = torch.from_numpy(case.random.uniform(1, 9, len(case.rows))), case.slack(case.log_density)
    (log_likelihood, entropy), tallies = case.kernel().tally(case.rows, case.w, factors, True)
    assert_likelihood(case, log_likelihood, case.log_density)
    assert_within(entropy, torch.special.entr(case.posterior).sum(0) @ case.w, 5 * slack @ case.w)
    terms = torch.stack([case.w, case.w**2, case.w * factors], 1)
    assert_within(tallies, case.posterior @ terms, case.share_slack @ terms)


def check_merges(case):
    """Each stand-in is no likelier anywhere than the first of its pair, so no tile without the pair feels it."""
    if (size := len(case.mixture)) < 2:
        return
    pairs = torch.from_numpy(np.stack([case.random.choice(size, 2, replace=False) for _ in range(5)]))
    merged = case.mixture[pairs[:, 0]]
    found = case.kernel().merge_gains(case.rows, case.weights, merged.with_weights(merged.weights / 2), pairs)
    first, slack = case.posterior[pairs[:, 0]], 4 * case.slack(case.log_density)
    ratios = 1 - first / 2 - case.posterior[pairs[:, 1]]
    lowest, highest = (((ratios + sign * slack).clamp(min=1e-30).log() @ case.w) for sign in (-1, 1))
    assert ((lowest <= found) & (found <= highest)).all()


def check_shortlists(case):
    size, live = len(case.mixture), case.mixture.weights.nonzero()[:, 0].numpy()
    candidates = torch.from_numpy(case.random.integers(-1, size, (len(case.rows), case.random.integers(1, 5))))
    candidates[:, 0] = torch.from_numpy(case.random.choice(live, len(case.rows)))

    # Candidates only order the work, if all other components are considered too.
    kernel = case.kernel()
    ranked, log_likelihood, unranked = kernel.absorb_ranked(case.rows, case.weights, Shortlists(candidates, size, 3))
    assert_likelihood(case, log_likelihood, case.log_density)
    assert_sums(case, kernel, case.posterior * case.w, case.share_slack * case.w)
    top = torch.nn.functional.pad(case.posterior.T, (0, 4)).topk(4).values
    shares = case.posterior.T.gather(1, ranked.long().clamp(min=0)) * (ranked >= 0)
    assert_within(shares, top, 4 * case.slack(case.log_density).unsqueeze(1))
    assert_within(unranked, (1 - top.sum(1)) @ case.w, 4 * case.slack(case.log_density) @ case.w)

    # A truncated pass lies between what the candidates alone give and the likelihood, and shares out every row.
    kernel, listed = (
        case.kernel(),
        torch.zeros(len(case.rows), size + 1, dtype=torch.bool).scatter_(1, candidates + 1, 1),
    )
    bound = kernel.absorb_ranked(case.rows, case.weights, Shortlists(candidates, min(2, size - 1), 7))[1]
    least = case.log_joint.where(listed.T[1:], -math.inf).logsumexp(0)
    assert case.w @ (least - case.slack(least) - 4 * math.exp(-fused.TRUNCATED_MARGIN)) <= bound
    assert bound <= case.w @ (case.log_density + case.slack(case.log_density))
    assert_within(kernel.sums()[1].sum(), case.w.sum(), size * math.exp(-fused.TRUNCATED_MARGIN) * case.w.sum())

    # With a pair to itself, a row has the posterior of that pair.
    firsts = candidates[:, :1]
    pairs = torch.cat([firsts, (firsts + 1) % size], 1)
    listed = torch.zeros_like(listed[:, 1:]).scatter_(1, pairs, 1).T
    log_joint = case.log_joint.where(listed, -math.inf)
    log_density, claims = log_joint.logsumexp(0), log_joint.softmax(0) * case.w
    slack = 2 * case.slack(log_density) * claims + 1.1 * math.exp(-fused.TRUNCATED_MARGIN) * listed * case.w
    tallies = (kernel := case.kernel()).tally_listed(case.rows, case.w, None, Shortlists(pairs, 0), True)[0]
    assert_sums(case, kernel, claims, slack)
    assert_within(tallies[:, 3], claims.square().sum(1), 2 * slack @ case.w)
    found = case.kernel().tally_listed(case.rows, case.w, None, Shortlists(pairs, 0), False)[1]
    assert_within(found, log_density, case.slack(log_density) + math.exp(-fused.TRUNCATED_MARGIN))


@pytest.fixture
def libraries(request):
    """One for each instruction set that the processor has. A build that is named must load."""
    if not (path := request.config.getoption("--kernel") or (fused.LIBRARY and fused.LIBRARY.path)):
        pytest.skip("the fused kernel was not built")
    return [own for name in library.INSTRUCTION_SETS if (own := library.Library(path, name)).instruction_set == name]


@pytest.mark.parametrize("seed", SEEDS, ids=lambda seed: "{}-{}-{}".format(*CASES[seed]))
def test_every_entry_agrees_with_float64(seed, monkeypatch, libraries):
    case = draw_case(seed)
    n_threads = int(case.random.choice([1, 1, 3, 5]))
    monkeypatch.setattr(torch, "get_num_threads", lambda: n_threads)  # for the kernel alone
    monkeypatch.setattr(fused, "WORK_PER_THREAD", 1)
    for each in libraries:
        monkeypatch.setattr(fused, "LIBRARY", each)
        for check in (check_densities, check_labels, check_sums, check_tallies, check_merges, check_shortlists):
            check(case)
        kernel, no_rows = case.kernel(), case.rows[:0]
        assert kernel.absorb(no_rows, None) == 0 == len(kernel.labels(no_rows)) and not kernel.sums()[1].any()


@pytest.mark.parametrize("part", ["weights", "means", "factor"])
@pytest.mark.parametrize("size", [3, 70])
def test_a_parameter_that_is_no_number_shows_in_the_likelihood(part, size, monkeypatch, libraries):
    mixture = mixture_of(random_model(size, 8, "diag"))
    mixture.state()[part][1:2].view(-1)[0] = math.nan
    for each in libraries:
        monkeypatch.setattr(fused, "LIBRARY", each)
        assert FusedKernel(mixture, torch.float32).absorb(torch.zeros(600, 8), None).isnan()


def test_a_row_that_overflows_spoils_no_other(monkeypatch, libraries):
    mixture = mixture_of(random_model(2, 8, "diag", spread=0.1))
    first = Shortlists(torch.zeros(63, 1), 2)
    for each, far in product(libraries, [4, 8, 16, 48, 62]):
        monkeypatch.setattr(fused, "LIBRARY", each)
        rows, weights = torch.zeros(63, 8).index_fill(0, torch.tensor(far), 1e20), torch.ones(63)
        kernel, expected = FusedKernel(mixture, torch.float32), log_joint_of(mixture, rows).logsumexp(0).float()
        torch.testing.assert_close(kernel.tally_listed(rows, weights, None, first, False)[1], expected)
        assert kernel.absorb(rows, weights) == -math.inf
        weights[far] = 0
        assert kernel.absorb(rows, weights).isfinite()
