"""What is run: the settings of each section."""

from itertools import product
from typing import NamedTuple

from torch_pgmm.datasets import example_one, example_two

EXAMPLES = {"Example I": (example_one, 600), "Example II": (example_two, 1000)}
SEGMENTATION = "Segmentation"
PENALTIES = ("log", "scad")
STARTS = (10, 50)

# The paper does not give its lambda; this one leads to its five components.
FIXED_LAMBDA = 0.0065

METHODS = {
    "path": "default search",
    "grid": "literal grid",
    "fixed": f"lam = {FIXED_LAMBDA}",
    "bic": "BIC sweep",
    "aic": "AIC sweep",
}


class Setting(NamedTuple):
    data: str
    method: str
    max_components: int = 10
    penalty: str = "log"

    @property
    def is_sweep(self) -> bool:
        return self.method in ("bic", "aic")


def _eight_settings(method: str) -> list[Setting]:
    return [Setting(data, method, start, penalty) for data, start, penalty in product(EXAMPLES, STARTS, PENALTIES)]


SECTIONS = {
    "path": _eight_settings("path"),
    "sweeps": [Setting(data, method) for data, method in product(EXAMPLES, ("bic", "aic"))],
    "segmentation": [Setting(SEGMENTATION, method) for method in METHODS],
    "grid": _eight_settings("grid"),
}
