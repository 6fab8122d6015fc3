"""One chain as pure functions, in BlackJAX's manner, from the step that a GPU runs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ngdag_jax.backend import bitsets
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.packing import pack, pad, padded_nodes
from ngdag_jax.core.problem import Problem
from ngdag_jax.mcmc.adaptation.schedule import Stage
from ngdag_jax.mcmc.adaptation.stage import Proposals, inclusion_probabilities
from ngdag_jax.mcmc.adaptation.starts import random_graph
from ngdag_jax.mcmc.kernel.moves import edge, reshare, swap
from ngdag_jax.mcmc.kernel.primitives import unrolled
from ngdag_jax.mcmc.kernel.randomness import StepRandom
from ngdag_jax.mcmc.kernel.state import Chains, Target
from ngdag_jax.models.node_model import node_model

# Jumps need other chains.
MOVES = (edge.MOVE, swap.MOVE, reshare.MOVE)
STARTS = 256


class KernelState(NamedTuple):
    parents: jax.Array  # (Q, words) uint64: bit i of row j is the edge i -> j
    scores: jax.Array  # (Q,) each family's share of the log posterior


class KernelInfo(NamedTuple):
    log_posterior: jax.Array  # of the new state, unnormalised
    accepted: jax.Array  # (3,) bool: the edge, swap and re-share moves
    overflowed: jax.Array  # a proposal needed more than `capacity` parents, and was rejected


class Kernel:
    """A Markov kernel on DAGs whose stationary distribution is the posterior.

    Its methods are pure and serve one chain, so they go inside `jit`, `vmap` and `scan`. They need
    `jax.enable_x64(True)`.
    """

    def __init__(self, problem: Problem, capacity: int, edges: np.ndarray | None = None) -> None:
        """`edges` are (source, target) probabilities from a pilot run, for the proposals."""
        self._problem = problem
        self._target = Target(
            node_model(problem).score_terms(capacity),
            np.int32(problem.nodes),
            np.ones(1),
            np.zeros(1),
        )
        random, size = np.random.default_rng(0), padded_nodes(problem.nodes)
        starts = np.array(
            [pack(pad(random_graph(problem, random), size, size)) for _ in range(STARTS)]
        )
        self._starts = starts
        proposals = Proposals.start(problem, "fast", random)
        least = pack(pad(problem.required, size, size))
        inclusion = inclusion_probabilities("host", self._target.terms, least, Stage(0))
        seen = proposals.adapted(inclusion, inclusion, 0, random).inclusion / 2
        seen = seen if edges is None else pad(edges.T, size, size)
        tables = proposals.adapted(seen, inclusion, 0, random).tables
        self._tables = [tables[move.name] for move in MOVES]

    def __repr__(self) -> str:
        return f"Kernel({self._problem.nodes} variables, capacity {self.capacity})"

    @property
    def names(self) -> list[str]:
        """The variables, in the order of `adjacency`."""
        return list(self._problem.names)

    @property
    def capacity(self) -> int:
        """The most parents that a node can have, or the two ends of an edge between them."""
        return self._target.terms.capacity

    @property
    def rate(self) -> np.ndarray:
        """The prior's U, as given or learned."""
        return self._problem.rate.copy()

    def init(self, key: jax.Array) -> KernelState:
        """A sparse random DAG that keeps the constraints."""
        _require_float64()
        parents = jnp.asarray(self._starts)[jax.random.randint(key, (), 0, STARTS)]
        nodes = jnp.arange(len(parents), dtype=jnp.int32)
        score = jax.vmap(unrolled.score_family, (None, 0, 0))
        return KernelState(parents, score(self._on_device().terms, nodes, parents[..., None])[:, 0])

    def step(self, key: jax.Array, state: KernelState) -> tuple[KernelState, KernelInfo]:
        """One proposal each of the edge, swap and re-share moves. Returns the state and `info`.

        `info` has `log_posterior`, `accepted` for the three moves, and `overflowed`. If that is
        ever true, the chain was kept from a family larger than `capacity`, so raise that.
        """
        _require_float64()
        target, keys = self._on_device(), jax.random.bits(key, (2,), jnp.uint64)
        chains = Chains(state.parents[..., None], state.scores[..., None])
        accepted, overflowed = [], jnp.array(False)
        for number, (move, table) in enumerate(zip(MOVES, self._tables, strict=True)):
            random = StepRandom(keys[:1], keys[1], jnp.int64(number))
            visit = random.shared_below(0, 2**30)  # the state holds no count of the steps
            site = move.draw_site(jax.tree.map(jnp.asarray, table), target.nodes, random, visit)
            work = unrolled.new_work(self.capacity, 1)
            result = move.step(unrolled, target, site, random, chains, work)
            (outgrew,) = result.work.overflowed
            chains = Chains(
                *(jnp.where(outgrew, *own) for own in zip(chains, result.chains, strict=True))
            )
            accepted.append(result.accepted[0] & ~outgrew)
            overflowed |= outgrew
        state = KernelState(chains.parents[..., 0], chains.scores[..., 0])
        return state, KernelInfo(state.scores.sum(), jnp.stack(accepted), overflowed)

    def adjacency(self, state: KernelState) -> jax.Array:
        """(q, q) bool, from row to column. Leading axes of a batch of states are kept."""
        _require_float64()
        nodes = self._problem.nodes
        held = bitsets.expand(jnp.asarray(state.parents)[..., :nodes, :, None], nodes)
        return held[..., 0].mT != 0

    def _on_device(self) -> Target:
        return jax.tree.map(jnp.asarray, self._target)


def _require_float64() -> None:
    if not jax.config.values["jax_enable_x64"]:
        raise InputError(
            "The kernel computes in float64. Call it, and any `jit` around it, inside "
            "`with jax.enable_x64(True):`."
        )
