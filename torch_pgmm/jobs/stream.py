"""The route of `select` for data that is not held: one adaptive pass, a choice of structure, and a refit."""

from dataclasses import replace

import torch

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.full_batch import BatchEM
from torch_pgmm.em.reservoir import default_reservoir_size
from torch_pgmm.jobs.fit import STREAM_BATCH, may_truncate, starts_for
from torch_pgmm.jobs.found import Found, budget_note, check_weights_are_counts
from torch_pgmm.jobs.job import Job
from torch_pgmm.jobs.measure import totals
from torch_pgmm.jobs.search_log import SearchLog
from torch_pgmm.outliers.background import overall_moments
from torch_pgmm.outliers.screen import Aside, BatchScreen, screen
from torch_pgmm.runtime.devices import Random, full_precision
from torch_pgmm.selection.candidates import Candidate, candidate
from torch_pgmm.selection.choose import choose
from torch_pgmm.selection.criterion import Criterion, summarise
from torch_pgmm.selection.divergence import divergence
from torch_pgmm.selection.fitted import Fitted
from torch_pgmm.selection.plan import MANY_COMPONENTS, Plan, Rules, make_plan
from torch_pgmm.selection.streaming import StreamingSearch
from torch_pgmm.selection.structures import search_structures

REFIT_PASSES, REFIT_TOL = 12, 1e-5  # the second is in log-likelihood for each row, and for every 8 components
LONG_BATCH = 32768  # rows. With many components, a step on fewer costs hardly less
ESTIMATED_ROWS = 2**16  # on which the path's losers are scored
AMPLE_ROWS_EACH = 100  # in the reservoir, for a component


def search_stream(job: Job, rules: Rules, half_life: float | None, reservoir_size: int | None) -> Found:
    stream = _one_pass(job, rules, half_life, reservoir_size)
    job.data.sample = stream.sample()
    rows, aside = screen(job.data.sample, job.data.columns)
    rows, aside = rows.distinct(), Aside(aside.lone, aside.filled + stream.filled_weight)
    if half_life is None and not job.interrupted:
        check_weights_are_counts(rows.total_weight, round(rows.all_sampling_weights().sum().item()))
    plan = make_plan(rows, rules)
    on_kept = plan.criterion(rows, stream.floor)
    rereads = half_life is None and job.data.is_rereadable

    if not (fitted := stream.graph_fit):  # the graph's mixture needs neither of these
        mixture = _best_of_structures(job, stream.mixture.live(), rows, plan)
        mixture = _refitted(job, mixture, rows, stream) if rereads else mixture
        widened = job.ranks.from_first(lambda: on_kept.score(mixture).mixture.state())  # scoring widens thin ones
        fitted = Fitted(job.snapshot(Mixture.from_state(widened)).live)

    exact = totals(job, fitted.groups, rules.criterion) if rereads else None
    path = _estimated_path([*_losers(stream, fitted.groups), fitted.groups], on_kept, exact)
    path[-1] = replace(path[-1], lam=0.0 if rereads else stream.lam)
    note = _reservoir_note(fitted, on_kept) if half_life is None else None
    return Found(fitted, rows, aside, plan, path, path[-1], note or budget_note(stream.last_gain, rules.criterion))


