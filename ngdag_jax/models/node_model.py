"""What a node model must supply. The engines read its scores, and the summaries its mechanisms."""

from abc import ABC, abstractmethod
from pkgutil import resolve_name
from typing import ClassVar

import numpy as np

from ngdag_jax.core.models import ENVIRONMENTS, EQUATIONS
from ngdag_jax.core.problem import Problem
from ngdag_jax.models.mechanism import Mechanism

SETS_AT_ONCE = 2**12


class NodeModel(ABC):
    """How each variable follows its parents, with a prior on its parameters, for one problem."""

    # If so, `problem.dataset` holds the rows, and is stored with the run.
    needs_rows: ClassVar[bool] = True
    # If so, a run learns `problem.rate`, unless it was given.
    has_rate: ClassVar[bool] = False
    # Whether Markov equivalent DAGs hold the same distributions. If not, data can orient any edge.
    respects_equivalence: ClassVar[bool] = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def log_marginals(self, node: int, parents: np.ndarray) -> np.ndarray:
        """(m,) log marginal likelihoods of the scaled node, given (m, q) bool sets of parents."""

    @abstractmethod
    def mechanism(self, node: int, parents: np.ndarray) -> Mechanism:
        """The posterior of the node's equation, given (k,) ascending parents."""

    def score_table(self, node: int, candidates: np.ndarray) -> np.ndarray:
        """(2^k,) `log_marginals` of each set of k candidates, of which the first is bit 0."""
        scores, bits = np.empty(1 << len(candidates)), np.arange(len(candidates))
        for first in range(0, len(scores), SETS_AT_ONCE):
            sets = np.arange(first, min(first + SETS_AT_ONCE, len(scores)))
            parents = np.zeros((len(sets), self.problem.nodes), bool)
            parents[:, candidates] = sets[:, None] >> bits & 1
            scores[sets] = self.log_marginals(node, parents)
        return scores


def model_class(equations: str, has_environments: bool = False) -> type[NodeModel]:
    return resolve_name(ENVIRONMENTS if has_environments else EQUATIONS[equations])


def node_model(problem: Problem) -> NodeModel:
    return model_class(problem.equations, problem.environment_sums is not None)(problem)
