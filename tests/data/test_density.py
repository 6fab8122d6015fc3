import numpy as np
import pytest
from scipy import stats

from ngdag_jax import simulate
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.building import build_problem
from ngdag_jax.data.knowledge.edge_prior import correlated_share


def test_the_share_matches_scipys_tests():
    data = simulate(20, 60, coefficients="weak", edge_probability=0.2, seed=0).data.to_numpy()
    first, second = np.triu_indices(20, 1)
    adjusted = stats.false_discovery_control(stats.pearsonr(data[:, first], data[:, second]).pvalue)
    expected = np.mean(adjusted <= 0.2)
    assert 0 < expected < 1
    assert correlated_share(np.cov(data.T), 60) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("nodes", "density", "expected"),
    [(2, 1, 0.5), (21, 0.2, 0.15), (41, 0.1, 0.1), (101, 0.05, 0.05), (101, 0, 0.01)],
)
def test_the_default_is_the_ceiling_unless_the_table_is_noise(nodes, density, expected):
    data = simulate(nodes, 200, edge_probability=density, seed=0).data
    assert build_problem(data, ModelSettings()).settings["edge_prior"] == expected
