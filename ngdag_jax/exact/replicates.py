"""Many small data sets through the exact engine together. Their DAGs are drawn when asked for."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ngdag_jax.backend.hardware import core_count
from ngdag_jax.backend.workers import slices
from ngdag_jax.core.engine import Control
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run, deferred_run
from ngdag_jax.core.settings import SamplerSettings
from ngdag_jax.exact import stacked
from ngdag_jax.exact.engine import ExactEngine, resolved
from ngdag_jax.exact.rate import BOUND, ORDERS_ARE_CHEAPER, SLOPE, TOTAL, best_rate
from ngdag_jax.exact.record import exact_outline
from ngdag_jax.exact.solver import LOG_STEP
from ngdag_jax.exact.sums import tidy_edges
from ngdag_jax.models.linear_gaussian.model import LinearGaussian
from ngdag_jax.models.node_model import node_model
from ngdag_jax.scoring.empirical_bayes import with_rate
from ngdag_jax.scoring.family import score_terms
from ngdag_jax.scoring.priors.local_score import score_sizes
from ngdag_jax.scoring.subset_sums import without_bit
from ngdag_jax.scoring.subsets import all_subset_scores

MOST_NODES = 12
STACK_TERMS, LARGEST_STACK = 2**20, 32


@dataclass
class _Member:
    """A problem in a stack, with what is known of it by rate. A rate that is fixed is None."""

    problem: Problem
    known: dict[tuple[int, float | None], float] = field(default_factory=dict)
    edges: dict[float | None, np.ndarray] = field(default_factory=dict)
    rate: float | None = None

    def needs(self) -> Iterator[tuple[int, float | None]]:
        """Each number that must be known before the member can go on."""
        if self.problem.rate_bounds is None:
            yield TOTAL, None
            return
        search = best_rate(self.problem)
        need = next(search)
        while True:
            if need[0] != ORDERS_ARE_CHEAPER and need not in self.known:
                yield need
            try:
                need = search.send(self.known.get(need, False))
            except StopIteration as finished:
                self.rate = finished.value
                return


def is_small(problem: Problem, settings: SamplerSettings) -> bool:
    """A given number of draws is made at once, so that too many are refused at once."""
    return (
        problem.nodes <= MOST_NODES
        and settings.sampler in ("auto", "exact")
        and settings.draws is None
        and type(node_model(problem)) is LinearGaussian
        and score_sizes(problem)[1] <= stacked.LARGEST_SCORE
    )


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
        started, members = time.perf_counter(), _solved([problems[k] for k in stack])
        seconds = dict.fromkeys(("setup", "compile", "diagnostics"), 0.0)
        seconds["sampling"] = (time.perf_counter() - started) / len(stack)
        return [
            (k, _run(member, resolved(settings[k]), dict(seconds)))
            for k, member in zip(stack, members, strict=True)
        ]

    pool = ThreadPoolExecutor(core_count())
    try:
        for found in pool.map(solve, stacks):
            yield from found
    finally:
        pool.shutdown(cancel_futures=True)


def _solved(problems: list[Problem]) -> list[_Member]:
    """The searches advance together, by one number each in a round."""
    members = list(map(_Member, problems))
    searches = [(member, member.needs()) for member in members]
    while needs := [(member, need) for member, own in searches if (need := next(own, None))]:
        for kind in (BOUND, SLOPE, TOTAL):
            if asked := [(member, rate) for member, (own, rate) in needs if own == kind]:
                _compute(kind, asked)
    return members


def _log_weights(problems: list[Problem]) -> np.ndarray:
    """(node, parent set, problem)."""
    nodes = problems[0].nodes
    weights = all_subset_scores([score_terms(own, nodes - 1) for own in problems], nodes)
    for index, problem in enumerate(problems):
        for source, node in np.argwhere(problem.required).tolist():
            lacking = np.arange(weights.shape[1]) & without_bit(1 << source, node) == 0
            weights[node, lacking, index] = -np.inf
    return weights


def _compute(kind: int, asked: list) -> None:
    # NumPy would sum a lone problem in another order, and its last bits would tell.
    asked = asked * 2 if len(asked) == 1 else asked

    def within_at(factor: float) -> np.ndarray:
        problems = [
            member.problem if rate is None else with_rate(member.problem, rate * factor)
            for member, rate in asked
        ]
        return stacked.log_subset_sums(_log_weights(problems))

    within = within_at(1.0)
    if kind == BOUND:
        numbers = {BOUND: stacked.log_order_sums(within)}
    else:
        totals, steps = stacked.sum_over_dags(within)
        numbers = {TOTAL: totals}
        for (member, rate), edges in zip(
            asked, stacked.edge_probabilities(within, steps), strict=True
        ):
            member.edges[rate] = edges
        if kind == SLOPE:
            changes = within_at(np.exp(LOG_STEP)) - within
            numbers[SLOPE] = (steps * changes).sum(axis=(0, 1)) / LOG_STEP
    for name, values in numbers.items():
        for (member, rate), value in zip(asked, values.tolist(), strict=True):
            member.known[name, rate] = value


def _run(member: _Member, settings: SamplerSettings, seconds: dict[str, float]) -> Run:
    outline = exact_outline(member.problem, member.rate, settings, seconds)
    outline["edge_probabilities"] = tidy_edges(member.edges[member.rate])
    return deferred_run(outline, partial(_with_draws, outline["problem"], settings))


def _with_draws(problem: Problem, settings: SamplerSettings) -> Run:
    engine = ExactEngine(replace(problem, rate_bounds=None), replace(settings, max_seconds=1e9))
    return engine.run(Control(time.perf_counter(), lambda: False, lambda _: None))
