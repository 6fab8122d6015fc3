"""Every public function has an example in its docstring, and every example runs."""

import doctest
import inspect
import shutil

import pytest

from tests.shared_files import shared_file
from tests.test_public_surface import public_objects


def examples_of(name, value):
    return doctest.DocTestParser().get_doctest(inspect.getdoc(value) or "", {}, name, None, 0)


# A class's example serves its methods, which may have their own too.
TESTS = [
    test
    for name, value in public_objects()
    if (test := examples_of(name, value)).examples
    or (inspect.isfunction(value) and not name[0].isupper())
]


@pytest.mark.parametrize("test", TESTS, ids=lambda test: test.name)
def test_the_example_runs(test, tmp_path, monkeypatch):
    assert test.examples, f"{test.name} has no example in its docstring"
    monkeypatch.chdir(tmp_path)
    if test.name == "datasets.leukemia":
        shutil.copy(shared_file("data/leukemia.rda"), tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    assert not runner.run(test).failed
