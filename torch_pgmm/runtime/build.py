"""What the installation has to say about the compiled kernel."""

import sys
from pathlib import Path

BUILD_LOG = Path(__file__).parents[1] / "kernels" / "build.log"  # setup.py leaves it only after a failure


def why_not_built() -> str | None:
    """Why the installation has no compiled kernel, with the remedy; None if nothing is known against it."""
    if sys.platform == "win32":
        return "it cannot be built on Windows, with or without a compiler; it can under WSL"
    if not BUILD_LOG.exists():
        return None
    return f"it failed to build, as {BUILD_LOG} shows; install torch_pgmm again with GCC or clang for C++17 at hand"
