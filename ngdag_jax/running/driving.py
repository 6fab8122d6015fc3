"""Taking jobs to their posteriors, with progress, checkpoints and Ctrl-C."""

import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from ngdag_jax.backend import hosts
from ngdag_jax.core.errors import ConvergenceWarning, DataWarning, InputError
from ngdag_jax.core.files import remove_partial_files
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.diagnostics.convergence import screen
from ngdag_jax.mcmc.driver.executor import Engine, Hardware
from ngdag_jax.mcmc.driver.job import Job
from ngdag_jax.mcmc.driver.loop import Loop, timed
from ngdag_jax.mcmc.driver.plan import Plan, replicates_at_once, stack_size
from ngdag_jax.mcmc.driver.record import conclude
from ngdag_jax.results import Posterior
from ngdag_jax.storage.checkpoint import write_checkpoint
from ngdag_jax.views.progress import describe, progress_line
from ngdag_jax.views.text import plain

CHECKPOINT_SECONDS = 2.0
CHECKPOINT_TIME_SHARE = 0.03
NAMED_EDGES = 5


def start_job(problem: Problem, plan: Plan) -> Job:
    jobs: list[Job] = []
    with timed(jobs, "setup"):
        jobs.append(Job.start(problem, plan))
    return jobs[0]


def drive(
    job: Job, hardware: Hardware, folder: Path | None, progress: bool | None, started: float
) -> Posterior:
    """Run one job, and save it in `folder`. The time limit counts from `started`."""
    folder = folder if hosts.is_first() else None
    if folder is not None:
        remove_partial_files(folder)
    next_checkpoint = 0.0

    def after_round(_: Sequence[Job]) -> None:
        nonlocal next_checkpoint
        show(*describe(job))
        if folder is not None and (now := time.perf_counter()) >= next_checkpoint:
            _try_checkpoint(job, folder)
            cost = time.perf_counter() - now
            next_checkpoint = now + max(CHECKPOINT_SECONDS, cost / CHECKPOINT_TIME_SHARE)

    engine = Engine(job.plan.sampler, hardware, stack_size=1)
    with _deferred_interrupt() as interrupted:
        with closing(engine), progress_line(progress) as show:
            loop = Loop(engine, screen, interrupted, after_round)
            cut = loop.sample([job], _time_left(job.plan.max_seconds, started))
            if folder is not None and cut:
                _try_checkpoint(job, folder)
            if job.best_sample is None:
                raise _nothing_drawn(cut)
            show("Summarising", 0.99)
            (run,) = _conclude(loop, [job], cut)
        posterior = Posterior(run, partial(write_checkpoint, job))
        if folder is not None:
            posterior.save(folder, overwrite=True)
    for message in run.warnings[len(run.problem.warnings) :]:
        warnings.warn(message, DataWarning, stacklevel=3)
    if not run.diagnostics.converged:
        warnings.warn(_complaint(run), ConvergenceWarning, stacklevel=3)
    return posterior


def drive_many(
    problems: Sequence[Problem], plans: Sequence[Plan], hardware: Hardware, progress: bool | None
) -> list[Posterior]:
    """Run replicates in batches that fit in memory. Each batch has its members' time in all."""
    runs: list[Run] = []
    nodes, plan = max(problem.nodes for problem in problems), plans[0]
    at_once = replicates_at_once(nodes, plan, hardware)
    engine = Engine(plan.sampler, hardware, stack_size(nodes, plan, hardware, len(problems)))

    def after_round(jobs: Sequence[Job]) -> None:
        done = len(runs) + sum(job.done for job in jobs)
        show(f"{done:,} of {len(problems):,} data sets done", done / len(problems))

    with closing(engine), _deferred_interrupt() as interrupted, progress_line(progress) as show:
        loop = Loop(engine, screen, interrupted, after_round)
        for first in range(0, len(problems), at_once):
            started, batch = time.perf_counter(), slice(first, first + at_once)
            jobs = list(map(start_job, problems[batch], plans[batch]))
            limit = None if plan.max_seconds is None else plan.max_seconds * len(jobs)
            cut = loop.sample(jobs, _time_left(limit, started), each=plan.max_seconds)
            # Results stay in the order of the data sets, so an interrupted list only ends early.
            with_draws = [job.best_sample is not None for job in jobs]
            runs += _conclude(loop, jobs[: [*with_draws, False].index(False)], cut)
            if cut == "interrupted" and runs:
                break
            if not all(with_draws):
                raise _nothing_drawn(cut)
    _warn_of_many(runs, len(problems))
    return [Posterior(run) for run in runs]


