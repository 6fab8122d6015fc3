"""The adjacencies' own error and verdict."""

import json

import numpy as np
import pytest

import ngdag_jax as ngdag
from ngdag_jax.cli import main
from tests.chains import fit, fit_many
from tests.exact import edge_probabilities, weak_data


def test_the_stated_error_of_adjacencies_is_honest():
    posts = fit_many([weak_data(5, 30, seed=0)] * 40, rate=1.0, seed=1)
    exact = edge_probabilities(posts[0]._run.problem)
    exact, pairs = exact + exact.T, np.triu_indices(5, 1)
    z = np.array(
        [((p.skeleton_probabilities - exact) / p.skeleton_mcse).values[pairs] for p in posts]
    )
    # Pairs of one run are correlated, so the runs are the units.
    squares = (z**2).mean(axis=1)
    assert abs(squares.mean() - 1) < 4 * squares.std(ddof=1) / np.sqrt(len(squares)) < 0.5
    assert all(post.skeleton_converged for post in posts)


def test_a_user_hears_that_only_the_directions_are_open(tmp_path, capsys):
    walk = np.random.default_rng(0).normal(size=(300, 5)).cumsum(axis=1)
    np.savetxt(tmp_path / "data.txt", walk, header="a b c d e", comments="")
    flags = "--sampler fast --prior nig --edge-prior 1e-4 --draws 400 --tolerance 0.001 --seed 1"
    with pytest.raises(SystemExit):
        main(
            [
                "fit",
                str(tmp_path / "data.txt"),
                "--out",
                str(out := tmp_path / "run"),
                *flags.split(),
            ]
        )
    printed, post = capsys.readouterr(), ngdag.load(out)
    assert post.skeleton_converged and not post.converged
    assert "which ignore direction, have converged" in " ".join(printed.out.split())
    assert "4 of the 4 plausible adjacencies" in " ".join(printed.out.split())
    assert "1.00 ± 0.00" in printed.out and "these directions" in printed.err
    assert "do not rely on their directions" in (out / "report.html").read_text("utf-8")
    assert (
        json.loads((out / "summary.json").read_text())["max_skeleton_mcse"] < 0.001 < post.max_mcse
    )
    edges = post.edge_diagnostics()
    assert edges["adjacency_settled"].all() and not edges["settled"].all()
    assert post.skeleton_probabilities.loc["a", "b"] > 0.99  # with no warning


def test_adjacencies_that_agree_after_too_few_draws_have_not_converged():
    with pytest.warns(ngdag.ConvergenceWarning, match="too few draws.*not converged either"):
        post = fit(weak_data(5, 30, seed=0), draws=8, tolerance=0.4, seed=1)
    assert not post.skeleton_converged and post.skeleton_mcse.max(axis=None) < 0.4


def test_the_adjacencies_of_an_exact_fit_have_no_error():
    post = fit(weak_data(5, 30, seed=0), sampler="exact", seed=1)
    assert post.skeleton_converged and not post.skeleton_mcse.any(axis=None)
