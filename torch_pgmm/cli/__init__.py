"""The `pgmm` command. Nothing heavy is imported until the arguments have been read."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from torch_pgmm.cli.parser import parse
from torch_pgmm.cli.text import in_flags, tell
from torch_pgmm.jobs.interrupts import Terminated, exit_on_sigterm

_MODULES = {"fit": "fit", "predict": "use", "sample": "use", "show": "use"}


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0, 2 for bad input, 130 after Ctrl-C, or 143 after SIGTERM."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a user's text may not fit its encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        arguments = parse(sys.argv[1:] if argv is None else list(argv))
        command = getattr(import_module(f"{__name__}.{_MODULES[arguments.subcommand]}"), arguments.subcommand)
        with warnings.catch_warnings(), exit_on_sigterm():
            warnings.showwarning = _show_warning
            return command(arguments[arguments.subcommand])
    except KeyboardInterrupt:
        tell("interrupted before there was a result to keep")
        return 130
    except Terminated as stop:
        tell("terminated" + "; add --resume to the same command to go on" * stop.has_checkpoint)
        return 143
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        tell(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        return 2
    except (ValueError, MemoryError) as error:
        tell(f"error: {in_flags(str(error))}")
        return 2


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    tell(f"warning: {in_flags(str(message))}")
