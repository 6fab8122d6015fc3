"""Scaling, covariates, interventions, and the errors and warnings about a table."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import RATE_BOUNDS, ModelSettings
from ngdag_jax.data import validation
from ngdag_jax.data.building import build_problem
from tests.shared_files import shared_file

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(60, 4)) @ RNG.normal(size=(4, 4)) + 3, columns=list("abcd"))
COVARIATES = pd.DataFrame(
    {
        "age": RNG.uniform(20, 80, 60),
        "batch": RNG.choice(["p", "q", "r", "s"], 60),
        "sex": RNG.choice(["f", "m"], 60),
    }
)


def build(data=DATA, **choices):
    return build_problem(data, ModelSettings(**choices))


def changed(column, row, value):
    frame = DATA.astype({column: object})
    frame.loc[row, column] = value
    return frame


def residuals(values, covariates):
    design = pd.get_dummies(covariates, dtype=float).assign(one=1.0).to_numpy()
    fitted, _, rank, _ = np.linalg.lstsq(design, values, rcond=1e-10)
    return values - design @ fitted, rank - 1


def test_the_three_scalings():
    values = DATA.to_numpy()
    standardized = build()
    np.testing.assert_allclose(standardized.gram[0], 59 * DATA.corr())
    np.testing.assert_allclose(standardized.unit, DATA.std())
    np.testing.assert_allclose(build(scale="center").gram[0], 59 * DATA.cov())
    np.testing.assert_allclose(build(scale="none").gram[0], values.T @ values)
    assert standardized.rows.tolist() == [60]
    assert standardized.warnings == ()


@pytest.mark.parametrize(
    ("factor", "offset", "error"),
    [(1e9, 1e9, 1e-12), (1e-300, 0, 1e-12), (1e300, 0, 1e-12), (1, 1e9, 1e-5)],
)
def test_units_and_offsets_do_not_matter(factor, offset, error):
    # Doubles near 1e9 are 1e-7 apart, which bounds the last case.
    moved = build(DATA.assign(b=DATA["b"] * factor + offset))
    np.testing.assert_allclose(moved.gram, build().gram, atol=error, rtol=0)
    np.testing.assert_allclose(moved.unit[1], build().unit[1] * factor, rtol=error)
    assert moved.warnings == ()


def test_the_caller_s_data_are_left_alone():
    array = np.asfortranarray(DATA.to_numpy(copy=True))
    build(array)
    np.testing.assert_array_equal(array, DATA)


def test_columns_are_chosen_by_name_and_in_order():
    chosen = build(DATA.assign(note="x", gap=np.nan), columns="c, a,d", drop=["d"])
    assert chosen.names == ("c", "a")
    np.testing.assert_allclose(chosen.gram[0], build().gram[0][np.ix_([2, 0], [2, 0])])
    assert build(DATA.rename(columns={"a": "b,c"}), drop="b,c").names == ("b", "c", "d")


def test_incomplete_rows_are_dropped_on_request_and_counted():
    frame = changed("b", 4, None).assign(batch=COVARIATES["batch"].mask(DATA.index == 7))
    frame.loc[9, "c"] = np.inf
    problem = build(frame, missing="drop", adjust="batch")
    assert (problem.rows_used, problem.rows_dropped) == (57, 3)
    np.testing.assert_array_equal(problem.gram, build(frame.drop([4, 7, 9]), adjust="batch").gram)


@pytest.mark.parametrize(
    ("data", "choices", "message"),
    [
        (changed("b", 4, None), {}, "'b' has a missing value in row 5.*--missing drop.*--drop"),
        (changed("c", 0, -np.inf), {}, "'c' has an infinite value in row 1.*--missing drop"),
        (changed("b", 4, None).rename(index="s{}".format), {}, r"row 5 \(labelled 's4'\)"),
        (changed("d", 6, "<0.1"), {"missing": "drop"}, "'d'.*row 7.*'<0.1'.*--drop"),
        (DATA.assign(e=pd.Timestamp(2020, 1, 1)), {}, "'e' is not numeric"),
        (DATA.assign(e=np.nan), {"missing": "drop"}, "Every value of column 'e'.*--drop"),
        (DATA.assign(e=[0.3, 0.1 + 0.2] * 30), {}, "'e' is constant.*--drop"),
        (DATA.set_axis(list("abad"), axis=1), {}, "'a' is a duplicate.*columns 1, 3"),
        (DATA.head(2), {}, "At least 3 rows"),
        (DATA, {"columns": ["a"]}, "at least 2 variables"),
        (DATA, {"drop": "A"}, "--drop names 'A'.*Did you mean 'a'"),
        (DATA, {"columns": "a,b,c", "adjust": "a"}, "'a' cannot be both"),
        (DATA, {"shape": 3}, "above q - 1 = 3"),
        (DATA.assign(e=DATA["a"] * 2), {"adjust": "e"}, "explain 'a' exactly"),
        (DATA.assign(e=[f"s{i}" for i in range(60)]), {"adjust": "e"}, "59 degrees of freedom"),
        (changed("d", 6, "old"), {"adjust": "d"}, "covariate 'd' holds numbers, but row 7"),
        (DATA * 1e200, {"scale": "center"}, "too large or too small"),
        (DATA.assign(t=[""] * 59 + ["a+B"]), {"targets": "t"}, "row 60.*'B'.*Did you mean 'b'"),
        (np.ones((5, 2001)), {}, "2,001 variables and the limit is 2,000.*MiB.*transpose"),
    ],
)
def test_errors_name_the_column_the_row_and_the_remedy(data, choices, message):
    with pytest.raises(InputError, match=message):
        build(data, **choices)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.assign(e=DATA["a"] - DATA["c"]), "Columns 'a', 'c', 'e' are exactly"),
        (DATA.assign(e=DATA["b"] + 1e-3 * RNG.normal(size=60)), "Columns 'b', 'e' are nearly"),
        (DATA.assign(e=RNG.permutation(60) + 101), "Column 'e' looks like an ID"),
        (DATA.assign(patient_id=RNG.integers(1e6, size=60)), "'patient_id' looks like an ID"),
        (DATA.assign(e=RNG.integers(3, size=60)), "Column 'e' takes only a few values"),
        (
            DATA.assign(e=np.exp(2 * RNG.normal(size=60))),
            "Column 'e' is strongly skewed.*use --transform rank",
        ),
        (DATA.head(3), r"fewer rows \(3\) than variables \(4\).*'a', 'b'"),
    ],
)
def test_each_warning_names_the_columns(data, message):
    assert pd.Series(build(data).warnings).str.contains(message).tolist() == [True]


def test_a_transposed_table_and_numbered_batches_are_pointed_out():
    assert any("transposed" in warning for warning in build(DATA.T).warnings)
    numbered = DATA.assign(batch=[1, 2, 3] * 20)
    assert "only a linear trend" in build(numbered, adjust="batch").warnings[0]
    assert build(numbered.astype({"batch": "category"}), adjust="batch").rows.tolist() == [58]


def test_a_row_of_totals_or_averages_is_pointed_out():
    for label, row in ((60, DATA.sum().round(2)), ("Mean", DATA.mean())):
        table = pd.concat([DATA, row.to_frame(label).T])
        assert any("totals or averages" in warning for warning in build(table).warnings)


def test_real_collinear_data_run_with_a_warning():
    problem = build(shared_file("data/residential-building.tsv"))
    assert any("109 variables have rank 77" in warning for warning in problem.warnings)


def test_adjusting_equals_least_squares_and_costs_its_rank():
    # The site follows from the batch, and the months from the age: neither costs anything.
    covariates = COVARIATES.assign(
        site=COVARIATES["batch"].isin(["p", "q"]), months=12 * COVARIATES["age"]
    )
    left, freedom = residuals(DATA.to_numpy(), covariates.astype({"site": float}))
    table, names = DATA.join(covariates), list(covariates)
    problem = build(table, adjust=names, scale="center")
    assert problem.rows.tolist() == [60 - freedom] == [55]
    np.testing.assert_allclose(problem.gram[0], left.T @ left)
    np.testing.assert_allclose(build(table, adjust=names).gram[0], 54 * np.corrcoef(left.T))


@pytest.mark.parametrize("adjust", [[], ["age", "batch"]])
def test_each_variable_is_scored_on_the_rows_where_it_was_not_set(adjust):
    labels = np.array(["", "a + b", "c", None] * 15, dtype=object)
    # One batch occurs only where c is set, so that c loses one degree of freedom fewer.
    covariates = COVARIATES.assign(batch=COVARIATES["batch"].mask(labels == "c", "z"))[adjust]
    problem = build(DATA.join(covariates).assign(t=labels), targets="t", adjust=adjust)
    covariates = covariates.assign(zero=0.0)
    pooled, freedom = residuals(DATA.to_numpy(), covariates)
    scaled = DATA.to_numpy() / np.sqrt((pooled**2).sum(axis=0) / (59 - freedom))
    for node, setting in enumerate(["a + b", "a + b", "c", "never"]):
        own = labels != setting
        left, freedom = residuals(scaled[own], covariates[own])
        np.testing.assert_allclose(problem.gram[problem.group[node]], left.T @ left)
        assert problem.rows[problem.group[node]] == own.sum() - freedom
    assert len(problem.gram) == 3


@pytest.mark.parametrize("scale", ["center", "none"])
@pytest.mark.parametrize("dose", [1, 1e6])
def test_an_extreme_intervention_leaves_the_other_rows_accurate(scale, dose):
    table = DATA.assign(a=DATA["a"].mask(DATA.index < 5, dose), t=["a"] * 5 + [""] * 55)
    problem = build(table, targets="t", scale=scale)
    own = DATA[5:] - (DATA[5:].mean() if scale == "center" else 0)
    np.testing.assert_allclose(problem.gram[problem.group[0]], own.T @ own, rtol=1e-9)


def test_a_variable_that_is_always_set_has_no_rows():
    problem = build(DATA.assign(t=["a", "a+b"] * 30), targets="t")
    assert problem.rows[problem.group].tolist() == [0, 30, 60, 60]
    assert not problem.gram[problem.group[0]].any()
    assert "'a' was set by intervention in every row" in problem.warnings[0]


def test_targets_may_have_a_plus_or_a_number_for_a_name():
    table = DATA.set_axis(["CD4+", "CD8+", "1", "2"], axis=1)
    problem = build(table.assign(t=["CD4++CD8+", "CD4+", "1+2", ""] * 15), targets="t")
    assert problem.rows[problem.group].tolist() == [30, 45, 45, 45]
    problem = build(table.assign(t=[1.0, np.nan] * 30), targets="t")
    assert problem.rows[problem.group].tolist() == [60, 60, 30, 60]


def test_too_many_groups_are_refused_with_the_estimate(monkeypatch):
    monkeypatch.setattr(validation, "MAX_BYTES", 8 * 500)
    table = pd.DataFrame(RNG.normal(size=(12, 10))).assign(t=[*map(str, range(10)), "", ""])
    with pytest.raises(InputError, match="10 different sets of rows would need about"):
        build(table, targets="t")


def test_a_learned_rate_starts_at_the_scale_of_the_data():
    assert build(rate="auto").rate_bounds == RATE_BOUNDS
    np.testing.assert_array_equal(build(rate="auto").rate, np.eye(4))
    centred = build(rate="auto", scale="center")
    np.testing.assert_allclose(centred.rate, DATA.var().median() * np.eye(4))
    np.testing.assert_allclose(centred.rate_bounds, DATA.var().median() * np.array(RATE_BOUNDS))


def test_every_setting_is_recorded_as_json():
    problem = build(rate=np.float32(2), max_parents=np.int64(2), forbid=[("a", "b")], drop="d")
    assert json.loads(json.dumps(problem.settings)) == problem.settings
    assert problem.settings.keys() == vars(ModelSettings()).keys()
    assert (problem.settings["shape"], problem.settings["forbid"]) == (3, [["a", "b"]])


def test_a_long_table_takes_little_more_memory_than_one_copy():
    values = RNG.normal(size=(100_000, 50))
    tracemalloc.start()
    try:
        build(values)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 2 * values.nbytes


@pytest.mark.parametrize("scale", ["center", "none"])
@pytest.mark.parametrize("factor", [1e-9, 1e3, 1e9])
def test_units_far_from_one_are_divided_out(scale, factor):
    table = DATA / DATA.std().median()
    wanted, found = (build(own, scale=scale, rate="auto") for own in (table, factor * table))
    np.testing.assert_allclose(found.gram, wanted.gram)
    np.testing.assert_allclose(found.rate_bounds, wanted.rate_bounds)
    np.testing.assert_allclose(found.unit, factor)
    assert f"divided by {factor:g}" in found.warnings[0] and not wanted.warnings
    as_given = build(factor * table, scale=scale, rate=1)
    assert (as_given.unit == 1).all() and "Leave out --rate" in as_given.warnings[0]
    assert not build(factor * table, scale=scale, prior="nig").warnings
