"""What the commands print. Text from a user's file is never read as markup or escape codes."""

import io
import sys
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from csv import QUOTE_NONNUMERIC
from typing import TYPE_CHECKING

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from ngdag_jax.core.errors import ConvergenceWarning, DataWarning
from ngdag_jax.views.text import plain, spreadsheet_safe

if TYPE_CHECKING:
    import pandas as pd

    from ngdag_jax.results import Posterior

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130

_warned: set[str] = set()


def say(text: str = "") -> None:
    print("\n".join(map(plain, text.split("\n"))), flush=True)


def warn(message: str) -> None:
    """Print a warning, unless this command has printed it already."""
    if message not in _warned:
        _warned.add(message)
        _announce("Warning:", "bold yellow", message)


def error(message: str) -> None:
    _announce("Error:", "bold red", message)


def table(
    header: Sequence[str], rows: Iterable[Sequence[str]], *, left: int = 1, note: bool = False
) -> None:
    """Print aligned columns, of which the first `left` are text, and the last too if `note`.

    No cell is ever cut short.
    """
    cells = [list(map(plain, row)) for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        padded = [c + gaps[j] if j < left else gaps[j] + c for j, c in enumerate(row)]
        padded[-1] = row[-1] if note else padded[-1]
        say("  " + "  ".join(padded).rstrip())


def csv(frame: "pd.DataFrame") -> None:
    """Print a table at full precision, with no text that a spreadsheet would evaluate."""
    safe = frame.map(lambda cell: spreadsheet_safe(cell) if isinstance(cell, str) else cell)
    safe = safe.rename(columns=spreadsheet_safe)
    safe.to_csv(sys.stdout, index=False, lineterminator="\n", quoting=QUOTE_NONNUMERIC)


def warn_if_unsound(posterior: "Posterior", results: str) -> None:
    """Repeat a stored run's bad verdicts beside what is computed from it."""
    if not posterior.converged:
        warn(
            f"The run has not converged, so do not rely on these {results} yet. {posterior.verdict}"
        )
    if (checks := posterior._run.checks) is not None and checks.flagged.any():
        warn(f"{posterior.model_verdict} These {results} rest on it; the report says more.")


@contextmanager
def readable_output() -> Iterator[None]:
    """Show Python's warnings as sentences, and survive a terminal that lacks some letters."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    _warned.clear()
    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        # The commands report this themselves, last, where it cannot be missed.
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.showwarning = lambda message, *_, **__: warn(str(message))
        yield


@contextmanager
def interruption_explained() -> Iterator[None]:
    """Print what an interruption has to say, which Typer would drop."""
    try:
        yield
    except KeyboardInterrupt as interruption:
        if str(interruption):
            warn(str(interruption))
        raise


def _announce(label: str, style: str, message: str) -> None:
    console = Console(stderr=True, soft_wrap=True, highlight=False)
    text = f"{label} {plain(message)}"
    # In a log, a message stays on one line so that it can be searched for.
    if console.is_terminal:
        text = textwrap.fill(
            text,
            min(console.width, 100),
            subsequent_indent="  ",
            break_long_words=False,
            break_on_hyphens=False,
        )
    console.print(Text.assemble((label, style), text.removeprefix(label)))
