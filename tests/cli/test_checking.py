"""Checks, predictions, scores and comparisons, from the command line and from stored runs."""

import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ngdag_jax
from ngdag_jax.storage.rows import ROWS
from tests.posteriors import curved_table, table_posterior

FORMAT_1 = Path(__file__).parents[1] / "stored" / "format-1"
QUICK = {"draws": 50, "chains": 4, "warmup": 200, "seed": 1}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The table, and two stored runs of it."""
    folder = tmp_path_factory.mktemp("runs")
    curved_table(["a", "b=1", "c", "d"]).to_csv(folder / "curved.csv", index=False)
    for name, most in (("free", None), ("sparse", 1)):
        table_posterior(folder / "curved.csv", max_parents=most).save(folder / name)
    return folder


def test_a_stored_run_has_its_checks_and_its_inputs_name_but_no_rows(folder):
    post = ngdag_jax.load(folder / "free")
    pd.testing.assert_frame_equal(post.check(), post.check(folder / "curved.csv"))
    record = json.loads((folder / "free" / "summary.json").read_text())
    assert (record["input"], record["model_verdict"]) == ("curved.csv", post.model_verdict)
    assert len(record["failed_checks"]) == post.check()["flagged"].sum() > 0
    page = (folder / "free" / "report.html").read_text("utf-8")
    assert "curved.csv" in page and str(folder) not in page
    assert not (folder / "free" / ROWS).exists()
    with pytest.raises(ngdag_jax.InputError, match="no rows to keep"):
        post.save(folder / "copy", keep_rows=True)


def test_kept_rows_come_back_and_those_of_another_run_are_refused(folder, tmp_path):
    table = curved_table()
    post = ngdag_jax.load(table_posterior(table).save(tmp_path / "one", keep_rows=True))
    np.testing.assert_array_equal(post._rows.values, table)
    assert (post.save(tmp_path / "copy") / ROWS).exists()
    assert not (post.save(tmp_path / "copy", overwrite=True, keep_rows=False) / ROWS).exists()
    other = shutil.copytree(folder / "free", tmp_path / "other")
    for contents in (b"PK\x03\x04", b"", None):
        (other / ROWS).write_bytes(contents or b"")
        if contents is None:
            np.savez(other / ROWS, values=2 * table, covariates=table[[]], intervened=table > 99)
        with pytest.raises(ngdag_jax.InputError, match="Remove it"):
            ngdag_jax.load(other)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ngdag_jax.ConvergenceWarning")
def test_every_way_of_fitting_checks_the_model(tmp_path):
    table = curved_table()
    assert ngdag_jax.fit_many([table], **QUICK)[0].model_verdict.startswith("Model in doubt")
    ngdag_jax.fit(table, out=tmp_path, **QUICK)
    assert ngdag_jax.resume(tmp_path, draws=60).model_verdict.startswith("Model in doubt")
    (tmp_path / "posterior.nc").unlink()  # as after a kill
    assert "--data" in ngdag_jax.resume(tmp_path).model_verdict
    assert ngdag_jax.resume(tmp_path, data=table).model_verdict.startswith("Model in doubt")
    assert not (tmp_path / ROWS).exists()
    ngdag_jax.fit(table, out=tmp_path, overwrite=True, keep_rows=True, **QUICK)
    (tmp_path / "posterior.nc").unlink()
    assert ngdag_jax.resume(tmp_path).model_verdict.startswith("Model in doubt")
    assert (tmp_path / ROWS).exists()


def test_a_run_of_format_1_says_what_it_cannot_do(tmp_path):
    post = ngdag_jax.load(FORMAT_1)
    assert "version 0.1" in post.model_verdict
    assert "Model not checked" in (post.save(tmp_path) / "report.html").read_text("utf-8")
    assert post.score("map")["log_posterior"] == pytest.approx(post._run.best_log_posterior)
    assert "version 0.1" in " ".join(ngdag_jax.compare([post, tmp_path]).notes)
    for ask in (
        post.check,
        lambda: post.predict(None, post.names[0]),
        lambda: post.to_arviz(log_likelihood=True),
    ):
        with pytest.raises(ngdag_jax.InputError, match=r"version 0\.1"):
            ask()


def test_predict_prints_what_python_returns(ngdag, folder):
    run, rows = folder / "free", folder / "curved.csv"
    post = ngdag_jax.load(run)
    for flags, expected in (
        ([rows], post.log_predictive(rows).to_frame()),
        ([rows, "--target", "c", "--do", "b=1"], post.predict(rows, "c", do="b=1")),
        (["--target", "c", "--do", "b=1=-2"], post.predict(None, "c", do={"b=1": -2})),
    ):
        done = ngdag("predict", run, *flags, "--csv")
        assert done.status == 0 and "Model in doubt" in done.err
        np.testing.assert_allclose(pd.read_csv(io.StringIO(done.out), index_col="row"), expected)
    assert "550 more" in ngdag("predict", run, rows).out
    assert ngdag("predict", run).status == 2
    assert "Give a number" in ngdag("predict", run, "--target", "c", "--do", "a=high").err


def test_score_and_compare(ngdag, folder):
    (folder / "mine.csv").write_text("source,target\na,c\n")
    done = ngdag("score", folder / "free", folder / "mine.csv")
    own = ngdag_jax.load(folder / "free").score([("a", "c")])["log_posterior"]
    assert done.status == 0 and f"{own:,.2f}" in done.out and "add" in done.out
    done = ngdag("compare", folder / "free", folder / "sparse")
    assert done.status == 0 and "of 600 rows" in done.out and "adjacency" in done.out
    assert ngdag("compare", folder / "free").status == 2


def test_forecasts_keep_their_rows_and_dates_and_effects_their_unit(ngdag):
    days = pd.date_range("2024-01-01", periods=200, name="day").strftime("%Y-%m-%d")
    series = np.exp(ngdag_jax.simulate(2, 200, lags=1, seed=1).data).set_axis(days)
    table_posterior(series.reset_index(), lags=1, time="day", transform="log").save("run")
    Path("next.csv").write_text("day,x1,x2\n2025-01-01,1,2\n2025-01-02,,\n,,\n,,\n")
    done = ngdag("predict run next.csv --target x1 --csv")
    found = pd.read_csv(io.StringIO(done.out))
    assert found["row"].tolist() == [2, 3, 4]
    assert found["label"].tolist() == ["2025-01-02", "2025-01-03", "2025-01-04"]
    assert (found["lower"] > 0).all()
    scored = ngdag("predict run next.csv").out
    assert "--target forecasts them" in scored and "The mean" not in scored
    assert "are in natural log units" in ngdag("effects run --do x1").out
    assert set(pd.read_csv("run/edges.csv")["unit"]) == {"natural log units"}
