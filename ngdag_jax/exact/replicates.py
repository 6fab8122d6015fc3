"""Many small data sets through the exact engine together. Their DAGs are drawn when asked for."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from ngdag_jax.backend.hardware import core_count
from ngdag_jax.core.engine import Control
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run, deferred_run
from ngdag_jax.core.settings import SamplerSettings
from ngdag_jax.exact import stacked
from ngdag_jax.exact.engine import ExactEngine, resolved
from ngdag_jax.exact.families import stacked_log_weights
from ngdag_jax.exact.record import exact_outline
from ngdag_jax.exact.solver import BOUND, LOG_STEP, SLOPE, TOTAL, Solver
from ngdag_jax.exact.sums import tidy_edges
from ngdag_jax.exact.workers import Workers, slices
from ngdag_jax.scoring.empirical_bayes import with_rate

MOST_NODES = 12
STACK_TERMS, LARGEST_STACK = 2**20, 32


class _NeededError(Exception):
    """Its arguments are the kind of number that the search needs next, and the rate."""


class _Search(Solver):
    """The solver's search for the rate. It stops at a number that is not known, and is replayed."""

    edges: dict[float | None, np.ndarray]

    def next_need(self) -> tuple[int, float | None] | None:
        try:
            self.rate = None if self.problem.rate_bounds is None else self._best_rate(Workers())
        except _NeededError as needed:
            return needed.args
        return None if self.rate in self.edges else (TOTAL, None)

    def _bound(self, rate: float, workers: Workers) -> float:
        return self._recall(BOUND, rate)

    def _slope(self, workers: Workers, rate: float) -> float:
        return self._recall(SLOPE, rate)

    def _are_orders_cheaper(self, rate: float, workers: Workers) -> bool:
        return False

    def _recall(self, kind: int, rate: float) -> float:
        if (kind, rate) not in self.known:
            raise _NeededError(kind, rate)
        return self.known[kind, rate]


def is_small(problem: Problem, settings: SamplerSettings) -> bool:
    """A given number of draws is made at once, so that too many are refused at once."""
    return problem.nodes <= MOST_NODES and settings.draws is None


def small_runs(
    problems: Sequence[Problem], settings: Sequence[SamplerSettings]
) -> Iterator[tuple[int, Run]]:
    """The position and run of each problem that is small."""
    by_size = defaultdict(list)
    for position, problem in enumerate(problems):
        if is_small(problem, settings[position]):
            by_size[problem.nodes].append(position)
    stacks = [
        alike[part]
        for nodes, alike in by_size.items()
        for part in slices(len(alike), min(LARGEST_STACK, max(2, STACK_TERMS // 3**nodes)))
    ]

    def solve(stack: list[int]) -> list[tuple[int, Run]]:
        started, searches = time.perf_counter(), _solved([problems[k] for k in stack])
        seconds = dict.fromkeys(("setup", "compile", "diagnostics"), 0.0)
        seconds["sampling"] = (time.perf_counter() - started) / len(stack)
        return [
            (k, _run(search, resolved(settings[k]), dict(seconds)))
            for k, search in zip(stack, searches, strict=True)
        ]

    pool = ThreadPoolExecutor(core_count())
    try:
        for found in pool.map(solve, stacks):
            yield from found
    finally:
        pool.shutdown(cancel_futures=True)


def _solved(problems: list[Problem]) -> list[_Search]:
    """The searches advance together, by one number each in a round."""
    waiting = searches = [_Search(problem, {}) for problem in problems]
    for search in searches:
        search.edges = {}
    while needs := [(search, need) for search in waiting if (need := search.next_need())]:
        waiting = [search for search, _ in needs]
        for kind in (BOUND, SLOPE, TOTAL):
            if asked := [(search, rate) for search, (own, rate) in needs if own == kind]:
                _compute(kind, asked)
    return searches


def _compute(kind: int, asked: list) -> None:
    # NumPy would sum a lone problem in another order, and its last bits would tell.
    asked = asked * 2 if len(asked) == 1 else asked

    def within_at(factor: float) -> np.ndarray:
        problems = [
            search.problem if rate is None else with_rate(search.problem, rate * factor)
            for search, rate in asked
        ]
        return stacked.log_subset_sums(stacked_log_weights(problems))

    within = within_at(1.0)
    if kind == BOUND:
        numbers = {BOUND: stacked.log_order_sums(within)}
    else:
        totals, steps = stacked.sum_over_dags(within)
        numbers = {TOTAL: totals}
        for (search, rate), edges in zip(
            asked, stacked.edge_probabilities(within, steps), strict=True
        ):
            search.edges[rate] = edges
        if kind == SLOPE:
            changes = within_at(np.exp(LOG_STEP)) - within
            numbers[SLOPE] = (steps * changes).sum(axis=(0, 1)) / LOG_STEP
    for name, values in numbers.items():
        for (search, rate), value in zip(asked, values.tolist(), strict=True):
            search.known[name, rate] = value


def _run(search: _Search, settings: SamplerSettings, seconds: dict[str, float]) -> Run:
    outline = exact_outline(search.problem, search.rate, settings, seconds)
    outline["edge_probabilities"] = tidy_edges(search.edges[search.rate])
    return deferred_run(outline, partial(_with_draws, outline["problem"], settings))


def _with_draws(problem: Problem, settings: SamplerSettings) -> Run:
    engine = ExactEngine(replace(problem, rate_bounds=None), replace(settings, max_seconds=1e9))
    return engine.run(Control(time.perf_counter(), lambda: False, lambda _: None))
