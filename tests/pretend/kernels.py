"""The kernels that only an accelerator gets."""

import torch
from helpers import mixture_of, normal, random_model

import torch_pgmm as pgmm
from pretend.device import DEVICE, profile
from pretend.traffic import metering
from torch_pgmm.density.covariance import Full
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.statistics import Statistics
from torch_pgmm.em.steps import e_step
from torch_pgmm.kernels import cancellation_of, choose_kernel, choose_truncated_kernel, scoring
from torch_pgmm.kernels.base import Shortlists


def draw(covariance, size, d, n_rows, spread=2.0, thinness=1.0, n_thin=1, distance=0.0):
    """In the first `n_thin` components, columns have `thinness` times the spread that the others leave unexplained.

    The last component is moved by `distance`. The rows are float32.
    """
    plain = mixture_of(random_model(size, d, covariance, spread=spread))
    factor, means = plain.covariance.factor.clone(), plain.means.clone()
    if covariance == "full":
        factor[:n_thin, -1, -1] *= thinness
    else:
        factor.view(size, d, -1)[:n_thin, -1, 0] *= thinness
    means[-1] += distance
    mixture = Mixture(plain.weights, means, type(plain.covariance)(factor))
    noise = normal(size, d + (plain.covariance.rank or 0), n_rows // size)
    return mixture, (mixture.covariance.colour(noise).mT + means.unsqueeze(1)).flatten(0, 1).float()


def scatter_error(found, expected):
    """The largest relative error of a variance. For full covariances, along any axis."""
    if not isinstance(expected.covariance, Full):
        return ((found - expected.scatter).abs() / expected.scatter.abs().amax(1, True)).max().item()
    inverse = torch.linalg.inv(torch.linalg.cholesky(expected.scatter))
    return torch.linalg.matrix_norm(inverse @ (found - expected.scatter) @ inverse.mT, 2).max().item()


def errors_of(kernel, log_likelihood, mixture, rows):
    found = Statistics.from_sums(kernel.sums(), log_likelihood, kernel.mixture.covariance)
    expected = e_step(mixture, Rows(rows.values.double(), rows.weights))
    gaps = mixture.covariance.whiten((found.means.cpu() - expected.means).unsqueeze(2))
    return {
        "likelihood": abs(log_likelihood.item() - expected.log_likelihood.item()) / len(rows),
        "counts": (found.counts.cpu() / expected.counts - 1).abs().max().item(),
        "means": gaps.abs().max().item(),
        "scatter": scatter_error(found.scatter.cpu(), expected),
    }


def fitting(options, profile_name="deterministic"):
    """The kernel's name, and the costs and errors of an E-step in two chunks. The host has a copy of the mixture."""
    mixture, x = draw(**options)
    rows = Rows(x, 0.5 + normal(len(x)).abs().float().double())
    with profile(profile_name):
        there, values, weights = mixture.widened(DEVICE), x.to(DEVICE), rows.weights.float().to(DEVICE)
        with metering() as costs:
            known = cancellation_of(there, on_host=mixture.to(there.means.dtype))
            kernel = choose_kernel(there, values, known_cancellation=known, for_fitting=True)
            total = sum(kernel.absorb(values[part], weights[part]) for part in (slice(-99), slice(-99, None)))
        figures = {"float64": costs.float64_share(), "waits": costs.waits, "bytes": costs.bytes}
        return type(kernel).__name__, figures, errors_of(kernel, total, mixture, rows)


def scoring_error(options):
    """In units of what is promised, with some rows far out; and float64's share of the products."""
    mixture, x = draw(**options)
    for place, factor in enumerate([2, 4, 30]):
        centres = mixture.means.repeat_interleave(len(x) // len(mixture), 0)[place::7].float()
        x[place::7] = centres + factor * (x[place::7] - centres)
    expected = scoring.score(mixture, x.double(), "error", scoring.log_density)
    with metering() as costs:
        found = scoring.score(mixture.to(DEVICE), x.to(DEVICE), "error", scoring.log_density).cpu()
    return ((found - expected).abs() / (1e-5 * expected.abs()).clamp(min=1e-3)).max().item(), costs.float64_share()


def truncated(options, profile_name):
    """The errors of a truncated pass in which each row starts with its own component alone."""
    mixture, x = draw(**options)
    labels = torch.arange(len(x)) // (len(x) // len(mixture))
    with profile(profile_name):
        kernel = choose_truncated_kernel(mixture.widened(DEVICE), values := x.to(DEVICE))
        found = kernel.absorb_ranked(values, None, Shortlists(labels.unsqueeze(1).to(DEVICE), 8))
        assert torch.equal(found.candidates[:, 0].cpu(), labels.int())
        return errors_of(kernel, found.log_likelihood, mixture, Rows(x))


def thin_fit():
    """float64's share in a fit of rounded rows whose columns are nearly collinear, and its loss against the CPU's."""
    x = (100 * draw("full", 12, 9, 6000, spread=3, thinness=0.05, n_thin=12)[1]).round()
    start = pgmm.fit(x.double(), 12, lam=0, max_epochs=1)
    with metering() as costs:
        model = pgmm.fit(x.to(DEVICE), init=start, lam=0, tol=0, max_epochs=4)
    on_cpu = pgmm.fit(x.double(), init=start, lam=0, tol=0, max_epochs=4)
    return costs.float64_share(), (on_cpu.log_prob(x.double()) - model.cpu().log_prob(x)).mean().item()
