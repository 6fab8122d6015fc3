"""Starting graphs for dense posteriors, by simulated annealing over orders of the variables.

The complete DAGs of all orders fit equally well, so a good order is one in which many edges can
go. Each predecessor of a node costs the lesser of an edge's price and what dropping it alone would
lose, which is half its squared t statistic. One Cholesky factor gives that cost for every place to
which a node could move. The move is that of BOSS (Andrews et al. 2023).

The cost only finds starting graphs. It has no part in the chains' target.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from ngdag_jax.core.problem import Problem
from ngdag_jax.mcmc.adaptation.starts import random_order

MAX_NODES = 160  # a sweep takes q⁴ operations
LEAST_ROWS_PER_NODE = 2
DENSE_DEGREE = 4.0
SPARSE_DEGREES = (2.5, 2 * DENSE_DEGREE)
PILOT_SWEEPS = 2
SWEEPS_PER_DEGREE = 3
TEMPERATURES = (4.0, 0.2)  # first and last, in prices of an edge
FORBIDDEN_PRICE = 20.0  # likewise
LEAST_RIDGE = 1e-11


class OrderSearch(NamedTuple):
    problem: Problem
    correlation: np.ndarray
    half_rows: float
    price: float  # of an edge: twice that of the BIC
    prices: np.ndarray  # (target, source)

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        """None where the variables are too many, or the rows too few."""
        fullest = int(problem.rows.argmax())
        rows, identity = float(problem.rows[fullest]), np.eye(problem.nodes)
        if not 2 < problem.nodes <= min(MAX_NODES, rows / LEAST_ROWS_PER_NODE):
            return None
        # A rate that is still to be learned may be far too large, and would blur strong edges.
        rate = problem.rate if problem.rate_bounds is None else problem.rate_bounds[0] * identity
        matrix = problem.gram[fullest] + rate
        root, price = np.sqrt(np.diag(matrix)), float(np.log(rows))
        prices = price * np.where(np.isfinite(problem.edge_log_odds.T), 1.0, FORBIDDEN_PRICE)
        correlation = matrix / root / root[:, None] + LEAST_RIDGE * identity
        return cls(problem, correlation, rows / 2, price, prices)

    def is_plainly_sparse(self) -> bool:
        """Whether few pairs are dependent, both given all other variables and given none.

        The first bounds the degree, but collinear variables show only in the second.
        """

        def degree(matrix: np.ndarray) -> float:
            squares = matrix**2 / np.outer(np.diag(matrix), np.diag(matrix))
            return np.sum(squares > -np.expm1(-self.price / self.half_rows)) / len(matrix) - 1

        given_all, given_none = degree(np.linalg.inv(self.correlation)), degree(self.correlation)
        return given_all < SPARSE_DEGREES[0] and given_none < SPARSE_DEGREES[1]

    def pilot_degree(self) -> float:
        """The mean degree after a short search."""
        random = np.random.default_rng(0)
        order = self._anneal(np.zeros(PILOT_SWEEPS), random)
        return 2 * float(self.graph(order).sum()) / len(order)

    def run(self, sweeps: int, random: np.random.Generator) -> np.ndarray:
        """A (source, target) DAG that respects the problem's constraints."""
        return self.graph(self._anneal(self.price * np.geomspace(*TEMPERATURES, sweeps), random))

    def _anneal(self, temperatures: np.ndarray, random: np.random.Generator) -> np.ndarray:
        required = self.problem.required
        order = random_order(required, random)
        for temperature in temperatures:
            for node in random.permutation(order):
                rest = order[order != node]
                costs = self.insertion_costs(rest, node)
                costs -= temperature * random.gumbel(size=len(order))
                first = np.flatnonzero(required[rest, node]).max(initial=-1) + 1
                last = np.flatnonzero(required[node, rest]).min(initial=len(rest))
                place = first + costs[first : last + 1].argmin()
                order = np.concatenate([rest[:place], [node], rest[place:]])
        return order

    def insertion_costs(self, rest: np.ndarray, node: int) -> np.ndarray:
        """The order's cost with `node` at each place among `rest`, up to a constant."""
        # Row k gives the standardised residual of rest[k] on its predecessors.
        whitening = self._whitening(rest)
        squares, loadings = whitening**2, whitening @ self.correlation[rest, node]
        # Row m of these is for the first m of `rest`: the node's residual variance and its
        # coefficients, and the diagonal of their precision matrix.
        variance = self.correlation[node, node] - _running_sums(loadings**2)
        variance = np.maximum(variance, LEAST_RIDGE)
        coefficients = _running_sums(loadings[:, None] * whitening)
        precision = _running_sums(squares)
        precision[precision == 0] = np.inf
        added_precision = coefficients**2 / variance[:, None]
        shifted = whitening + (loadings / variance[:-1])[:, None] * coefficients[:-1]
        shifted = shifted**2 * (variance[:-1] / variance[1:])[:, None]

        limits = self.prices / self.half_rows
        among_rest = limits[rest][:, rest]
        own = np.minimum(added_precision / precision, limits[node, rest]).sum(axis=1)
        without = np.minimum(squares / precision[:-1], among_rest).sum(axis=1)
        after = np.minimum(shifted / (precision + added_precision)[:-1], among_rest).sum(axis=1)
        after += np.minimum(loadings**2 / variance[1:], limits[rest, node])
        return self.half_rows * (own + _running_sums(without - after))

    def _whitening(self, order: np.ndarray) -> np.ndarray:
        factor, _ = dpotrf(self.correlation[order][:, order], lower=True, clean=True)
        return dtrtri(factor, lower=True)[0]

    def graph(self, order: np.ndarray) -> np.ndarray:
        """Each node's parents, by backward elimination from its allowed predecessors."""
        problem = self.problem
        graph = np.zeros_like(problem.required)
        for place, node in enumerate(order):
            members = order[:place][np.isfinite(problem.edge_log_odds[order[:place], node])]
            members = np.append(members, node)
            whitening = self._whitening(members)
            precision, kept = whitening.T @ whitening, np.ones(len(members) - 1, bool)
            while (free := np.flatnonzero(kept & ~problem.required[members[:-1], node])).size:
                partial = precision[-1, free] ** 2 / (precision[free, free] * precision[-1, -1])
                weakest = free[partial.argmin()]
                loss = -self.half_rows * np.log1p(-min(partial.min(), 1 - 1e-12))
                if loss > self.price and kept.sum() <= problem.max_parents:
                    break
                column = precision[weakest]
                precision = precision - np.outer(column, column / column[weakest])
                kept[weakest] = False
            graph[members[:-1][kept], node] = True
        return graph


def _running_sums(array: np.ndarray) -> np.ndarray:
    """Sums of the first 0, 1, ... rows."""
    sums = np.zeros((len(array) + 1, *array.shape[1:]))
    np.cumsum(array, axis=0, out=sums[1:])
    return sums
