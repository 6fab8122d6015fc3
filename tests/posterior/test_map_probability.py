import numpy as np
import pytest
from scipy.special import logsumexp

from ngdag_jax.posterior.structure.dag_probability import dag_probabilities
from tests import exact
from tests.chains import fit
from tests.posterior.oracle import weak_problem
from tests.runs import exact_run, run_of
from tests.shared_files import shared_file


@pytest.mark.parametrize("intervened", [False, True])
@pytest.mark.parametrize("prior", ["ng", "nig"])
def test_the_estimate_is_centred_on_enumeration(prior, intervened):
    problem = weak_problem(prior, intervened)
    scores, truth = exact.log_posteriors(problem), exact.dag_probabilities(problem)
    runs = [exact_run(problem, draws=100, seed=seed) for seed in range(12)]
    ratios = np.array([dag_probabilities(run, scores) / truth for run in runs])
    np.testing.assert_allclose(ratios / ratios[:, :1], 1)  # as good for the rarest DAG
    assert abs(ratios[:, 0].mean() - 1) < 4.5 * ratios[:, 0].std(ddof=1) / np.sqrt(len(runs))
    visit_count_error = np.sqrt((1 - truth.max()) / truth.max() / 400)
    assert ratios[:, 0].std() < visit_count_error


def product_run(blocks, draws, seed=0):
    """Exact draws on `blocks` sets of 3 nodes with no edge between sets, and the exact log Z."""
    random = np.random.default_rng(seed)
    data = random.normal(size=(10, 3 * blocks))
    log_odds = np.full((3 * blocks, 3 * blocks), -np.inf)
    dags = np.zeros((4, draws, *log_odds.shape), bool)
    log_posterior, log_z = np.zeros((4, draws)), 0.0
    for block in range(blocks):
        own = slice(3 * block, 3 * block + 3)
        part = exact.make_problem(data[:, own], "nig")
        scores = exact.log_posteriors(part)
        chosen = random.choice(len(scores), (4, draws), p=exact.dag_probabilities(part))
        dags[:, :, own, own], log_odds[own, own] = exact.all_dags(3)[chosen], part.edge_log_odds
        log_posterior += scores[chosen]
        log_z += logsumexp(scores)
    problem = exact.make_problem(data, "nig", edge_log_odds=log_odds)
    return run_of(problem, dags, log_posterior, seed), log_z


def test_it_works_where_no_dag_is_visited_twice():
    run, log_z = product_run(blocks=8, draws=500)
    truth = np.exp(run.best_log_posterior - log_z)
    assert truth < 1e-4
    # The estimator vouches for a standard error of 25%.
    assert abs(np.log(dag_probabilities(run, [run.best_log_posterior])[0] / truth)) < 0.5


@pytest.mark.parametrize(("blocks", "draws"), [(40, 100), (2, 3)])
def test_it_declines_when_the_draws_cannot_tell(blocks, draws):
    run, _ = product_run(blocks, draws)
    assert np.isnan(dag_probabilities(run, [run.best_log_posterior])).all()


def test_a_certain_dag_has_probability_one():
    problem = exact.make_problem(np.random.default_rng(0).normal(size=(9, 3)), max_parents=0)
    run = exact_run(problem, draws=20)
    assert dag_probabilities(run, [run.best_log_posterior]) == pytest.approx([1], abs=1e-4)


def test_scores_that_differ_by_thousands_do_not_underflow():
    random = np.random.default_rng(2)
    problem = exact.make_problem(random.normal(size=(100_000, 4)).cumsum(axis=1), "nig")
    run = exact_run(problem)
    truth = exact.dag_probabilities(problem).max()
    visit_count_error = np.sqrt(truth * (1 - truth) / 2000)
    estimate = dag_probabilities(run, [run.best_log_posterior])[0]
    assert abs(estimate - truth) < 4.5 * visit_count_error


@pytest.mark.filterwarnings("ignore::ngdag_jax.core.errors.DataWarning")
@pytest.mark.parametrize(("prior", "truth"), [("ng", 1.134e-4), ("nig", 4.01e-7)])
def test_the_map_probability_of_the_aml_data(prior, truth):
    settings = {"scale": "center", "rate": 1 / 68, "edge_prior": 0.5, "tolerance": 0.003}
    run = fit(shared_file("data/leukemia.csv"), prior=prior, seed=1, **settings)._run
    # Four standard errors: independent runs of 2,000 draws scatter by up to 10%.
    assert abs(np.log(dag_probabilities(run, [run.best_log_posterior])[0] / truth)) < 0.4
