"""Linear scores of every subset of some parents. Sets that extend one share its Cholesky steps."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ngdag_jax.backend.programs import compiled, numerics
from ngdag_jax.core.packing import subset_sizes, subset_totals
from ngdag_jax.scoring.cholesky import SMALLEST_PIVOT
from ngdag_jax.scoring.family import ScoreTerms, score_regression
from ngdag_jax.scoring.regression import regression_from

BLOCK_BITS = 16
LEAST_BLOCK_BITS = 12

# For a batch of parent sets, on the last axis: a matrix's Schur complement less its unit
# diagonal, and the log determinant of the parents' block.
Partial = tuple[np.ndarray, np.ndarray]


def subset_scores(terms: ScoreTerms, node: int, candidates: np.ndarray) -> np.ndarray:
    """(2^k,) the log weight of each set of the candidates, but for required edges."""
    low, high = candidates[:BLOCK_BITS], candidates[BLOCK_BITS:]
    by_edge, statistics = terms.by_edge[node, :, None], terms.local.statistics
    scores = subset_totals(by_edge[high]) + subset_totals(by_edge[low]).T
    square = np.ix_(*[np.r_[high, low, node]] * 2)
    matrices = [statistics.posterior_rate[statistics.group[node]]]
    matrices += [] if statistics.prior_rate is None else [statistics.prior_rate[0]]
    starts = [eliminate((own[square][..., None], np.zeros(1)), len(high)) for own in matrices]
    # Few distinct lengths mean few compilations.
    length, sizes = 2 ** max(LEAST_BLOCK_BITS, len(low) + len(low) % 2), subset_sizes(len(low))
    for block, own in enumerate(scores):
        fits = [subset_fits(rest[..., block, None], logs[block, None]) for rest, logs in starts]
        batch = sizes + block.bit_count(), fits
        if len(own) < length:
            batch = jax.tree.map(lambda array: np.resize(array, length), batch)
        own += _scored(terms, np.array(node, np.int32), *batch)[: len(own)]
    return scores.ravel()


def all_subset_scores(terms: Sequence[ScoreTerms], size: int) -> np.ndarray:
    """(node, set of the other nodes, problem), for small problems of one size, in few calls."""
    nodes, sizes = np.arange(size, dtype=np.int32), subset_sizes(size - 1)
    others = np.nonzero(nodes != nodes[:, None])[1].reshape(size, -1).T
    order = np.vstack([others, nodes])  # (place, node)
    square = order[:, None], order[None]

    def fits_of(matrices: list[np.ndarray]) -> np.ndarray:
        together = np.stack(matrices, axis=-2).reshape(size, size, -1)
        found = subset_fits(together, np.zeros(together.shape[-1]))
        return np.reshape(found, (2, len(sizes), len(matrices), size))

    statistics = [own.local.statistics for own in terms]
    fits = fits_of([own.posterior_rate[own.group[:size], *square] for own in statistics])
    scores = subset_totals(np.stack([own.by_edge[nodes, others] for own in terms], axis=-1))
    families = np.tile(nodes, len(sizes)), np.repeat(sizes, size)
    for index, own in enumerate(terms):
        both = [fits[:, :, index]]
        if (prior_rate := own.local.statistics.prior_rate) is not None:
            both.append(fits_of([prior_rate[0][square]]))
        flat = [tuple(fit.reshape(2, -1)) for fit in both]
        scores[..., index] += _scored(own, *families, flat).reshape(-1, size)
    return np.ascontiguousarray(scores.swapaxes(0, 1))


def subset_fits(matrix: np.ndarray, log_determinant: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each parent set of the last node, its log determinant and the share that it explains.

    Both are (set × batch,), from a (k + 1, k + 1, batch) matrix less its unit diagonal.
    """
    rest, log_determinants = eliminate((matrix, log_determinant), len(matrix) - 1)
    return log_determinants, -rest[0, 0]


def eliminate(partial: Partial, count: int) -> Partial:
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


def _scored(*arguments: Any) -> np.ndarray:
    with numerics():
        return np.asarray(compiled(_score_fits, arguments)(*arguments))


def _score_fits(terms: ScoreTerms, node: Any, counts: Any, fits: list) -> jax.Array:
    fit = regression_from(terms.local.statistics, node, fits[0], fits[1] if fits[1:] else None)
    return score_regression(terms, jnp.asarray(node), counts, fit)
