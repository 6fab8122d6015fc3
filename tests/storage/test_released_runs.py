"""What the second release stored opens with the release's own answers, and goes on."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ngdag_jax as ngdag

STORED = Path(__file__).parents[1] / "stored"
KINDS = ["gaps", "limits", "environments", "lags", "rank"]
DESIGN = {"nodes": 4, "rows": 40, "edge_probability": 0.5, "prior": ["ng", "nig"]}

pytestmark = pytest.mark.filterwarnings("ignore::ngdag_jax.ConvergenceWarning")


def expected_of(kind):
    return json.loads((STORED / f"format-2-{kind}" / "expected.json").read_text())


def assert_holds(found, released):
    """Later versions may add columns."""
    released = pd.DataFrame(**released)
    assert list(found.index) == list(released.index)
    for name, column in released.items():
        if pd.api.types.is_numeric_dtype(column):
            np.testing.assert_allclose(found[name].astype(float), column, rtol=1e-6, atol=1e-9)
        else:
            assert list(found[name]) == list(column)


def edge_counts(posterior):
    return posterior.dags().sum(["source", "target"]).to_numpy()


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_run_opens_whole(kind, saved_again, tmp_path):
    posterior, expected = ngdag.load(STORED / f"format-2-{kind}"), expected_of(kind)
    if saved_again:
        posterior.save(tmp_path)
        posterior = ngdag.load(tmp_path)
        assert (tmp_path / "report.html").is_file()
    assert posterior.names == expected["names"]
    np.testing.assert_array_equal(posterior.edge_probabilities, expected["edge_probabilities"])
    np.testing.assert_array_equal(edge_counts(posterior), expected["n_edges"])
    assert_holds(posterior.effects("a"), expected["effects"])
    for name in expected.keys() & {"imputed", "environment_effects"}:
        assert_holds(getattr(posterior, name)(), expected[name])


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_resumes(kind, tmp_path):
    folder = shutil.copytree(STORED / f"format-2-{kind}", tmp_path / "run")
    expected = expected_of(kind)
    ngdag.resume(folder, draws=30)
    posterior = ngdag.load(folder)
    counts = edge_counts(posterior)
    assert counts.shape == (len(expected["n_edges"]), 30)
    if kind != "rank":  # exact draws are independent, and are made afresh
        np.testing.assert_array_equal(counts[:, :20], expected["n_edges"])
    assert posterior.skeleton_probabilities.loc["b", "c"] > 0.9
    if "imputed" in expected:
        given = pd.read_csv(folder / "data.csv")["b"]
        imputed = posterior.imputed()
        assert imputed.notna().all(axis=None)
        np.testing.assert_allclose(imputed["b"][given.notna()], given.dropna())
    if "environment_effects" in expected:
        assert posterior.environment_effects().loc["south", "c"] > 0.9


def test_a_study_goes_on_with_the_same_numbers(tmp_path):
    folder = shutil.copytree(STORED / "format-1-study", tmp_path / "study")
    journal = (folder / "study.jsonl").read_text()
    table = ngdag.study(**DESIGN, sampler="exact", replicates=3, out=folder)
    expected = pd.read_csv(folder / "expected.csv").drop(columns="error")
    pd.testing.assert_frame_equal(table[expected.columns], expected, check_dtype=False, rtol=1e-6)
    # Only the third replicate of each of the two cells was fitted.
    assert (folder / "study.jsonl").read_text().count("\n") == journal.count("\n") + 2


@pytest.mark.parametrize("name", ["1", "2-chains", "2-exact"])
def test_adjacencies_get_the_error_of_their_chains_means(name):
    post = ngdag.load(STORED / f"format-{name}")
    by_chain = post._run.chain_edge_probabilities
    error = (by_chain + by_chain.mT).std(axis=0, ddof=1) / np.sqrt(len(by_chain))
    np.testing.assert_allclose(post.skeleton_mcse, error * ("exact" not in name), atol=1e-6)
    assert post.skeleton_converged == post.converged
    assert post.adjacencies()["adjacency_mcse"].notna().all()
