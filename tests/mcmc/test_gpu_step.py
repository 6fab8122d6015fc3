"""The step in a GPU's form: run here on the CPU, and compiled for an A100."""

import json
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import jax
import networkx as nx
import numpy as np
import pytest

from experiments.support import a100
from ngdag_jax import InputError, resume
from ngdag_jax.backend import hardware
from ngdag_jax.backend.programs import compiled, numerics
from ngdag_jax.core.packing import pack
from ngdag_jax.core.settings import SamplerSettings
from ngdag_jax.mcmc import engine
from ngdag_jax.mcmc.driver import executor, placement
from ngdag_jax.mcmc.kernel import cycles
from ngdag_jax.mcmc.kernel.chunk import advance
from ngdag_jax.mcmc.kernel.primitives import elimination, unrolled
from tests.chains import fit
from tests.exact import assert_near_exact, edge_probabilities, weak_data
from tests.mcmc.test_ladder import poor_ladder
from tests.mcmc.test_moves import MIXES, SIGNIFICANCE, constrained, p_value, walk
from tests.shared_files import shared_file

RELEASE_LAUNCHES = 9_700_000


def test_squaring_finds_the_longest_paths_and_cycles():
    random, size = np.random.default_rng(0), 128
    order = random.permutation(size)
    graphs = np.zeros((3, size, size), bool)
    graphs[:, order[:-1], order[1:]] = [[True], [False], [True]]
    graphs[1][np.ix_(order, order)] = np.triu(random.random((size, size)) < 0.02, 1)
    graphs[2, order[60], order[61]] = False
    parents, last = pack(graphs).transpose(1, 2, 0), pack(np.eye(size, dtype=bool))[order[-1]]

    def search(parents):
        start, wanted = np.tile(last[:, None], 3), np.ones(3, bool)
        closed, _ = unrolled.stays_acyclic(parents, order[:1], last[None, :, None], wanted, 1)
        return unrolled.reached(parents, start, ~(0 * start), wanted), closed

    with numerics():
        found, acyclic = map(np.asarray, jax.jit(search)(parents))
    for graph, words, stays in zip(graphs, found.T, acyclic, strict=True):
        above = nx.ancestors(nx.DiGraph(graph), order[-1]) | {order[-1]}
        assert (
            set(np.flatnonzero(np.unpackbits(words.copy().view(np.uint8), bitorder="little")))
            == above
        )
        assert stays == (order[0] not in above)


def test_members_are_counted_across_words():
    members = np.random.default_rng(0).random((192, 192)) < 0.1
    with numerics():
        ranks = np.arange(40, dtype=np.int32)[:, None]
        found = jax.jit(unrolled.nth_member, static_argnums=2)(pack(members).T, ranks, 999)
    for column, listed in zip(members.T, np.asarray(found).T, strict=True):
        assert listed.tolist() == (np.flatnonzero(column).tolist() + [999] * 40)[:40]


def test_elimination_in_blocks_is_linear_algebra():
    matrix = np.corrcoef(np.random.default_rng(0).normal(size=(12, 20)))
    both = jax.jit(lambda less: (elimination.regress_last(less), elimination.sweep(less, 10)))
    with numerics():
        (log_determinant, explained), swept = jax.tree.map(
            np.squeeze, jax.device_get(both((matrix - np.eye(12))[..., None]))
        )
    inverse = np.linalg.inv(matrix[:10, :10])
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(matrix[:11, :11])[1])
    np.testing.assert_allclose(1 - explained, 1 / np.linalg.inv(matrix)[-1, -1])
    np.testing.assert_allclose(swept[:10, :10], -inverse)
    np.testing.assert_allclose(swept[:10, 10:], inverse @ matrix[:10, 10:])


def in_cycles(batches, schedule):
    arguments, shares = (batches, schedule), tuple(schedule.shares[0].tolist())
    progress = cycles.first_state(*arguments)
    program = compiled(cycles.advance_cycle, (*arguments, progress), (shares,), form="plain")
    for _ in range(cycles.cycle_count(schedule)):
        progress = program(*arguments, progress)
    return progress.result


@pytest.mark.slow
@pytest.mark.parametrize("add_ladder", [None, poor_ladder])
def test_cycles_keep_the_posterior_and_give_the_cpus_chunk(add_ladder):
    def both_forms(batches, schedule):
        # A chunk that starts and ends within a cycle, and counts several times in one.
        schedule = schedule._replace(start=np.array([5]), next_count=np.array([12]))
        schedule = schedule._replace(count_every=np.array([7]), next_draw=np.array([40]))
        expected = compiled(advance, (batches, schedule), ("fast",))(batches, schedule)
        found = in_cycles(batches, schedule)
        for name in ("counts", "tried", "accepted", "overflowed"):
            np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), name)
        if add_ladder:
            np.testing.assert_array_equal(found.rungs.orders, expected.rungs.orders)
        np.testing.assert_array_equal(found.chains.parents, expected.chains.parents)
        np.testing.assert_array_equal(found.draws[:, 0], expected.draws[:, 0])
        np.testing.assert_allclose(found.log_posterior[:, 0], expected.log_posterior[:, 0])
        return found

    dags, moved = walk(
        constrained(),
        "fast",
        MIXES["fast"],
        90,
        add_ladder=add_ladder,
        compile_with=lambda _: both_forms,
    )
    assert moved > 0.9
    if not add_ladder:  # its rungs start far from their targets; `test_ladder.py` waits for them
        assert p_value(constrained(), dags) > SIGNIFICANCE


