"""What each route of `select` hands to the finish."""

from dataclasses import dataclass

from torch_pgmm.data.inputs import warn_caller
from torch_pgmm.density.rows import Rows
from torch_pgmm.outliers.screen import Aside
from torch_pgmm.selection.candidates import Candidate
from torch_pgmm.selection.fitted import Fitted
from torch_pgmm.selection.plan import Plan

NOTABLE_GAIN = 0.002  # in the score, for each row


@dataclass(frozen=True)
class Found:
    fitted: Fitted
    rows: Rows  # distinct: all that were searched, or a sample of them
    aside: Aside  # those that the search was spared
    plan: Plan
    path: list[Candidate]  # on the rows that were searched
    best: Candidate | None = None  # the entry of `fitted`, if the path has one that is fit to report
    note: str | None = None  # why the criterion could fall further, and how to go on

    @property
    def is_held(self) -> bool:
        """Whether `rows` are all that were searched, and no sample."""
        return self.rows.sampling_weights is None


def budget_note(last_gain: float, criterion: str) -> str | None:
    if last_gain < NOTABLE_GAIN:
        return None
    return (
        f"The search spent its budget while the {criterion.upper()} still fell, by {last_gain:.2g} a row in its last "
        "round. To go on, run it again from this model: init=model, or --init with the model's file."
    )


def check_weights_are_counts(total: float, n_rows: int) -> None:
    message = (
        f"sample_weight adds up to {total:.3g}, which the criterion takes for the number of rows: "
        "give counts, or scale the weights to a mean of 1."
    )
    if total < min(1.001, n_rows / 2):
        raise ValueError(message)
    if total < min(0.9 * n_rows, max(n_rows / 3, 30)):
        warn_caller([f"The weights are read as counts. {message}"])
