"""Replicates on the device, against exact answers and against the host's way of doing the same."""

import time
from dataclasses import replace

import jax
import numpy as np
import pytest

from ngdag_jax import ConvergenceWarning
from ngdag_jax.backend import hardware
from ngdag_jax.backend.programs import numerics
from ngdag_jax.core.engine import Control, NoResultError
from ngdag_jax.core.packing import pack, unpack
from ngdag_jax.core.settings import RATE_BOUNDS, ModelSettings, SamplerSettings
from ngdag_jax.data.building import build_problem
from ngdag_jax.diagnostics.estimators import mean_error, split_rhat
from ngdag_jax.mcmc import replicates
from ngdag_jax.mcmc.adaptation.crossover import Modes, borrow
from ngdag_jax.mcmc.adaptation.mode_jumps import learn_jumps, no_jumps
from ngdag_jax.mcmc.bulk import driver, stacks, transfer
from ngdag_jax.mcmc.bulk.state import COUNTS_PER_CHUNK, SAMPLING
from ngdag_jax.mcmc.driver import executor
from ngdag_jax.mcmc.driver.job import NEVER, Job
from ngdag_jax.mcmc.driver.plan import Plan, make_plan
from ngdag_jax.mcmc.kernel.randomness import DeviceRandom
from ngdag_jax.scoring.empirical_bayes import with_rate
from ngdag_jax.scoring.family import score_graphs, score_terms
from ngdag_jax.scoring.rescaling import Rate, rescaled
from tests.chains import fit, fit_many
from tests.exact import (
    all_dags,
    assert_near_exact,
    edge_probabilities,
    log_posteriors,
    make_problem,
    weak_data,
)
from tests.mcmc.test_host_loop import assert_same_draws
from tests.mcmc.test_moves import constrained

TABLES = [weak_data(5, rows, seed) for seed, rows in enumerate([30, 20, 60, 25, 40])]


def padded(dags, size=16):
    return pack(np.pad(dags, ((0, 0), *[(0, size - dags.shape[-1])] * 2)))


@pytest.fixture
def no_host_loop(monkeypatch):
    monkeypatch.setattr(replicates.Loop, "sample", lambda *_: pytest.fail("the host sampled"))


@pytest.mark.parametrize("prior", ["ng", "nig"])
@pytest.mark.parametrize("value", [RATE_BOUNDS[0], 3.0, RATE_BOUNDS[1]])
def test_rescaled_terms_are_those_of_the_new_rate(prior, value):
    problem = replace(constrained(), prior=prior, rate_bounds=RATE_BOUNDS)
    graphs = padded(all_dags(5)[::7])
    with numerics():
        terms = jax.jit(rescaled)(score_terms(problem, 4), Rate.of(problem), np.float64(value))
    expected = score_terms(replace(with_rate(problem, value), rate_bounds=None), 4)
    found = score_graphs(jax.device_get(terms), graphs)
    np.testing.assert_allclose(found, score_graphs(expected, graphs), atol=1e-8)


def test_estimators_ignore_what_lies_past_a_series_end():
    series = np.random.default_rng(0).normal(size=(6, 4, 32)).cumsum(axis=2) % 5
    on_device = jax.jit(lambda *given: (split_rhat(*given), mean_error(*given)))
    for draws in (16, 21, 32):
        with numerics():
            found = jax.device_get(on_device(series, draws))
        expected = split_rhat(series[..., :draws]), mean_error(series[..., :draws])
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_the_device_borrows_the_parts_that_the_host_does():
    random, size = np.random.default_rng(0), 128
    dags = np.triu(random.random((2, 8, size, size)) < 0.01, 1)
    turned = dags & (random.random(dags.shape) < 0.3)
    own, donors = (
        Modes(pack(graphs), random.normal(0, 10, (8, size)), random.random((8, size)))
        for graphs in (dags[0], (dags ^ turned ^ turned.mT)[0])
    )
    with numerics():
        found = jax.device_get(jax.jit(borrow)(own, donors))
    np.testing.assert_array_equal(found.graphs, borrow(own, donors).graphs)
    assert (found.graphs != own.graphs).any() and (found.graphs != donors.graphs).any()


