"""What a node model must supply. The engines read its scores, and the summaries its mechanisms."""

from abc import ABC, abstractmethod
from pkgutil import resolve_name
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.models import ENVIRONMENTS, EQUATIONS
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.models.mechanism import Mechanism
from ngdag_jax.scoring.graph_prior import GraphPrior

if TYPE_CHECKING:
    from ngdag_jax.scoring.family import ScoreTerms

SETS_AT_ONCE = 2**12
ROW_SECONDS = 50e-9  # what a family is taken to cost for each row
MOST_TABLE_BYTES = 4 * 2**30


class NodeModel(ABC):
    """How each variable follows its parents, with a prior on its parameters, for one problem."""

    # If so, `problem.dataset` holds the rows, and is stored with the run.
    needs_rows: ClassVar[bool] = True
    # If so, a run learns `problem.rate`, unless it was given.
    has_rate: ClassVar[bool] = False
    # Whether Markov equivalent DAGs hold the same distributions. If not, data can orient any edge.
    respects_equivalence: ClassVar[bool] = False
    # If so, chains score it from Gram matrices, at any width. If not, they read its score tables.
    scores_from_gram: ClassVar[bool] = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def log_marginals(self, node: int, parents: np.ndarray) -> np.ndarray:
        """(m,) log marginal likelihoods of the scaled node, given (m, q) bool sets of parents."""

    @abstractmethod
    def mechanism(self, node: int, parents: np.ndarray) -> Mechanism:
        """The posterior of the node's equation, given (k,) ascending parents."""

    @property
    def family_seconds(self) -> float:
        """About what one entry of a score table costs, beyond a linear one. It picks the engine."""
        return ROW_SECONDS * self.problem.rows_used

    @property
    def no_closed_form(self) -> str | None:
        """Why a DAG has no score of its own, if so. Only chains can then fit the model."""
        if self.problem.has_latent_cells:
            return "missing, censored or ordinal cells tie the equations of all variables together"
        return None

    def complete(self, run: Run) -> Run:
        """An exact run with whatever else this model infers beside the graph."""
        return run

    def score_table(self, node: int, candidates: np.ndarray) -> np.ndarray:
        """(2^k,) `log_marginals` of each set of k candidates, of which the first is bit 0."""
        scores, bits = np.empty(1 << len(candidates)), np.arange(len(candidates))
        for first in range(0, len(scores), SETS_AT_ONCE):
            sets = np.arange(first, min(first + SETS_AT_ONCE, len(scores)))
            parents = np.zeros((len(sets), self.problem.nodes), bool)
            parents[:, candidates] = sets[:, None] >> bits & 1
            scores[sets] = self.log_marginals(node, parents)
        return scores

    def log_weights(self, node: int) -> np.ndarray:
        """The score table of all the node's possible parents, with the graph prior."""
        prior = GraphPrior.of(self.problem)
        return self.score_table(node, prior.candidates(node)) + prior.table(node)

    def score_terms(self, capacity: int) -> "ScoreTerms":
        """What the chains read, for families of up to `capacity` parents."""
        # Imported here, so that stating a problem does not import JAX.
        from ngdag_jax.scoring.family import score_terms
        from ngdag_jax.scoring.tables import ScoreTables

        terms, nodes = score_terms(self.problem, capacity), range(self.problem.nodes)
        if self.scores_from_gram:
            return terms
        candidates = list(map(GraphPrior.of(self.problem).candidates, nodes))
        if sum(8 << len(own) for own in candidates) > MOST_TABLE_BYTES:
            raise InputError(
                f"--equations {self.problem.equations} scores every set of a variable's possible "
                f"parents, and up to {max(map(len, candidates))} of them are too many. Rule some "
                "out with --tiers or --forbid, or fit fewer variables with --columns."
            )
        tables = ScoreTables.of(candidates, list(map(self.log_weights, nodes)))
        return terms._replace(by_table=tables)


def model_class(equations: str, has_environments: bool = False) -> type[NodeModel]:
    return resolve_name(ENVIRONMENTS if has_environments else EQUATIONS[equations])


def node_model(problem: Problem) -> NodeModel:
    return model_class(problem.equations, problem.environment_sums is not None)(problem)
