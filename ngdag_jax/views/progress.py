"""One throttled progress line, for terminals and notebooks."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

Show = Callable[[str, float | None], None]
NOTEBOOK_REFRESHES_PER_SECOND = 2


@contextmanager
def progress_line(wanted: bool | None) -> Iterator[Show]:
    """Give a function that shows a text and the share done. None means only if someone looks."""
    in_notebook = Console().is_jupyter
    if not (in_notebook or sys.stderr.isatty() if wanted is None else wanted):
        yield lambda text, share: None
        return
    # Rich's own notebook display needs ipywidgets; a notebook also understands a carriage return.
    with _notebook_line() if in_notebook else _terminal_line() as show:
        show("Compiling (the first run of a size takes a few seconds)", None)
        yield show


@contextmanager
def _terminal_line() -> Iterator[Show]:
    columns = (
        SpinnerColumn(),
        BarColumn(20),
        TimeElapsedColumn(),
        TextColumn("{task.description}"),
    )
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, refresh_per_second=5) as progress:
        task = progress.add_task("", total=1.0)
        yield lambda text, share: progress.update(task, description=text, completed=share or 0.0)


@contextmanager
def _notebook_line() -> Iterator[Show]:
    last_shown = 0.0

    def show(text: str, share: float | None) -> None:
        nonlocal last_shown
        if time.perf_counter() - last_shown >= 1 / NOTEBOOK_REFRESHES_PER_SECOND:
            last_shown = time.perf_counter()
            print(
                f"\r{'' if share is None else f'{share:4.0%} '}{text}".ljust(90), end="", flush=True
            )

    try:
        yield show
    finally:
        print("\r".ljust(90), end="\r", flush=True)
