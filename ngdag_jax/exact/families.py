"""The log weight of every family of a node, under the local score or the graph prior alone."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from ngdag_jax.backend.programs import compiled, numerics
from ngdag_jax.core.problem import Problem
from ngdag_jax.exact.subsets import without_bit
from ngdag_jax.exact.wide import subset_totals
from ngdag_jax.exact.workers import Workers, slices
from ngdag_jax.scoring.cholesky import SMALLEST_PIVOT
from ngdag_jax.scoring.family import ScoreTerms, score_regression, score_terms
from ngdag_jax.scoring.graph_prior import GraphPrior
from ngdag_jax.scoring.regression import regression_from

BLOCK_BITS = 16
SMALL_BLOCK = 2**12  # tables up to this size are scored together, since each call has a cost

# For a batch of parent sets, on the last axis: a matrix's Schur complement less its unit
# diagonal, and the log determinant of the parents' block.
Partial = tuple[np.ndarray, np.ndarray]


class Families(Protocol):
    nodes: int

    def log_weights(self, node: int, workers: Workers) -> np.ndarray:
        """(2^(q - 1),) for each set of the other nodes as parents; -inf if it is not allowed."""


class PriorFamilies:
    def __init__(self, prior: GraphPrior) -> None:
        self.nodes = len(prior.log_odds)
        self._prior = prior

    def log_weights(self, node: int, workers: Workers) -> np.ndarray:
        weights = subset_totals(np.delete(self._prior.log_odds[:, node], node)[:, None]).ravel()
        weights += self._prior.by_count(_sizes(len(weights)))
        return _with_required(weights, self._prior.required, node)


class PosteriorFamilies:
    """Scores come from one Cholesky step for each family, shared by the sets that extend it."""

    def __init__(self, problem: Problem) -> None:
        self.nodes = problem.nodes
        self._required = problem.required
        self._terms = score_terms(problem, problem.nodes - 1)

    def log_weights(self, node: int, workers: Workers) -> np.ndarray:
        others = np.delete(np.arange(self.nodes), node)
        low, high = others[:BLOCK_BITS], others[BLOCK_BITS:]
        by_edge = self._terms.by_edge[node, :, None]
        weights = subset_totals(by_edge[high]) + subset_totals(by_edge[low]).T
        if weights.size <= SMALL_BLOCK:
            weights += self._small_scores[:, node]
            return _with_required(weights.ravel(), self._required, node)

        starts = [
            _eliminate((matrix[..., None], np.zeros(1)), len(high))
            for matrix in self._matrices(np.r_[high, low, node])
        ]
        sizes = _sizes(weights.shape[1])
        for block, own in enumerate(weights):
            fits = [_fits(rest[..., block, None], logs[block, None]) for rest, logs in starts]
            batch = np.array(node, np.int32), sizes + block.bit_count(), fits
            own += _on_cpu(_score_block, (self._terms, *batch))
            workers.advance()
        return _with_required(weights.ravel(), self._required, node)

    @cached_property
    def _small_scores(self) -> np.ndarray:
        """(parent set, node)."""
        nodes, sizes = np.arange(self.nodes, dtype=np.int32), _sizes(1 << (self.nodes - 1))
        by_node = [self._matrices(np.r_[np.delete(nodes, node), node]) for node in nodes]
        fits = [
            _fits(np.stack(own, -1), np.zeros(self.nodes)) for own in zip(*by_node, strict=True)
        ]
        whole = np.tile(nodes, len(sizes)), np.repeat(sizes, self.nodes), fits
        scores = np.empty(len(whole[0]))
        for part in slices(len(scores), SMALL_BLOCK):
            batch = jax.tree.map(lambda own, part=part: np.resize(own[part], SMALL_BLOCK), whole)
            scores[part] = _on_cpu(_score_block, (self._terms, *batch))[: len(scores[part])]
        return scores.reshape(-1, self.nodes)

    def _matrices(self, order: np.ndarray) -> list[np.ndarray]:
        """Ũ, and U unless it is diagonal, for the node that comes last in `order`."""
        statistics, square = self._terms.local.statistics, np.ix_(order, order)
        matrices = [statistics.posterior_rate[statistics.group[order[-1]]][square]]
        if statistics.prior_rate is not None:
            matrices.append(statistics.prior_rate[0][square])
        return matrices


def stacked_log_weights(problems: Sequence[Problem]) -> np.ndarray:
    """(node, parent set, problem), for small problems of one size."""
    size, terms = problems[0].nodes, [score_terms(own, own.nodes - 1) for own in problems]
    nodes, sizes = np.arange(size, dtype=np.int32), _sizes(1 << (size - 1))
    others = np.nonzero(nodes != nodes[:, None])[1].reshape(size, -1).T
    order = np.vstack([others, nodes])  # (place, node)
    square = order[:, None], order[None]

    def fits_of(matrices: list[np.ndarray]) -> np.ndarray:
        together = np.stack(matrices, axis=-2).reshape(size, size, -1)
        found = _fits(together, np.zeros(together.shape[-1]))
        return np.reshape(found, (2, len(sizes), len(matrices), size))

    statistics = [own.local.statistics for own in terms]
    fits = fits_of([own.posterior_rate[own.group[:size], *square] for own in statistics])
    by_edge = np.stack([own.by_edge[nodes, others] for own in terms], axis=-1)
    weights = subset_totals(by_edge)
    families = np.tile(nodes, len(sizes)), np.repeat(sizes, size)
    for index, (own, problem) in enumerate(zip(terms, problems, strict=True)):
        both = [fits[:, :, index]]
        if (prior_rate := own.local.statistics.prior_rate) is not None:
            both.append(fits_of([prior_rate[0][square]]))
        flat = [tuple(fit.reshape(2, -1)) for fit in both]
        weights[..., index] += _on_cpu(_score_block, (own, *families, flat)).reshape(-1, size)
        for source, node in np.argwhere(problem.required).tolist():
            lacking = np.arange(len(sizes)) & without_bit(1 << source, node) == 0
            weights[lacking, node, index] = -np.inf
    return np.ascontiguousarray(weights.swapaxes(0, 1))


def node_tables(
    families: Families, transform: Callable[[np.ndarray, Workers], np.ndarray], workers: Workers
) -> np.ndarray:
    """(q, 2^(q - 1)): each node's log weights, transformed."""
    tables = np.empty((families.nodes, 1 << (families.nodes - 1)))

    def fill(node: int) -> None:
        tables[node] = transform(families.log_weights(node, workers), workers)
        workers.advance(1)

    workers.begin("scoring every parent set", families.nodes)
    workers.map(fill, range(families.nodes))
    return tables


