"""The functions that sample: `fit`, `fit_many` and `resume`."""

import os
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

import numpy as np

from ngdag_jax.backend import hosts
from ngdag_jax.core.errors import DataWarning, InputError
from ngdag_jax.core.files import (
    CHECKPOINT,
    RUN,
    claim_directory,
    folder_for_new,
    folder_of_latest,
    outer_folder,
)
from ngdag_jax.core.options import from_keywords, with_keywords
from ngdag_jax.core.settings import (
    DEFAULT_TOLERANCE,
    FilePath,
    HostSettings,
    ModelSettings,
    NewGoal,
    SamplerSettings,
)
from ngdag_jax.data.building import build_with_rows
from ngdag_jax.data.validation import check_settings
from ngdag_jax.posterior.prediction.rows import fitted_rows
from ngdag_jax.results import Posterior
from ngdag_jax.running.driving import drive, drive_many
from ngdag_jax.running.engines import restore_engine, start_engine
from ngdag_jax.running.reporting import warn_of_data
from ngdag_jax.storage.checkpoint import damage_reported, read_checkpoint
from ngdag_jax.storage.rows import read_rows, write_rows

SETTINGS = (ModelSettings, SamplerSettings, HostSettings)


@with_keywords(*SETTINGS)
def fit(
    data: Any,
    *,
    out: FilePath | None = None,
    overwrite: bool = False,
    keep_rows: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> Posterior:
    """Sample the posterior over the DAGs that could have produced a table.

    Ctrl-C or SIGTERM returns the draws so far. A run that has not converged gives a
    `ConvergenceWarning`, and bad input an `InputError`.

    Args:
        data: A DataFrame, an array or a path, with one row for each observation.
        **options
        out: A folder for checkpoints while sampling, and for the results.
        overwrite: Whether `out` may already hold a run, which stays until the new one is whole.
        keep_rows: Whether to store the fitted rows with the results. Default no.
        progress: Whether to show progress. Default only on a terminal or in a notebook.

    A matrix may be an array, a labelled DataFrame or a file; edges and tiers, lists or files.

    Example:
        >>> import ngdag_jax as ngdag
        >>> table = ngdag.simulate(3, 300, graph="band", seed=1).data
        >>> post = ngdag.fit(table, forbid=[("*", "x2")], seed=1)
        >>> post.edge_probabilities.round()
             x1   x2   x3
        x1  0.0  0.0  1.0
        x2  1.0  0.0  0.0
        x3  0.0  0.0  0.0
    """
    model, sampling, sharing = _settings(fit, options)
    started = time.perf_counter()
    problem, rows = build_with_rows(data, model)
    if keep_rows and rows is None:
        raise InputError("A covariance matrix has no rows to keep. Leave out --keep-rows.")
    for message in problem.warnings:
        warnings.warn(message, DataWarning, stacklevel=2)
    hosts.join(*astuple(sharing))
    sampling, folder = hosts.with_common_seed(sampling), None
    with ExitStack() as held:
        with hosts.failing_together():
            if out is not None and hosts.is_first():
                folder = held.enter_context(claim_directory(out, overwrite))
        engine = start_engine(problem, sampling)
        if folder is not None:
            folder = folder_for_new(folder, RUN)
            if keep_rows and rows is not None:  # now, so that a killed run resumes with them
                write_rows(rows, folder)
        return drive(engine, folder, progress, started, rows=rows, keep_rows=keep_rows)


@with_keywords(*SETTINGS)
def fit_many(
    datasets: Iterable[Any], *, progress: bool | None = None, **options: Any
) -> list[Posterior]:
    """Fit many data sets with the same settings, and return a posterior for each, in order.

    The arguments are those of `fit`; `max_seconds` is for each data set. All data sets are
    checked before any is sampled, and they may differ in their rows. Each has its own seed,
    derived from `seed` and its position.

    Example:
        >>> import ngdag_jax as ngdag
        >>> tables = [ngdag.simulate(3, rows, seed=1).data for rows in (50, 200)]
        >>> [post.converged for post in ngdag.fit_many(tables, prior="nig", seed=1)]
        [True, True]
    """
    model, sampling, sharing = _settings(fit_many, options)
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
    hosts.join(*astuple(sharing))
    seeds = np.random.SeedSequence(hosts.with_common_seed(sampling).seed).spawn(len(problems))
    settings = [replace(sampling, seed=int(own.generate_state(1)[0])) for own in seeds]
    return drive_many(problems, settings, progress, rows)


@with_keywords(HostSettings)
def resume(
    directory: FilePath,
    *,
    tolerance: float | None = None,
    max_seconds: float | None = None,
    draws: int | None = None,
    data: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Posterior:
    """Go on with the run in a folder from its checkpoint, and save the results there.

    `tolerance`, `max_seconds` and `draws` (in all, for each chain) replace the run's own. The
    time limit counts from now. `data` is the fitted table, from which the model is checked
    anew; without it or kept rows, the earlier checks stand. The other arguments are those of `fit`.

    Example:
        >>> import ngdag_jax as ngdag
        >>> _ = ngdag.fit(ngdag.simulate(3, 100, seed=1).data, out="run", draws=100)
        >>> ngdag.resume("run", tolerance=0.005).converged
        True
    """
    (sharing,) = from_keywords(resume, options, HostSettings)
    started = time.perf_counter()
    wanted = DEFAULT_TOLERANCE if tolerance is None else tolerance
    check_settings(SamplerSettings(tolerance=wanted, max_seconds=max_seconds, draws=draws))
    hosts.join(*astuple(sharing))
    folder = folder_of_latest(Path(directory).expanduser(), RUN)
    with ExitStack() as held:
        with hosts.failing_together():
            if hosts.is_first() and (folder / CHECKPOINT).is_file():
                held.enter_context(claim_directory(outer_folder(folder), overwrite=True))
            snapshot = read_checkpoint(folder)
            kept = read_rows(snapshot.problem, folder)
            rows = kept if data is None else fitted_rows(snapshot.problem, data, None)
        with damage_reported(folder):
            engine = restore_engine(snapshot, NewGoal(tolerance, max_seconds, draws))
        out = folder if hosts.is_first() else None
        return drive(engine, out, progress, started, rows=rows, keep_rows=kept is not None)


def _settings(
    function: Callable[..., Any], options: dict[str, Any]
) -> tuple[ModelSettings, SamplerSettings, HostSettings]:
    model, sampling, sharing = from_keywords(function, options, *SETTINGS)
    check_settings(model)
    check_settings(sampling)
    return model, sampling, sharing
