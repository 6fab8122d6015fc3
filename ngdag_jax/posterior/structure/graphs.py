"""Graphs and graph features that summarise a posterior. Matrices run from row to column."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.packing import WORD_BITS, unpack, unpack_rows
from ngdag_jax.core.run import Run
from ngdag_jax.posterior.structure.equivalence import cpdag, settled_directions

# A direction counts as sure when it holds this share of its adjacency's probability.
SURE_DIRECTION = 0.8
# Draws are unpacked this many matrix cells at a time, which bounds memory.
_BATCH_CELLS = 2**24


class MedianModel(NamedTuple):
    dag: np.ndarray  # (q, q) bool
    dropped: list[tuple[int, int]]  # edges above the threshold that would have closed a cycle


class RankedDags(NamedTuple):
    parents: np.ndarray  # (k, target, words), best first
    log_posterior: np.ndarray  # (k,)
    frequency: np.ndarray  # (k,) share of the kept draws


def named_graph(run: Run, kind: str) -> np.ndarray:
    """A summary graph as (q, q) bool. An undirected edge is True both ways."""
    if kind == "adjacencies":
        return adjacency_graph(run.edge_probabilities)
    if kind == "median":
        return median_model(run.edge_probabilities).dag
    if kind == "map":
        return unpack(run.best_parents)
    if kind == "cpdag":
        return equivalence_class(run, unpack(run.best_parents))
    raise InputError(
        f"There is no graph {kind!r}. Choose 'adjacencies', 'median', 'map' or 'cpdag', "
        "or give a 0/1 DataFrame."
    )


def equivalence_class(run: Run, dag: np.ndarray) -> np.ndarray:
    if median_model(dag.astype(float)).dropped:
        raise InputError(
            "dag has a cycle or an undirected edge. Give 'map', 'median' or an acyclic graph."
        )
    return cpdag(dag, settled_directions(run.problem, run.change_probabilities))


def median_model(probabilities: np.ndarray, threshold: float = 0.5) -> MedianModel:
    """The edges above `threshold`, less the least probable edge of any cycle among them."""
    nodes = len(probabilities)
    edges = np.argwhere(probabilities > threshold)
    edges = edges[np.argsort(-probabilities[edges[:, 0], edges[:, 1]], kind="stable")]
    dag = np.zeros((nodes, nodes), bool)
    reaches = np.eye(nodes, dtype=bool)
    dropped = []
    for source, target in edges.tolist():
        if reaches[target, source]:
            dropped.append((source, target))
            continue
        dag[source, target] = True
        if not reaches[source, target]:
            reaches[np.flatnonzero(reaches[:, source])] |= reaches[target]
    return MedianModel(dag, dropped)


def skeleton_probabilities(probabilities: np.ndarray) -> np.ndarray:
    """The probability that two nodes are adjacent, in either direction."""
    return np.minimum(probabilities + probabilities.T, 1.0)


def adjacency_graph(probabilities: np.ndarray, threshold: float = 0.5) -> np.ndarray:
    """The adjacencies above `threshold`, True both ways where the direction is unsure."""
    either = probabilities + probabilities.T
    return (either > threshold) & (SURE_DIRECTION * either > probabilities.T)


def sure_directions(probabilities: np.ndarray) -> np.ndarray:
    """The edges that hold enough of their adjacency's probability to count as directed."""
    return (probabilities > 0) & (
        probabilities >= SURE_DIRECTION * (probabilities + probabilities.T)
    )


def discoveries(probabilities: np.ndarray, rate: float) -> np.ndarray:
    """Mark the most claims, (m,), whose expected share of false ones is at most `rate`.

    Equally probable claims are taken or left together, so that their order does not matter.
    """
    values, counts = np.unique(probabilities[probabilities > 0], return_counts=True)
    values, counts = values[::-1], counts[::-1]
    false_share = np.cumsum((1 - values) * counts) / np.cumsum(counts)
    passing = values[false_share <= rate + 1e-12]
    return probabilities >= passing.min(initial=np.inf)


def ranked_dags(run: Run, count: int) -> RankedDags:
    """The `count` best-scoring distinct DAGs among the best one seen and the kept draws."""
    draws = _all_draws(run.parents)
    scores = run.log_posterior.ravel()
    chosen = {run.best_parents.tobytes(): (run.best_parents, run.best_log_posterior)}
    for index in np.argsort(-scores, kind="stable"):
        if len(chosen) == count:
            break
        chosen.setdefault(draws[index].tobytes(), (draws[index], scores[index]))
    visits = Counter(key for draw in draws if (key := draw.tobytes()) in chosen)
    return RankedDags(
        np.stack([parents for parents, _ in chosen.values()]),
        np.array([score for _, score in chosen.values()]),
        np.array([visits[key] / len(draws) for key in chosen]),
    )


def ancestor_probabilities(parents: np.ndarray) -> np.ndarray:
    """The share of (..., target, words) DAGs with a directed path from row to column."""
    return _share_of_draws(parents, _ancestors)


def markov_blanket_probabilities(parents: np.ndarray) -> np.ndarray:
    """The share of DAGs in which two nodes are adjacent or have a child in common."""
    shares = _share_of_draws(parents, _markov_blankets)
    np.fill_diagonal(shares, 0)
    return shares


def _all_draws(parents: np.ndarray) -> np.ndarray:
    return parents.reshape(-1, *parents.shape[-2:])


def _share_of_draws(
    parents: np.ndarray, feature: Callable[[np.ndarray, int], np.ndarray]
) -> np.ndarray:
    """Average a packed feature. It sees a batch of DAGs as one graph, a row for each node."""
    draws = _all_draws(parents)
    nodes, words = draws.shape[1:]
    batch = max(1, _BATCH_CELLS // (nodes * words * WORD_BITS))
    counts = np.zeros((nodes, nodes), np.int64)
    for start in range(0, len(draws), batch):
        rows = feature(draws[start : start + batch].reshape(-1, words), nodes)
        counts += unpack_rows(rows, nodes).reshape(-1, nodes, nodes).sum(axis=0, dtype=np.int32)
    return counts.T / len(draws)


def _edge_rows(rows: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The row of the source and the row of the target of every edge in a batch."""
    row, word = np.nonzero(rows)
    entry, bit = np.nonzero(unpack_rows(rows[row, word, None], WORD_BITS))
    targets = row[entry]
    return targets - targets % nodes + word[entry] * WORD_BITS + bit, targets


def _ancestors(rows: np.ndarray, nodes: int) -> np.ndarray:
    sources, targets = _edge_rows(rows, nodes)
    ancestors = rows.copy()
    # A generation at a time, in all DAGs at once. No DAG has more generations than nodes.
    for _ in range(nodes):
        if not len(sources):
            break
        unfinished = np.zeros(len(rows), bool)
        unfinished[targets] = True
        waits = unfinished[sources]
        np.bitwise_or.at(ancestors, targets[~waits], ancestors[sources[~waits]])
        sources, targets = sources[waits], targets[waits]
    return ancestors


def _markov_blankets(rows: np.ndarray, nodes: int) -> np.ndarray:
    sources, targets = _edge_rows(rows, nodes)
    families = rows[targets]
    word, bit = np.divmod(targets % nodes, WORD_BITS)
    families[np.arange(len(targets)), word] |= np.uint64(1) << bit.astype(np.uint64)
    blankets = rows.copy()
    np.bitwise_or.at(blankets, sources, families)
    return blankets
