"""The exact solver as an engine: a `Problem` in, a `Run` out."""

import json
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from ngdag_jax.backend.hardware import core_count, memory_bytes
from ngdag_jax.backend.programs import compile_seconds
from ngdag_jax.backend.workers import Workers
from ngdag_jax.core.engine import Control, NoResultError, Progress, Snapshot
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.core.settings import DEFAULT_MAX_SECONDS, NewGoal, SamplerSettings
from ngdag_jax.exact.cost import MOST_NODES, Cost, cost, duration, least_cost, unpruned_cost
from ngdag_jax.exact.record import CHAINS, exact_run
from ngdag_jax.exact.solver import Solution, Solver
from ngdag_jax.models.node_model import node_model

FEWEST_DRAWS, MOST_DRAWS = 1000, 2000  # for each chain, unless `draws` is given
DRAW_BYTES, DRAW_SECONDS = 64, 5e-6  # for each node of a draw, while it is made
FEWEST_THREADED_NODES = 15  # below this, threads would only queue for the interpreter's lock
MEMORY_SHARE = 0.8
THREAD_BYTES = 2**31  # that the threads' own tables may take in all
MOMENT = 1.0  # seconds; a solution that needs less is finished whatever the time limit


class ExactEngine:
    name: ClassVar[str] = "exact"

    def __init__(self, problem: Problem, settings: SamplerSettings) -> None:
        self._problem = problem
        self._settings = resolved(settings)
        self._solver = Solver(problem, {})
        self._size: tuple[float, int] | None = None
        self._solution: Solution | None = None
        self._seconds = dict.fromkeys(("setup", "compile", "sampling", "diagnostics"), 0.0)
        by_memory = THREAD_BYTES // (40 << min(problem.nodes, MOST_NODES))
        is_small = problem.nodes < FEWEST_THREADED_NODES
        self._threads = 1 if is_small else max(min(core_count(), by_memory), min(core_count(), 2))

    @classmethod
    def start(cls, problem: Problem, settings: SamplerSettings) -> Self:
        engine = cls(problem, settings)
        engine._check_reach()
        return engine

    @classmethod
    def restore(cls, snapshot: Snapshot, goal: NewGoal) -> Self:
        state = snapshot.state
        settings = SamplerSettings(**json.loads(state["settings"])).with_goal(goal)
        engine = cls(snapshot.problem, settings)
        engine._seconds = json.loads(state["seconds"])
        engine._solver.known = {(int(k), rate): value for k, rate, value in state["known"].tolist()}
        engine._size = json.loads(state["size"])
        if "log_total" in state:
            engine._solution = Solution(*(state[key] for key in Solution._fields))
        if not engine._is_solved():
            engine._check_reach()
        return engine

    def snapshot(self) -> Snapshot:
        known = [(*key, value) for key, value in self._solver.known.items()]
        state: dict[str, Any] = {
            "settings": json.dumps(vars(self._settings)),
            "seconds": json.dumps(self._seconds),
            "size": json.dumps(self._size),
            "known": np.reshape(known, (-1, 3)),
        }
        if self._solution is not None:
            state |= self._solution._asdict()
        return Snapshot(self.name, self._problem, state)

    def run(self, control: Control) -> Run:
        if not self._is_solved():
            if not self.fits(self.costs()[1], self._reach_seconds):
                self.measure(control)
                self._check_reach()
            assert self._settings.seed is not None
            with self._working(control) as workers:
                self._solution = self._solver.solve(self._draws, self._settings.seed, workers)
        assert self._solution is not None
        run = exact_run(self._problem, self._solution, self._settings, dict(self._seconds))
        return node_model(run.problem).complete(run)

    def costs(self) -> tuple[Cost, Cost]:
        """The least and the most that a solution can cost. They agree after `measure`."""
        if self._size is None:
            both = (find(self._problem, self._threads) for find in (least_cost, unpruned_cost))
        else:
            both = (cost(self._problem, self._threads, *self._size) for _ in range(2))
        drawn = self._draws * self._problem.nodes
        least, most = (
            Cost(each.seconds + DRAW_SECONDS * drawn, each.bytes + DRAW_BYTES * drawn)
            for each in both
        )
        return least, most

    def measure(self, control: Control) -> None:
        """Find out how much can be pruned. A solution goes on from that work."""
        if self._size is None:
            with self._working(control) as workers:
                self._size = self._solver.size(workers)

    def release(self) -> None:
        """Free the tables that `measure` left."""
        self._solver.release()

    def fits(self, need: Cost, seconds: float) -> bool:
        has_room = need.bytes <= MEMORY_SHARE * memory_bytes()
        return self._problem.nodes <= MOST_NODES and has_room and need.seconds <= seconds

    @property
    def _reach_seconds(self) -> float:
        """A short time limit only stops a run, which can then be resumed."""
        return max(DEFAULT_MAX_SECONDS, self._settings.max_seconds or 0)

    @property
    def _draws(self) -> int:
        """Enough to give the share with any feature to the tolerance, up to a limit."""
        wanted = math.ceil(0.25 / max(self._settings.tolerance, 1e-6) ** 2 / CHAINS)
        return CHAINS * (self._settings.draws or min(max(wanted, FEWEST_DRAWS), MOST_DRAWS))

    def _is_solved(self) -> bool:
        if self._solution is None:
            return False
        # A new tolerance never takes draws away.
        held = len(self._solution.parents)
        return held == self._draws or (held > self._draws and self._settings.draws is None)

    def _check_reach(self) -> None:
        least, most = self.costs()
        if self.fits(least, self._reach_seconds):
            return
        self.release()
        need = str(most) if least == most else f"{least} at best, and {most} if nothing is pruned"
        remedy = "Use --sampler fast, or fit fewer variables with --columns"
        if self.fits(least, math.inf):
            limit = f"the time limit is {duration(self._reach_seconds)}"
            remedy += ", or raise --max-seconds"
        else:
            limit = f"this computer has {memory_bytes() / 2**30:,.0f} GiB"
        draws = "" if self._settings.draws is None else f", with {self._draws:,} draws,"
        raise InputError(
            f"The exact posterior of these {self._problem.nodes:,} variables{draws} would need "
            f"{need}; {limit}. {remedy}."
        )

    @contextmanager
    def _working(self, control: Control) -> Iterator[Workers]:
        limit, is_brief = self._settings.max_seconds, self.costs()[1].seconds < MOMENT

        def poll(progress: Progress) -> None:
            control.report(progress)
            if control.interrupted():
                raise NoResultError("Interrupted before the exact sums were done.", True)
            if limit is not None and not is_brief and time.perf_counter() > control.started + limit:
                raise NoResultError(
                    f"The time limit of {limit:g} s passed before the exact sums were done, which "
                    f"take up to {duration(self.costs()[1].seconds)}. Raise --max-seconds, or use "
                    "--sampler fast, which gives an estimate at any time.",
                    interrupted=False,
                )

        started, compiled_before = time.perf_counter(), compile_seconds()
        try:
            yield Workers(self._threads, poll)
        except BaseException:
            self.release()
            raise
        finally:
            compiling = compile_seconds() - compiled_before
            self._seconds["compile"] += compiling
            self._seconds["sampling"] += time.perf_counter() - started - compiling


def resolved(settings: SamplerSettings) -> SamplerSettings:
    """With plain numbers, which JSON can hold."""
    assert settings.seed is not None
    return replace(
        settings,
        tolerance=float(settings.tolerance),
        max_seconds=settings.time_limit,
        draws=None if settings.draws is None else int(settings.draws),
        seed=int(settings.seed),
    )
