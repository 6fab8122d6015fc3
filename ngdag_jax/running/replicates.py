"""Many problems through the engines, each with a time limit of its own."""

import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

from ngdag_jax.core.engine import Control, NoResultError, Progress
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.core.settings import SamplerSettings
from ngdag_jax.exact.engine import ExactEngine
from ngdag_jax.exact.replicates import small_runs
from ngdag_jax.mcmc import replicates
from ngdag_jax.running import choosing


def run_replicates(
    problems: Sequence[Problem], settings: Sequence[SamplerSettings], control: Control
) -> list[Run]:
    """A run for each problem, in order. After an interruption, only the first ones."""
    fits = _Replicates(problems, list(map(choosing.settled, problems, settings)), control)
    try:
        fits.run()
    except NoResultError as error:
        if not (error.interrupted and 0 in fits.runs):
            raise
    return [fits.runs[k] for k in takewhile(fits.runs.__contains__, range(len(problems)))]


class _Replicates:
    def __init__(
        self, problems: Sequence[Problem], settings: Sequence[SamplerSettings], control: Control
    ) -> None:
        self._problems, self._settings, self._control = problems, settings, control
        self._spent: dict[int, float] = {}  # on a trial
        self.runs: dict[int, Run] = {}

    def run(self) -> None:
        problems, settings = self._problems, self._settings
        for position, run in small_runs(problems, settings):
            self.runs[position] = run
            self._report()
            self._stop_if_interrupted()
        exact = {k: ExactEngine.start(problems[k], settings[k]) for k in self._waiting("exact")}
        for position, engine in exact.items():
            self.runs[position] = engine.run(self.control(position))
        options = {k: choosing.ExactOption(problems[k], settings[k]) for k in self._waiting("auto")}
        choosing.fit_by_cost(self, options)
        self._stop_if_interrupted()
        self.by_chains(self._waiting("fast", "paper"))

    def control(self, position: int) -> Control:
        started = time.perf_counter() - self._spent.get(position, 0.0)
        return Control(started, self._control.interrupted, self._report)

    def by_chains(self, positions: list[int], trial: float | None = None) -> None:
        """The time of a trial includes compilation here, so it is the longest."""
        if not positions:
            return
        limit, spent = self._settings[0].time_limit, self._spent.get(positions[0], 0.0)
        seconds = None if limit is None else limit - spent
        if trial is not None:
            seconds = min(choosing.LONGEST_TRIAL, max(trial, (limit or float("inf")) / 2))
            self._spent |= dict.fromkeys(positions, seconds)
        settings = [
            replace(
                own, sampler="fast" if own.sampler == "auto" else own.sampler, max_seconds=seconds
            )
            for own in map(self._settings.__getitem__, positions)
        ]
        problems = [self._problems[k] for k in positions]
        found = replicates.run_replicates(problems, settings, self._control)
        for position, run in zip(positions, found, strict=False):
            self.runs[position] = replace(run, settings=run.settings | {"max_seconds": limit})

    def _waiting(self, *samplers: str) -> list[int]:
        asked = (k for k, own in enumerate(self._settings) if own.sampler in samplers)
        return [position for position in asked if position not in self.runs]

    def _stop_if_interrupted(self) -> None:
        if self._control.interrupted():
            raise NoResultError("Interrupted before the first data set was done.", True)

    def _report(self, _: object = None) -> None:
        done, total = len(self.runs), len(self._problems)
        self._control.report(Progress(f"{done:,} of {total:,} data sets done", done / total))
