"""What the commands print."""

import re
import shutil
import sys
from itertools import accumulate
from typing import Any

SHOWN_COLUMNS, EXACT_COVARIANCES = 12, 64


def tell(message: str) -> None:
    """One line on standard error. Several processes have the same to say, so only the first does."""
    distributed = sys.modules.get("torch.distributed")
    if not (distributed and distributed.is_available() and distributed.is_initialized() and distributed.get_rank()):
        print(f"pgmm: {printable(message)}", file=sys.stderr)


def in_flags(message: str) -> str:
    """The library's keyword="value" as --keyword value."""
    keywords = r'\b(covariance|missing|search|max_components)="?(\w+)"?'
    return re.sub(keywords, lambda found: f"--{found[1].replace('_', '-')} {found[2]}", message)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def printable(text: str) -> str:
    """Without line breaks or escape codes, which a column's name could hold."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def column_names(model: Any) -> list[str]:
    return model.columns or [f"x{index}" for index in range(model.n_features)]


def describe(model: Any) -> dict[str, Any]:
    """A model's parameters for JSON. Covariance matrices are included up to 64 columns."""
    matrices = {"covariances": model.covariances.tolist()} if model.n_features <= EXACT_COVARIANCES else {}
    return {
        "n_components": model.n_components,
        "columns": column_names(model),
        "covariance": model.covariance,
        "weights": model.weights.tolist(),
        "means": model.means.tolist(),
        "standard_deviations": model.variances.sqrt().tolist(),
        **matrices,
    }


def component_table(model: Any) -> str:
    """Each component's weight, and its mean ± standard deviation in the first columns."""
    names = [printable(name) for name in column_names(model)[:SHOWN_COLUMNS]]
    rows = [["component", "weight", *names]]
    parameters = zip(model.weights.tolist(), model.means.tolist(), model.variances.sqrt().tolist(), strict=True)
    for index, (weight, means, deviations) in enumerate(parameters):
        cells = map(_mean_and_deviation, means[:SHOWN_COLUMNS], deviations)
        rows.append([str(index), f"{weight:.4f}" if weight >= 1e-3 else f"{weight:.1e}", *cells])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    room = shutil.get_terminal_size((120, 24)).columns
    n_fit = max(sum(end <= room + 2 for end in accumulate(width + 2 for width in widths)), 3)
    lines = ["  ".join(map(str.rjust, row[:n_fit], widths)) for row in rows]
    if (n_hidden := model.n_features - (n_fit - 2)) > 0:
        lines.append(f"({counted(n_hidden, 'more column')}: see --json)")
    return "\n".join(lines)


def _mean_and_deviation(mean: float, deviation: float) -> str:
    """The mean gets the digits that its deviation makes meaningful, so that Unix times differ."""
    digits = min(max(len(f"{abs(mean) / deviation:.0f}") + 2, 4), 12)
    return f"{float(f'{mean:.{digits}g}'):.12g} ± {float(f'{deviation:.3g}'):.12g}"
