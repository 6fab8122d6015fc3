"""Which engine serves a problem. A new engine is named here and nowhere else."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from ngdag_jax.backend import hosts
from ngdag_jax.core.engine import Control, Engine, NoResultError, Progress, Snapshot
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.core.settings import DEFAULT_MAX_SECONDS, NewGoal, SamplerSettings
from ngdag_jax.exact.engine import ExactEngine
from ngdag_jax.exact.replicates import small_runs
from ngdag_jax.mcmc import engine as mcmc
from ngdag_jax.mcmc import replicates
from ngdag_jax.running.choosing import LONGEST_TRIAL, AutoEngine, after_chains

RESTORERS: dict[str, Callable[[Snapshot, NewGoal], Engine]] = {
    mcmc.ChainEngine.name: mcmc.ChainEngine.restore,
    ExactEngine.name: ExactEngine.restore,
    AutoEngine.name: AutoEngine.restore,
}


def start_engine(problem: Problem, settings: SamplerSettings) -> Engine:
    settings = _settled(settings, [problem])
    if settings.sampler == "exact":
        return ExactEngine.start(problem, settings)
    if settings.sampler == "auto":
        return AutoEngine.start(problem, settings)
    return mcmc.ChainEngine.start(problem, settings)


def restore_engine(snapshot: Snapshot, goal: NewGoal) -> Engine:
    if snapshot.engine == AutoEngine.name and _has_hosts():
        return mcmc.ChainEngine.restore(snapshot, goal)
    return RESTORERS[snapshot.engine](snapshot, goal)


def run_replicates(
    problems: Sequence[Problem], settings: Sequence[SamplerSettings], control: Control
) -> list[Run]:
    """A run for each problem, in order. After an interruption, only the first ones."""
    augmented = [problem for problem in problems if problem.augmented_by][:1]
    settings = [_settled(own, augmented) for own in settings]
    runs: dict[int, Run] = {}
    if settings[0].sampler not in ("exact", "auto"):
        return replicates.run_replicates(problems, settings, control)
    try:
        for position, run in small_runs(problems, settings):
            runs[position] = run
            _for_one(control, len(runs), len(problems)).report(Progress(""))
            if control.interrupted():
                raise NoResultError("Interrupted before the first data set was done.", True)
        if settings[0].sampler == "exact":
            waiting = [k for k in range(len(problems)) if k not in runs]
            engines = {k: ExactEngine.start(problems[k], settings[k]) for k in waiting}
            for position, engine in engines.items():
                runs[position] = engine.run(_for_one(control, len(runs), len(problems)))
        elif len(runs) < len(problems):
            _choose_for_each(problems, settings, control, runs)
    except NoResultError as error:
        if not (error.interrupted and 0 in runs):
            raise
    count = next(position for position in range(len(problems) + 1) if position not in runs)
    return [runs[position] for position in range(count)]


def _choose_for_each(
    problems: Sequence[Problem],
    settings: Sequence[SamplerSettings],
    control: Control,
    runs: dict[int, Run],
) -> None:
    """As `AutoEngine` does, but with the chains of all data sets together. Fills `runs`."""
    engines = list(map(AutoEngine, problems, settings))
    limit = settings[0].time_limit

    def by_chains(positions: list[int], seconds: float | None) -> None:
        if positions:
            own = [replace(settings[k], sampler="fast", max_seconds=seconds) for k in positions]
            found = replicates.run_replicates([problems[k] for k in positions], own, control)
            for position, run in zip(positions, found, strict=False):
                runs[position] = replace(run, settings=run.settings | {"max_seconds": limit})
        if control.interrupted():
            raise NoResultError("Interrupted before the first data set was done.", True)

    for position, engine in enumerate(engines):
        if position in runs:
            continue
        if (run := engine.quick_run(_for_one(control, len(runs), len(engines)))) is not None:
            runs[position] = run
    waiting = [position for position in range(len(engines)) if position not in runs]
    # The time of a trial includes compilation here, so it is the longest.
    left = (limit or DEFAULT_MAX_SECONDS) - LONGEST_TRIAL
    on_trial = [position for position in waiting if engines[position].trial_seconds(left)]
    with suppress(NoResultError):
        by_chains(on_trial, LONGEST_TRIAL)
    by_chains([position for position in waiting if position not in on_trial], limit)

    stalled = [k for k in on_trial if k not in runs or not runs[k].diagnostics.converged]
    unsolved = []
    for done, position in enumerate(stalled, len(engines) - len(stalled)):
        own = _for_one(control, done, len(engines), spent=LONGEST_TRIAL)
        if (run := engines[position].exact_run(own)) is not None:
            runs[position] = after_chains(run, runs[position]) if position in runs else run
        elif position not in runs or runs[position].stop_reason == "max_seconds":
            unsolved.append(position)
    by_chains(unsolved, None if limit is None else left)


def _for_one(control: Control, done: int, total: int, spent: float = 0.0) -> Control:
    """Each data set has a time limit of its own."""

    def report(_: Progress) -> None:
        control.report(Progress(f"{done:,} of {total:,} data sets done", done / total))

    return Control(time.perf_counter() - spent, control.interrupted, report)


def _settled(settings: SamplerSettings, problems: Sequence[Problem]) -> SamplerSettings:
    """`auto` means chains where their own settings are given, or where only they will do."""
    augmented_by = next(filter(None, (problem.augmented_by for problem in problems)), None)
    if settings.sampler == "exact" and augmented_by:
        raise InputError(
            f"--sampler exact cannot be combined with {augmented_by}, which adds unknowns that it "
            "cannot sum over. Leave out --sampler."
        )
    if augmented_by:
        if settings.device == "gpu":
            raise InputError(f"Chains with {augmented_by} run on the CPU. Leave out --device.")
        settings = replace(settings, device="cpu")
    if settings.sampler == "exact" and _has_hosts():
        raise InputError(
            "--sampler exact runs on the cores of one computer. Leave out --coordinator, or use "
            "--sampler fast."
        )
    wants_chains = settings.chain_flags or settings.device == "gpu" or _has_hosts()
    if settings.sampler == "auto" and (wants_chains or augmented_by):
        return replace(settings, sampler="fast")
    return settings


def _has_hosts() -> bool:
    return hosts.are_joined()
