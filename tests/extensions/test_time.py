"""--time, missing time points, panels, and the warnings about series."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ngdag_jax as ngdag
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.building import build_problem, build_with_rows
from ngdag_jax.data.columns.timeline import timeline_of
from ngdag_jax.data.observations import from_rows
from ngdag_jax.data.readers.reading import load_table
from tests.shared_files import shared_file

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::FutureWarning")
SERIES = ngdag.simulate(3, 120, lags=1, coefficients="weak", seed=2).data
DAYS = pd.date_range("2023-12-20", periods=120)
DATED = SERIES.assign(date=DAYS.strftime("%Y-%m-%d"))
EXACT = {"sampler": "exact", "seed": 1}
OWN_MEANS = {"lags": 1, "series": "s", "adjust": "s", "categorical": "s"}


def build(table, **options):
    return build_problem(table, ModelSettings(**{"lags": 1} | options))


def every(frequency, start="2019-11-04", **options):
    return pd.date_range(start, periods=40, freq=frequency, **options)


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (every("D"), "1 day"),
        (every("D").date, "1 day"),
        (every("D", "2023-03-10", tz="Europe/Paris"), "1 day"),
        (every("D", "2023-03-10", tz="Europe/Paris").astype(str), "1 day"),
        (every("D") + pd.to_timedelta(np.arange(40) % 7 + 12, "h"), "1 day"),
        (every("h", "2023-10-28 12:00", tz="Europe/Paris"), "1 hour"),
        (every("h", "2023-10-28 12:00", tz="Europe/Paris").astype(str), "1 hour"),
        (every("15min", "2023-01-13 20:00").strftime("%m/%d/%Y %I:%M %p"), "15 minutes"),
        (every("min").strftime("%H:%M:%S"), "1 minute"),
        (every("100ms"), "0.1 seconds"),
        (every("B"), "1 business day"),
        (every("W"), "1 week"),
        (every("W").strftime("%G-W%V"), "1 week"),
        (every("28D"), "4 weeks"),
        *((every(own), "1 month") for own in ("MS", "ME", "BME", "WOM-1FRI")),
        *((every("MS").strftime(own), "1 month") for own in ("%Y-%m", "%b %Y", "%Ym%m", "%m/%Y")),
        (every("MS").strftime("%Y%m").astype(int), "1 month"),
        (every("QE"), "1 quarter"),
        (every("QE").to_period("Q"), "1 quarter"),
        (every("QE").to_period("Q").astype(str), "1 quarter"),
        (every("YE"), "1 year"),
        *(
            (every("D").strftime(own), "1 day")
            for own in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y/%m/%d", "%d%b%Y", "%B %d, %Y")
        ),
        (every("D").strftime("%Y%m%d").astype(int), "1 day"),
        (1980 + 2 * np.arange(40), "2"),
        (np.arange(40) / 10, "0.1"),
        ((2001 + np.arange(40) / 12).round(3), "0.0833"),
        (pd.to_timedelta(np.arange(40), "h"), "3600"),
        (pd.Categorical.from_codes(range(40), [f"visit {k}" for k in range(40)], True), "1"),
    ],
)
def test_times_give_each_row_its_step(times, step):
    kept = np.random.default_rng(0).permutation(np.delete(np.arange(40), [7, 20, 21]))
    found = timeline_of(pd.DataFrame({"t": times}).iloc[kept], "t", None)
    assert found.ticks.tolist() == kept.tolist()
    assert str(found.step).startswith(step)
    before = np.flatnonzero(np.isin(kept, [6, 19]))
    more = pd.DataFrame({"t": found.with_points(before, np.ones(2, int)).times})
    assert timeline_of(more, "t", None, found.step).ticks[-2:].tolist() == list(kept[before] + 1)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/02/2023", "01/03/2023", "01/04/2023"], "ambiguous.*01 February 2023 or 02 January"),
        (["2023-01-01", "2023-01-02", "2023-01-01"], "twice.*row 1 and .*row 3.*--series"),
        (["2023-01-01", "2023-02-30", "2023-01-03"], "'2023-02-30', which is no time, in row 2"),
        (["2023-01-01", "today", "2023-01-03"], "'today', which is no time"),
        (["2023-01-01", None, "2023-01-03"], "is empty in row 2"),
        ([0, 1, 2.5], "not evenly spaced.*row 2 and .*row 3"),
        ([0, 1, np.inf], "no time, in row 3"),
    ],
)
def test_times_that_give_no_steps_are_refused(times, message):
    with pytest.raises(ngdag.InputError, match=message):
        build(SERIES.head(3).assign(t=times), time="t")


def test_rows_in_any_order_give_the_same_problem():
    wanted = build(SERIES)
    shuffled = DATED.sample(frac=1, random_state=0)
    for table, time in [
        (shuffled, "date"),
        (shuffled.set_index("date"), "date"),
        (SERIES.set_axis(DAYS)[::-1], "index"),
    ]:
        problem, rows = build_with_rows(table, ModelSettings(lags=1, time=time))
        np.testing.assert_allclose(problem.gram, wanted.gram, atol=1e-10)
        assert list(rows.index) == list(DAYS[1:])
        assert rows.previous.tolist() == list(range(-1, 118))
        assert not problem.warnings


def test_a_missing_time_point_is_a_gap(tmp_path):
    absent, holed = [5, 50, 51], SERIES.copy()
    holed.iloc[absent] = np.nan
    holed.to_csv(tmp_path / "blank.csv", index=False)
    wanted = build(holed, lags=2, missing="drop")
    assert wanted.rows_used == 118 - 3 - 4
    for table, time in [(DATED.drop(absent), "date"), (tmp_path / "blank.csv", None)]:
        found = build(table, lags=2, time=time, missing="drop")
        np.testing.assert_allclose(found.gram, wanted.gram, atol=1e-10)
    with pytest.raises(ngdag.InputError, match=r"lacks 3 .* after '2023-12-24'.*--missing drop"):
        build(DATED.drop(absent), time="date")


def test_a_lagged_copy_of_a_latent_cell_is_latent():
    table = pd.concat([DATED.head(60).assign(s="a", age=30), DATED.tail(60).assign(s="b", age=50)])
    table = table.drop([5, 70])[::-1]
    settings = ModelSettings(lags=2, time="date", series="s", missing="model")
    rows = from_rows(load_table(table), settings).dataset
    assert list(rows.index[np.isnan(rows.values[:, 0])]) == ["b 2024-02-28", "a 2023-12-25"]
    assert not np.isnan(rows.values[:, 3]).any()
    linked = rows.previous >= 0
    assert (~linked).sum() == 2
    np.testing.assert_array_equal(
        rows.bounds[:, linked, 4:], rows.bounds[:, rows.previous[linked], :8]
    )
    with pytest.raises(ngdag.InputError, match="add rows for them that give 'x3'"):
        from_rows(load_table(table), replace(settings, adjust="x3"))


def test_new_rows_are_spaced_as_the_fitted_ones(tmp_path):
    table = SERIES.assign(date=DAYS.strftime("%d/%m/%Y"))
    ngdag.fit(table, lags=1, time="date", prior="nig", **EXACT).save(tmp_path)
    post, last = ngdag.load(tmp_path), SERIES.tail(1).reset_index(drop=True)
    wanted = post.predict(last.reindex(range(4)), "x1")
    # By themselves these dates are ambiguous, and three days would be one step.
    rows = last.reindex([1, 0]).assign(date=["04/05/2024", "01/05/2024"])
    found = post.predict(rows, "x1")
    assert list(found.index) == list(pd.date_range("2024-05-02", periods=3))
    np.testing.assert_allclose(found, wanted)
    (tmp_path / "new.csv").write_text(rows.tail(1).to_csv(index=False) + ",,,\n" * 3)
    np.testing.assert_allclose(post.predict(tmp_path / "new.csv", "x1"), wanted)
    assert len(post.check(table[::-1])) == 12
    with pytest.raises(ngdag.InputError, match="were 1 day apart"):
        post.predict(rows.assign(date=[1, 2]), "x1")


@pytest.mark.parametrize(
    ("table", "fault", "advice"),
    [
        (DATED[::-1], "do not rise", {"time": "date"}),
        (DATED.drop([9]), "skip time points", {"time": "date", "missing": "drop"}),
        (SERIES.set_axis(DAYS[::-1]), "do not rise", {"time": "index"}),
        (SERIES.assign(year=np.arange(2020, 1900, -1)), "do not rise", {"time": "year"}),
        (
            SERIES.assign(date=DAYS[:60].repeat(2), s=[1, 2] * 60),
            "repeat",
            {"time": "date", "series": "s"},
        ),
    ],
)
def test_without_time_dates_out_of_step_get_a_warning(table, fault, advice):
    (warning,) = build(table, columns=list(SERIES)).warnings
    assert f"'{advice['time']}' {fault}" in warning
    assert all(f"--{flag}" in warning for flag in advice)
    assert not build(table, columns=list(SERIES), **advice).warnings


def test_dates_in_step_get_none():
    others = {"month": DAYS.month, "born": "1980-01-01", "sent": DAYS[::-1]}
    assert not build(DATED.assign(**others), columns=list(SERIES)).warnings
    winters = SERIES.assign(s=np.arange(120) // 4, month=[11, 12, 1, 2] * 30)
    assert not build(winters, series="s", drop="month").warnings


def test_dates_among_the_variables_are_sent_to_time():
    with pytest.raises(ngdag.InputError, match=r"'date' holds dates\. Name it in --time"):
        build(DATED)


def test_a_cycle_that_remains_gets_a_warning():
    day = np.arange(120) % 7
    table = SERIES.add(3 * np.outer(day > 4, [1, 1, 0])).assign(weekday=day)
    assert "--categorical too" in " ".join(build(table, adjust="weekday").warnings)
    assert "about 7" in " ".join(build(table, drop="weekday").warnings).replace("3.5", "7")
    assert not build(table, adjust="weekday", categorical="weekday").warnings


def panel(count, length, slopes, seed):
    """Each series has correlated means of its own, and a causes b at once."""
    rng, size = np.random.default_rng(seed), (count, 3)
    values = [np.zeros(size)]
    for _ in range(30 + length):
        lagged = sum(past @ own for past, own in zip(values[::-1], slopes, strict=False))
        values.append((lagged + rng.normal(size=size)) @ [[1, 0.7, 0], [0, 1, 0], [0, 0, 1]])
    means = rng.normal(size=size) @ np.triu(np.full((3, 3), 2))
    rows = (np.stack(values[-length:], axis=1) + means[:, None]).reshape(-1, 3)
    return pd.DataFrame(rows, columns=list("abc")).assign(s=np.arange(len(rows)) // length)


def test_short_panels_give_no_false_lags():
    tables = [panel(150, 4, [np.zeros((3, 3))], seed) for seed in range(12)]
    found = np.array([p.edge_probabilities for p in ngdag.fit_many(tables, **OWN_MEANS, **EXACT)])
    assert found[:, 3:].max() < 0.95 and (found[:, 3:] > 0.5).mean() < 0.05
    assert (found[:, 0, 1] + found[:, 1, 0]).min() > 0.99


@pytest.mark.parametrize("lags", [1, 2])
def test_short_panels_give_the_true_coefficients(lags):
    slopes = np.array([[[0.5, 0, 0.4], [0, 0, 0], [0, 0, 0.3]], np.diag([-0.2, 0, 0.2])])[:lags]
    table = panel(4000, 5 + lags, slopes, 1)
    table.iloc[np.random.default_rng(0).choice(len(table), 1000), 0] = np.nan
    problem = build(table, **OWN_MEANS | {"lags": lags}, missing="drop")
    wanted = slopes.reshape(-1, 3) @ [[1, 0.7, 0], [0, 1, 0], [0, 0, 1]]

    def errors(gram):
        """In standard errors."""
        gram = gram[0] * np.outer(problem.unit, problem.unit)
        inverse = np.linalg.inv(gram[3:, 3:])
        found = inverse @ gram[3:, :3]
        noise = np.diag(gram[:3, :3] - gram[:3, 3:] @ found) / problem.rows[0]
        return abs(found - wanted) / np.sqrt(np.outer(np.diag(inverse), noise))

    assert errors(problem.gram).max() < 4 < 10 < errors(problem.uncorrected_gram).max()


def test_a_corrected_panel_is_stored_checked_and_forecast(tmp_path):
    table = panel(100, 6, [np.diag([0.6, 0, 0])], 2)
    ngdag.fit(table, out=tmp_path, keep_rows=True, **OWN_MEANS, **EXACT)
    post = ngdag.load(tmp_path)
    assert "Nickell" in post.summary() and post.edge_probabilities.loc["a[t-1]", "a"] > 0.95
    assert np.isfinite(post._run.checks.left_out).all()
    assert len(post.predict(table.tail(1).reindex([599, 600]).assign(s=99), "a")) == 1
    table["set"] = np.where(np.arange(600) % 50, "", "b")
    assert "with --targets this is not" in " ".join(
        build(table, targets="set", **OWN_MEANS).warnings
    )


def test_a_constant_of_each_series_has_no_lag():
    table = panel(60, 6, [np.zeros((3, 3))], 3)
    table -= table.groupby("s").transform("mean").reindex(columns=table.columns, fill_value=0)
    age = np.random.default_rng(0).normal(50, 10, 60).repeat(6)
    table = table.assign(age=age, c=np.random.default_rng(1).normal(0.4 * age))
    post = ngdag.fit(table, lags=1, series="s", **EXACT)
    edges = post.edge_probabilities
    assert edges.loc["age[t-1]"].sum() == edges["age"].sum() == 0
    assert post.effects("age", "c")["mean"].iloc[0] == pytest.approx(0.4, abs=0.02)
    assert not post.check().query("variable == 'age'")["flagged"].any()
    future = table.tail(1).reindex([359, 360]).assign(s=59)
    assert post.predict(future, "c")["mean"].item() == pytest.approx(0.4 * age[-1], abs=0.5)


@pytest.mark.filterwarnings("ignore::ngdag_jax.DataWarning")
@pytest.mark.parametrize(
    ("name", "options", "lagged"),
    [
        ("blank-days", {"missing": "drop"}, {"rain[t-1] flow"}),
        ("uneven-dates", {"time": "date", "missing": "drop"}, {"rain[t-1] flow"}),
        (
            "newest-first",
            {"time": "date"},
            {"ads[t-1] visits", "visits[t-1] sales", "ads[t-1] ads"},
        ),
        (
            "short-panel",
            {"time": "year"} | dict.fromkeys(["series", "adjust", "categorical"], "subject"),
            set(),
        ),
        ("static-panel", {"series": "subject"}, {"stress[t-1] stress"}),
    ],
)
def test_the_shared_series(name, options, lagged):
    post = ngdag.fit(shared_file(f"inputs/meaning/{name}.csv"), lags=1, **options, **EXACT)
    edges = post.edge_probabilities.filter(like="[t-1]", axis="index").stack()
    assert {" ".join(edge) for edge in edges.index[edges > 0.7]} == lagged
