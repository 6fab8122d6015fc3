"""What the stored runs of format 2 lack: latent cells together with covariates."""

import json

import numpy as np

import ngdag_jax as ngdag
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.building import build_problem
from ngdag_jax.storage.keys import decode, encode


def test_covariates_come_back_from_the_design_of_format_2():
    rng, table = np.random.default_rng(0), ngdag.simulate(3, 40, seed=1).data
    age, site = rng.integers(20, 80, 40), np.arange(40) % 3
    table = table.assign(age=age, site=np.array(list("uvw"))[site])
    table.iloc[[3, 9], 0] = np.nan
    problem = build_problem(table, ModelSettings(adjust=["site", "age"], missing="model"))
    rows, (arrays, record) = problem.dataset, encode(problem)
    arrays, plain = (
        {key: x for key, x in part.items() if not key.startswith(("dataset_", "columns"))}
        for part in (arrays, json.loads(record))
    )
    design = [np.ones(40), (age - age.mean()) / np.ptp(age), site == 1, site == 2]
    arrays |= {
        "cell_bounds": rows.bounds,
        "cell_table": rows.values,
        "cell_scored": np.ones((40, 1), bool),
        "cell_design": np.column_stack(design),
    }
    found = decode(Problem, arrays, json.dumps(plain | {"cell_labels": list(range(40))})).dataset
    np.testing.assert_allclose(found.covariates, rows.covariates)
    np.testing.assert_array_equal(found.values, rows.values)
    assert not found.intervened.any()
