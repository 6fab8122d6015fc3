"""Replacing results, and a study's journal after damage."""

import json
import os
import random
import shutil
import signal
import warnings
from pathlib import Path

import pandas as pd
import pytest

import ngdag_jax as ngdag
from ngdag_jax.core.files import JOURNAL, UNFINISHED
from ngdag_jax.studies import blocks, journal

STORED = Path(__file__).parents[1] / "stored"
DATA = ngdag.simulate(4, 40, seed=1).data
DESIGN = {"nodes": 4, "rows": 40, "edge_probability": 0.5, "prior": ["ng", "nig"]}
DESIGN |= {"sampler": "exact", "replicates": 2}


class Killed(BaseException):
    pass


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr("ngdag_jax.views.study.study_html", lambda *_: "a study")
    monkeypatch.setattr("ngdag_jax.views.report.report_html", lambda *_: "a run")


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(STORED / "format-2-rank", tmp_path / "run")


@pytest.fixture
def study(tmp_path):
    return shutil.copytree(STORED / "format-1-study", tmp_path / "study")


def files(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*.*")}


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_fit_and_a_study_never_replace_each_other(overwrite, run, study):
    before = files(run), files(study)
    with pytest.raises(ngdag.InputError, match="holds a study"):
        ngdag.fit(DATA, out=study, overwrite=overwrite)
    with pytest.raises(ngdag.InputError, match="holds a study"):
        ngdag.load(run).save(study, overwrite=overwrite)
    with pytest.raises(ngdag.InputError, match="holds a run"):
        ngdag.study(**DESIGN, out=run, overwrite=overwrite)
    assert (files(run), files(study)) == before


@pytest.mark.filterwarnings("ignore:This is the older run")
@pytest.mark.parametrize("moves", range(4))
def test_a_kill_while_the_files_move_leaves_a_run_and_the_new_one_resumes(moves, run, monkeypatch):
    replace, moved = Path.replace, []

    def until_killed(path, target):
        if target.parent == run:
            if len(moved) == moves:
                raise Killed
            moved.append(target)
        return replace(path, target)

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Path, "replace", until_killed)
        ngdag.fit(DATA, rate=1, out=run, overwrite=True, keep_rows=True)
    assert len(ngdag.load(run).names) == (4 if moves else 3)
    ngdag.resume(run)
    assert len(ngdag.load(run).names) == 4 and (run / "report.html").is_file()


def test_an_old_study_stays_until_the_new_one_is_whole(study, monkeypatch):
    before, append = files(study), journal.append
    with monkeypatch.context() as patch, pytest.warns(ngdag.ConvergenceWarning, match="2 of 4"):
        patch.setattr(
            journal, "append", lambda *a: append(*a) or os.kill(os.getpid(), signal.SIGTERM)
        )
        ngdag.study(**DESIGN, seed=9, out=study, overwrite=True)
    assert files(study) == before
    assert ngdag.study(**DESIGN, out=study).attrs["seed"] == 9
    assert set(pd.read_csv(study / "results.csv")["data_seed"]) == {9_000_000, 9_000_001}
    assert not (study / UNFINISHED).exists()


@pytest.mark.parametrize(
    ("is_upgraded", "old", "new", "refitted"),
    [
        (True, '"shd": 1', '"shd": 7', 1),
        (True, '"shd"', '"shb"', 1),
        (True, '"replicate": 0', '"replicate": 1', 1),
        (True, '"seed": 3', '"seed": 4', 0),
        (True, '"format": 2', '"format": 1', 0),
        (False, '"converged"', '"converqed"', 1),
        (False, '"replicate": 0', '"replicate": []', 1),
    ],
)
def test_a_damaged_line_is_fitted_again(is_upgraded, old, new, refitted, study, monkeypatch):
    expected = pd.read_csv(study / "results.csv")
    if is_upgraded:
        ngdag.study(**DESIGN, out=study)
    (study / JOURNAL).write_text((study / JOURNAL).read_text().replace(old, new, 1))
    fitted, prepared = [], blocks._prepared
    monkeypatch.setattr(blocks, "_prepared", lambda *a: fitted.append(a) or prepared(*a))
    with pytest.warns(ngdag.DataWarning, match="1 of the 5 lines"):
        ngdag.study(**DESIGN, out=study)
    assert len(fitted) == refitted
    pd.testing.assert_frame_equal(pd.read_csv(study / "results.csv"), expected, rtol=1e-6)


def test_no_changed_byte_changes_a_row(study):
    _, rows = journal.open_journal(study, None, 0)
    whole, sound, rng = (study / JOURNAL).read_bytes(), set(map(json.dumps, rows)), random.Random(0)
    for _ in range(200):
        changed = bytearray(whole)
        changed[rng.randrange(len(whole))] = rng.choice(b'0123456789"{}[],:.e\n\xff')
        (study / JOURNAL).write_bytes(changed)
        with warnings.catch_warnings(record=True, action="always") as caught:
            seed, found = journal.open_journal(study, None, 0)
        assert seed == 3 and set(map(json.dumps, found)) <= sound
        assert caught or len(found) == len(rows)