def _one_pass(job: Job, rules: Rules, half_life: float | None, reservoir_size: int | None) -> StreamingSearch:
    """Online EM from the richest structure. Its reviews run the graph, the search and the ladder on a reservoir."""
    limits = {"max_components": rules.max_components, "half_life": half_life, "reservoir_size": reservoir_size}
    options = {"shrinkage": False, "is_live": False}  # shrinkage comes last, for whichever structure wins
    options |= {"chooses_structure": rules.covariance in (None, "auto"), "tries_graph": rules.allow_the_graph}
    stream = job.new_em(StreamingSearch, starts_for(job)[0], criterion=rules.criterion, **options, **limits)
    job.checkpoint.track(stream)
    job.screen = batches = BatchScreen(job.data.columns, is_in_order=False)
    if half_life:
        batch_size = int(min(STREAM_BATCH, max(half_life / 8, 16)))
    else:  # a checkpoint of an earlier format counts its place in short batches
        is_short = job.checkpoint.is_before_format_4
        batch_size = STREAM_BATCH if is_short else min(max(stream.capacity // 4, STREAM_BATCH), LONG_BATCH)
    was_done = stream.progress.n_passes > 0  # before a checkpoint
    job.run(stream, job.settings.batch_size or batch_size, max_epochs=1, tol=0)
    if not was_done:
        stream.filled_weight = sum(job.ranks.gather(batches.aside))
    if stream.floor is None:
        if job.interrupted:
            raise KeyboardInterrupt
        raise ValueError("Every row has a sample_weight of 0: give some rows a weight.")
    return stream


def _best_of_structures(job: Job, own: Mixture, rows: Rows, plan: Plan) -> Mixture:
    """On the rows that were kept, the plan's other structures compete with the stream's `own` mixture."""
    # Among many components the reviews have compared "full", "tied" and "diag" already.
    has_competed = plan.rules.covariance is None and (len(own) > MANY_COMPONENTS or own.covariance.name != "full")
    rivals = [name for name in plan.structures if name != own.covariance.name and plan.surcharge(name, own) < 1]
    if job.interrupted or has_competed or not rivals:
        return own

    def search() -> tuple[dict, bool]:
        log = SearchLog(job, plan)
        with torch.inference_mode(not job.runner), full_precision(job.device):
            contenders = search_structures(rows, plan, job.seed, log, incumbent=own)
            return choose(contenders, rows, plan).mixture.state(), log.is_stopped

    winner, is_stopped = job.ranks.from_first(search)
    if is_stopped:
        job.interrupt()
    return Mixture.from_state(winner).widened(job.device)


def _refitted(job: Job, mixture: Mixture, rows: Rows, stream: StreamingSearch) -> Mixture:
    """By passes of batch EM over all the rows."""
    options = {"accelerate": True, "truncate": may_truncate(job), "min_variance": stream.floor}
    em = job.new_em(BatchEM, job.snapshot(mixture.heaviest_first()), **options)
    if not job.checkpoint.track(em):
        em.start_from(rows)
    tol = REFIT_TOL * max(len(mixture) / 8, 1) if job.settings.tol is None else job.settings.tol
    job.run(em, None, job.settings.max_epochs or REFIT_PASSES, tol)
    return job.snapshot(em.settled).live


def _losers(stream: StreamingSearch, winner: Mixture) -> list[Mixture]:
    """What the reviews ended on, but for the mixture that the winner came from."""
    own_size = len(winner) if winner.covariance.name == stream.mixture.covariance.name else 0
    return [each.widened(winner.means.device) for size, each in sorted(stream.by_size.items()) if size != own_size]


def _estimated_path(mixtures: list[Mixture], criterion: Criterion, exact: list[float] | None) -> list[Candidate]:
    """Figures estimated on the kept rows, and moved as one so that the last's are the `exact` totals, if given."""
    with_entropy, some = criterion.name == "icl", criterion.rows.subsample(ESTIMATED_ROWS, Random(0))
    fits = [summarise(mixture, some, with_entropy) for mixture in mixtures]
    last = fits[-1] if exact or some is criterion.rows else summarise(mixtures[-1], criterion.rows, with_entropy)
    log_likelihood, entropy, n_rows = exact or (last.log_likelihood, last.entropy, criterion.n_rows)
    log_likelihood, entropy = log_likelihood - fits[-1].log_likelihood, entropy - fits[-1].entropy
    path = [
        candidate(mixture, 0.0, criterion.name, log_likelihood + fit.log_likelihood, entropy + fit.entropy, n_rows)
        for mixture, fit in zip(mixtures, fits, strict=True)
    ]
    return [replace(entry, is_exact=entry is path[-1] and exact is not None) for entry in path]


def _reservoir_note(fitted: Fitted, on_kept: Criterion) -> str | None:
    """If the reservoir has few rows for each component; or if the user made it small, and it shows more structure."""
    groups, rows = fitted.groups, on_kept.rows
    if fitted.origin == "graph" or rows.all_sampling_weights().mean() < 1.25:
        return None
    is_short = len(rows) < len(groups) * max(AMPLE_ROWS_EACH, 8 * groups.parameters_each)
    is_small = len(rows) < default_reservoir_size(rows.n_features) / 2
    if not (is_short or (is_small and divergence(groups, on_kept, overall_moments(groups)[1].sqrt(), Random(0)))):
        return None
    return (
        f"The count rests on a reservoir of {len(rows):,} rows, and all the rows may support more than "
        f"{len(groups)} components. To go on, raise reservoir_size (--reservoir-size)."
    )
