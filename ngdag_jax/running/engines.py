"""Starting and restoring the engine of one problem. A new engine is named here and nowhere else."""

import json
import time
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, Self

from ngdag_jax.backend import hosts
from ngdag_jax.backend.programs import compile_seconds
from ngdag_jax.core.engine import Control, Engine, Snapshot
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.core.settings import NewGoal, SamplerSettings
from ngdag_jax.exact.engine import ExactEngine
from ngdag_jax.mcmc.engine import ChainEngine
from ngdag_jax.running.choosing import ExactOption, fit_by_cost, settled

SETTINGS_KEY = "auto_settings"
LADDER_SECONDS = 10.0  # a shorter trial does not repay compiling one


class AutoEngine:
    """Either of the other two, by their costs."""

    name: ClassVar[str] = "auto"

    def __init__(self, problem: Problem, settings: SamplerSettings) -> None:
        self._problem, self._settings = problem, settings
        self._exact = ExactOption(problem, settings)
        self._chains: ChainEngine | None = None
        self.runs: dict[int, Run] = {}

    @classmethod
    def start(cls, problem: Problem, settings: SamplerSettings) -> Self:
        engine = cls(problem, settings)
        if not engine._exact.may_be_quick:
            engine._started_chains()  # so that what they refuse is refused before any file changes
        return engine

    @classmethod
    def restore(cls, snapshot: Snapshot, goal: NewGoal) -> Engine:
        """From a snapshot of its chains. One of its exact solver is that engine's own."""
        state = dict(snapshot.state)
        settings = SamplerSettings(**json.loads(state.pop(SETTINGS_KEY))).with_goal(goal)
        engine = cls(snapshot.problem, settings)
        engine._chains = ChainEngine.restore(snapshot._replace(state=state), goal)
        return engine._chains if hosts.are_joined() else engine

    def snapshot(self) -> Snapshot:
        """Until the exact solution is there, the chains' state is the one worth saving."""
        if self._chains is None or (self.runs and self.runs[0].is_exact):
            return self._exact.engine.snapshot()
        snapshot = self._chains.snapshot()
        settings = json.dumps(vars(self._settings), default=lambda number: number.item())
        return Snapshot(self.name, snapshot.problem, snapshot.state | {SETTINGS_KEY: settings})

    def run(self, control: Control) -> Run:
        self._control, self.runs = control, {}
        fit_by_cost(self, {0: self._exact}, try_quick=self._chains is None)
        return self.runs.get(0) or self._started_chains().run(control)

    def control(self, position: int) -> Control:
        return self._control

    def by_chains(self, positions: list[int], trial: float | None = None) -> None:
        """A trial interrupts them, compilation aside. They can go on afterwards."""
        if not positions:
            return
        chains, control = self._started_chains(), self._control
        if trial is not None:
            end = time.perf_counter() - compile_seconds() + trial

            def is_over() -> bool:
                is_late = time.perf_counter() - compile_seconds() > end
                is_hopeless = chains.has_ladder and trial < LADDER_SECONDS
                return control.interrupted() or is_late or is_hopeless

            run = self.runs[0] = chains.run(replace(control, interrupted=is_over))
            # The end of the trial must not look like the user's Ctrl-C.
            if not run.converged or run.stop_reason != "interrupted" or control.interrupted():
                return
        self.runs[0] = chains.run(control)

    def _started_chains(self) -> ChainEngine:
        if self._chains is None:
            self._chains = ChainEngine.start(self._problem, replace(self._settings, sampler="fast"))
        return self._chains


RESTORERS: dict[str, Callable[[Snapshot, NewGoal], Engine]] = {
    engine.name: engine.restore for engine in (ChainEngine, ExactEngine, AutoEngine)
}


def start_engine(problem: Problem, settings: SamplerSettings) -> Engine:
    settings = settled(problem, settings)
    if settings.sampler == "exact":
        return ExactEngine.start(problem, settings)
    if settings.sampler == "auto":
        return AutoEngine.start(problem, settings)
    return ChainEngine.start(problem, settings)


def restore_engine(snapshot: Snapshot, goal: NewGoal) -> Engine:
    return RESTORERS[snapshot.engine](snapshot, goal)
