"""The DAGs of a run, which are the draws and the MAP DAG, from one more pass over the families."""

from typing import NamedTuple

import numpy as np

from ngdag_jax.backend.workers import Workers
from ngdag_jax.exact.draws import Layering, draw_parents
from ngdag_jax.exact.families import FamilyWeights
from ngdag_jax.exact.orders import heavy_order, order_sums
from ngdag_jax.scoring.subset_sums import subset_maxima, with_bit, without_bit


class Graphs(NamedTuple):
    parents: np.ndarray  # (draw, target) sets
    log_posterior: np.ndarray  # (draw,)
    best_parents: np.ndarray  # (target,)
    best_log_posterior: float


def find_graphs(
    families: FamilyWeights, layering: Layering, random: np.random.Generator, workers: Workers
) -> Graphs:
    nodes = families.nodes
    best_within, streams = np.empty((nodes, 1 << (nodes - 1))), random.spawn(nodes)

    def of_node(node: int) -> tuple[np.ndarray, np.ndarray]:
        log_weights = families.log_weights(node)
        parents = draw_parents(log_weights, node, layering, streams[node], workers)
        scores = log_weights[without_bit(parents, node)]
        best_within[node] = subset_maxima(log_weights, workers)
        workers.advance(1)
        return parents, scores

    workers.begin("drawing parents", nodes)
    parents, scores = zip(*workers.map(of_node, range(nodes)), strict=True)
    return Graphs(np.transpose(parents), np.sum(scores, axis=0), *_best_dag(best_within, workers))


def _best_dag(best_within: np.ndarray, workers: Workers) -> tuple[np.ndarray, float]:
    """By the best order, without pruning (Silander and Myllymäki 2006)."""
    nodes = len(best_within)
    head = order_sums(best_within, workers, lambda logs: logs.max(axis=0))
    parents, scores = np.zeros(nodes, np.int64), np.zeros(nodes)
    for earlier, node in heavy_order(best_within, head):
        table, position = best_within[node], without_bit(earlier, node)
        for bit in range(nodes - 1):
            if table[fewer := position & ~(1 << bit)] == table[position]:
                position = fewer
        parents[node], scores[node] = with_bit(position, node), table[position]
    return parents, float(sum(scores))
