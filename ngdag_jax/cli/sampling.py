"""`ngdag fit` and `ngdag resume`."""

import dataclasses
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import ngdag_jax
from ngdag_jax.cli import options as o
from ngdag_jax.cli import terminal

if TYPE_CHECKING:
    from ngdag_jax.results import Posterior


def fit(
    data: o.Data,
    out: o.Out,
    overwrite: o.Overwrite = False,
    keep_rows: o.KeepRows = False,
    quiet: o.Quiet = False,
    columns: o.Columns = None,
    drop: o.Drop = None,
    adjust: o.Adjust = None,
    missing: o.Missing = o.MODEL.missing,
    targets: o.Targets = None,
    categorical: o.Categorical = None,
    na_values: o.NaValues = None,
    transpose: o.Transpose = False,
    covariance_rows: o.CovarianceRows = None,
    transform: o.Transform = None,
    lags: o.Lags = None,
    series: o.Series = None,
    censored: o.Censored = False,
    ordinal: o.Ordinal = None,
    environment: o.Environment = None,
    prior: o.Prior = o.MODEL.prior,
    shape: o.Shape = o.MODEL.shape,
    rate: o.Rate = str(o.MODEL.rate),
    edge_prior: o.EdgePrior = str(o.MODEL.edge_prior),
    scale: o.Scale = o.MODEL.scale,
    forbid: o.Forbid = None,
    require: o.Require = None,
    tiers: o.Tiers = None,
    max_parents: o.MaxParents = None,
    sampler: o.Sampler = o.SAMPLER.sampler,
    tolerance: o.Tolerance = o.SAMPLER.tolerance,
    max_seconds: o.MaxSeconds = None,
    chains: o.Chains = None,
    warmup: o.Warmup = None,
    draws: o.Draws = None,
    thin: o.Thin = None,
    seed: o.Seed = None,
    device: o.Device = o.SAMPLER.device,
    header: o.Header = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    coordinator: o.Coordinator = None,
    processes: o.Processes = None,
    process_id: o.ProcessId = None,
) -> None:
    """Sample the posterior over DAGs, and write edge probabilities and a report."""
    from ngdag_jax.data.readers.reading import load_table
    from ngdag_jax.data.readers.table import ReadingOptions

    table = load_table(data, ReadingOptions(header, decimal, encoding, sheet, na_values, transpose))
    # A guess about the file may be the cause of an error below.
    for message in table.remarks.warnings:
        terminal.warn(message)
    posterior = ngdag_jax.fit(
        table,
        out=out,
        overwrite=overwrite,
        keep_rows=keep_rows,
        progress=False if quiet else None,
        columns=columns,
        drop=drop,
        adjust=adjust,
        missing=missing,  # type: ignore[arg-type]
        targets=targets,
        categorical=categorical,
        na_values=na_values,
        transpose=transpose,
        covariance_rows=covariance_rows,
        transform=transform,  # type: ignore[arg-type]
        lags=lags,
        series=series,
        censored=censored,
        ordinal=ordinal,
        environment=environment,
        prior=prior,  # type: ignore[arg-type]
        shape=shape,
        rate=rate,
        edge_prior=edge_prior,
        scale=scale,  # type: ignore[arg-type]
        forbid=forbid,
        require=require,
        tiers=tiers,
        max_parents=max_parents,
        sampler=sampler,  # type: ignore[arg-type]
        tolerance=tolerance,
        max_seconds=max_seconds,
        chains=chains,
        warmup=warmup,
        draws=draws,
        thin=thin,
        seed=seed,
        device=device,  # type: ignore[arg-type]
        coordinator=coordinator,
        processes=processes,
        process_id=process_id,
    )
    conclude(posterior, out, quiet or not is_first_process())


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
    coordinator: o.Coordinator = None,
    processes: o.Processes = None,
    process_id: o.ProcessId = None,
) -> None:
    """Continue a run that was stopped or killed, or take it to a finer tolerance."""
    posterior = ngdag_jax.resume(
        directory,
        tolerance=tolerance,
        max_seconds=max_seconds,
        draws=draws,
        data=data,
        progress=False if quiet else None,
        coordinator=coordinator,
        processes=processes,
        process_id=process_id,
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
        terminal.say(f"The results are in {folder}. Open {folder / 'report.html'} in a browser.")
    again = f"ngdag resume {shlex.quote(str(folder))}"
    if not posterior.converged:
        reasons = [posterior.verdict, *run.diagnostics.advice]
        terminal.warn(
            "The run has not converged, so do not rely on these probabilities yet. "
            + (" ".join(reasons) if quiet else "The summary says what to try.")
        )
    if posterior.stop_reason == "interrupted":
        terminal.warn(f"Interrupted. The draws so far are saved; continue with: {again}")
        raise typer.Exit(terminal.INTERRUPTED)
