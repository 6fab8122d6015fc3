"""What a prior must supply. Every engine and every summary reaches the prior through this."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, NamedTuple

import jax
import numpy as np

from ngdag_jax.backend.indexing import take
from ngdag_jax.core.priors import PRIORS
from ngdag_jax.core.problem import Problem
from ngdag_jax.scoring.regression import Regression, Statistics


class VariancePosterior(NamedTuple):
    """Prior times likelihood of D, as exp(log_constant) D^(order - 1) exp(-a/D - bD).

    The likelihood here is D^(-n/2) exp(-(s1 - s0) / 2D). Each field has one entry a family.
    """

    order: np.ndarray
    a: np.ndarray
    b: np.ndarray
    log_constant: np.ndarray


@dataclass(frozen=True)
class LocalScore(ABC):
    """A prior on the noise variance D, prepared for one problem. It is a pytree.

    A family's log marginal likelihood is the sum of (log |U_PP| - log |Ũ_PP| - n log 2π) / 2,
    its constant from `prepare`, and `log_integral`. See `regression` for the notation.
    """

    statistics: Statistics
    tables: Any  # whatever else `prepare` made for `log_integral`

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(cls, ["statistics", "tables"], [])

    @staticmethod
    @abstractmethod
    def prepare(
        problem: Problem, statistics: Statistics, counts: np.ndarray
    ) -> tuple[np.ndarray, Any]:
        """The (q, counts) terms that depend only on the node and its parent count, and `tables`."""

    @abstractmethod
    def log_integral(self, node: jax.Array, count: jax.Array, fit: Regression) -> jax.Array:
        """The log of the integral over D, less the constant. It runs on the device."""

    @staticmethod
    @abstractmethod
    def variance_posterior(
        half_shape: float, rows: np.ndarray, prior_residual: np.ndarray, data_residual: np.ndarray
    ) -> VariancePosterior:
        """From h, n, s0 and s1 - s0 of families of one size. Parameters are drawn from it."""

    @staticmethod
    def rate_exponent(problem: Problem, nodes: int, edges: float) -> float:
        """The power of u in the prior of so many nodes' and edges' parameters, where U = uI.

        Empirical Bayes updates u by it. This is right for a law of D with shape h and rate s0/2.
        """
        return nodes * (problem.shape - problem.nodes + 1) / 2 + edges

    @staticmethod
    def score_size(problem: Problem, rate: np.ndarray) -> float:
        """About the size of a DAG's score at this diagonal of U, if units can make it huge."""
        return 0.0

    def change_of_constants(
        self, counts: jax.Array, log_rate: jax.Array, log_diagonal: jax.Array
    ) -> jax.Array:
        """What `prepare`'s constants gain with such changes of log u and of the (Q, 1) log Ũ_jj.

        Replicates learn u on the device if their prior defines this, and on the host otherwise.
        `tables` must then hold for every rate within the problem's bounds.
        """
        raise NotImplementedError

    def slopes(
        self, node: jax.Array, count: jax.Array, residual: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Roughly, minus the slope in log s1, and h exp(twice the slope in the parent count).

        They only shape proposals, so the conjugate prior's serve any prior.
        """
        half_shape = self.statistics.half_shape(count)
        steepness = half_shape + take(self.statistics.half_rows, node)
        return steepness, take(self.statistics.prior_share, node) * steepness / residual


def score_sizes(problem: Problem) -> list[float]:
    """`score_size` at the lowest and at the highest rate that a run may try."""
    rates = problem.rate_bounds or [np.diag(problem.rate)] * 2
    return [local_score_class(problem).score_size(problem, np.asarray(rate)) for rate in rates]


def local_score_class(problem: Problem) -> type[LocalScore]:
    return resolve_name(PRIORS[problem.prior].score)
