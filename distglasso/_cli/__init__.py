"""The `distglasso` command. Its modules import NumPy and the like only once a command runs."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from distglasso._errors import DistglassoError
from distglasso._progress import printable


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    from cyclopts import CycloptsError

    from distglasso._cli.app import app

    tokens = list(sys.argv[1:] if arguments is None else arguments)
    if hasattr(sys.stdout, "reconfigure"):
        # Batch jobs often have an ASCII locale, and a name must not end the run.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(tokens)
        sys.stdout.flush()
    except CycloptsError as error:
        command = " ".join(["distglasso", *(error.command_chain or ())])
        return _fail(f"{error}\nSee `{command} --help`.", 2)
    except DistglassoError as error:
        return _fail(str(error), 2)
    except BrokenPipeError:
        _discard_stdout()
        return 141
    except OSError as error:
        _settle_stdout()
        return _fail(str(error), 1)
    except MemoryError as error:
        return _fail(f"Out of memory. {error}", 1)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    return 0


def _fail(message: str, status: int) -> int:
    print("error:", "\n".join(map(printable, message.split("\n"))), file=sys.stderr)
    return status


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print("warning:", printable(message), file=sys.stderr, flush=True)


def _settle_stdout() -> None:
    try:
        sys.stdout.flush()
    except OSError:
        _discard_stdout()


def _discard_stdout() -> None:
    """Python flushes stdout at exit, and would report the same fault again."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
