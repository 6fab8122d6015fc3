"""The functions that sample: `fit`, `fit_many` and `resume`."""

import os
import time
import warnings
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ngdag_jax.backend import hosts
from ngdag_jax.core.errors import DataWarning, InputError
from ngdag_jax.core.files import CHECKPOINT, claim_directory
from ngdag_jax.core.settings import (
    DEFAULT_EDGE_PRIOR,
    DEFAULT_RATE,
    DEFAULT_TOLERANCE,
    Device,
    Edges,
    FilePath,
    Marks,
    ModelSettings,
    Names,
    NewGoal,
    NumberOrMatrix,
    Sampler,
    SamplerSettings,
    Tiers,
)
from ngdag_jax.data.building import build_with_rows
from ngdag_jax.data.validation import check_model_settings, check_sampler_settings
from ngdag_jax.posterior.prediction.rows import fitted_rows
from ngdag_jax.results import Posterior
from ngdag_jax.running.driving import drive, drive_many
from ngdag_jax.running.engines import restore_engine, start_engine
from ngdag_jax.running.reporting import warn_of_data
from ngdag_jax.storage.checkpoint import damage_reported, read_checkpoint
from ngdag_jax.storage.outputs import clear_outputs
from ngdag_jax.storage.rows import read_rows, write_rows


def fit(
    data: Any,
    *,
    prior: Literal["ng", "nig"] = "ng",
    shape: float | None = None,
    rate: NumberOrMatrix = DEFAULT_RATE,
    edge_prior: NumberOrMatrix = DEFAULT_EDGE_PRIOR,
    scale: Literal["standardize", "center", "none"] = "standardize",
    columns: Names | None = None,
    drop: Names | None = None,
    adjust: Names | None = None,
    missing: Literal["error", "drop", "model"] = "error",
    forbid: Edges | None = None,
    require: Edges | None = None,
    tiers: Tiers | None = None,
    max_parents: int | None = None,
    targets: str | int | None = None,
    categorical: Names | None = None,
    na_values: Marks | None = None,
    transpose: bool = False,
    covariance_rows: int | None = None,
    transform: Literal["log", "rank"] | None = None,
    lags: int | None = None,
    series: str | int | None = None,
    censored: bool = False,
    ordinal: Names | None = None,
    environment: str | int | None = None,
    equations: str = "linear",
    sampler: Sampler = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    max_seconds: float | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int | None = None,
    seed: int | None = None,
    out: FilePath | None = None,
    overwrite: bool = False,
    keep_rows: bool = False,
    progress: bool | None = None,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
    device: Device = "auto",
) -> Posterior:
    """Sample the posterior over the DAGs that could have produced a table.

    Ctrl-C or SIGTERM returns the draws so far. A run that has not converged gives a
    `ConvergenceWarning`, and bad input an `InputError`.

    Args:
        data: A DataFrame, an array or a path, with one row for each observation.
        prior: "ng" for the normal-gamma prior, "nig" for the conjugate one.
        shape: The prior's a, above q - 1 for q variables. Default q.
        rate: A number u for U = uI, a matrix or its file, or "auto" to learn u.
        edge_prior: The prior's w, a matrix or its file, or "auto" to set w by the correlations.
        scale: "standardize", "center" or "none".
        columns: The variables to use. Default all.
        drop: Columns to leave out.
        adjust: Covariates to regress out of every variable.
        missing: "error", "drop" to leave out incomplete rows, or "model" to integrate over gaps.
        forbid: (source, target) pairs, or their table or file, that cannot be edges. "*" stands
            for any variable.
        require: Pairs that must be edges.
        tiers: Lists of variables, earliest first. No edge points to an earlier tier.
        max_parents: A limit on each variable's parents. Default none.
        targets: The column that names the variables set by intervention in each row.
        categorical: Covariates of `adjust` that are labels, though written as numbers.
        na_values: Further marks of a missing cell, such as -999 or "ND".
        transpose: Whether the table has a row for each variable.
        covariance_rows: For a covariance or correlation matrix, the number of rows behind it.
        transform: "log" to fit every variable's logarithm, or "rank" for its normal scores.
        lags: For rows in time order, how many earlier rows may affect each one. Their values
            become further sources, named `NAME[t-1]` and so on.
        series: The column that says which time series each row belongs to.
        censored: Whether cells such as "<0.5" and ">9" lie beyond that limit.
        ordinal: Ordered or binary variables, each taken as thresholds on a Gaussian one.
        environment: The column of each row's condition, which may change any equation.
        equations: How each variable follows its parents. "linear" is the paper's model.
        sampler: "exact" for sums over all DAGs, "fast" for chains, or "paper" for the paper's
            single-edge sampler. "auto" takes whichever of the first two converges sooner.
        tolerance: Sample until the chains agree and no edge's Monte Carlo error is larger.
        max_seconds: Stop by then at the latest. Default 300, or no limit with `draws`.
        chains: How many chains. The default suits the hardware.
        warmup: Steps of each chain before any draw is kept. By default it grows as needed.
        draws: Keep this many draws of each chain, in place of the stopping rule.
        thin: Steps between draws.
        seed: With the same settings and hardware, the same seed gives the same result.
        out: A folder for checkpoints while sampling, and for the results.
        overwrite: Whether `out` may already hold a run.
        keep_rows: Whether to store the fitted rows with the results. Default no.
        progress: Whether to show progress. Default only on a terminal or in a notebook.
        coordinator: "host:port" of process 0, or "slurm", for a run on several hosts.
        processes: How many processes take part.
        process_id: This process's number, from 0.
        device: Where chains run: "cpu", "gpu", or "auto" for a GPU only where it should gain.
    """
    model, sampling = _settings(locals())
    started = time.perf_counter()
    problem, rows = build_with_rows(data, model)
    if keep_rows and problem.augmented_by:
        raise InputError(
            f"--keep-rows serves the checks, which a fit with {problem.augmented_by} does not "
            "have. Leave out --keep-rows."
        )
    if keep_rows and rows is None:
        raise InputError("A covariance matrix has no rows to keep. Leave out --keep-rows.")
    for message in problem.warnings:
        warnings.warn(message, DataWarning, stacklevel=2)
    hosts.join(coordinator, processes, process_id)
    sampling, folder = hosts.with_common_seed(sampling), None
    with ExitStack() as held:
        with hosts.failing_together():
            if out is not None and hosts.is_first():
                folder = held.enter_context(claim_directory(out, overwrite))
        engine = start_engine(problem, sampling)
        if folder is not None:
            clear_outputs(folder)
            if keep_rows and rows is not None:  # now, so that a killed run resumes with them
                write_rows(rows, folder)
        return drive(engine, folder, progress, started, rows=rows, keep_rows=keep_rows)


