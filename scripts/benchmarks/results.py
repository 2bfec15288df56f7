"""What a measurement returns: plain values, as in results.json."""

from typing import Any

Record = dict[str, Any]
