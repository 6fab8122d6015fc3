"""The posterior of a linear equation's parameters, for a batch of families, in NumPy.

See `regression` for the notation. In a family's block of a matrix, the node comes last.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from ngdag_jax.core.problem import Problem
from ngdag_jax.scoring.gig import draw_gig_on_host, log_integral
from ngdag_jax.scoring.priors.local_score import VariancePosterior, local_score_class
from ngdag_jax.scoring.regression import SMALLEST_RESIDUAL


class Members(NamedTuple):
    """Families as lists of one length: the parents, then unused slots, then the node."""

    node: np.ndarray  # (family, slot)
    is_used: np.ndarray  # (family, slot) bool

    @classmethod
    def of(cls, nodes: Any, parents: np.ndarray) -> Self:
        """From (family,) nodes and their (family, q) bool parents."""
        sizes = parents.sum(axis=1, keepdims=True)
        is_used = np.arange(sizes.max() + 1) < sizes
        listed = np.zeros(is_used.shape, int)
        listed[is_used] = np.nonzero(parents)[1]
        listed[:, -1], is_used[:, -1] = nodes, True
        return cls(listed, is_used)

    @classmethod
    def of_graphs(cls, parents: np.ndarray) -> Self:
        """Every node's family in each of the (graph, target, source) bool graphs."""
        graphs, nodes, _ = parents.shape
        return cls.of(np.tile(np.arange(nodes), graphs), parents.reshape(-1, nodes))

    @property
    def counts(self) -> np.ndarray:
        return self.is_used.sum(axis=1) - 1

    def blocks(self, matrices: np.ndarray, which: np.ndarray) -> np.ndarray:
        """(..., family, slot, slot) of the (..., family) matrices, with zeros in unused slots."""
        blocks = matrices[which[..., None, None], self.node[:, :, None], self.node[:, None, :]]
        return blocks * (self.is_used[:, :, None] & self.is_used[:, None, :])

    def by_size(self) -> Iterator[tuple[np.ndarray, Self]]:
        """The places and members of families of about one size, without the others' spare slots."""
        counts = self.counts
        sizes = np.where(counts > 2, 2 ** np.frexp(counts - 1)[1], counts)
        sizes = np.minimum(sizes, self.node.shape[1] - 1)
        for size in np.unique(sizes):
            place, slots = np.flatnonzero(sizes == size), [*range(size), -1]
            yield place, type(self)(self.node[place][:, slots], self.is_used[place][:, slots])


class FamilyPosterior(NamedTuple):
    """D follows `law`, and the coefficients given D are N(mean, D root rootᵀ)."""

    law: VariancePosterior  # its integral is the marginal likelihood
    lower: np.ndarray  # (family, slot, slot) L, where L Lᵀ = Ũ_PP
    whitened: np.ndarray  # (family, slot) L⁻¹ Ũ_Pj

    def mean_and_root(self) -> tuple[np.ndarray, np.ndarray]:
        root = np.linalg.inv(self.lower.mT)
        return (root @ self.whitened[..., None])[..., 0], root

    def draw(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A variance and coefficients for each family."""
        variance = draw_gig_on_host(*self.law[:3], random)
        coefficients = random.normal(self.whitened, np.sqrt(variance)[:, None])
        for slot in reversed(range(coefficients.shape[1])):  # back substitution
            coefficients[:, slot] /= self.lower[:, slot, slot]
            coefficients[:, :slot] -= self.lower[:, slot, :slot] * coefficients[:, slot, None]
        return variance, coefficients


def family_posterior(
    problem: Problem, gram: np.ndarray, rows: np.ndarray, counts: Any, rate: Any = None
) -> FamilyPosterior:
    """From (family, slot, slot) blocks of XᵀX, and of U unless it is uI."""
    rate = problem.rate[0, 0] * np.eye(gram.shape[-1])[None] if rate is None else rate
    gram = np.where(rows[:, None, None] > 0, gram, 0.0)
    _, prior_whitened, prior_log_determinant = _factorise(rate)
    lower, whitened, log_determinant = _factorise(rate + gram)
    # U_jj is never added to the squares, which it may dwarf.
    prior_explained, squares = np.vecdot(prior_whitened, prior_whitened), gram[:, -1, -1]
    gain = squares + (prior_explained - np.vecdot(whitened, whitened))
    law = variance_law(
        problem,
        rows,
        np.broadcast_to(counts, rows.shape),
        np.broadcast_to(rate[:, -1, -1] - prior_explained, rows.shape),
        np.maximum(gain, SMALLEST_RESIDUAL * np.abs(squares)),
        prior_log_determinant - log_determinant,
    )
    return FamilyPosterior(law, lower, whitened)


def variance_law(
    problem: Problem, rows: Any, counts: Any, prior_residual: Any, gain: Any, log_ratio: Any
) -> VariancePosterior:
    """Prior times likelihood of D, from s0, s1 - s0 and log |U_PP| - log |Ũ_PP|."""
    half_shape = (problem.shape + counts - problem.nodes + 1) / 2
    kind = local_score_class(problem)
    *law, constant = kind.variance_posterior(half_shape, rows, prior_residual, gain)
    constant = constant + (log_ratio - rows * np.log(2 * np.pi)) / 2
    return VariancePosterior(*np.broadcast_arrays(*law, constant))


def log_marginals(law: VariancePosterior, rows: Any) -> np.ndarray:
    """Exactly 0 without rows, where the law is the prior and may be too wide to integrate well."""
    scores, seen = np.zeros(law.a.shape), np.broadcast_to(rows > 0, law.a.shape)
    scores[seen] = law.log_constant[seen] + log_integral(law.order[seen], law.a[seen], law.b[seen])
    return scores


def _factorise(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """L, L⁻¹ M_Pj and log |M_PP|."""
    blocks = blocks.copy()
    blocks[:, -1, -1] *= 2  # the last pivot is not needed, and must not round to 0
    whole = _cholesky(blocks)
    lower = whole[:, :-1, :-1]
    return lower, whole[:, -1, :-1], 2 * np.log(np.linalg.diagonal(lower)).sum(axis=-1)


def _cholesky(blocks: np.ndarray, jitter: float = 1e-15) -> np.ndarray:
    """Factor each block, also where the rounding of a huge collinear XᵀX has swallowed U."""
    try:
        return np.linalg.cholesky(blocks)
    except np.linalg.LinAlgError:
        if len(blocks) > 1:  # leave the sound blocks exactly as they are
            return np.concatenate([_cholesky(half) for half in np.array_split(blocks, 2)])
        if jitter > 1e-9:
            raise
        return _cholesky(blocks * (1 + jitter * np.eye(blocks.shape[1])), 10 * jitter)
