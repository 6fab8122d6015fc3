"""The parts of the node scores that do not depend on the graph, as padded arrays."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from ngdag_jax.core.packing import pack
from ngdag_jax.core.problem import Problem
from ngdag_jax.model.bessel import BesselTable, build_table

SMALLEST_RESIDUAL = 1e-15  # of a node's sum of squares; anything less is rounding


class ScoreTerms(NamedTuple):
    """With Q padded nodes and a padding of K parents. Node Q is the blank that fills a slot.

    Ũ = U + XᵀX and U are scaled to a unit diagonal, and the scales moved to the other terms.
    """

    posterior_rate: Any  # (groups, Q + 1, Q + 1) Ũ, with zeros on the diagonal
    prior_rate: Any | None  # (1, Q + 1, Q + 1) U likewise; None if it is diagonal
    group: Any  # (Q,) int32
    half_rows: Any  # (Q,) n / 2
    data_share: Any  # (Q,) (XᵀX)_jj / Ũ_jj
    log_scale: Any  # (Q,) log(Ũ_jj U_jj)
    prior_share: Any  # (Q,) U_jj / Ũ_jj
    by_edge: Any  # (Q, Q + 1) target by source: edge log odds and the source's scale
    by_count: Any  # (Q, K + 1): the constant for each parent count; -inf above a limit
    half_shape: Any  # () h of a node without parents
    required: Any  # (Q, words) uint64
    bessel: BesselTable | None  # None for the conjugate prior
    bessel_row: Any  # (Q, K + 1) int32

    @property
    def blank(self) -> int:
        return int(self.group.shape[-1])

    @property
    def padding(self) -> int:
        return int(self.by_count.shape[-1]) - 1


def padded_nodes(nodes: int) -> int:
    """The node count that programs are compiled for."""
    step = 16 if nodes <= 64 else 64
    return -(-nodes // step) * step


def score_terms(problem: Problem, padding: int) -> ScoreTerms:
    """Terms for families of up to `padding` parents."""
    nodes, size = problem.nodes, padded_nodes(problem.nodes)
    prior_diagonal = np.diag(problem.rate)
    posterior_rate = problem.rate + problem.gram
    diagonals = np.diagonal(posterior_rate, axis1=1, axis2=2)
    own = (problem.group, np.arange(nodes))
    posterior_diagonal = diagonals[own]
    squares = np.diagonal(problem.gram, axis1=1, axis2=2)[own]
    data_share = np.where(squares > 0, squares / posterior_diagonal, SMALLEST_RESIDUAL)
    log_scale = np.log(posterior_diagonal) + np.log(prior_diagonal)
    is_diagonal = np.count_nonzero(problem.rate) == nodes

    half_rows = problem.rows[problem.group][:, None] / 2
    half_shape = (problem.shape + np.arange(padding + 1) - nodes + 1)[None] / 2
    log_half_rate = np.log(prior_diagonal / 2)[:, None]
    by_count = half_shape * log_half_rate - gammaln(half_shape) - half_rows * np.log(2 * np.pi)
    bessel, bessel_row = None, np.zeros(by_count.shape, int)
    if problem.prior == "nig":
        power = half_shape + half_rows
        by_count += gammaln(power) - power * np.log(posterior_diagonal / 2)[:, None]
    else:
        order = half_shape - half_rows
        by_count += np.log(2) - order * np.log(prior_diagonal)[:, None]
        distinct, bessel_row = np.unique(order, return_inverse=True)
        # z² = (s1 - s0) s0, and s0 is least when every other node is a parent.
        least_prior = (
            1.0 if is_diagonal else 1 / (prior_diagonal * np.diag(np.linalg.inv(problem.rate)))
        )
        lowest = (log_scale + np.log(SMALLEST_RESIDUAL * data_share * least_prior)) / 2
        bessel = build_table(
            np.resize(distinct, -(-len(distinct) // (padding + 1)) * (padding + 1)),
            lowest.min(),
            log_scale.max() / 2,
        )
    by_count = np.where(half_rows > 0, by_count, 0.0)
    by_count[:, problem.max_parents + 1 :] = -np.inf
    source_scale = (np.log(prior_diagonal) - np.log(diagonals[problem.group])) / 2

    return ScoreTerms(
        posterior_rate=_unit_diagonal(posterior_rate, size),
        prior_rate=None if is_diagonal else _unit_diagonal(problem.rate[None], size),
        group=_pad(problem.group.astype(np.int32), size),
        half_rows=_pad(half_rows[:, 0], size),
        data_share=_pad(data_share, size),
        log_scale=_pad(log_scale, size),
        prior_share=_pad(prior_diagonal / posterior_diagonal, size),
        by_edge=_pad(problem.edge_log_odds.T + source_scale, size, size + 1),
        by_count=_pad(by_count, size, padding + 1),
        half_shape=np.array(half_shape[0, 0]),
        required=pack(_pad(problem.required, size, size)),
        bessel=bessel,
        bessel_row=_pad(bessel_row.reshape(by_count.shape).astype(np.int32), size, padding + 1),
    )


def _unit_diagonal(matrices: np.ndarray, size: int) -> np.ndarray:
    root = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    scaled = matrices / root[:, :, None] / root[:, None, :] * (1 - np.eye(root.shape[1]))
    return _pad(scaled, len(matrices), size + 1, size + 1)


def _pad(array: np.ndarray, *shape: int) -> np.ndarray:
    padded = np.zeros(shape, array.dtype)
    padded[tuple(slice(length) for length in array.shape)] = array
    return padded
