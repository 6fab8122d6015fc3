from itertools import combinations, pairwise

import numpy as np
import pytest

from ngdag_jax.views.plots.layout import layered_layout


def random_case(nodes, degree, seed):
    random = np.random.default_rng(seed)
    order = random.permutation(nodes)
    dag = np.triu(random.random((nodes, nodes)) < degree / nodes, 1)[order][:, order]
    sizes = np.column_stack([random.uniform(20, 20 + 50 * seed, nodes), np.full(nodes, 17)])
    return sizes, [(source, target) for source, target in np.argwhere(dag).tolist()]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("nodes", "degree"), [(1, 0), (9, 0), (8, 8), (18, 2), (100, 1), (100, 4)])
def test_no_box_meets_another_box_or_an_edge(nodes, degree, seed):
    clear_layout(*random_case(nodes, degree, seed))


@pytest.mark.parametrize("width", [1, 2])
def test_a_long_band_is_folded_to_fit_a_page(width):
    edges = [(node - step, node) for step in range(1, width + 1) for node in range(step, 100)]
    assert clear_layout(np.tile([30.0, 17.0], (100, 1)), edges).extent.max() < 900


def clear_layout(sizes, edges):
    nodes, layout = len(sizes), layered_layout(sizes, edges)
    centres, boxes = (
        np.array([by_node[node] for node in range(nodes)])
        for by_node in (layout.centres, layout.sizes)
    )
    low, high = centres - boxes / 2 + 1e-6, centres + boxes / 2 - 1e-6

    def boxes_met(first, second):
        return ((np.minimum(first, second) < high) & (np.maximum(first, second) > low)).all(1).sum()

    assert (boxes >= sizes - 1e-9).all()
    assert (low >= 0).all()
    assert (high <= layout.extent).all()
    assert all(boxes_met(low[node], high[node]) == 1 for node in range(nodes))
    assert set(layout.routes) == set(edges)
    for edge, route in layout.routes.items():
        # An arc stays within the rectangle of its two ends.
        assert not any(boxes_met(start, end) for start, end in pairwise(route))
        assert (np.diff(route @ layout.flow)[[0, -1]] > 0).all()
        for node, end in zip(edge, route[[0, -1]], strict=True):
            assert (abs(end - centres[node]) <= boxes[node] / 2 + 1e-6).all()
    return layout


def test_a_shuffled_tree_has_no_crossings():
    random = np.random.default_rng(0)
    label = random.permutation(40).tolist()
    edges = [(label[random.integers(child)], label[child]) for child in range(1, 40)]
    layout = layered_layout(np.full((40, 2), 20.0), edges)
    across = layout.flow[::-1]
    for first, second in combinations(layout.routes.values(), 2):
        if first[0] @ layout.flow == second[0] @ layout.flow:
            assert np.prod((first - second) @ across) > 0
