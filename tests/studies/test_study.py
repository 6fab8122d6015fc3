"""`study` and `ngdag study`: the table, going on after a stop, failures and hosts."""

import os
import signal
from contextlib import nullcontext

import pandas as pd
import pytest

import ngdag_jax as ngdag
from ngdag_jax.cli import main
from ngdag_jax.studies import blocks, conduct, design, journal
from tests.mcmc.test_devices import finish, launch, two_hosts  # noqa: F401

DESIGN = {"nodes": 5, "rows": [20, 80], "prior": ["ng", "nig"], "rate": 1, "replicates": 3}
FLAGS = ["study", "--nodes", "5", "--rows", "20,80", "--prior", "ng,nig", "--rate", "1"]
FLAGS += ["--replicates", "3", "--seed", "1"]


@pytest.fixture(scope="module")
def table():
    return ngdag.study(**DESIGN, seed=1)


def assert_stored(folder, table):
    stored = pd.read_csv(folder / "results.csv")
    pd.testing.assert_frame_equal(
        *(own.drop(columns="error") for own in (stored, table)), rtol=1e-12
    )


def test_a_row_is_the_recovery_of_a_fit_that_can_be_repeated(table):
    assert len(table) == 12 and table["converged"].all() and table["error"].isna().all()
    row = table.iloc[-1]
    assert (row["rows"], row["prior"], row["replicate"]) == (80, "nig", 2)
    truth = ngdag.simulate(5, 80, seed=int(row["data_seed"]))
    post = ngdag.fit(truth.data, prior="nig", rate=1)
    expected = ngdag.recovery(truth.dag, post.median_dag(), post.edge_probabilities)
    for name in ("shd", "f1", "brier"):
        assert row[name] == pytest.approx(expected[name])
    assert set(expected) < set(table)


def test_the_command_writes_the_table_the_means_and_the_page(table, tmp_path, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([*FLAGS, "--out", str(tmp_path)])
    assert_stored(tmp_path, table)
    assert capsys.readouterr().out.count("3/3") == 4
    first = pd.read_csv(tmp_path / "summary.csv").iloc[0]
    assert first["brier_mcse"] == pytest.approx(table["brier"][:3].std() / 3**0.5)
    assert (tmp_path / "report.html").read_text("utf-8").count("<img") == 6


def test_a_stopped_study_goes_on_to_the_same_numbers(table, tmp_path, monkeypatch):
    monkeypatch.setattr("ngdag_jax.views.study.study_html", lambda *_: "")
    append, fitted, run = journal.append, [], blocks.run_replicates
    with monkeypatch.context() as patch, pytest.warns(ngdag.ConvergenceWarning, match="1 of 4"):
        patch.setattr(
            journal, "append", lambda *a: append(*a) or os.kill(os.getpid(), signal.SIGTERM)
        )
        ngdag.study(**DESIGN | {"replicates": 1}, seed=1, out=tmp_path)
    with (tmp_path / journal.JOURNAL).open("a") as file:
        file.write('\n{"cell": "nodes=5')
    monkeypatch.setattr(blocks, "run_replicates", lambda *a: fitted.extend(a[0]) or run(*a))
    for is_cut in (True, False):
        with pytest.warns(ngdag.DataWarning, match="cut off") if is_cut else nullcontext():
            ngdag.study(**DESIGN, out=tmp_path)
        assert len(fitted) == 11
        assert_stored(tmp_path, table)
    with pytest.raises(ngdag.InputError, match="seed 1"):
        ngdag.study(**DESIGN, seed=2, out=tmp_path)


def test_a_failed_replicate_is_a_marked_row(table, monkeypatch):
    run, seen = blocks.run_replicates, []

    def failing(problems, settings, control):
        seen.extend(own.seed for own in settings)
        if seen[1] in [own.seed for own in settings]:
            raise MemoryError
        return run(problems, settings, control)

    monkeypatch.setattr(blocks, "run_replicates", failing)
    with pytest.warns(ngdag.DataWarning, match="4 of 6 fits failed"):
        found = ngdag.study(nodes=5, rows=[20, 1], rate=1, replicates=3, seed=1)
    assert found["converged"].tolist() == [True, False, True, False, False, False]
    assert found["error"][1] == "MemoryError()" and "row" in found["error"][3]
    assert found["brier"][[0, 2]].tolist() == table["brier"][[0, 2]].tolist()


def test_a_graphs_option_is_crossed_with_that_graph_alone():
    cells = design.crossed({"graph": ["hub", "band"], "width": [1, 2], "coefficients": (0.5, 1)})
    assert [(cell["graph"], cell["width"]) for cell in cells] == [
        ("hub", None),
        ("band", 1),
        ("band", 2),
    ]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"node": 5}, "no keyword 'node'"),
        ({"prior": ["ng", "gn"]}, "--prior must be"),
        ({"graph": ["hub", "ring"]}, "graph must be"),
        ({"width": 2}, "only to graph='band'"),
        ({"rows": []}, "no level"),
        ({"replicates": 0}, "--replicates"),
        ({}, "but no study"),
    ],
)
def test_a_bad_design_is_refused_before_any_file_changes(given, cause, tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(ngdag.InputError, match=cause):
        ngdag.study(**given, out=tmp_path, overwrite=bool(given))
    assert (tmp_path / "results.csv").read_text() == "mine"


@pytest.mark.slow
def test_chains_give_the_same_numbers_however_they_take_turns(monkeypatch):
    settings = {"nodes": 5, "rows": 30, "sampler": "fast", "replicates": 5, "seed": 1}
    together = ngdag.study(**settings)
    monkeypatch.setattr(conduct, "placed", lambda *_: ("cpu", 2))
    assert together["converged"].all() and ngdag.study(**settings).equals(together)


@pytest.mark.slow
def test_two_hosts_share_a_study(table, tmp_path, launch):  # noqa: F811
    first, second = map(finish, two_hosts(launch, *FLAGS, "--out", tmp_path))
    assert "report.html" in first and "report.html" not in second
    assert_stored(tmp_path, table)
