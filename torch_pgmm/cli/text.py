"""The commands' messages."""

import json
import re
import sys
from typing import Any

from torch_pgmm.data.columns import printable


def tell(message: str) -> None:
    """One line on standard error. Several processes have the same to say, so only the first does."""
    distributed = sys.modules.get("torch.distributed")
    if not (distributed and distributed.is_available() and distributed.is_initialized() and distributed.get_rank()):
        print(f"pgmm: {printable(message)}", file=sys.stderr)


def in_flags(message: str) -> str:
    """The library's keyword="value" as --keyword value."""
    names = "covariance|missing|search|max_components|reservoir_size|half_life|batch_size|max_epochs|tol|rank"
    return re.sub(rf'\b({names})="?([\w.-]*\w)"?', lambda found: f"--{found[1].replace('_', '-')} {found[2]}", message)


def as_json(summary: dict[str, Any], between: str = " ") -> str:
    """With null for what is not finite, which JSON cannot say. `indent` would take seconds for a wide model."""

    def written(value: Any) -> str:
        text = json.dumps(value)
        return json.dumps(json.loads(text, parse_constant=lambda _: None)) if "Inf" in text or "NaN" in text else text

    return "{" + f",{between}".join(f'"{name}": {written(value)}' for name, value in summary.items()) + "}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
