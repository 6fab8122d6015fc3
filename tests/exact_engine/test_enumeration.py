"""The exact engine against a list of every DAG on five nodes."""

import math
import time
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from ngdag_jax.backend.workers import Workers
from ngdag_jax.core.engine import Control
from ngdag_jax.core.packing import unpack
from ngdag_jax.core.settings import SamplerSettings
from ngdag_jax.exact import blocks, draws, families, layers, orders, sums
from ngdag_jax.exact.engine import ExactEngine
from ngdag_jax.exact.rate import BOUND, grid
from ngdag_jax.exact.solver import Solver, log_prior_total
from ngdag_jax.scoring import subset_sums as subsets
from ngdag_jax.scoring.graph_prior import GraphPrior
from ngdag_jax.scoring.prior_total import log_total_by_classes
from tests import exact
from tests.exact import all_dags, make_problem, weak_data

DATA = weak_data(5, 24, seed=0)
DAGS = all_dags(5)


def edges(*pairs):
    matrix = np.zeros((5, 5), bool)
    matrix[*np.transpose(pairs)] = True
    return matrix


def forbidding(problem, forbidden):
    return replace(problem, edge_log_odds=np.where(forbidden, -np.inf, problem.edge_log_odds))


def with_interventions(prior):
    own = [DATA, DATA[:16], DATA[:0]]
    return make_problem(
        DATA,
        prior,
        gram=np.array([rows.T @ rows for rows in own]),
        rows=np.array([24.0, 16.0, 0.0]),
        group=np.array([0, 1, 0, 2, 1]),
    )


def many_rows(noise, rows=1e6):
    """The conjugate prior alone, since mpmath cannot give K at such an order."""
    data = weak_data(5, 200, seed=1)
    data[:, 2] = data[:, 0] - data[:, 1] + noise * data[:, 2]
    gram = np.corrcoef(data.T)[None] * rows
    return make_problem(data, "nig", gram=gram, rows=np.array([rows]))


TIER = np.array([1, 1, 2, 0, 1])
PROBLEMS = {
    "ng": make_problem(DATA),
    "nig": make_problem(DATA, "nig", edge_prior=0.2),
    "matrix rate": make_problem(DATA, rate=np.eye(5) + 0.4, shape=7.5),
    "matrix rate, nig": make_problem(DATA, "nig", rate=np.eye(5) + 0.4, shape=4.2),
    "matrix edge prior": make_problem(
        DATA, edge_prior=np.random.default_rng(0).uniform(0.05, 0.95, (5, 5))
    ),
    "tiers": forbidding(make_problem(DATA), TIER[:, None] > TIER),
    "required": make_problem(DATA, required=edges((4, 1), (3, 1), (1, 0))),
    "limit": make_problem(DATA, max_parents=1),
    "all knowledge": forbidding(
        make_problem(DATA, required=edges((2, 0)), max_parents=2), edges((0, 1), (3, 4))
    ),
    "no edges": make_problem(DATA, max_parents=0),
    "targets": with_interventions("ng"),
    "targets, nig": with_interventions("nig"),
    "strong": many_rows(noise=1.0, rows=3000.0),
    "a million rows": many_rows(noise=1.0),
    "collinear": many_rows(noise=1e-3),
}


@cache
def solved(name):
    engine = ExactEngine.start(PROBLEMS[name], SamplerSettings("exact", draws=10_000, seed=1))
    run = engine.run(Control(time.perf_counter(), lambda: False, lambda _: None))
    return run, exact.log_posteriors(PROBLEMS[name])


def rounding(name):
    """Of a score: its size in the last place, over the smallest share of variance left."""
    return {"a million rows": 1e-8, "collinear": 1e-3}.get(name, 1e-10)


def enumerated_prior_total(problem):
    log_priors = np.where(DAGS, problem.edge_log_odds, 0).sum(axis=(1, 2))
    allowed = (problem.required <= DAGS).all(axis=(1, 2))
    return logsumexp(log_priors[allowed & (DAGS.sum(axis=1).max(axis=1) <= problem.max_parents)])


@pytest.mark.parametrize("name", PROBLEMS)
def test_edges_evidence_and_map_match_enumeration(name):
    run, scores = solved(name)
    error, log_total = run.diagnostics.pruning_error + rounding(name), logsumexp(scores)
    assert run.diagnostics.pruning_error < 1e-6
    expected = np.tensordot(np.exp(scores - log_total), DAGS, axes=1)
    assert np.abs(run.edge_probabilities - expected).max() <= error
    assert abs(run.log_evidence - log_total + enumerated_prior_total(run.problem)) <= error
    best = scores[(unpack(run.best_parents) == DAGS).all(axis=(1, 2))].item()
    assert abs(best - scores.max()) <= rounding(name)
    assert abs(run.best_log_posterior - best) <= rounding(name)


