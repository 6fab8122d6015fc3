"""The chains' ladders as the host holds them, and what the warm-up tunes of them.

Tables favour the modes that they were built on, so they are built on those of both islands.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np
from scipy.special import logsumexp

from ngdag_jax.core.problem import Problem
from ngdag_jax.mcmc.adaptation.candidates import Merits, build_surrogate
from ngdag_jax.mcmc.adaptation.graphs import ancestors, set_sizes
from ngdag_jax.mcmc.ladder.rounds import PASSES, SCANS, Design, Rungs, Traffic
from ngdag_jax.mcmc.ladder.surrogate import Surrogate
from ngdag_jax.scoring.family import ScoreTerms

MOST_NODES = 128  # a round's cost grows with their square, and a round trip's far faster
NODES_PER_RUNG, FEWEST_HOT_RUNGS = 2, 8
FEWEST_BRIDGE_RUNGS = 4
HOTTEST = 1e-12  # not 0, so that an impossible order stays so
COLDER = 0.7  # the share of the hot rungs whose orders have a say in the candidates
LEAST_REFUSAL = 0.01
FEWEST_ROUND_TRIPS = 2  # of each chain
MOST_LOSS_PER_NODE = 1.0
FEW_TRIPS = "too few states have travelled the ladder from random orders to the posterior"
NARROW_TABLES = "variables have more strong parents than the ladder's tables can hold"


@dataclass(frozen=True)
class Ladder:
    merits: Merits
    surrogate: Surrogate  # built from them
    inverse_temperatures: np.ndarray
    powers: np.ndarray
    rungs: Rungs  # with every replica on the last axis

    @classmethod
    def start(cls, problem: Problem, graphs: np.ndarray, merits: Merits, width: int) -> Self:
        """Every rung starts from its chain's graph."""
        nodes, chains = problem.nodes, len(graphs)
        order = np.argsort(set_sizes(ancestors(graphs))[:, :nodes], kind="stable").astype(np.int32)
        hot = 8 * round(max(FEWEST_HOT_RUNGS, nodes / NODES_PER_RUNG) / 8)
        bridge = FEWEST_BRIDGE_RUNGS + 2 * round(merits.loss_outside(width) ** 0.5 / 2.5)
        heat = np.geomspace(1, min(0.5, 10 / max(1, problem.rows.max())), hot - 1)
        parents = np.take_along_axis(graphs, order[..., None], axis=1).transpose(1, 2, 0)
        rungs = Rungs(
            order.T[:, None].repeat(hot, axis=1),
            np.zeros((hot, chains), bool),
            order.T[:, None].repeat(bridge - 1, axis=1),
            parents[:, :, None].repeat(bridge - 1, axis=2),
            np.zeros((bridge - 1, chains), bool),
            Traffic.none(hot, bridge, chains),
        )
        surrogate = build_surrogate(problem, merits, width)
        powers = np.arange(1, bridge + 1) / bridge
        return cls(merits, surrogate, np.append(heat, HOTTEST), powers, rungs)

    @property
    def design(self) -> Design:
        return Design(self.surrogate, self.inverse_temperatures, self.powers)

    def of_replicas(self, replicas: slice | np.ndarray) -> Rungs:
        return jax.tree.map(lambda array: array[..., replicas], self.rungs)

    def advanced(self, by_batch: list[Rungs]) -> Self:
        return replace(self, rungs=jax.tree.map(lambda *own: np.concatenate(own, -1), *by_batch))

    def respaced(self) -> Self:
        """So that all trades are refused equally often (Syed et al. 2022)."""
        traffic = self.rungs.traffic
        if not (passes := PASSES * traffic.rounds.sum()):
            return self
        heat = _equalised(self.inverse_temperatures, traffic.hot_refusals / (passes * SCANS))
        powers = _equalised(np.append(0, self.powers), traffic.bridge_refusals / passes)
        return replace(self, inverse_temperatures=heat, powers=powers[1:])

    def widened(self, problem: Problem, most_bytes: int) -> Self:
        if not self.may_widen(most_bytes):
            return self
        width = self.merits.widths(most_bytes)[-1]
        return replace(self, surrogate=build_surrogate(problem, self.merits, width))

    def may_widen(self, most_bytes: int) -> bool:
        return self.surrogate.width < self.merits.widths(most_bytes)[-1]

    def with_tables(self, problem: Problem, terms: ScoreTerms, draws: np.ndarray) -> Self:
        """At the problem's rate, for the (replica, draw, Q, words) graphs and the bridge's."""
        orders, parents = self.rungs.dag_orders.T, self.rungs.dag_parents.transpose(3, 2, 0, 1)
        on_bridge = np.zeros((*orders.shape[:2], *draws.shape[2:]), np.uint64)
        np.put_along_axis(on_bridge, orders[..., None], parents, axis=2)
        hot = self.rungs.orders.T[:, : int(len(self.inverse_temperatures) * COLDER)]
        merits = Merits.of(problem, terms, np.concatenate([draws, on_bridge], axis=1))
        merits = merits.with_orders(problem, hot).after(self.merits)
        surrogate = build_surrogate(problem, merits, self.surrogate.width)
        return replace(self, merits=merits, surrogate=surrogate)

    def without_traffic(self) -> Self:
        traffic = Traffic.none(
            len(self.inverse_temperatures), *self.rungs.traffic.bridge_ratios.shape
        )
        return replace(self, rungs=self.rungs._replace(traffic=traffic))

    def faults(self, chains: int) -> list[str]:
        """Why it may have missed a mode. One whose parents the tables lack is never offered."""
        trips, surrogate = self.rungs.traffic.round_trips[:chains], self.surrogate
        loss = self.merits.loss_outside(surrogate.width) / surrogate.nodes
        found = {
            FEW_TRIPS: trips.min() < FEWEST_ROUND_TRIPS,
            NARROW_TABLES: loss > MOST_LOSS_PER_NODE,
        }
        return [fault for fault, holds in found.items() if holds]

    def log_normaliser(self, chains: int) -> tuple[float, float]:
        """log Σ exp(log posterior) by stepping stones (Xie et al. 2011), and its jackknife error.

        It holds only if no edge is required, so that the hottest rung weighs all orders alike.
        """
        traffic = self.of_replicas(slice(chains)).traffic
        ratios = np.vstack([traffic.hot_ratios - np.log(SCANS), traffic.bridge_ratios])
        ratios -= np.log(PASSES * traffic.rounds)

        def estimate(used: np.ndarray) -> float:
            total = (logsumexp(ratios[:, used], axis=1) - np.log(used.sum())).sum()
            return float(total + math.lgamma(self.surrogate.nodes + 1))

        left_out = [estimate(used) for used in ~np.eye(chains, dtype=bool)]
        return estimate(np.ones(chains, bool)), float(np.std(left_out) * np.sqrt(chains - 1))


def _equalised(rungs: np.ndarray, refusals: np.ndarray) -> np.ndarray:
    distance = np.append(0, np.cumsum(refusals.sum(axis=1) + LEAST_REFUSAL))
    return np.interp(np.linspace(0, distance[-1], len(rungs)), distance, rungs)
