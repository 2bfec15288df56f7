"""What the commands print."""

import sys
from typing import Any

SHOWN_COLUMNS, EXACT_COVARIANCES = 6, 64


def tell(message: str) -> None:
    """One line on standard error."""
    print(f"pgmm: {printable(message)}", file=sys.stderr)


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
    lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in rows]
    if model.n_features > SHOWN_COLUMNS:
        lines.append(f"({model.n_features - SHOWN_COLUMNS} more columns: see --json)")
    return "\n".join(lines)


def _mean_and_deviation(mean: float, deviation: float) -> str:
    """The mean gets the digits that its deviation makes meaningful, so that Unix times differ."""
    digits = min(max(len(f"{abs(mean) / deviation:.0f}") + 2, 4), 12)
    return f"{float(f'{mean:.{digits}g}'):.12g} ± {float(f'{deviation:.3g}'):.12g}"
