"""Every public function has an example in its docstring, and every example runs."""

import doctest
import inspect
import shutil

import matplotlib.pyplot as plt
import pytest

import ngdag_jax
from tests.shared_files import shared_file
from tests.test_public_surface import public_objects

FUNCTIONS = {
    name: value
    for name, value in public_objects()
    if inspect.isfunction(value) and (name[0].islower() or name.startswith("Posterior."))
}


def run_example(name, value, known):
    """Returns the names that the example leaves."""
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(value), known, name, None, 0)
    assert test.examples, f"{name} has no example in its docstring"
    assert not doctest.DocTestRunner().run(test, clear_globs=False).failed
    return test.globs


@pytest.fixture(scope="module")
def fitted():
    """The examples of the methods go on from that of their class."""
    return run_example("Posterior", ngdag_jax.Posterior, {})


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_example_runs(name, fitted, tmp_path, monkeypatch):
    if name == "datasets.leukemia":
        shutil.copy(shared_file("data/leukemia.rda"), tmp_path)
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    run_example(name, FUNCTIONS[name], fitted if name.startswith("Posterior.") else {})
    plt.close("all")
