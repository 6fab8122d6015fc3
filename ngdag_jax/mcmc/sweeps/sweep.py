"""Unknowns in each replica's state, and the Gibbs sweep that wraps the kernel's steps."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from threadpoolctl import ThreadpoolController

from ngdag_jax.core.packing import unpack_rows
from ngdag_jax.core.problem import Problem
from ngdag_jax.mcmc.sweeps.cells import LatentCells
from ngdag_jax.mcmc.sweeps.changes import Changes
from ngdag_jax.mcmc.sweeps.unknowns import Unknowns
from ngdag_jax.scoring.by_chain import Parts, chain_terms
from ngdag_jax.scoring.family import ScoreTerms
from ngdag_jax.scoring.family_posterior import Members

_thread_pools = cache(ThreadpoolController)  # finding them takes longer than a sweep


def has_unknowns(problem: Problem) -> bool:
    return problem.has_latent_cells or problem.environment_sums is not None


def unknowns_of(problem: Problem) -> Unknowns | None:
    if not has_unknowns(problem):
        return None
    return LatentCells(problem) if problem.has_latent_cells else Changes(problem)


@dataclass(frozen=True)
class Sweep:
    unknowns: Unknowns
    state: np.ndarray  # (replica, unknown)
    parts: Parts  # each replica's statistics, given its state

    @classmethod
    def at(cls, problem: Problem, unknowns: Unknowns, state: np.ndarray) -> Self:
        state = np.ascontiguousarray(state)
        return cls(unknowns, state, unknowns.parts(problem, state))

    def applied(self, problem: Problem, graphs: np.ndarray, random: np.random.Generator) -> Self:
        """With new states, given each replica's packed graph."""
        members = Members.of_graphs(unpack_rows(graphs[:, : problem.nodes], problem.nodes))
        # The matrices are small, so BLAS's threads would mostly wait.
        with _thread_pools().limit(limits=1, user_api="blas"):
            state = self.unknowns.sweep(problem, self.state, self.parts, members, random)
            return self.at(problem, self.unknowns, state)

    def terms(self, problem: Problem, common: ScoreTerms, replicas: slice) -> ScoreTerms:
        """Those that score these replicas. The `common` ones then only shape the proposals."""
        own = chain_terms(problem, self.parts.of_chains(replicas), common.capacity)
        # Unused tables would only tell compiled programs apart.
        return common._replace(local=replace(common.local, tables=None), by_chain=own)
