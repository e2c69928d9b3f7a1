"""Progress on stderr: one live line on a terminal, log lines elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def printable(text: object) -> str:
    """The text on one line, with control characters spelt out so that no terminal obeys them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


@contextmanager
def display() -> Iterator[Callable[[str], None]]:
    """Yield a function that shows one short line of progress."""
    if sys.stderr is None or not sys.stderr.isatty():
        start = time.monotonic()

        def log(line: str) -> None:
            print(
                f"[{time.monotonic() - start:6.1f} s] {printable(line)}",
                file=sys.stderr,
                flush=True,
            )

        yield log
        return

    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    with Progress(
        SpinnerColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as progress:
        task = progress.add_task("starting", total=None)
        yield lambda line: progress.update(task, description=printable(line))
