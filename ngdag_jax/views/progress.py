"""One throttled progress line, for terminals and notebooks."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from ngdag_jax.mcmc.adaptation.schedule import warmup_stages
from ngdag_jax.mcmc.driver.job import Job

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


def describe(job: Job) -> tuple[str, float]:
    """What a job is doing, and about how much of that is done."""
    plan = job.plan
    if job.sample is None:
        again = f" again, longer (round {job.warmup.restarts + 1})" if job.warmup.restarts else ""
        stages = len(warmup_stages(job.population.problem, plan, job.warmup.restarts))
        return f"Warming up {plan.chains} chains{again}", job.warmup.stage / stages
    counted = job.sample.tally.counted
    if plan.draws is not None:
        return f"Sampling: {counted:,} of {plan.draws:,} draws", min(1.0, counted / plan.draws)
    last_error = job.sample.last_error
    if not last_error:
        return f"Sampling {plan.chains} chains", 0.0
    text = f"Sampling: error {last_error:.2g}, tolerance {plan.tolerance:g}"
    return text, min(0.99, (plan.tolerance / last_error) ** 2)
