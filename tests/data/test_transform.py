"""The stored centre and covariate fits give back the rows behind the Gram matrices."""

import numpy as np
import pandas as pd
import pytest

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.scales import node_rows, scaled
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.building import build_problem, build_with_rows
from ngdag_jax.data.columns.rows import model_rows
from ngdag_jax.storage.keys import decode, encode

NAMES = ["a", "b", "c"]


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(50, [1, 10, 0.1], (90, 3)), columns=NAMES)
    frame["age"] = 1e6 + rng.normal(size=90)
    frame["site"] = rng.choice(["x", "y", "z"], 90)
    frame["batch"] = rng.choice(list("pqrst"), 90)
    frame["set"] = rng.choice(["", "a", "a+b"], 90, p=[0.3, 0.5, 0.2])
    frame.loc[3, ["b", "site"]] = [np.nan, "only here"]
    frame.loc[7, "age"] = np.nan
    return frame


@pytest.mark.parametrize("scale", ["standardize", "center", "none"])
@pytest.mark.parametrize("targets", [None, "set"])
@pytest.mark.parametrize("adjust", [None, "age", "site", "batch,age,site", "set,age"])
def test_the_rows_make_up_each_gram_matrix(table, scale, targets, adjust):
    settings = ModelSettings(
        columns=NAMES, scale=scale, targets=targets, adjust=adjust, missing="drop"
    )
    problem, rows = build_with_rows(table, settings)
    assert len(rows.index) == problem.rows_used
    assert rows.index.is_monotonic_increasing
    for node, group in enumerate(problem.group):
        own = node_rows(problem, rows, node)[0]
        np.testing.assert_allclose(own.T @ own, problem.gram[group], rtol=1e-8, atol=1e-8)
    np.testing.assert_array_equal(rows.values, table.loc[rows.index, NAMES])


def test_a_stored_problem_transforms_new_rows_and_keeps_their_gaps(table):
    settings = ModelSettings(columns=NAMES, adjust="age,site", targets="set", missing="drop")
    problem = build_problem(table, settings)
    stored = decode(Problem, *encode(problem))
    new = table.iloc[[8, 7, 5]].drop(columns=["a", "set"])
    rows = model_rows(stored, new, optional=["a"])
    expected = scaled(problem, model_rows(problem, table), 1)[[8, 7, 5]]
    expected[:, 0] = np.nan
    np.testing.assert_array_equal(scaled(stored, rows, 1), expected)
    assert np.isnan(expected[1]).all() and np.isfinite(expected[0, 1:]).all()
    assert not rows.intervened.any()


def test_unfit_rows_are_refused(table):
    problem = build_problem(table, ModelSettings(columns=NAMES, adjust="site", missing="drop"))
    with pytest.raises(InputError, match="lacks 'site'"):
        model_rows(problem, table[NAMES])
    with pytest.raises(InputError, match="'w', a level that the fit has not seen"):
        model_rows(problem, table.assign(site="w"))
