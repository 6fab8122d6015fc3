from collections import defaultdict
from itertools import combinations

import numpy as np
import pytest

from ngdag_jax.posterior.structure.equivalence import cpdag, settled_directions
from tests.exact import all_dags, log_posteriors, make_problem


def pattern(dag):
    """Skeleton and v-structures, which define an equivalence class (Verma and Pearl)."""
    adjacent = dag | dag.T
    colliders = dag[:, None, :] & dag[None, :, :] & ~adjacent[:, :, None]
    colliders[np.diag_indices(len(dag))] = False
    return adjacent.tobytes() + colliders.tobytes()


def classes(dags, key=pattern):
    members = defaultdict(list)
    for dag in dags:
        members[key(dag)].append(dag)
    return list(members.values())


def assert_unions(groups, settled):
    for group in groups:
        union = np.any(group, axis=0)
        for dag in (group[0], group[-1]):
            assert np.array_equal(cpdag(dag, settled), union), dag.astype(int)


def blank_problem(nodes, **changes):
    return make_problem(np.zeros((3, nodes)), **changes)


@pytest.mark.parametrize(("nodes", "count"), [(2, 2), (3, 11), (4, 185), (5, 8782)])
def test_cpdag_is_the_union_of_the_equivalence_class(nodes, count):
    groups = classes(all_dags(nodes))
    assert len(groups) == count
    assert_unions(groups, None)


@pytest.mark.parametrize("seed", range(12))
def test_knowledge_narrows_the_class_to_the_dags_that_obey_it(seed):
    random = np.random.default_rng(seed)
    nodes = 5 if seed == 0 else 4
    order = random.permutation(nodes)
    required = np.triu(random.random((nodes, nodes)) < 0.15, 1)[order][:, order]
    forbidden = (random.random((nodes, nodes)) < 0.2) & ~required | np.eye(nodes, dtype=bool)
    problem = blank_problem(nodes, required=required, edge_log_odds=np.where(forbidden, -np.inf, 0))
    dags = all_dags(nodes)
    obeying = dags[(dags >= required).all(axis=(1, 2)) & ~(dags & forbidden).any(axis=(1, 2))]
    assert_unions(classes(obeying), settled_directions(problem))


def test_every_two_settled_edges_on_four_nodes():
    """Meek's fourth rule is needed only here, where knowledge orients two edges of a path."""
    dags = all_dags(4)
    groups = [np.array(group) for group in classes(dags) if len(group) > 2]
    for first, second in combinations(map(tuple, np.argwhere(~np.eye(4, dtype=bool))), 2):
        settled = np.zeros((4, 4), bool)
        settled[first] = settled[second] = True
        narrowed = [group[(group >= settled).all(axis=(1, 2))] for group in groups]
        assert_unions([group for group in narrowed if len(group)], settled)


@pytest.mark.parametrize("experiments", [[[0]], [[0, 1]], [[0], [2]], [[0, 1], [1, 2]]])
def test_interventions_narrow_the_class_to_the_dags_that_no_experiment_tells_apart(experiments):
    is_set = np.array([np.isin(np.arange(4), targets) for targets in [[], *experiments]])
    group = np.unique(is_set.T, axis=0, return_inverse=True)[1]

    def patterns(dag):
        return b"".join(pattern(dag & ~targets) for targets in is_set)

    settled = settled_directions(blank_problem(4, group=group))
    assert_unions(classes(all_dags(4), patterns), settled)


def test_open_directions_are_those_that_the_conjugate_score_cannot_tell_apart():
    data = np.random.default_rng(0).normal(size=(30, 4)) @ np.triu(np.ones((4, 4)))
    scores = log_posteriors(make_problem(data, prior="nig"))
    for dag, score in zip(all_dags(4), scores, strict=True):
        tied = all_dags(4)[np.abs(scores - score) < 1e-9]
        assert np.array_equal(cpdag(dag), tied.any(axis=0))


def test_a_direction_travels_down_a_long_path():
    path = np.eye(1000, k=-1, dtype=bool)
    assert np.array_equal(cpdag(path), path | path.T)
    settled = np.zeros_like(path)
    settled[999, 998] = True
    assert np.array_equal(cpdag(path, settled), path)
