"""From a problem to its exact posterior, at the best rate if that is to be learned."""

from typing import NamedTuple

import numpy as np

from ngdag_jax.backend.workers import Workers
from ngdag_jax.core.problem import Problem
from ngdag_jax.exact.blocks import usual_cost
from ngdag_jax.exact.cost import has_evidence
from ngdag_jax.exact.draws import draw_layers
from ngdag_jax.exact.families import FamilyWeights, node_tables
from ngdag_jax.exact.graphs import find_graphs
from ngdag_jax.exact.orders import Lattice, Steps, order_steps, order_sums
from ngdag_jax.exact.rate import BOUND, ORDER_SLOPE, ORDERS_ARE_CHEAPER, TOTAL, best_rate
from ngdag_jax.exact.sums import (
    Sums,
    edge_probabilities,
    log_total,
    mean_change,
    pass_cost,
    pruned_lattice,
    sum_over_dags,
)
from ngdag_jax.scoring.empirical_bayes import with_rate
from ngdag_jax.scoring.graph_prior import GraphPrior
from ngdag_jax.scoring.prior_total import class_cost, log_total_by_classes
from ngdag_jax.scoring.subset_sums import log_subset_sums

LOG_STEP = 2e-4  # for the slope in log u, by a finite difference
TERMS_PER_FAMILY = 100  # above this, a sum over DAGs costs far more than one over orders


class Solution(NamedTuple):
    """The fields' names are keys of the checkpoint."""

    rate: float  # u if it was learned, or else NaN
    edge_probabilities: np.ndarray
    log_total: float
    pruning_error: float
    log_prior_total: float  # NaN if it would cost too much
    parents: np.ndarray  # (draw, target) sets
    log_posterior: np.ndarray
    best_parents: np.ndarray
    best_log_posterior: float


def log_prior_total(prior: GraphPrior, workers: Workers) -> float:
    if class_cost(prior) < usual_cost(len(prior.log_odds)):
        return log_total_by_classes(prior, workers)
    return log_total(pruned_lattice(FamilyWeights(prior, prior.table), workers), workers)


class Solver:
    """Holds the tables of one rate at a time, and remembers each number of the search for it."""

    def __init__(self, problem: Problem, known: dict[tuple[int, float], float]) -> None:
        self.problem = problem
        self.known = known  # by kind and rate
        self._rate: float | None = None
        self._lattice: Lattice | None = None
        self._sums: Sums | None = None

    def size(self, workers: Workers) -> tuple[float, int]:
        """The terms and steps that pruning leaves, at the rate that the problem starts with."""
        rate = None if self.problem.rate_bounds is None else float(self.problem.rate[0, 0])
        lattice = self._pruned(rate, workers)
        if rate is not None:
            self.known[BOUND, rate] = float(lattice.head[-1])
        return pass_cost(lattice), lattice.steps()

    def solve(self, draws: int, seed: int, workers: Workers) -> Solution:
        rate = None if self.problem.rate_bounds is None else self._best_rate(workers)
        sums = self._summed(rate, workers)
        self.release()
        workers.heading = "Exact: "
        random = np.random.default_rng(seed)
        edges, total = edge_probabilities(sums, workers), sums.log_total
        error, terms = sums.pruning_error, pass_cost(sums.lattice)
        layering = draw_layers(sums.lattice, sums.tails, draws, random, workers)
        del sums
        graphs = find_graphs(self._families(rate), layering, random, workers)
        log_prior = np.nan
        if has_evidence(self.problem, terms):
            log_prior = log_prior_total(GraphPrior.of(self.problem), workers)
        learned = np.nan if rate is None else rate
        return Solution(learned, edges, total, error, log_prior, **graphs._asdict())

    def release(self) -> None:
        self._lattice = self._sums = None

    def _best_rate(self, workers: Workers) -> float:
        search = best_rate(self.problem)
        need = next(search)
        while True:
            if need not in self.known:
                self.known[need] = self._compute(*need, workers)
            try:
                need = search.send(self.known[need])
            except StopIteration as finished:
                return finished.value

    def _compute(self, kind: int, rate: float, workers: Workers) -> float:
        if kind == BOUND:
            self._turn_to(rate, workers)
            within = node_tables(self._families(rate), log_subset_sums, workers)
            return float(order_sums(within, workers)[-1])
        lattice = self._pruned(rate, workers)
        if kind == ORDERS_ARE_CHEAPER:
            return pass_cost(lattice) > TERMS_PER_FAMILY * lattice.within.size
        if kind == ORDER_SLOPE:
            return self._slope_of(order_steps(lattice, workers), rate, workers)
        sums = self._summed(rate, workers)
        return sums.log_total if kind == TOTAL else self._slope_of(sums.steps, rate, workers)

    def _slope_of(self, steps: list[Steps], rate: float, workers: Workers) -> float:
        nudged = self._families(rate * np.exp(LOG_STEP))
        return mean_change(self._pruned(rate, workers).within, steps, nudged, workers) / LOG_STEP

    def _summed(self, rate: float | None, workers: Workers) -> Sums:
        lattice = self._pruned(rate, workers)
        if self._sums is None:
            self._sums = sum_over_dags(lattice, workers)
        return self._sums

    def _pruned(self, rate: float | None, workers: Workers) -> Lattice:
        self._turn_to(rate, workers)
        if self._lattice is None:
            self._lattice = pruned_lattice(self._families(rate), workers)
        return self._lattice

    def _turn_to(self, rate: float | None, workers: Workers) -> None:
        workers.heading = "Exact: " if rate is None else f"Exact, trying the rate {rate:.3g}: "
        if rate != self._rate:
            self.release()
            self._rate = rate

    def _families(self, rate: float | None) -> FamilyWeights:
        return FamilyWeights.of(self.problem if rate is None else with_rate(self.problem, rate))
