"""A drawing of a large graph by stress majorisation (Gansner, Koren and North 2004), in points.

Layers would be too wide to follow, and a layout made in the browser would keep the reader waiting.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, shortest_path

from ngdag_jax.views.page import Edge, Layout, packed

_EDGE_LENGTH = 90.0
_GAP = 8.0
_ITERATIONS = 60


def stress_layout(sizes: np.ndarray, edges: list[Edge], aspect: float) -> Layout:
    """Place boxes of these (node, 2) sizes so that distances follow those in the graph."""
    ends = np.array(edges, int).reshape(-1, 2).T
    links = sparse.csr_matrix((np.ones(len(edges)), tuple(ends)), shape=(len(sizes),) * 2)
    count, component = connected_components(links, directed=False)
    parts = []
    for nodes in sorted((np.flatnonzero(component == c) for c in range(count)), key=len)[::-1]:
        points = np.zeros((1, 2))
        if len(nodes) > 1:
            steps = shortest_path(links[nodes][:, nodes], directed=False, unweighted=True)
            # Stretched to the page's shape, which also suits boxes that are wider than high.
            points = _majorised(steps) * _EDGE_LENGTH * np.sqrt([aspect, 1 / aspect])
            points = _separated(points, sizes[nodes] + _GAP)
        points -= (points - sizes[nodes] / 2).min(axis=0)
        centres, own = (dict(zip(nodes.tolist(), a, strict=True)) for a in (points, sizes[nodes]))
        extent = (points + sizes[nodes] / 2).max(axis=0)
        parts.append(Layout(centres, own, {}, np.array([0.0, 1.0]), extent))
    return packed(parts, aspect)


def _majorised(steps: np.ndarray) -> np.ndarray:
    """Points whose distances fit `steps`, the short ones best, starting from classical scaling."""
    squares = steps * steps
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    values, vectors = np.linalg.eigh(-centred / 2)
    points = vectors[:, :-3:-1] * np.sqrt(np.maximum(values[:-3:-1], 0))
    # Leaves of one hub would otherwise start, and stay, on one spot.
    points += np.random.default_rng(0).normal(scale=0.02, size=points.shape)
    weight = np.divide(1, squares, out=np.zeros_like(squares), where=steps > 0)
    inverse = np.linalg.inv(np.diag(weight.sum(axis=1)) - weight + 1 / len(steps))
    for _ in range(_ITERATIONS):
        pull = weight * steps / np.maximum(np.hypot(*_offsets(points)), 1e-9)
        points = inverse @ (pull.sum(axis=1)[:, None] * points - pull @ points)
    return points


def _separated(points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Push overlapping boxes apart the shorter way, and spread all while that is not enough."""
    reach = (sizes.T[:, :, None] + sizes.T[:, None, :]) / 2
    for iteration in range(4 * _ITERATIONS):
        offsets = _offsets(points)
        depth = reach - np.abs(offsets)
        one, other = np.nonzero((depth > 0).all(axis=0) & ~np.eye(len(points), dtype=bool))
        if not len(one):
            break
        axis = depth[:, one, other].argmin(axis=0)
        push = np.sign(offsets[axis, one, other]) * (depth[axis, one, other] / 2 + 1)
        np.add.at(points, (one, axis), push)
        if iteration % 5 == 4:
            points *= 1.06
    return points


def _offsets(points: np.ndarray) -> np.ndarray:
    return points.T[:, :, None] - points.T[:, None, :]
