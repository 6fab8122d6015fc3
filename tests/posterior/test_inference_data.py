from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from ngdag_jax import InputError, Posterior
from ngdag_jax.core.packing import unpack
from ngdag_jax.diagnostics.arviz_import import import_arviz
from ngdag_jax.posterior import inference_data
from ngdag_jax.posterior.inference_data import to_arviz
from ngdag_jax.posterior.parameters.draws import parameter_draws
from ngdag_jax.posterior.prediction.density import leave_one_out
from ngdag_jax.storage.netcdf import write_run
from tests.exact import make_problem, weak_data
from tests.posterior.oracle import weak_problem
from tests.posteriors import posterior_of, stuck_posterior, table_posterior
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


@pytest.fixture(scope="module")
def table():
    values = weak_data(3, 50, 0) * [1, 20, 0.1] + 100
    return pd.DataFrame(values, columns=["row", "mg/l", "$x_1^$"])


def test_arviz_loo_agrees_with_the_closed_form_and_ranks_fits(table):
    free, empty = table_posterior(table), table_posterior(table, max_parents=0)
    data = {"free": free, "empty": empty}
    data = {name: post.to_arviz(log_likelihood=True) for name, post in data.items()}
    import arviz

    loo = arviz.loo(data["free"], pointwise=True)
    found = np.asarray(loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i)
    # The error of an importance-sampling estimate, from 2,000 independent draws.
    weights = np.exp(-data["free"].log_likelihood["rows"].values.reshape(2000, -1))
    error = weights.std(axis=0) / weights.mean(axis=0) / np.sqrt(2000)
    exact = leave_one_out(free._run, free._rows, 2000)
    # The closed form counts the intercepts to first order in 1/n.
    np.testing.assert_array_less(np.abs(found - exact), 4.5 * error + 3 / 50)
    assert abs(found.sum() - exact.sum()) < 0.5
    assert arviz.compare(data).index[0] == "free"


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")  # within ArviZ
def test_replicates_resemble_the_table_and_can_be_plotted(table):
    data = table_posterior(table).to_arviz(predictive=True)
    import arviz

    names = list(data.observed_data.data_vars)
    np.testing.assert_array_equal(np.transpose([data.observed_data[n] for n in names]), table)
    drawn = np.stack([data.posterior_predictive[name].values.ravel() for name in names])
    np.testing.assert_array_less(abs(drawn.mean(axis=1) - table.mean()), table.std() / 50)
    # Shrinkage and the parameters' uncertainty each move the second moments by a few in n.
    np.testing.assert_allclose(drawn.std(axis=1), table.std(), rtol=4 / 50)
    np.testing.assert_allclose(np.corrcoef(drawn), table.corr(), atol=8 / 50)
    plot = arviz.plot_ppc_dist if hasattr(arviz, "plot_ppc_dist") else arviz.plot_ppc
    plot(data.sel(chain=[0], draw=slice(60)))
    plt.gcf().canvas.draw()
    assert sum(axes.has_data() for axes in plt.gcf().axes) == 3
    plt.close("all")


def test_a_cell_that_was_set_keeps_its_value_in_every_replicate(table):
    post = table_posterior(table.assign(set=["mg/l"] * 10 + [""] * 40), targets="set")
    drawn = post.to_arviz(predictive=True).posterior_predictive["mg∕l"].values
    assert ((drawn == table["mg/l"].to_numpy()).all(axis=(0, 1)) == (np.arange(50) < 10)).all()


def test_a_run_without_its_rows_needs_the_fitted_table(table):
    post = table_posterior(table)
    bare = Posterior(post._run)
    with pytest.raises(InputError, match="keep-rows"):
        bare.to_arviz(log_likelihood=True)
    with pytest.raises(InputError, match="not the 50 that were fitted"):
        bare.to_arviz(log_likelihood=True, data=table * 1.01)
    given, kept = bare.to_arviz(log_likelihood=True, data=table), post.to_arviz(log_likelihood=True)
    np.testing.assert_array_equal(given.log_likelihood["rows"], kept.log_likelihood["rows"])


def test_a_long_table_thins_the_draws(table, monkeypatch):
    monkeypatch.setattr(inference_data, "_MOST_VALUES", 50 * 400)
    data = table_posterior(table).to_arviz(log_likelihood=True, predictive=True)
    assert data.posterior.sizes["draw"] == data.log_likelihood.sizes["draw"] == 100
    assert data.posterior_predictive.sizes["draw"] == 33
    with pytest.raises(InputError, match="too large"):
        table_posterior(pd.concat([table, table + 1])).to_arviz(log_likelihood=True)


def test_draws_for_plots_are_independent_and_fit_forty_panels(wide_run):
    sticky = np.repeat(unpack(wide_run.parents).reshape(8, 30, 70, 70), 6, axis=1)
    run = run_of(wide_run.problem, sticky)
    posterior = to_arviz(run, parameters=True, for_plots=True).posterior
    assert set(posterior.data_vars) == set(to_arviz(run, parameters=True).posterior.data_vars)
    assert (posterior.sizes["chain"], posterior.sizes["draw"]) == (4, 60)
    assert sum(each[0, 0].size for each in posterior.data_vars.values()) == 40


def test_draws_for_plots_still_show_stuck_chains():
    posterior = stuck_posterior().to_arviz(for_plots=True).posterior
    assert set(posterior["edge_present"].mean("draw").values.round(4).ravel()) == {0, 1}


def test_an_edges_trace_for_plots_is_its_share_of_a_stretch_without_ties():
    dags = np.zeros((4, 600, 2, 2), bool)
    dags[:, :, 0, 1] = np.random.default_rng(0).random((4, 600)) < 0.4
    posterior = posterior_of(dags).to_arviz(for_plots=True).posterior
    shares = posterior["edge_present"].values[..., 0]
    np.testing.assert_allclose(shares, dags[:, :, 0, 1].reshape(4, 60, 10).mean(axis=2), atol=1e-6)
    assert all(len(np.unique(each)) == each.size for each in posterior.data_vars.values())


@pytest.mark.filterwarnings("ignore::ngdag_jax.ConvergenceWarning")
def test_arviz_sees_an_edge_in_dispute_among_many_that_are_nearer_a_half(tmp_path):
    random = np.random.default_rng(0)
    dags = np.triu(random.random((4, 200, 6, 6)) < 0.5, 1)
    dags[:, :, 4, 5] = random.random((4, 200)) < [[0.02], [0.02], [0.02], [0.9]]
    run = run_of(posterior_of(dags)._run.problem, dags, random.normal(size=(4, 200)))
    doubts = replace(run.diagnostics, converged=False, disagreements=((4, 5),), verdict="Not yet.")
    post = Posterior(replace(run, diagnostics=doubts))
    write_run(post._run, tmp_path / "run.nc")
    arviz = import_arviz()
    for data in (post.to_arviz(), arviz.from_netcdf(tmp_path / "run.nc")):
        assert float(arviz.summary(data).loc["edge_present[x4 → x5]", "r_hat"]) > 1.5
        assert (data.posterior.attrs["converged"], data.posterior.attrs["verdict"]) == (
            0,
            "Not yet.",
        )
    assert post.to_arviz().attrs["verdict"] == "Not yet."
