import dataclasses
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


def test_a_full_cache_drops_the_program_unused_for_longest(builds, tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "MAX_CACHED_PROGRAMS", 2)
    for size in (2, 3):
        builds(np.ones(size))
        for entry in (tmp_path / "cache").iterdir():
            os.utime(entry, (0, entry.stat().st_mtime - 10))
    assert [builds(np.ones(size)) for size in (2, 4, 2, 3)] == [2, 3, 3, 4]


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


def test_a_donated_argument_survives_an_entry_that_does_not_run(builds, monkeypatch):
    def consume_and_fail(values, _):
        values.delete()
        raise jax.errors.JaxRuntimeError("NOT_FOUND")

    monkeypatch.setattr(programs, "_load", lambda *_: consume_and_fail)
    with programs.numerics():
        values = jax.numpy.array([1.0, 3.0])
        program = programs.compiled(doubled, (values, values), form="plain", donated=(0,))
        np.testing.assert_array_equal(program(values, np.ones(2)), [2, 6])
    assert values.is_deleted()


def without_private_module(patch):
    patch.delattr("jax._src.compiler")
    patch.setitem(sys.modules, "jax._src.compiler", None)


@pytest.mark.parametrize(
    "lose",
    [
        without_private_module,
        lambda patch: patch.setitem(sys.modules, "jax.experimental.scheduling_groups", None),
        lambda patch: patch.setitem(xla.CPU_OPTIONS, "xla_cpu_no_such_option", True),
    ],
)
def test_losing_a_part_of_jax_costs_only_speed(lose, builds, monkeypatch, caplog):
    xla._report_slower.cache_clear()
    lose(monkeypatch)
    assert builds(np.array([3.0, 1.0])) == 1
    assert "take longer" in caplog.text


def test_losing_serialisation_costs_only_the_cache(builds, monkeypatch):
    monkeypatch.delattr("jax.experimental.serialize_executable", raising=False)
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    assert [builds(np.ones(2)), builds(np.ones(2))] == [1, 2]


def applied(score):
    return score.apply()


def test_a_change_to_an_outside_base_class_is_never_missed(builds, monkeypatch):
    class Base:
        def apply(self):
            return 2 * self.value

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Score(Base):
        value: np.ndarray

    def in_a_new_process():
        monkeypatch.setattr(programs, "_programs", {})
        score = Score(np.ones(1, np.float32))
        return programs.compiled(applied, (score,))(score).item()

    assert in_a_new_process() == 2
    Base.apply = lambda self: 3 * self.value
    assert in_a_new_process() == 3


ON_EACH_DEVICE = """
import jax, numpy as np
from ngdag_jax.backend.programs import compiled
for device in jax.devices():
    mesh = jax.sharding.Mesh([device], ("batches",))
    values = jax.device_put(np.ones(2, np.float32), jax.NamedSharding(mesh, jax.P("batches")))
    assert compiled(jax.lax.exp, (values,), (), mesh, "plain")(values).devices() == {device}
"""


def test_each_device_has_its_own_entry(tmp_path):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "NGDAG_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", ON_EACH_DEVICE], env=environment, check=True)
    assert len(list(tmp_path.glob("*.program"))) == 2
