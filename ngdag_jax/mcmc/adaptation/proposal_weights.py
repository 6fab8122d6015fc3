"""Proposal tables from what the warm-up has seen."""

from typing import Any

import numpy as np
from scipy.special import expit

from ngdag_jax.core.packing import unpack_rows
from ngdag_jax.core.problem import Problem
from ngdag_jax.mcmc.kernel.move import EdgeStatistics, Tables
from ngdag_jax.mcmc.kernel.moves import MOVES
from ngdag_jax.mcmc.kernel.moves.mode_jump import ModeJump
from ngdag_jax.mcmc.kernel.randomness import Random

INCLUSIONS_PER_NODE = 2.0
FLOATS_PER_PASS = 2**22


def inclusion_probabilities(
    problem: Problem, graph: np.ndarray, inverse_temperature: float, edge_penalty: float
) -> np.ndarray:
    """(target, source): roughly how likely each absent edge is to join one packed graph.

    This lets the tables hold an edge that no chain has tried, which uniform pairs find too slowly
    among hundreds of variables.
    """
    nodes = problem.nodes
    matrices = problem.gram + problem.rate
    diagonals = np.diagonal(matrices, axis1=1, axis2=2)
    parents, used = _parent_lists(graph, nodes)
    gains = np.empty((nodes, nodes))
    per_pass = max(1, FLOATS_PER_PASS // (nodes * (parents.shape[1] + 1)))
    for start in range(0, nodes, per_pass):
        targets = np.arange(start, min(nodes, start + per_pass))
        group, index = problem.group[targets], np.arange(len(targets))
        left, with_target = diagonals[group], matrices[group, targets]
        # Regress the parents out of every variable, one slot at a time.
        columns: list[np.ndarray] = []
        for parent, in_use in zip(parents[targets].T, used[targets].T, strict=True):
            column = matrices[group, parent]
            for earlier in columns:
                column -= earlier * earlier[index, parent][:, None]
            column *= (in_use / np.sqrt(left[index, parent]))[:, None]
            columns.append(column)
            left = np.maximum(left - column**2, 1e-14 * diagonals[group])
            with_target -= column * column[index, targets][:, None]
        squared = np.minimum(with_target**2 / (left * left[index, targets][:, None]), 1 - 1e-12)
        gains[targets] = -problem.rows[group][:, None] / 2 * np.log1p(-squared)
        gains[targets] -= np.log1p(left / np.diag(problem.rate)) / 2
    chances = expit(inverse_temperature * (gains + problem.edge_log_odds.T) - edge_penalty)
    chances[_descendants(parents, used)] = 0
    return limited(chances)


def adapt_tables(
    problem: Problem,
    sampler: str,
    frequencies: np.ndarray,
    inclusion: np.ndarray,
    jumps: ModeJump,
    random: np.random.Generator,
) -> Tables:
    seen = EdgeStatistics(problem.nodes, frequencies, inclusion, free_edges(problem), jumps)
    return move_tables(sampler, seen, random)


def move_tables(sampler: str, seen: EdgeStatistics, random: Random) -> Tables:
    return {move.name: move.adapt(seen, random) for move in MOVES[sampler] if move.share}


def free_edges(problem: Problem) -> np.ndarray:
    """(target, source) bool: neither forbidden nor required."""
    return np.isfinite(problem.edge_log_odds.T) & ~problem.required.T


def limited(chances: Any) -> Any:
    """(target, source) chances to join, scaled down where a node has too many."""
    return chances / (chances.sum(axis=1, keepdims=True) / INCLUSIONS_PER_NODE).clip(1)


def _parent_lists(graph: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """(nodes, k) parents of one packed graph, and a mask of the places that are in use."""
    is_parent = unpack_rows(graph[:nodes], nodes)
    counts = is_parent.sum(axis=1)
    used = np.arange(counts.max()) < counts[:, None]
    parents = np.zeros(used.shape, int)
    parents[used] = np.nonzero(is_parent)[1]
    return parents, used


def _descendants(parents: np.ndarray, used: np.ndarray) -> np.ndarray:
    """(node, other) bool: whether `other` is below the node, and so cannot become its parent."""
    above = np.packbits(np.eye(len(parents), dtype=bool), axis=1)
    while True:
        wider = above | np.bitwise_or.reduce(above[parents] * used[..., None], axis=1)
        if np.array_equal(wider, above):
            return np.unpackbits(above, axis=1, count=len(parents)).T > 0
        above = wider
