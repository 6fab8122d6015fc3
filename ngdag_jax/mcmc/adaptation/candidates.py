"""Each node's candidate parents, and the surrogate's tables over them."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ngdag_jax.backend.arrays import aligned_empty
from ngdag_jax.backend.hardware import core_count
from ngdag_jax.backend.workers import Workers
from ngdag_jax.core.problem import Problem
from ngdag_jax.mcmc.adaptation.order_search import OrderSearch
from ngdag_jax.mcmc.adaptation.stage import edge_gains
from ngdag_jax.mcmc.ladder.surrogate import Surrogate
from ngdag_jax.models.node_model import node_model
from ngdag_jax.scoring.family import ScoreTerms
from ngdag_jax.scoring.graph_prior import GraphPrior
from ngdag_jax.scoring.subset_sums import GROUP_BITS, log_partial_sums

WIDTHS = (16, 18, 20)
LOSS_PER_NODE = 0.1  # beyond it, a wider table saves more on the bridge than it costs
MOST_LOSS = 50.0
# Other orders need other parents, most of all those that lie below a node in the graphs at hand.
BELOW_SHARE, MOST_BELOW = 0.02, 10.0
LEAST_CHANCE, MOST_CHANCE = 1e-3, 0.9  # of a parent that is no candidate
MEMORY = 0.5
MOST_GRAPHS = 64
HOT_LOSS, MOST_ORDERS = 3.0, 32  # an edge that every hot order wants ranks as one with this loss


class Merits(NamedTuple):
    """(target, source) means over graphs. A weak parent does well without a table's place."""

    loss: np.ndarray  # of log weight, were the edge barred
    ranking: np.ndarray  # -inf where it is forbidden
    held: np.ndarray  # its chance given the rest of the graph
    possible: np.ndarray  # that it closes no cycle

    @classmethod
    def of(cls, problem: Problem, terms: ScoreTerms, graphs: np.ndarray) -> "Merits":
        graphs = _spread(graphs.reshape(-1, *graphs.shape[-2:]), MOST_GRAPHS)
        real, found = slice(problem.nodes), [edge_gains("host", terms, graph) for graph in graphs]
        gains, is_below = (np.array(own)[:, real, real] for own in zip(*found, strict=True))
        losses = np.logaddexp(0, gains)
        loss = (losses.clip(max=MOST_LOSS) * ~is_below).mean(axis=0)
        ranking = loss + BELOW_SHARE * (losses.clip(max=MOST_BELOW) * is_below).mean(axis=0)
        ranking[~np.isfinite(problem.edge_log_odds.T)] = -np.inf
        return cls(loss, ranking, (expit(gains) * ~is_below).mean(axis=0), (~is_below).mean(axis=0))

    def with_orders(self, problem: Problem, orders: np.ndarray) -> "Merits":
        """Also rank the parents that (..., place) orders want, which no chain may have held."""
        if (search := OrderSearch.of(problem)) is None:
            return self
        orders = _spread(orders.reshape(-1, problem.nodes), MOST_ORDERS)
        wanted = np.mean([search.graph(order).T for order in orders], axis=0)
        return self._replace(ranking=self.ranking + HOT_LOSS * wanted)

    def after(self, earlier: "Merits") -> "Merits":
        return Merits(
            *(MEMORY * old + (1 - MEMORY) * new for old, new in zip(earlier, self, strict=True))
        )

    def candidates(self, width: int) -> np.ndarray:
        """(target, width) sources, filled up with -1."""
        best = np.argsort(-self.ranking, axis=1, kind="stable")[:, :width]
        return np.where(np.take_along_axis(self.ranking, best, axis=1) > -np.inf, best, -1)

    def loss_outside(self, width: int) -> float:
        return float(self.loss[_bits(self.candidates(width)) == 0].sum())

    def widths(self, most_bytes: int) -> list[int]:
        """Those whose tables fit, and always the least. None exceeds the possible parents."""
        nodes, most = len(self.loss), max(1, int(np.isfinite(self.ranking).sum(axis=1).max()))
        widths = sorted({min(width, most) for width in WIDTHS})
        return widths[:1] + [k for k in widths[1:] if 8 * nodes * _tables(k) << k <= most_bytes]

    def first_width(self, most_bytes: int) -> int:
        widths, allowed = self.widths(most_bytes), LOSS_PER_NODE * len(self.loss)
        return next((k for k in widths if self.loss_outside(k) <= allowed), widths[-1])


def build_surrogate(problem: Problem, merits: Merits, width: int) -> Surrogate:
    candidates, chances = merits.candidates(width), merits.held / (merits.possible + LEAST_CHANCE)
    nodes, model, prior = problem.nodes, node_model(problem), GraphPrior.of(problem)
    sums = tuple(aligned_empty(nodes << width) for _ in range(_tables(width)))

    def fill(node: int) -> None:
        own, weights = candidates[node][candidates[node] >= 0], np.full(1 << width, -np.inf)
        weights[: 1 << len(own)] = model.score_table(node, own) + prior.table(node, own)
        for table, values in zip(sums, log_partial_sums(weights, Workers()), strict=True):
            table[node << width : node + 1 << width] = values

    Workers(core_count()).map(fill, range(nodes))
    bit = _bits(candidates)
    is_outside = np.isfinite(problem.edge_log_odds.T) & (bit == 0)
    chance = np.where(is_outside, chances.clip(LEAST_CHANCE, MOST_CHANCE), 0.0)
    odds = np.where(is_outside, chance / (1 - chance), 1.0)
    return Surrogate(sums, bit, np.log(odds), chance, -np.log1p(-chance))


def _spread(rows: np.ndarray, most: int) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]


def _bits(candidates: np.ndarray) -> np.ndarray:
    nodes, width = candidates.shape
    bit = np.zeros((nodes, nodes + 1), np.int32)  # the last column answers for -1
    np.put_along_axis(bit, candidates, 1 << np.arange(width), axis=1)
    return bit[:, :-1].copy()


def _tables(width: int) -> int:
    return 1 + -(-width // GROUP_BITS)