@pytest.mark.parametrize("name", PROBLEMS)
def test_whole_dags_are_drawn_as_often_as_they_should_be(name):
    run, scores = solved(name)
    codes = DAGS.reshape(-1, 25) @ 2 ** np.arange(24, -1, -1)
    drawn = unpack(run.parents).reshape(-1, 25) @ 2 ** np.arange(24, -1, -1)
    which = np.searchsorted(codes, drawn)
    assert np.array_equal(codes[which], drawn)
    assert np.abs(run.log_posterior.ravel() - scores[which]).max() <= rounding(name)

    # Neighbours in probability share a cell until 20 draws are expected in it.
    expected = len(drawn) * np.exp(scores - logsumexp(scores))
    order = np.argsort(expected)
    cell = np.empty(len(DAGS), int)
    cell[order] = np.unique(np.cumsum(expected[order]) // 20, return_inverse=True)[1]
    cell = np.maximum(cell, 1) - 1
    seen, due = np.bincount(cell[which], minlength=cell.max() + 1), np.bincount(cell, expected)
    statistic = ((seen - due) ** 2 / due).sum()
    assert statistic <= stats.chi2.isf(1e-4, max(len(due) - 1, 1))


@pytest.mark.parametrize("name", PROBLEMS)
def test_both_ways_to_normalise_the_graph_prior_match_enumeration(name):
    prior, expected = GraphPrior.of(PROBLEMS[name]), enumerated_prior_total(PROBLEMS[name])
    assert log_prior_total(prior, Workers()) == pytest.approx(expected, abs=1e-6)
    assert log_total_by_classes(prior, Workers()) == pytest.approx(expected, abs=1e-12)


def test_a_flat_prior_on_twenty_nodes_counts_their_dags():
    counts = [1]  # Robinson's recurrence, in whole numbers
    for n in range(1, 21):
        terms = (math.comb(n, k) * 2 ** (k * (n - k)) * counts[n - k] for k in range(1, n + 1))
        counts.append(sum(term * (-1) ** k for k, term in enumerate(terms)))
    assert counts[5] == len(DAGS)
    prior = GraphPrior(np.where(np.eye(20), -np.inf, 0.0), np.zeros((20, 20), bool), 19)
    assert log_prior_total(prior, Workers()) == pytest.approx(math.log(counts[20]), abs=1e-11)


@pytest.mark.parametrize("limit", [1e-4, 1e-2, 1.0])
def test_heavy_pruning_errs_but_within_its_bound(limit):
    problem = make_problem(weak_data(5, 150, seed=2), edge_prior=0.2)
    workers, scores = Workers(), exact.log_posteriors(problem)
    weights = families.FamilyWeights.of(problem)
    within = families.node_tables(weights, subsets.log_subset_sums, workers)
    found = sums.sum_over_dags(orders.prune(within, workers, 1000 * limit), workers)
    expected = np.tensordot(np.exp(scores - logsumexp(scores)), DAGS, axes=1)
    error = np.abs(sums.edge_probabilities(found, workers) - expected).max()
    assert 1e-9 < error <= found.pruning_error
    assert abs(found.log_total - logsumexp(scores)) <= found.pruning_error


@pytest.mark.parametrize("name", ["matrix rate", "required", "a million rows"])
def test_small_pieces_on_three_threads_give_the_same_run(name, monkeypatch):
    """What large tables alone would reach: several blocks, tiles, batches and accumulators."""
    expected = solved(name)[0]
    monkeypatch.setattr("ngdag_jax.scoring.subsets.BLOCK_BITS", 2)
    monkeypatch.setattr("ngdag_jax.models.linear_gaussian.model.FEW_NODES", 0)
    monkeypatch.setattr(subsets, "CHUNK", 16)
    monkeypatch.setattr(orders, "CHUNK", 8)
    monkeypatch.setattr(layers, "TERMS", 2)
    monkeypatch.setattr(draws, "LARGEST_BATCH", 2**13)
    found = Solver(PROBLEMS[name], {}).solve(40_000, 1, Workers(3))
    assert np.abs(found.edge_probabilities - expected.edge_probabilities).max() <= rounding(name)
    drawn = expected.parents[..., 0].swapaxes(0, 1).reshape(-1, 5)
    assert (found.parents == drawn).all(axis=1).mean() > 0.999


@pytest.mark.parametrize("span", [600, 3, 0])
@pytest.mark.parametrize("name", ["ng", "tiers", "required", "all knowledge", "a million rows"])
def test_matrix_products_give_the_same_run(name, span, monkeypatch):
    """From nearly every high node inner to every one outer."""
    expected = solved(name)[0]
    for constant, value in {"LOW_NODES": 2, "TILE": 2, "TERMS": 32, "FLOAT_RANGE": span}.items():
        monkeypatch.setattr(blocks, constant, value)
    monkeypatch.setattr(sums, "_blocks_if_cheaper", lambda own: blocks.plan_blocks(own.within))
    found = Solver(PROBLEMS[name], {}).solve(40_000, 1, Workers(2))
    error = expected.diagnostics.pruning_error + rounding(name)
    assert np.abs(found.edge_probabilities - expected.edge_probabilities).max() <= error
    assert abs(found.log_total - expected.log_normaliser) <= error
    drawn = expected.parents[..., 0].swapaxes(0, 1).reshape(-1, 5)
    assert (found.parents == drawn).all(axis=1).mean() > 0.999


@pytest.mark.parametrize("prior", ["ng", "nig"])
def test_the_learned_rate_maximises_the_enumerated_evidence(prior):
    problem = make_problem(weak_data(4, 40, seed=3), prior, rate_bounds=(1e-3, 1e2))
    rate = Solver(problem, {}).solve(4, 1, Workers()).rate

    def log_total(u):
        return logsumexp(exact.log_posteriors(replace(problem, rate=u * np.eye(4))))

    others = [0.985 * rate, 1.015 * rate, *np.geomspace(1e-3, 1e2, 8)]
    assert log_total(rate) > max(map(log_total, others))


def test_the_scan_leaves_out_only_rates_that_cannot_win():
    solver, rates = (
        Solver(replace(PROBLEMS["collinear"], rate_bounds=(1e-3, 1e2)), {}),
        grid((1e-3, 1e2)),
    )
    solver._best_rate(Workers())
    tried, heights = zip(
        *((u, v) for (kind, u), v in solver.known.items() if kind == BOUND), strict=True
    )
    assert len(tried) < len(rates)
    assert all(
        solver._compute(BOUND, rate, Workers()) < max(heights) for rate in rates[len(tried) :]
    )
