"""The linear Gaussian node model, whose scores need only the Gram matrix."""

from functools import cached_property

import numpy as np

from ngdag_jax.core.packing import pack_rows, parent_counts, subset_positions
from ngdag_jax.models.linear_gaussian.mechanism import LinearMechanism
from ngdag_jax.models.mechanism import Mechanism
from ngdag_jax.models.node_model import NodeModel
from ngdag_jax.scoring.family import ScoreTerms, score_packed, score_terms
from ngdag_jax.scoring.graph_prior import GraphPrior
from ngdag_jax.scoring.subsets import all_subset_scores, subset_scores

FEW_NODES = 12  # the tables of so few are scored together, since each call has a cost
FEW_PARENTS = 24


class LinearGaussian(NodeModel):
    needs_rows = False
    has_rate = True
    respects_equivalence = True
    scores_from_gram = True

    @property
    def family_seconds(self) -> float:
        return 0.0

    def log_marginals(self, node: int, parents: np.ndarray) -> np.ndarray:
        sets = pack_rows(parents)
        is_small = parent_counts(sets).max(initial=0) <= FEW_PARENTS
        terms = self._few_parents if is_small else self._any_parents
        return score_packed(terms, np.full(len(sets), node), sets)

    def score_table(self, node: int, candidates: np.ndarray) -> np.ndarray:
        if self.problem.nodes > FEW_NODES:
            return subset_scores(self._any_parents, node, candidates)
        return self._all_tables[node, subset_positions(node, candidates), 0]

    def mechanism(self, node: int, parents: np.ndarray) -> Mechanism:
        return LinearMechanism(self.problem, node, parents)

    @cached_property
    def _few_parents(self) -> ScoreTerms:
        return score_terms(self.problem, FEW_PARENTS, GraphPrior.flat(self.problem.nodes))

    @cached_property
    def _any_parents(self) -> ScoreTerms:
        nodes = self.problem.nodes
        return score_terms(self.problem, nodes - 1, GraphPrior.flat(nodes))

    @cached_property
    def _all_tables(self) -> np.ndarray:
        return all_subset_scores([self._any_parents], self.problem.nodes)
