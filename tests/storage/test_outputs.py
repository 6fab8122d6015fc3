import csv
import errno
import json
import re

import arviz
import numpy as np
import pandas as pd
import pytest

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.files import LOCK
from ngdag_jax.results import Posterior, load
from ngdag_jax.storage import outputs
from ngdag_jax.views import report
from tests.posteriors import (
    HOSTILE_NAMES,
    chain_posterior,
    path_posterior,
    posterior_of,
    stuck_posterior,
)

FILES = {
    "adjacencies.csv",
    "adjacencies.dot",
    "edge_probabilities.csv",
    "edges.csv",
    "posterior.nc",
    "report.html",
    "summary.json",
}


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(report, "report_html", lambda run, edges, dags: "<p>report</p>")


def listing(folder):
    return {path.name for path in folder.iterdir()} - {LOCK}


def strict_json(path):
    return json.loads(path.read_text(encoding="utf-8"), parse_constant=pytest.fail)


def with_checkpoint(post, contents):
    return Posterior(post._run, lambda folder: (folder / "checkpoint.npz").write_bytes(contents))


def test_every_file_is_written_and_agrees_with_the_posterior(tmp_path):
    post = chain_posterior()
    folder = post.save(tmp_path / "new" / "run")
    assert listing(folder) == FILES
    matrix = pd.read_csv(folder / "edge_probabilities.csv", index_col=0)
    pd.testing.assert_frame_equal(matrix, post.edge_probabilities)
    pd.testing.assert_frame_equal(pd.read_csv(folder / "edges.csv"), post.edges())
    pd.testing.assert_frame_equal(pd.read_csv(folder / "adjacencies.csv"), post.adjacencies())
    summary = strict_json(folder / "summary.json")
    for name in ("converged", "max_mcse", "mean_edges", "settings", "seconds", "verdict"):
        assert summary[name] == getattr(post, name)
    assert summary["map_dag"]["probability"] == post.top_dags(1).loc[1, "probability"]
    assert arviz.from_netcdf(folder / "posterior.nc").posterior["n_edges"].dims == ("chain", "draw")
    assert load(folder).summary() == load(folder / "posterior.nc").summary() == post.summary()


@pytest.mark.usefixtures("no_pictures")
def test_the_summary_of_a_stuck_run_is_strict_json(tmp_path):
    summary = strict_json(stuck_posterior().save(tmp_path) / "summary.json")
    assert summary["converged"] is False
    assert summary["diagnostics"]["n_edges"] == {"rhat": None, "ess": None, "mcse": None}
    assert summary["disagreements"] == [["b", "a"], ["a", "b"]]
    assert summary["rows_dropped"] == 7


def test_one_draw_with_no_edges_is_written_in_full(tmp_path):
    assert listing(posterior_of(np.zeros((1, 1, 2, 2), bool)).save(tmp_path)) == FILES
    assert pd.read_csv(tmp_path / "edges.csv").empty


@pytest.mark.usefixtures("no_pictures")
def test_no_name_becomes_a_formula_and_the_stored_run_keeps_the_true_names(tmp_path):
    names = [*HOSTILE_NAMES, "+a", "-a", " =a", "\t=a", "a,=b", 'a;"=b']
    path_posterior(names).save(tmp_path)
    for path in tmp_path.glob("*.csv"):
        lines = path.read_text(encoding="utf-8").splitlines()
        for delimiter in ",;\t":
            cells = {
                cell for line in lines for cell in next(csv.reader([line], delimiter=delimiter))
            }
            assert not [cell for cell in cells if re.match(r"\s*([=+@]|-\D)", cell)]
        assert {"'=1+1", 'a"b', "蛋白質"} <= {cell for row in csv.reader(lines) for cell in row}
    assert load(tmp_path).names == strict_json(tmp_path / "summary.json")["variables"] == names


@pytest.mark.usefixtures("no_pictures")
def test_a_run_is_replaced_only_when_asked_and_leaves_no_stale_checkpoint(tmp_path):
    with_checkpoint(stuck_posterior(), b"old").save(tmp_path)
    assert listing(tmp_path) == FILES | {"checkpoint.npz"}
    with pytest.raises(InputError, match="already holds a run"):
        path_posterior("xyz").save(tmp_path)
    assert load(tmp_path).names == list("abc")
    (tmp_path / "notes.txt").touch()
    path_posterior("xyz").save(tmp_path, overwrite=True)
    assert listing(tmp_path) == FILES | {"notes.txt"}
    assert load(tmp_path).names == list("xyz")


@pytest.mark.usefixtures("no_pictures")
def test_a_loaded_run_carries_its_own_checkpoint_even_after_its_folder_is_reused(tmp_path):
    first = with_checkpoint(stuck_posterior(), b"first").save(tmp_path / "run")
    loaded = load(first)
    with_checkpoint(path_posterior("xyz"), b"second").save(first, overwrite=True)
    assert (loaded.save(tmp_path / "copy") / "checkpoint.npz").read_bytes() == b"first"
    assert (load(first).save(first, overwrite=True) / "checkpoint.npz").read_bytes() == b"second"


@pytest.mark.usefixtures("no_pictures")
def test_a_failed_picture_costs_only_the_report(tmp_path, monkeypatch):
    stuck_posterior().save(tmp_path)
    monkeypatch.setattr(report, "report_html", lambda run, edges, dags: 1 / 0)
    with pytest.warns(RuntimeWarning, match="report.html could not be drawn"):
        path_posterior("xyz").save(tmp_path, overwrite=True)
    assert listing(tmp_path) == FILES - {"report.html"}
    assert load(tmp_path).names == list("xyz")


def test_a_full_disk_is_explained_and_the_stored_run_comes_first(tmp_path, monkeypatch):
    def half_written(path, *args, **kwargs):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(outputs.Path, "write_text", half_written)
    with pytest.raises(InputError, match="No space left"):
        stuck_posterior().save(tmp_path)
    assert listing(tmp_path) == {"posterior.nc"}
    assert load(tmp_path).names == list("abc")


def test_loading_says_what_to_do_without_a_stored_run(tmp_path):
    with pytest.raises(InputError, match="Give the folder"):
        load(tmp_path)
    (tmp_path / "checkpoint.npz").touch()
    with pytest.raises(InputError, match="ngdag resume"):
        load(tmp_path)
