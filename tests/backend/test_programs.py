import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax import lax

from ngdag_jax.backend import programs, xla
from tests.chains import fit
from tests.exact import weak_data


@pytest.mark.slow
def test_importing_and_fitting_change_no_jax_setting():
    code = (
        "import jax, numpy, os; before = dict(jax.config.values), dict(os.environ)\n"
        "import ngdag_jax\n"
        "ngdag_jax.fit(numpy.random.default_rng(0).normal(size=(30, 4)), seed=1).parameters()\n"
        "assert before == (dict(jax.config.values), dict(os.environ))\n"
        "assert jax.numpy.ones(1).dtype == 'float32'"
    )
    subprocess.run([sys.executable, "-W", "error", "-c", code], check=True)


def test_a_fit_survives_the_callers_jax_settings():
    expected = fit(weak_data(5, 30, seed=0), seed=1).edge_probabilities
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"), jax.debug_nans(True):
        assert fit(weak_data(5, 30, seed=0), seed=1).edge_probabilities.equals(expected)


def doubled(values, unread):
    return lax.fori_loop(0, values[0].astype(int), lambda _, total: 2 * total, values)


@pytest.fixture
def builds(tmp_path, monkeypatch):
    """A new process's view of an empty cache, and a list of the compilations."""
    made = []
    monkeypatch.setenv("NGDAG_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(
        programs, "compile_program", lambda *given: made.append(1) or xla.compile_program(*given)
    )

    def run(values):
        monkeypatch.setattr(programs, "_programs", {})
        with programs.numerics():
            result = programs.compiled(doubled, (values, values))(values, values)
        np.testing.assert_array_equal(result, values * 2 ** int(values[0]))
        return len(made)

    return run


def test_the_disk_cache_serves_other_data_of_the_same_shape(builds):
    assert builds(np.array([3.0, 1.0])) == 1
    assert builds(np.array([2.0, 7.0])) == 1
    assert builds(np.array([2.0, 7.0, 1.0])) == 2


def test_a_damaged_or_unwritable_cache_costs_only_a_compilation(builds, tmp_path, monkeypatch):
    builds(np.ones(2))
    (entry,) = (tmp_path / "cache").iterdir()
    entry.write_bytes(entry.read_bytes()[:-5])
    assert builds(np.ones(2)) == 2
    assert builds(np.ones(2)) == 2
    monkeypatch.setenv("NGDAG_CACHE_DIR", str(entry / "below a file"))
    assert builds(np.ones(2)) == 3


def test_the_program_is_one_kernel():
    with programs.numerics():
        text = xla.compile_program(doubled, (np.ones(2), np.ones(2))).as_text()
    entry = text[text.index("ENTRY") :]
    assert " call(" in entry and " while(" not in entry


def test_the_option_against_unrolling_reaches_the_compiler_and_is_withdrawn():
    def has_option():
        from jax._src import compiler

        return b"disable_loop_unrolling" in compiler.get_compile_options(1, 1).SerializeAsString()

    with xla.loops_kept_rolled():
        assert has_option()
    assert not has_option()


def test_an_entry_that_loads_and_does_not_run_costs_only_a_compilation(builds, monkeypatch):
    def fail(*_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: Function xla_metadata_call")

    builds(np.ones(2))
    with monkeypatch.context() as patch:
        patch.setattr(programs, "_load", lambda *_: fail)
        assert builds(np.ones(2)) == 2
    assert builds(np.ones(2)) == 2


def test_a_program_built_with_other_jax_settings_is_not_reused(builds):
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        assert builds(np.ones(2)) == 1
    finally:
        jax.config.update("jax_disable_most_optimizations", False)
    assert builds(np.ones(2)) == 2


@pytest.mark.slow
def test_jaxs_own_cache_does_not_spoil_ours(tmp_path):
    code = (
        "import numpy as np\n"
        "from ngdag_jax.scoring.family import family_scores\n"
        "from tests.exact import make_problem, weak_data\n"
        "print(family_scores(make_problem(weak_data(3, 9, 0), 'nig'), [0], np.array([[1]])))"
    )
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "PYTHONPATH": str(Path(__file__).parents[2]),
    }
    printed = {
        subprocess.check_output(
            [sys.executable, "-c", code],
            env=environment | {"NGDAG_CACHE_DIR": str(tmp_path / ours)},
        )
        for ours in ("first", "emptied", "emptied")
    }
    assert len(printed) == 1 and any((tmp_path / "jax").iterdir())
