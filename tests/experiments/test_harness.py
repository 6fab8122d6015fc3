import os

import numpy as np
import pandas as pd
import pytest

from experiments.harness import Cell, Experiment, Option, machine
from experiments.harness.child import in_child
from experiments.harness.report import markdown_table
from experiments.support.networks import shared_file


class Squares:
    """An experiment that records its work, and can be stopped at a number."""

    def __init__(self, out):
        self.out, self.computed, self.stop_at = out, [], None

    def square(self, number, shared):
        if number == self.stop_at:
            raise KeyboardInterrupt
        if number == 99:
            shared_file("data/absent.csv", shared)
        self.computed.append(number)
        return [{"square": np.int64(number**2), "array": np.arange(2)}]

    def run(self, *flags):
        def cells(flags):
            context = {"shared": flags.shared}
            return [Cell(self.square, {"number": n}, context, False) for n in flags.numbers]

        def report(results, out):
            out.table("squares", "Squares", results[["number", "square"]])

        options = {"numbers": Option([1, 2, 3], [1], "what to square")}
        return Experiment("squares", "", options, cells, report).main(
            ["--out", str(self.out), *flags]
        )

    def results(self):
        return pd.read_csv(self.out / "results.csv").to_dict("list")


@pytest.fixture
def squares(tmp_path):
    return Squares(tmp_path)


def test_an_interrupted_run_reports_its_part_and_resumes(squares):
    squares.stop_at = 3
    assert squares.run() == 130
    assert squares.results() == {"number": [1, 2], "square": [1, 4]}
    assert "2 of 3" in (squares.out / "results.md").read_text()
    squares.stop_at = None
    assert squares.run() == 0
    assert squares.computed == [1, 2, 3]
    assert "Partial" not in (squares.out / "results.md").read_text()


def test_cells_are_keyed_by_their_settings_alone(squares):
    squares.run("--quick")
    squares.run("--quick", "--numbers", "5", "1", "--shared", "elsewhere")
    assert squares.computed == [1, 5]
    assert squares.results()["square"] == [25, 1]


def test_a_spent_budget_starts_nothing(squares):
    squares.run("--numbers", "2")
    assert squares.run("--budget", "0") == 0
    assert squares.computed == squares.results()["number"] == [2]


def test_a_damaged_cell_is_computed_again(squares):
    squares.run("--quick")
    (cell,) = (squares.out / "cells").iterdir()
    cell.write_text(cell.read_text()[:10])
    squares.run("--quick")
    assert squares.computed == [1, 1]


def test_a_missing_reference_file_names_the_flag(squares, capsys):
    assert squares.run("--numbers", "99") == 2
    assert "absent.csv is missing. Pass --shared" in capsys.readouterr().err


def test_sizes_must_be_positive(squares):
    with pytest.raises(SystemExit, match="2"):
        squares.run("--numbers", "0")


def test_markdown_table():
    table = pd.DataFrame({"a_b": ["x|y", "z"], "n": [12345.6, 0.012345], "ok": [True, None]})
    assert markdown_table(table).splitlines() == [
        "| a b | n | ok |",
        "| --- | ---: | --- |",
        "| x\\|y | 12,346 | yes |",
        "| z | 0.0123 |  |",
    ]


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_a_child_has_its_own_cores_and_its_own_peak_memory():
    before, ballast = machine.cores(), np.ones(400 * 2**17)
    code = "{'cores': len(__import__('os').sched_getaffinity(0)), 'size': len(b'1' * 100 * 2**20)}"
    row = in_child(eval, code, cores=1)
    assert row["cores"] == 1
    assert 100 < row["peak_mib"] < ballast.nbytes / 2**20
    assert machine.cores() == before
