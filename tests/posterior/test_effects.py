import numpy as np
import pandas as pd
import pytest

from ngdag_jax.core.errors import InputError
from ngdag_jax.posterior.equations import routes
from ngdag_jax.posterior.parameters.draws import parameter_draws
from ngdag_jax.posterior.parameters.effects import effects, notable_effects
from tests.exact import all_dags, dag_probabilities, make_problem
from tests.posterior.oracle import means_given_dags, weak_problem
from tests.posteriors import table_posterior
from tests.runs import exact_run, run_of


def total_effects(coefficients, do):
    """(..., set node, free node), from the dense matrix with the edges into `do` cut."""
    cut = np.array(coefficients, float)
    cut[..., do] = 0
    totals = sum(np.linalg.matrix_power(cut, length) for length in (1, 2, 3))
    return np.delete(totals[..., do, :], do, axis=-1).reshape(*cut.shape[:-2], -1)


@pytest.mark.parametrize("do", [[0], [1, 0]])
@pytest.mark.parametrize("intervened", [False, True])
@pytest.mark.parametrize("prior", ["ng", "nig"])
def test_effects_match_enumeration(prior, intervened, do):
    problem = weak_problem(prior, intervened)
    table = effects(exact_run(problem, draws=5000), [f"x{node}" for node in do])
    weights = dag_probabilities(problem)
    given_dag = {
        "mean": total_effects(means_given_dags(problem)[0], do),
        "probability_nonzero": total_effects(all_dags(4), do) > 0,
    }
    for column, values in given_dag.items():
        expected = weights @ values
        error = np.sqrt(weights @ (values - expected) ** 2 / 20_000)
        np.testing.assert_array_less(np.abs(table[column] - expected), 4.5 * error)


def test_intervals_come_from_the_parameter_draws(monkeypatch):
    run = exact_run(weak_problem("ng"), draws=100)
    monkeypatch.setattr(routes, "_VALUES_AT_ONCE", 5000)
    table = effects(run, ["x1", "x0"], level=0.8)
    assert list(table) == [
        "source",
        "target",
        "mean",
        "lower",
        "upper",
        "probability_nonzero",
        "probability_nonnegligible",
        "unit",
    ]
    assert list(table["source"] + table["target"]) == ["x1x2", "x1x3", "x0x2", "x0x3"]
    drawn = total_effects(parameter_draws(run)["coefficients"], [1, 0])
    expected = np.quantile(drawn, [0.1, 0.9], axis=(0, 1))
    np.testing.assert_allclose(table[["lower", "upper"]].T, expected, rtol=1e-10)
    part = effects(run, ["x1", "x0", "x1"], "x3", level=0.8)
    pd.testing.assert_frame_equal(part, table[table["target"] == "x3"].reset_index(drop=True))


def test_setting_a_mediator_blocks_the_path_exactly():
    data = np.random.default_rng(0).normal(size=(50, 3)).cumsum(axis=1)
    run = run_of(make_problem(data), np.broadcast_to(np.eye(3, k=1, dtype=bool), (1, 50, 3, 3)))
    assert effects(run, "x0", "x2")["lower"].item() > 0
    assert effects(run, ["x0", "x1"]).iloc[0, 2:-1].tolist() == [0, 0, 0, 0, 0]
    assert (effects(run, "x2").iloc[:, 2:-1] == 0).all(axis=None)


@pytest.mark.parametrize(
    ("do", "on", "message"),
    [
        ("akt", None, "Did you mean 'AKT'"),
        ("AKT", ["PTNE"], "Did you mean 'PTEN'"),
        ([], None, "at least one"),
        (["AKT", "BAD"], "BAD", "'BAD' is in both"),
        (["AKT", "BAD", "PTEN", 7], None, "every variable"),
    ],
)
def test_bad_names_are_refused(do, on, message):
    problem = make_problem(np.eye(4), "nig", names=("AKT", "BAD", "PTEN", "7"))
    with pytest.raises(InputError, match=message):
        effects(exact_run(problem, draws=2), do, on)


def test_a_weak_path_is_nonzero_but_negligible_in_any_units():
    data = np.random.default_rng(0).normal(size=(5000, 3))
    data[:, 1:] += data[:, :1] * [0.02, 0.5]
    dag = np.array([[0, 1, 1], [0, 0, 0], [0, 0, 0]], bool)
    for scale in ("standardize", "center"):
        table = pd.DataFrame(data * [1, 100, 0.1], columns=list("abc"))
        post = table_posterior(table, dag, scale=scale)
        found = post.effects("a")
        assert found["probability_nonzero"].tolist() == [1, 1]
        assert found["probability_nonnegligible"].tolist() == [0, 1]
        assert post.effects("a", negligible=0.6)["probability_nonnegligible"].tolist() == [0, 0]


def test_the_reports_effects_are_those_of_effects():
    run = exact_run(weak_problem("ng"), draws=1000)
    quick = notable_effects(run, 4000, 0.9, 0.0).query("source != target")
    whole = pd.concat(effects(run, name) for name in run.problem.names)
    np.testing.assert_allclose(  # two shares of 4,000 draws
        quick.sort_values(["source", "target"])["probability_nonnegligible"],
        whole["probability_nonnegligible"],
        atol=4.5 * np.sqrt(2 * 0.25 / 4000),
    )