def _try_checkpoint(job: Job, folder: Path) -> None:
    try:
        write_checkpoint(job, folder)
    except OSError as error:
        message = (
            f"Cannot write a checkpoint to {folder}: {error.strerror or error}. The run goes on; "
            "free some space before it ends."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=1)


def _nothing_drawn(cut: str | None) -> BaseException:
    if cut == "interrupted":
        return KeyboardInterrupt()
    return InputError(
        "The time limit passed before the first draw. Raise --max-seconds, or lower --thin. A run "
        "that was writing to a folder can go on with `ngdag resume`."
    )


def _time_left(limit: float | None, started: float) -> float | None:
    return None if limit is None else limit - (time.perf_counter() - started)


def _conclude(loop: Loop, jobs: Sequence[Job], cut: str | None) -> list[Run]:
    runs = []
    for quench in loop.quench(jobs):
        if quench.job.done:
            runs.append(conclude(quench, "tolerance" if quench.job.plan.draws is None else "draws"))
        else:
            runs.append(conclude(quench, "interrupted" if cut == "interrupted" else "max_seconds"))
    return runs


def _complaint(run: Run) -> str:
    names, diagnostics = run.problem.names, run.diagnostics
    parts = [diagnostics.verdict]
    if edges := diagnostics.disagreements[:NAMED_EDGES]:
        listed = ", ".join(f"{plain(names[i])} -> {plain(names[j])}" for i, j in edges)
        parts.append(f"The chains differ most on {listed}.")
    return " ".join([*parts, *diagnostics.advice])


def _warn_of_many(runs: Sequence[Run], asked: int) -> None:
    if len(runs) < asked:
        message = f"Interrupted: only the first {len(runs):,} of {asked:,} data sets have results."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    warn_of_data([run.warnings[len(run.problem.warnings) :] for run in runs], stacklevel=5)
    failed = np.flatnonzero([not run.diagnostics.converged for run in runs])
    if len(failed):
        warnings.warn(
            f"{len(failed):,} of {len(runs):,} data sets did not converge ({_positions(failed)}). "
            f"Data set {failed[0]}: {_complaint(runs[failed[0]])}",
            ConvergenceWarning,
            stacklevel=4,
        )


def warn_of_data(messages: Sequence[Sequence[str]], stacklevel: int) -> None:
    """One warning for all replicates, since each posterior keeps its own in full."""
    flagged = np.flatnonzero([len(own) for own in messages])
    if len(flagged):
        warnings.warn(
            f"{len(flagged):,} of {len(messages):,} data sets have warnings, which their summaries "
            f"give ({_positions(flagged)}). Data set {flagged[0]}: {messages[flagged[0]][0]}",
            DataWarning,
            stacklevel=stacklevel,
        )


def _positions(indices: np.ndarray) -> str:
    return "at " + ", ".join(map(str, indices[:10])) + ", ..." * (len(indices) > 10)


@contextmanager
def _deferred_interrupt() -> Iterator[Callable[[], bool]]:
    """Note a first Ctrl-C, so that the run can end whole. A second one acts at once."""
    pressed = threading.Event()

    def note(*_: object) -> None:
        if pressed.is_set():
            raise KeyboardInterrupt
        pressed.set()

    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield pressed.is_set
        return
    signal.signal(signal.SIGINT, note)
    try:
        yield pressed.is_set
    finally:
        signal.signal(signal.SIGINT, previous)
