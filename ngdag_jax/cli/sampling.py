"""`ngdag fit` and `ngdag resume`."""

import dataclasses
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import ngdag_jax
from ngdag_jax.cli import options as o
from ngdag_jax.cli import terminal
from ngdag_jax.core.files import RUN, folder_of_latest, outer_folder
from ngdag_jax.core.settings import HostSettings, ModelSettings, SamplerSettings

if TYPE_CHECKING:
    from ngdag_jax.results import Posterior


@o.with_flags(ModelSettings, SamplerSettings, HostSettings)
def fit(
    data: o.Data,
    out: o.Out,
    overwrite: o.Overwrite = False,
    keep_rows: o.KeepRows = False,
    quiet: o.Quiet = False,
    *,
    header: o.Header = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    **options: Any,
) -> None:
    """Sample the posterior over DAGs, and write edge probabilities and a report.

    Give lists of names as A,B,C or by repeating the flag, and a matrix as its file.
    """
    from ngdag_jax.data.readers.reading import load_table
    from ngdag_jax.data.readers.table import ReadingOptions

    table = load_table(data, ReadingOptions.of(options, header, decimal, encoding, sheet))
    # A guess about the file may be the cause of an error below.
    for message in table.remarks.warnings:
        terminal.warn(message)
    posterior = ngdag_jax.fit(
        table,
        out=out,
        overwrite=overwrite,
        keep_rows=keep_rows,
        progress=False if quiet else None,
        **options,
    )
    conclude(posterior, out, quiet or not is_first_process())


@o.with_flags(HostSettings)
def resume(
    directory: o.RunFolder,
    quiet: o.Quiet = False,
    tolerance: Annotated[
        float | None, o.flag("Sampling", "T", "A new tolerance. Default: the run's own.")
    ] = None,
    max_seconds: Annotated[
        float | None, o.flag("Sampling", "S", "Stop after this much more time.")
    ] = None,
    draws: Annotated[int | None, o.flag("Sampling", "N", "Draws per chain, in all.")] = None,
    data: Annotated[
        str | None, o.flag(None, "FILE", "The fitted table, to check the model anew.")
    ] = None,
    **options: Any,
) -> None:
    """Continue a run that was stopped or killed, or take it to a finer tolerance."""
    posterior = ngdag_jax.resume(
        directory,
        tolerance=tolerance,
        max_seconds=max_seconds,
        draws=draws,
        data=data,
        progress=False if quiet else None,
        **options,
    )
    conclude(posterior, directory, quiet or not is_first_process())


def is_first_process() -> bool:
    from ngdag_jax.backend.hosts import is_first

    return is_first()


def conclude(posterior: "Posterior", folder: Path, quiet: bool, extra: str = "") -> None:
    """Print the summary and `extra`, say if the run cannot be trusted, and exit 130 if cut off."""
    run = posterior._checked
    for message in run.warnings:
        terminal.warn(message)
    if not quiet:
        # The warnings went to stderr, most of them before the sampling began.
        terminal.say(ngdag_jax.Posterior(dataclasses.replace(run, warnings=())).summary())
        terminal.say(f"\n{extra}\n" if extra else "")
        latest = folder_of_latest(outer_folder(folder), RUN)
        terminal.say(f"The results are in {latest}. Open {latest / 'report.html'} in a browser.")
    again = f"ngdag resume {shlex.quote(str(folder))}"
    if not posterior.converged:
        reasons = [posterior.verdict, *run.diagnostics.advice]
        doubted = "directions" if posterior.skeleton_converged else "probabilities"
        terminal.warn(
            f"The run has not converged, so do not rely on these {doubted} yet. "
            + (" ".join(reasons) if quiet else "The summary says what to try.")
        )
    if posterior.stop_reason == "interrupted":
        terminal.warn(f"Interrupted. The draws so far are saved; continue with: {again}")
        raise typer.Exit(terminal.INTERRUPTED)
