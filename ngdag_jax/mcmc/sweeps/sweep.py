"""Unknowns in each replica's state, and the Gibbs sweep that wraps the kernel's steps."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from threadpoolctl import ThreadpoolController

from ngdag_jax.core.packing import unpack_rows
from ngdag_jax.core.problem import Problem
from ngdag_jax.mcmc.sweeps.cells import LatentCells
from ngdag_jax.mcmc.sweeps.cells_and_changes import CellsAndChanges
from ngdag_jax.mcmc.sweeps.changes import Changes
from ngdag_jax.mcmc.sweeps.unknowns import Unknowns
from ngdag_jax.scoring.by_chain import ReplicaStatistics, chain_terms
from ngdag_jax.scoring.family import ScoreTerms
from ngdag_jax.scoring.family_posterior import Members

_thread_pools = cache(ThreadpoolController)  # finding them takes longer than a sweep


def has_unknowns(problem: Problem) -> bool:
    return problem.has_latent_cells or problem.environment_sums is not None


def unknowns_of(problem: Problem) -> Unknowns | None:
    if problem.environment_sums is None:
        return LatentCells(problem) if problem.has_latent_cells else None
    return CellsAndChanges(problem) if problem.has_latent_cells else Changes(problem)


@dataclass(frozen=True)
class Sweep:
    unknowns: Unknowns
    state: np.ndarray  # (replica, unknown)
    sufficient: np.ndarray  # (replica, ...)
    statistics: ReplicaStatistics

    @classmethod
    def at(cls, problem: Problem, unknowns: Unknowns, state: np.ndarray) -> Self:
        state = np.ascontiguousarray(state)
        sufficient = unknowns.sufficient(state)
        return cls(unknowns, state, sufficient, unknowns.statistics(problem, sufficient))

    def at_rate(self, problem: Problem) -> Self:
        return replace(self, statistics=self.unknowns.statistics(problem, self.sufficient))

    def without_cells(self, problem: Problem) -> Self | None:
        """What is left for a problem in which one completion stands for the latent cells."""
        if problem.environment_sums is None:
            return None
        changes = self.state[:, -problem.nodes * problem.environment_sums.shape[1] :]
        return self.at(problem, Changes(problem), changes.astype(np.int8))

    def applied(self, problem: Problem, graphs: np.ndarray, random: np.random.Generator) -> Self:
        """With new states, given each replica's packed graph."""
        members = Members.of_graphs(unpack_rows(graphs[:, : problem.nodes], problem.nodes))
        # The matrices are small, so BLAS's threads would mostly wait.
        with _thread_pools().limit(limits=1, user_api="blas"):
            state = self.unknowns.sweep(problem, self.state, self.sufficient, members, random)
            return self.at(problem, self.unknowns, state)

    def terms(self, problem: Problem, common: ScoreTerms, replicas: slice) -> ScoreTerms:
        """Those that score these replicas. The `common` ones then only shape the proposals."""
        own = chain_terms(problem, self.statistics.of_replicas(replicas), common.capacity)
        # Unused tables would only tell compiled programs apart.
        return common._replace(local=replace(common.local, tables=None), by_chain=own)