def test_an_island_on_the_device_learns_the_jump_between_its_own_modes():
    terms = score_terms(make_problem(weak_data(5, 30, seed=0), "nig"), 4)
    dags = np.zeros((2, 5, 5), bool)
    dags[0, [0, 1], [1, 2]] = dags[1, [1, 2], [0, 1]] = True
    graphs = padded(dags[[0, 0, 0, 0, 0, 0, 1, 1]])
    modes, held = Modes(graphs, score_graphs(terms, graphs), None), unpack(graphs).mT.astype(float)
    island = np.arange(8) // 4
    learn = jax.jit(
        lambda key, *own: learn_jumps("gpu", *own[:3], island, own[3], DeviceRandom(key))
    )
    with numerics():
        jumps = jax.device_get(learn(np.uint64(1), terms, modes, held, no_jumps(16, 1)))
    first, second = np.split(np.arange(len(jumps.size)), 2)
    assert not jumps.size[first].any() and (jumps.size[second] == 3).all()
    assert (jumps.nodes[second, :3] == [0, 1, 2]).all()
    assert (jumps.toggles[second] == graphs[0] ^ graphs[-1]).all()


def test_replicates_that_never_leave_the_device_are_exact(no_host_loop):
    posteriors = fit_many(TABLES, tolerance=0.003, seed=1)
    for table, posterior in zip(TABLES, posteriors, strict=True):
        run = posterior._run
        assert posterior.converged
        assert_near_exact(posterior, edge_probabilities(run.problem))
        assert run.best_log_posterior == pytest.approx(log_posteriors(run.problem).max())
        best_rate = fit(table, sampler="exact").settings["learned_rate"]
        assert posterior.settings["learned_rate"] == pytest.approx(best_rate, rel=0.1)


def test_cores_and_the_length_of_calls_leave_no_trace(monkeypatch, no_host_loop):
    expected = fit_many(TABLES, seed=1)
    monkeypatch.setattr(driver, "CHUNK_SECONDS", 1e-9)
    monkeypatch.setattr(hardware, "core_count", lambda: 1)
    for first, second in zip(expected, fit_many(TABLES, seed=1), strict=True):
        assert_same_draws(first, second)


def test_the_host_goes_on_from_the_device_with_the_same_draws(monkeypatch):
    expected, advance = fit_many(TABLES[:2], tolerance=0.003, seed=1), stacks.CpuStack.advance

    def leaving_once_sampling(stack, seconds):
        stages, is_leaving = advance(stack, 0)
        return stages, is_leaving | (stack.take(0).means.counted > 100)

    monkeypatch.setattr(stacks.CpuStack, "advance", leaving_once_sampling)
    for first, second in zip(expected, fit_many(TABLES[:2], tolerance=0.003, seed=1), strict=True):
        assert first._run.steps["between_draws"] > 8 * first.settings["thin"]  # it has thinned
        assert_same_draws(first, second)
        assert first._run.acceptance == second._run.acceptance
        np.testing.assert_array_equal(first._run.best_parents, second._run.best_parents)


def test_a_replicate_out_of_time_says_so():
    with pytest.warns(ConvergenceWarning, match="3 of 3 data sets"):
        posteriors = fit_many(TABLES[:3], tolerance=1e-5, max_seconds=0.3, seed=1)
    for posterior in posteriors:
        assert not posterior.converged and posterior._run.stop_reason == "max_seconds"


def test_a_warm_up_that_the_host_takes_over_ends_in_the_exact_answer(monkeypatch):
    monkeypatch.setattr(driver, "WARMUP_SHARE", 0.0)
    assert stacks.FIRST_CHUNKS < SAMPLING
    (posterior,) = fit_many(TABLES[:1], seed=1)
    assert posterior.converged
    assert_near_exact(posterior, edge_probabilities(posterior._run.problem))