def _on_cpu(function: Callable, arguments: tuple) -> np.ndarray:
    """The sums are NumPy's, so an accelerator would only add two transfers to each block."""
    with numerics():
        return np.asarray(compiled(function, arguments)(*arguments))


def _score_block(terms: ScoreTerms, node: Any, counts: Any, fits: list) -> jax.Array:
    fit = regression_from(terms.local.statistics, node, fits[0], fits[1] if fits[1:] else None)
    return score_regression(terms, jnp.asarray(node), counts, fit)


def _fits(matrix: np.ndarray, log_determinant: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each parent set of the last node, its log determinant and the share that it explains."""
    rest, log_determinants = _eliminate((matrix, log_determinant), len(matrix) - 1)
    return log_determinants, -rest[0, 0]


def _eliminate(partial: Partial, count: int) -> Partial:
    """Double the batch `count` times: without the matrix's first node as a parent, then with it."""
    matrix, log_determinant = partial
    for _ in range(count):
        pivot = np.maximum(1 + matrix[0, 0], SMALLEST_PIVOT)
        side, width = len(matrix) - 1, len(pivot)
        column = matrix[1:, 0] / np.sqrt(pivot)
        doubled = np.empty((side, side, 2 * width))
        doubled[..., :width] = matrix[1:, 1:]
        np.subtract(matrix[1:, 1:], column * column[:, None], out=doubled[..., width:])
        matrix = doubled
        log_determinant = np.concatenate([log_determinant, log_determinant + np.log(pivot)])
    return matrix, log_determinant


def _sizes(sets: int) -> np.ndarray:
    return np.bitwise_count(np.arange(sets, dtype=np.uint32)).astype(np.int32)


def _with_required(weights: np.ndarray, required: np.ndarray, node: int) -> np.ndarray:
    for source in np.flatnonzero(required[:, node]).tolist():
        weights.reshape(-1, 2, without_bit(1 << source, node))[:, 0] = -np.inf
    return weights
