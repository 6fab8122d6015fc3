"""Building the decks from what the warm-up has seen. They affect the speed, never the target."""

import numpy as np
from scipy.special import expit

from ngdag_jax.core.problem import Problem
from ngdag_jax.mcmc.adaptation.families import parent_lists
from ngdag_jax.mcmc.kernel.proposals import Decks, Patch, SwapCard
from ngdag_jax.model.scores.terms import padded_nodes

CARDS_PER_NODE = 128
SWAP_CARDS_PER_NODE = 4
CANDIDATES = 256
WISHES_PER_NODE = 2.0
FLOATS_PER_PASS = 2**22


def entry_chances(problem: Problem, graph: np.ndarray, power: float, penalty: float) -> np.ndarray:
    """(target, source): roughly how likely each absent edge is to join one packed graph.

    This lets the decks hold an edge that no chain has tried, which blind pairs find too slowly
    among hundreds of variables.
    """
    nodes = problem.nodes
    matrices = problem.gram + problem.rate
    diagonals = np.diagonal(matrices, axis1=1, axis2=2)
    parents, used = parent_lists(graph, nodes)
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
    chances = expit(power * (gains + problem.edge_log_odds.T) - penalty)
    return chances / np.maximum(1, chances.sum(axis=1, keepdims=True) / WISHES_PER_NODE)


def deal(
    problem: Problem,
    visits: np.ndarray,
    wishes: np.ndarray,
    patches: Patch,
    random: np.random.Generator,
) -> Decks:
    """Decks from (target, source) edge frequencies and entry chances."""
    nodes = problem.nodes
    cards = CARDS_PER_NODE * padded_nodes(nodes)
    distinct = 1 - np.eye(nodes)
    free = np.isfinite(problem.edge_log_odds.T) & ~problem.required.T
    # An edge's error depends on its variance. Sure edges are still tried, in case they are not.
    doubt = visits * (1 - visits) + 0.05 * visits + 0.1 * wishes + 0.01 / nodes
    # The root spreads the effort, except where the many unlikely pairs would take all of it.
    interest = doubt / np.sqrt(doubt + 0.3 / max(1, 1000 / nodes) ** 2) * free + 1e-9 * distinct
    held = visits + 1e-9 * distinct

    return Decks(
        edge=_pairs(interest, cards, random),
        swap=_swap_cards(doubt * free + 1e-9 * distinct, random),
        reshare=_pairs(held * (0.2 + np.sqrt(visits.T)), cards, random),
        jump=patches,
    )


def _swap_cards(doubt: np.ndarray, random: np.random.Generator) -> SwapCard:
    nodes, size = len(doubt), padded_nodes(len(doubt))
    totals = doubt.sum(axis=1)
    # Rows of equal weight get equally many places, so one pass lists every node's candidates.
    listed = _spread(doubt / totals[:, None], nodes * CANDIDATES, random).reshape(nodes, -1) % nodes
    cells = (np.arange(nodes)[:, None] * size + listed).ravel()
    times = np.bincount(cells, minlength=nodes * size).reshape(nodes, size)
    node = _spread(np.sqrt(totals), SWAP_CARDS_PER_NODE * size, random)
    return SwapCard(
        node.astype(np.int32), listed.astype(np.int16)[node], times.astype(np.int16)[node]
    )


def _pairs(weights: np.ndarray, cards: int, random: np.random.Generator) -> np.ndarray:
    return np.column_stack(np.divmod(_spread(weights, cards, random), len(weights))).astype(
        np.int32
    )


def _spread(weights: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Flat indices in proportion to their weights, by systematic sampling."""
    cumulative = np.cumsum(weights, dtype=float)
    points = (np.arange(count) + random.uniform(0.01, 0.99)) * (cumulative[-1] / count)
    return np.searchsorted(cumulative, points)