def test_ctrl_c_keeps_the_replicates_that_are_done():
    problems = [build_problem(TABLES[0], ModelSettings())] * 30
    settings, reports = [SamplerSettings("fast", seed=seed) for seed in range(30)], []
    control = Control(time.perf_counter(), lambda: len(reports) >= 10, reports.append)
    runs = replicates.run_replicates(problems, settings, control)
    assert 0 < len(runs) < 30
    assert [run.settings["seed"] for run in runs] == list(range(len(runs)))
    with pytest.raises(NoResultError, match="Interrupted"):
        replicates.run_replicates(problems, settings, control)


@pytest.mark.slow
def test_a_stuck_replicate_gets_its_ladder_from_the_host(monkeypatch):
    """Swaps alone cannot turn a strong edge, so each chain keeps its first direction."""
    left, update_job = [], transfer.update_job
    monkeypatch.setattr(driver, "update_job", lambda *a: left.append(a[1]) or update_job(*a))
    monkeypatch.setattr(transfer, "shares", lambda *_: np.array([0, 32, 0, 0]))
    table = np.random.default_rng(0).normal(size=(400, 5))
    table[:, 4] += 2 * table[:, 0]
    (posterior,) = fit_many([table], seed=1)
    assert left[0].needs_host and left[0].stage == SAMPLING
    assert posterior.converged and "round trips" in posterior.verdict
    assert_near_exact(posterior, edge_probabilities(posterior._run.problem))


@pytest.mark.slow
def test_a_family_that_outgrows_the_padding_is_not_cut(monkeypatch):
    monkeypatch.setattr(Plan, "first_capacity", 2)
    (posterior,) = fit_many(TABLES[:1], rate=1, edge_prior=0.5, tolerance=0.004, seed=1)
    assert unpack(posterior._run.parents).sum(axis=-2).max() == 4
    assert_near_exact(posterior, edge_probabilities(posterior._run.problem))


@pytest.mark.slow
def test_a_gpus_stack_takes_newcomers_and_is_exact(monkeypatch, no_host_loop):
    for module in (hardware, executor, driver):
        monkeypatch.setattr(module, "devices_of", lambda kind: jax.devices("cpu"))
    monkeypatch.setattr(replicates, "stack_size", lambda *_: 2)
    monkeypatch.setattr(Plan, "first_capacity", 4)  # all that 5 variables need; it compiles sooner
    settings = {"device": "gpu", "chains": 8, "tolerance": 0.02, "seed": 1}
    posteriors = fit_many(TABLES[:3], **settings)
    for posterior in posteriors:
        assert posterior.converged and posterior.settings["device"] == "gpu"
        assert_near_exact(posterior, edge_probabilities(posterior._run.problem))
    # The third entered a stack in which another was at a later stage.
    assert_same_draws(posteriors[2], fit_many([TABLES[4], TABLES[3], TABLES[2]], **settings)[2])


def test_a_long_run_leaves_the_device_before_its_counts_can_wrap():
    problem, size = build_problem(TABLES[0], ModelSettings()), 2**14
    plan = make_plan(5, SamplerSettings("fast", seed=0), hardware.find_hardware(), bulk=True)
    new = transfer.as_replicate(Job.start(problem, plan))
    new.means.batches[:-1, 1] = size  # an edge that is always there
    means = new.means._replace(
        counted=np.int64(len(new.means.batches) * size - COUNTS_PER_CHUNK),
        batch_size=np.int64(size),
        keep_every=np.int64(size),
        next_check=np.int64(NEVER),
    )
    stack = stacks.CpuStack(new._replace(stage=np.int64(SAMPLING), means=means))
    _, is_leaving = stack.advance(0)
    # One more merge would need a seventeenth bit.
    assert is_leaving.all() and stack.take(0).means.batches.max() == 2**15
