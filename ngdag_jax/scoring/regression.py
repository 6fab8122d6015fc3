"""The regression of a node on its parents, which every local score starts from.

Given its noise variance D, a node's coefficients are N(U_PP⁻¹ U_Pj, D U_PP⁻¹). With Ũ = U + XᵀX,
s0 = U_j|P and s1 = Ũ_j|P, integrating them out leaves

    (|U_PP| / |Ũ_PP|)^½ (2πD)^(-n/2) exp(-(s1 - s0) / 2D).

Priors differ in what they put on D.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ngdag_jax.backend.indexing import take
from ngdag_jax.core.packing import pad, padded_nodes
from ngdag_jax.core.problem import Problem
from ngdag_jax.scoring.cholesky import SMALLEST_PIVOT, Workspace, factorise

SMALLEST_RESIDUAL = 1e-15  # of a node's sum of squares; anything less is rounding


class Statistics(NamedTuple):
    """For Q padded nodes. Node Q is the blank that fills an unused slot.

    Ũ and U are scaled to a unit diagonal, and the scales moved to the other fields.
    """

    posterior_rate: Any  # (groups, Q + 1, Q + 1) Ũ, with zeros on the diagonal
    prior_rate: Any | None  # (1, Q + 1, Q + 1) U likewise; None if it is diagonal
    group: Any  # (Q,) int32
    half_rows: Any  # (Q,) n / 2
    data_share: Any  # (Q,) (XᵀX)_jj / Ũ_jj
    prior_share: Any  # (Q,) U_jj / Ũ_jj
    log_scale: Any  # (Q,) log(Ũ_jj U_jj)
    root_half_shape: Any  # () h of a node without parents

    @property
    def blank(self) -> int:
        return int(self.group.shape[-1])

    def half_shape(self, count: Any) -> Any:
        """h = (a + |P| - q + 1) / 2."""
        return self.root_half_shape + count.astype(float) / 2


class Regression(NamedTuple):
    """Of one family for each chain, on the unit-diagonal matrices."""

    log_determinant_ratio: Any  # log |U_PP| - log |Ũ_PP|
    residual: Any  # s1 / Ũ_jj
    data_residual: Any  # (s1 - s0) / Ũ_jj
    log_prior_residual: Any  # log(s0 / U_jj)


def sufficient_statistics(problem: Problem) -> Statistics:
    size, prior_diagonal = padded_nodes(problem.nodes), np.diag(problem.rate)
    diagonal = posterior_diagonal(problem)
    squares = np.diagonal(problem.gram, axis1=1, axis2=2)[problem.group, np.arange(problem.nodes)]
    is_diagonal = np.count_nonzero(problem.rate) == problem.nodes
    return Statistics(
        posterior_rate=unit_diagonal(problem.rate + problem.gram, size),
        prior_rate=None if is_diagonal else unit_diagonal(problem.rate[None], size),
        group=pad(problem.group.astype(np.int32), size),
        half_rows=pad(problem.rows[problem.group] / 2, size),
        data_share=pad(np.where(squares > 0, squares / diagonal, SMALLEST_RESIDUAL), size),
        prior_share=pad(prior_diagonal / diagonal, size),
        log_scale=pad(np.log(diagonal) + np.log(prior_diagonal), size),
        root_half_shape=np.array((problem.shape - problem.nodes + 1) / 2),
    )


def posterior_diagonal(problem: Problem) -> np.ndarray:
    """(q,) Ũ_jj, each on the rows of its own node."""
    own = problem.group, np.arange(problem.nodes), np.arange(problem.nodes)
    return np.diag(problem.rate) + problem.gram[own]


def parent_scales(problem: Problem) -> np.ndarray:
    """(target, source): what each parent's scale adds to half of the log determinant ratio."""
    prior_diagonal = np.diag(problem.rate)
    diagonals = prior_diagonal + np.diagonal(problem.gram, axis1=1, axis2=2)
    return (np.log(prior_diagonal) - np.log(diagonals[problem.group])) / 2


def regress(
    statistics: Statistics, node: jax.Array, work: Workspace, length: jax.Array
) -> tuple[Regression, Workspace]:
    """Of `node` on the first `length` members of `work`, after which it is loaded itself."""
    work, log_determinant, explained = factorise(
        work, statistics.posterior_rate, take(statistics.group, node), length + 1
    )
    prior = None
    if statistics.prior_rate is not None:
        work, *prior = factorise(work, statistics.prior_rate, jnp.int32(0), length + 1)
    return regression_from(statistics, node, (log_determinant, explained), prior), work


def regression_from(statistics: Statistics, node: Any, posterior: Any, prior: Any) -> Regression:
    """From the parents' log determinant and the share of the node that they explain.

    Each of `posterior` and `prior` is that pair. `prior` is None where U is diagonal.
    """
    log_determinant, explained = posterior
    residual = jnp.maximum(1 - explained, SMALLEST_PIVOT)
    # The diagonals are taken apart first, since U may dwarf the data.
    data_share = take(statistics.data_share, node)
    data_residual, log_prior_residual = data_share - explained, jnp.zeros(())
    if prior is not None:
        log_determinant -= prior[0]
        data_residual += prior[1] * take(statistics.prior_share, node)
        log_prior_residual = jnp.log(jnp.maximum(1 - prior[1], SMALLEST_PIVOT))
    data_residual = jnp.maximum(data_residual, SMALLEST_RESIDUAL * data_share)
    return Regression(-log_determinant, residual, data_residual, log_prior_residual)


def unit_diagonal(matrices: np.ndarray, size: int) -> np.ndarray:
    root = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    scaled = matrices / root[:, :, None] / root[:, None, :] * (1 - np.eye(root.shape[1]))
    return pad(scaled, len(matrices), size + 1, size + 1)
