"""Taking engines to their posteriors, with progress, checkpoints and signals."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.engine import Control, Engine, NoResultError, Progress
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.files import RUN, remove_partial_files, replace_old, resume_command
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.settings import SamplerSettings
from ngdag_jax.results import Posterior
from ngdag_jax.running.replicates import run_replicates
from ngdag_jax.running.reporting import warn_of_run, warn_of_runs
from ngdag_jax.running.signals import deferred_interrupt
from ngdag_jax.storage.checkpoint import write_checkpoint
from ngdag_jax.storage.outputs import earlier_checks
from ngdag_jax.views.progress import progress_line

CHECKPOINT_SECONDS = 2.0
CHECKPOINT_TIME_SHARE = 0.03


def drive(
    engine: Engine,
    folder: Path | None,
    progress: bool | None,
    started: float,
    *,
    rows: Dataset | None = None,
    keep_rows: bool = False,
) -> Posterior:
    """Run an engine, and save the results in `folder`. The time limit counts from `started`."""
    if folder is not None:
        remove_partial_files(folder)
    next_checkpoint = 0.0

    def report(state: Progress) -> None:
        nonlocal next_checkpoint
        show(*state)
        if folder is not None and (now := time.perf_counter()) >= next_checkpoint:
            _try_checkpoint(engine, folder)
            cost = time.perf_counter() - now
            next_checkpoint = now + max(CHECKPOINT_SECONDS, cost / CHECKPOINT_TIME_SHARE)

    with deferred_interrupt() as interrupted:
        try:
            with progress_line(progress) as show:
                run = engine.run(Control(started, interrupted, report))
        except NoResultError as error:
            remedy = ""
            if folder is not None and _try_checkpoint(engine, folder):
                remedy = f" The work so far is saved; go on with {resume_command(folder)}."
            raise _as_public(error, remedy) from None
        if folder is not None and rows is None:
            run = replace(run, checks=earlier_checks(folder))
        posterior = Posterior(run, partial(write_checkpoint, engine.snapshot()), rows, keep_rows)
        if folder is not None:
            posterior.save(folder, overwrite=True)
            if run.stop_reason != "interrupted":
                replace_old(folder, RUN)
    warn_of_run(run)
    return posterior


def drive_many(
    problems: Sequence[Problem],
    settings: Sequence[SamplerSettings],
    progress: bool | None,
    rows: Sequence[Dataset | None],
) -> list[Posterior]:
    with deferred_interrupt() as interrupted, progress_line(progress) as show:
        control = Control(time.perf_counter(), interrupted, lambda state: show(*state))
        try:
            runs = run_replicates(problems, settings, control)
        except NoResultError as error:
            raise _as_public(error) from None
    warn_of_runs(runs, len(problems))
    return [Posterior(run, rows=own) for run, own in zip(runs, rows, strict=False)]


def _as_public(error: NoResultError, remedy: str = "") -> BaseException:
    return (KeyboardInterrupt if error.interrupted else InputError)(f"{error}{remedy}")


def _try_checkpoint(engine: Engine, folder: Path) -> bool:
    try:
        write_checkpoint(engine.snapshot(), folder)
    except OSError as error:
        message = (
            f"Cannot write a checkpoint to {folder}: {error.strerror or error}. The run goes on; "
            "free some space before it ends."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=1)
        return False
    return True
