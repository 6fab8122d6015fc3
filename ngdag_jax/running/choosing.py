"""`--sampler auto`: the engine that should give a converged answer sooner.

What the exact solver will cost is known ahead, and what the chains will cost is not. So a quick
exact solution is taken at once. Otherwise the chains get a share of that cost to converge in.
"""

import json
import math
import time
from dataclasses import replace
from typing import ClassVar, Self

from ngdag_jax.backend.programs import compile_seconds
from ngdag_jax.core.engine import Control, Engine, NoResultError, Snapshot
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.core.settings import DEFAULT_MAX_SECONDS, DEFAULT_TOLERANCE, NewGoal, SamplerSettings
from ngdag_jax.exact.cost import may_prune
from ngdag_jax.exact.engine import MOMENT, ExactEngine
from ngdag_jax.mcmc.engine import ChainEngine

QUICK_SECONDS = 5.0
EASY_SECONDS = 2.0  # in its place, where chains usually converge at once
CHAIN_SHARE = 0.4  # of the exact solver's cost
LONGEST_TRIAL = 30.0  # seconds
MARGIN = 1.5  # on the time that a trial leaves the exact solver
SETTINGS_KEY = "auto_settings"


class AutoEngine:
    name: ClassVar[str] = "auto"

    def __init__(self, problem: Problem, settings: SamplerSettings) -> None:
        self._problem = problem
        self._settings = settings
        self._exact = ExactEngine(problem, settings)
        self._chains: ChainEngine | None = None
        self._active: Engine = self._exact

    @classmethod
    def start(cls, problem: Problem, settings: SamplerSettings) -> Self:
        engine = cls(problem, settings)
        if not engine._exact.fits(engine._exact.costs()[0], engine.quick_seconds):
            engine._start_chains()  # so that what they refuse is refused before any file changes
        return engine

    @classmethod
    def restore(cls, snapshot: Snapshot, goal: NewGoal) -> Self:
        """From a snapshot of its chains. One of its exact solver is that engine's own."""
        state = dict(snapshot.state)
        settings = SamplerSettings(**json.loads(state.pop(SETTINGS_KEY))).with_goal(goal)
        engine = cls(snapshot.problem, settings)
        engine._active = engine._chains = ChainEngine.restore(snapshot._replace(state=state), goal)
        return engine

    def snapshot(self) -> Snapshot:
        snapshot = self._active.snapshot()
        if self._active is self._exact:
            return snapshot
        settings = json.dumps(vars(self._settings), default=lambda number: number.item())
        return Snapshot(self.name, snapshot.problem, snapshot.state | {SETTINGS_KEY: settings})

    def run(self, control: Control) -> Run:
        if self._chains is None and (run := self.quick_run(control)) is not None:
            return run
        chains = self._chains or self._start_chains()
        if (trial := self.trial_seconds(self._seconds_left(control))) is None:
            return chains.run(control)
        run = _run_for(chains, trial, control)
        if run is not None and control.interrupted():
            return run
        if run is not None and run.diagnostics.converged:
            # The end of the trial must not look like the user's Ctrl-C.
            return chains.run(control) if run.stop_reason == "interrupted" else run
        if (exact := self.exact_run(control)) is not None:
            return exact if run is None else after_chains(exact, run)
        return chains.run(control)

    @property
    def quick_seconds(self) -> float:
        """The strong dependence that allows pruning is also what slows chains down."""
        is_hard = may_prune(self._problem) or self._settings.tolerance < DEFAULT_TOLERANCE
        return QUICK_SECONDS if is_hard else EASY_SECONDS

    def quick_run(self, control: Control) -> Run | None:
        """The exact posterior, if it comes sooner than chains can be expected to converge."""
        seconds = min(self.quick_seconds, max(self._seconds_left(control), MOMENT))
        return self._exact_within(seconds, control)

    def exact_run(self, control: Control) -> Run | None:
        """The exact posterior, if the time that is left allows."""
        return self._exact_within(self._seconds_left(control), control)

    def trial_seconds(self, left: float) -> float | None:
        """How long the chains may try; None if there is nothing to turn to afterwards."""
        least, most = self._exact.costs()
        if not self._exact.fits(least, left / MARGIN):
            return None
        spare = left - MARGIN * (most if self._exact.fits(most, left) else least).seconds
        wanted = max(QUICK_SECONDS, min(CHAIN_SHARE * most.seconds, LONGEST_TRIAL))
        return max(min(wanted, spare), min(QUICK_SECONDS, left / 4))

    def _start_chains(self) -> ChainEngine:
        settings = replace(self._settings, sampler="fast")
        self._active = self._chains = ChainEngine.start(self._problem, settings)
        return self._chains

    def _exact_within(self, seconds: float, control: Control) -> Run | None:
        exact, before = self._exact, self._active
        least, most = exact.costs()
        if not exact.fits(least, seconds):
            return None
        try:
            if not exact.fits(most, seconds):
                exact.measure(control)
                if not exact.fits(exact.costs()[1], seconds):
                    exact.release()
                    return None
            # Until the solution is there, the chains' state is the one worth saving.
            run = exact.run(control)
        except NoResultError as error:
            if error.interrupted and before is exact:
                raise
            return None
        self._active = exact
        return run

    def _seconds_left(self, control: Control) -> float:
        limit = self._settings.time_limit
        if limit is None:
            return DEFAULT_MAX_SECONDS
        return limit - (time.perf_counter() - control.started)


def after_chains(exact: Run, chains: Run) -> Run:
    """An exact run that counts the time of the chains before it, and says that they stalled."""
    seconds = {key: value + chains.seconds[key] for key, value in exact.seconds.items()}
    verdict = (
        f"{exact.diagnostics.verdict} Chains ran first, and had not converged after "
        f"{math.ceil(chains.seconds['sampling'])} s."
    )
    return replace(exact, seconds=seconds, diagnostics=replace(exact.diagnostics, verdict=verdict))


def _run_for(chains: ChainEngine, seconds: float, control: Control) -> Run | None:
    """Interrupt the chains after so long, compilation aside. They can go on afterwards."""
    end = time.perf_counter() - compile_seconds() + seconds

    def is_over() -> bool:
        return control.interrupted() or time.perf_counter() - compile_seconds() > end

    try:
        return chains.run(replace(control, interrupted=is_over))
    except NoResultError:
        if control.interrupted():
            raise
        return None