@pytest.mark.slow
def test_a_fit_on_the_gpus_path_is_exact_and_resumes_without_a_gpu(tmp_path, monkeypatch):
    data, settings = weak_data(5, 30, seed=0), {"chains": 32, "thin": 10, "seed": 1}
    with monkeypatch.context() as patch:
        for module in (hardware, executor, engine):
            patch.setattr(module, "devices_of", lambda kind: jax.devices("cpu"))
        posterior = fit(data, device="gpu", out=tmp_path, **settings)
    assert posterior.converged and "on the GPU" in " ".join(posterior.summary().split())
    assert_near_exact(posterior, edge_probabilities(posterior._run.problem))
    assert resume(tmp_path, tolerance=0.02).settings["device"] == "cpu"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"device": "tpu"}, "must be"),
        ({"device": "gpu", "sampler": "paper"}, "runs on the CPU"),
        ({"device": "gpu"}, "finds none"),
    ],
)
def test_a_device_that_cannot_serve_is_refused(flags, cause):
    if cause == "finds none" and hardware.devices_of("gpu"):
        pytest.skip("this machine has a GPU")
    with pytest.raises(InputError, match=cause):
        fit(weak_data(5, 30, seed=0), **flags)


def test_latent_cells_are_refused_a_gpu():
    gappy = np.where(np.eye(30, 5), np.nan, weak_data(5, 30, seed=0))
    with pytest.raises(InputError, match="run on the CPU"):
        fit(gappy, missing="model", device="gpu")


@pytest.mark.parametrize(
    ("nodes", "tolerance", "replicates", "on_gpu"),
    [(18, 0.01, 0, False), (18, 0.0001, 0, True), (18, 0.001, 500, True), (500, 0.001, 0, False)],
)
def test_auto_takes_a_gpu_only_for_enough_work(nodes, tolerance, replicates, on_gpu, monkeypatch):
    found = {"gpu": a100.HARDWARE, "cpu": hardware.Hardware(True, 1, 2, 2**33)}
    monkeypatch.setattr(placement, "find_hardware", found.get)
    monkeypatch.setattr(placement, "devices_of", lambda kind: [kind])
    settings = SamplerSettings("fast", tolerance, seed=0)
    assert placement.choose_hardware(nodes, settings, replicates).is_cpu != on_gpu


def compiled_for_a100(code):
    """In a process of its own, since the CUDA plugin may lie outside the environment."""
    folder = os.environ.get("NGDAG_CUDA_PLUGIN")
    if folder is None and find_spec("jax_plugins") is None:
        assert os.environ.get("CI") != "true", "CI must install JAX's CUDA plugin"
        pytest.skip("JAX's CUDA plugin is not installed; see docs/gpu.md")
    paths = os.pathsep.join(filter(None, [str(Path(__file__).parents[2]), folder]))
    script = f"import json; from experiments.benchmarks.gpu import *; print(json.dumps({code}))"
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": paths}
    return json.loads(subprocess.check_output([sys.executable, "-c", script], env=environment))


def assert_few_launches(row):
    assert row["host_reads"] == 0 and 10 < row["launches_per_step"] <= 25, row


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [100, 500])
def test_an_a100s_plan_has_few_launches_and_fits_its_memory(nodes):
    looping = "lambda x: jax.lax.while_loop(lambda x: x.sum() < 99, jax.numpy.exp, x), np.ones(8)"
    row, reads = compiled_for_a100(f"[*counts({nodes}), a100.plan_counts({looping}).host_reads]")
    assert reads == 1
    assert_few_launches(row)
    assert row["allowed_mib"] / 3 < row["mib"] <= row["allowed_mib"]


@pytest.mark.slow
def test_an_a100s_ladder_needs_no_read_by_the_host():
    (row,) = compiled_for_a100("ladder(10)")
    assert row["host_reads"] == 0 and row["launches_per_cycle"] > 100


@pytest.mark.slow
def test_an_aml_fit_on_an_a100_takes_few_launches():
    shared = shared_file("data/leukemia.csv").parents[1]
    fitted, stacked = compiled_for_a100(f"[*aml(Path({str(shared)!r})), *bulk(18)]")
    assert_few_launches(fitted)
    assert_few_launches(stacked)
    assert fitted["converged"] and fitted["launches"] <= RELEASE_LAUNCHES / 25
