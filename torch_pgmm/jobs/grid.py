"""The paper's procedure: a run to convergence at each lambda from the same start, judged as it ends."""

import copy

import numpy as np

from torch_pgmm.jobs.fit import rows_for_start, run_from
from torch_pgmm.jobs.held import finished_model, templates
from torch_pgmm.jobs.session import Session
from torch_pgmm.mixture import Mixture
from torch_pgmm.model import PenalizedGMM
from torch_pgmm.selection.judge import take_tally
from torch_pgmm.selection.result import Candidate, Selection, candidate
from torch_pgmm.selection.search import Rules, default_components


def select_on_grid(session: Session, rules: Rules) -> Selection:
    results: list[tuple[Candidate, Mixture]] = []
    for start in templates(session):
        rows = rows_for_start(session, start)
        if not session.is_rereadable:
            raise ValueError('search="grid" reads the data many times, and this can be read only once: use "path".')
        if not start._fitted:
            like = start._live()
            size = rules.max_components or min(
                default_components(like, len(rows)), like.covariance.max_components(len(rows))
            )
            start = session.new_model(size, start.covariance, start.rank)
        for lam in _lambdas(start._live(), rules.penalty, rows.total_weight):
            model = run_from(session, copy.deepcopy(start), rows, lam)
            results.append((measured(session, model, lam, rules.criterion), model._live()))
            if session.runner:
                session.runner.log_candidate(results[-1][0])
            if session.interrupted:
                break
        if session.interrupted:
            break
    best, mixture = min(results, key=lambda result: result[0].score)
    return Selection(finished_model(session, mixture), [entry for entry, _ in results], best, session.interrupted)


def measured(session: Session, model: PenalizedGMM, lam: float, criterion: str) -> Candidate:
    """The model's figures on all rows; or estimated from the start's, if the data cannot be read again."""
    mixture, totals = model._live(), session.measure(model, criterion)
    if totals is None:
        assert session.glimpse is not None
        tally, weight = take_tally(mixture, session.glimpse, criterion == "icl"), session.glimpse.total_weight
        factor = 1 if session.source.is_rereadable else max(session.n_rows / len(session.glimpse), 1)
        totals = (factor * tally.log_likelihood, factor * tally.entropy, factor * weight)
    return candidate(mixture, lam, criterion, *totals)


def _lambdas(start: Mixture, penalty: str, n_rows: float) -> list[float]:
    """For the log penalty, the share lam D_f at which a component dies goes up to the paper's bound of 1 / M.

    SCAD spares every weight above a lam, so there it is a lam that must sweep over the weights.
    """
    if penalty == "scad":
        return np.geomspace(0.1 / len(start), 0.12, 20).tolist()
    highest = 0.95 / (len(start) * start.parameters_each)
    return np.geomspace(min(1 / (2 * n_rows), highest / 10), highest, 10).tolist()
