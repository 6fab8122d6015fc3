from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest

from ngdag_jax.core.packing import unpack
from ngdag_jax.posterior.inference_data import to_arviz
from ngdag_jax.posterior.parameters.draws import parameter_draws
from tests.exact import make_problem
from tests.posterior.oracle import weak_problem
from tests.runs import exact_run, run_of


def ends(label):
    return tuple(int(name[1:]) for name in label.split(" → "))


@pytest.fixture(scope="module")
def wide_run():
    random = np.random.default_rng(0)
    chances = np.triu(random.random((70, 70)) * (random.random((70, 70)) < 0.05), 1).T
    dags = random.random((2, 120, 70, 70)) < chances
    return run_of(make_problem(random.normal(size=(30, 70))), dags, random.normal(size=(2, 120)))


def test_the_labelled_draws_are_those_of_the_run(wide_run):
    posterior = to_arviz(wide_run, parameters=True).posterior
    dags, whole = unpack(wide_run.parents), parameter_draws(wide_run)
    np.testing.assert_array_equal(posterior["n_edges"], dags.sum(axis=(2, 3)))
    np.testing.assert_allclose(posterior["variances"], whole["variances"])
    assert posterior.sizes["unsure_edge"] == 6
    for label in posterior["unsure_edge"].values:
        present = posterior["edge_present"].sel(unsure_edge=label)
        np.testing.assert_array_equal(present, dags[:, :, *ends(label)])
        assert 0.3 < present.mean() < 0.7
    assert posterior.sizes["edge"] == (wide_run.edge_probabilities >= 0.05).sum()
    for label in posterior["edge"].values:
        expected = whole["coefficients"].values[:, :, *ends(label)]
        np.testing.assert_allclose(posterior["coefficients"].sel(edge=label), expected)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("parameters", [False, True])
def test_arviz_statistics_work_directly(parameters):
    data = to_arviz(exact_run(weak_problem("ng")), parameters=parameters)
    import arviz

    summary = arviz.summary(data)
    assert ("variances[x2]" in summary.index) == parameters
    assert "edge_present[x0 → x1]" in summary.index
    assert 1400 < float(arviz.ess(data)["n_edges"]) < 2600  # 2,000 independent draws
    assert float(arviz.rhat(data)["log_posterior"]) < 1.01


@pytest.mark.filterwarnings("ignore:Dataset.to_array:FutureWarning")  # within ArviZ 1.3
@pytest.mark.filterwarnings("ignore::matplotlib.MatplotlibDeprecationWarning")  # within ArviZ 0.23
def test_arviz_plots_work_directly():
    names = ("$x_1^$", "=1+1", 'a"b', "β")
    data = to_arviz(exact_run(replace(weak_problem("nig"), names=names), draws=100))
    import arviz

    plt.switch_backend("agg")
    for plot in (arviz.plot_trace, arviz.plot_rank):
        plot(data)
        plt.gcf().canvas.draw()
        assert sum(axes.has_data() for axes in plt.gcf().axes) >= 3
        plt.close("all")


def test_a_run_with_no_edges_has_no_empty_variables():
    problem = make_problem(np.random.default_rng(0).normal(size=(9, 3)), max_parents=0)
    posterior = to_arviz(exact_run(problem, draws=5), parameters=True).posterior
    assert set(posterior.data_vars) == {"n_edges", "log_posterior", "variances"}