def fit_many(
    datasets: Iterable[Any],
    *,
    prior: Literal["ng", "nig"] = "ng",
    shape: float | None = None,
    rate: NumberOrMatrix = DEFAULT_RATE,
    edge_prior: NumberOrMatrix = DEFAULT_EDGE_PRIOR,
    scale: Literal["standardize", "center", "none"] = "standardize",
    columns: Names | None = None,
    drop: Names | None = None,
    adjust: Names | None = None,
    missing: Literal["error", "drop", "model"] = "error",
    forbid: Edges | None = None,
    require: Edges | None = None,
    tiers: Tiers | None = None,
    max_parents: int | None = None,
    targets: str | int | None = None,
    categorical: Names | None = None,
    na_values: Marks | None = None,
    transpose: bool = False,
    covariance_rows: int | None = None,
    transform: Literal["log", "rank"] | None = None,
    lags: int | None = None,
    series: str | int | None = None,
    censored: bool = False,
    ordinal: Names | None = None,
    environment: str | int | None = None,
    equations: str = "linear",
    sampler: Sampler = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    max_seconds: float | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
    device: Device = "auto",
) -> list[Posterior]:
    """Fit many data sets with the same settings, and return a posterior for each, in order.

    The arguments are those of `fit`; `max_seconds` is for each data set. All data sets are
    checked before any is sampled, and they may differ in their rows. Each has its own seed,
    derived from `seed` and its position.
    """
    model, sampling = _settings(locals())
    is_one_table = hasattr(datasets, "columns") or getattr(datasets, "ndim", None) == 2
    if (
        is_one_table
        or isinstance(datasets, str | os.PathLike | Mapping)
        or not np.iterable(datasets)
    ):
        raise InputError(
            f"fit_many takes a list of data sets, not a {type(datasets).__name__}. For one "
            "table, use fit."
        )
    problems, rows = [], []
    for position, data in enumerate(datasets):
        try:
            problem, own_rows = build_with_rows(data, model)
        except InputError as error:
            raise InputError(f"Data set {position} (counting from 0): {error}") from error
        problems.append(problem)
        rows.append(own_rows)
    if not problems:
        return []
    warn_of_data([problem.warnings for problem in problems], stacklevel=3)
    hosts.join(coordinator, processes, process_id)
    seeds = np.random.SeedSequence(hosts.with_common_seed(sampling).seed).spawn(len(problems))
    settings = [replace(sampling, seed=int(own.generate_state(1)[0])) for own in seeds]
    return drive_many(problems, settings, progress, rows)


def resume(
    directory: FilePath,
    *,
    tolerance: float | None = None,
    max_seconds: float | None = None,
    draws: int | None = None,
    data: Any = None,
    progress: bool | None = None,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
) -> Posterior:
    """Go on with the run in a folder from its checkpoint, and save the results there.

    `tolerance`, `max_seconds` and `draws` (in all, for each chain) replace the run's own. The
    time limit counts from now. `data` is the fitted table, from which the model is checked
    anew; without it or kept rows, the earlier checks stand. The other arguments are those of `fit`.
    """
    started = time.perf_counter()
    wanted = DEFAULT_TOLERANCE if tolerance is None else tolerance
    check_sampler_settings(SamplerSettings(tolerance=wanted, max_seconds=max_seconds, draws=draws))
    hosts.join(coordinator, processes, process_id)
    folder = Path(directory).expanduser()
    with ExitStack() as held:
        with hosts.failing_together():
            if hosts.is_first() and (folder / CHECKPOINT).is_file():
                held.enter_context(claim_directory(folder, overwrite=True))
            snapshot = read_checkpoint(folder)
            kept = read_rows(snapshot.problem, folder)
            rows = kept if data is None else fitted_rows(snapshot.problem, data, None)
        with damage_reported(folder):
            engine = restore_engine(snapshot, NewGoal(tolerance, max_seconds, draws))
        out = folder if hosts.is_first() else None
        return drive(engine, out, progress, started, rows=rows, keep_rows=kept is not None)


def _settings(arguments: dict[str, Any]) -> tuple[ModelSettings, SamplerSettings]:
    model = ModelSettings(**{field.name: arguments[field.name] for field in fields(ModelSettings)})
    sampling = SamplerSettings(
        **{field.name: arguments[field.name] for field in fields(SamplerSettings)}
    )
    check_model_settings(model)
    check_sampler_settings(sampling)
    return model, sampling
