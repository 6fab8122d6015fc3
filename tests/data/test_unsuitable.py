"""Tables that would give a sure but wrong graph get a warning, and clean ones get none."""

import numpy as np
import pandas as pd
import pytest

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.building import build_problem, build_with_rows
from ngdag_jax.data.readers.reading import read_table
from tests.shared_files import shared_file

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng(3)
DATA = pd.DataFrame(RNG.normal(size=(200, 5)) @ RNG.normal(size=(5, 5)) + 20, columns=list("abcde"))
WALKS = (DATA - DATA.mean()).cumsum()
SUBJECT = np.repeat(np.arange(300, 320), 10)
PANEL = DATA + 2 * RNG.normal(size=(20, 5))[SUBJECT - 300]
SERIAL = "resembles the one before"


def build(data, **choices):
    return build_problem(data, ModelSettings(**choices))


def said(data, **choices):
    return " ".join(build(data, **choices).warnings)


@pytest.mark.parametrize(
    ("name", "choices", "phrase"),
    [
        ("random-walks.csv", {}, SERIAL),
        ("duplicated-rows.csv", {}, "210 of the 240 rows repeat"),
        ("panel-numbered-subjects.csv", {"adjust": "subject"}, "--categorical"),
        ("missing-code.csv", {}, "--na-values=-999"),
        ("genes-in-rows.csv", {}, "--transpose"),
        ("geo-series-matrix.txt", {}, "--transpose"),
    ],
)
def test_each_reported_input_gets_one_warning(name, choices, phrase):
    (warning,) = build(shared_file(f"inputs/{name}"), **choices).warnings
    assert phrase in warning


@pytest.mark.parametrize(
    ("table", "choices"),
    [
        (WALKS, {}),
        (WALKS[["a", "b"]], {}),
        (WALKS.head(40), {}),
        (WALKS.assign(day=range(200)), {"drop": "day"}),
        (WALKS.assign(day=range(200)), {"adjust": "day"}),
        (WALKS.assign(total=np.exp(DATA["a"] / 5).cumsum()), {}),
        (WALKS.assign(arm=["x"] * 100 + ["y"] * 100), {"drop": "arm"}),
        (WALKS.assign(t=[""] * 100 + ["a"] * 100), {"targets": "t"}),
        (DATA.assign(a=WALKS["a"], e=WALKS["e"]), {}),
        (PANEL, {}),
        (pd.DataFrame(RNG.normal(size=(30_000, 3)).cumsum(axis=0)), {}),
    ],
)
def test_rows_in_serial_order(table, choices):
    assert SERIAL in said(table, **choices)


@pytest.mark.parametrize(
    "table",
    [
        DATA.sort_values("c"),
        DATA.sort_values("c", ascending=False).drop(columns="c"),
        DATA.assign(f=DATA["a"] ** 3, g=np.sin(DATA["a"])).sort_values("a"),
        DATA.assign(a=DATA["a"].round(), b=DATA["b"].round()).sort_values(["a", "b", "c"]),
        WALKS.sample(frac=1, random_state=0),
    ],
)
def test_a_sorted_or_shuffled_table_is_no_series(table):
    assert SERIAL not in said(table)


def test_conditions_in_blocks_are_no_series():
    shifts = np.repeat(5 * np.eye(5)[:4], 50, axis=0)
    table = (DATA + shifts).assign(t=np.repeat(list("abcd"), 50))
    assert said(table, targets="t") == ""
    assert SERIAL in said(table.drop(columns="t"))


def test_real_series_and_real_sorted_rows():
    assert SERIAL in said(shared_file("data/real/chickenpox.csv"))
    assert SERIAL not in said(shared_file("data/real/dry-beans.csv"))
    assert said(shared_file("data/leukemia.csv")).count("rows") == 0


def test_repeated_rows_are_counted_unless_rounding_explains_them():
    assert "15 of the 215 rows repeat" in said(pd.concat([DATA, DATA.sample(15, random_state=0)]))
    coarse = DATA[["a", "b"]].round()
    assert coarse.duplicated().sum() > 50
    assert "repeat" not in said(coarse)


def test_numbered_subjects_as_labels_give_the_result_of_text():
    numbered, text = PANEL.assign(who=SUBJECT), PANEL.assign(who=[f"s{s}" for s in SUBJECT])
    assert "--categorical" in said(numbered.sample(frac=1, random_state=0), adjust="who")
    assert "in --adjust and in --categorical" in said(numbered, drop="who")
    assert "--categorical" not in said(text, drop="who")
    assert "--adjust" in said(text, drop="who")
    declared = build(numbered, adjust="who", categorical="who")
    np.testing.assert_array_equal(declared.gram, build(text, adjust="who").gram)
    assert (declared.rows.tolist(), declared.warnings) == ([181], ())
    with pytest.raises(InputError, match="--adjust too"):
        build(numbered, categorical="who")


@pytest.mark.parametrize("codes", [[-999, -999], [9999], [0] * 8, [998, 999, 999], [-99.9, 999]])
def test_a_far_off_code_is_pointed_out_and_can_be_named(codes):
    table = DATA.copy()
    table.loc[: len(codes) - 1, "b"] = codes
    (warning,) = build(table).warnings
    marks = warning.partition("--na-values=")[2].removesuffix(".")
    assert set(map(float, marks.split(","))) == set(codes)
    problem, rows = build_with_rows(table, ModelSettings(na_values=marks, missing="drop"))
    np.testing.assert_array_equal(problem.gram, build(DATA[len(codes) :]).gram)
    assert len(rows.values) == problem.rows_used == 200 - len(codes)


def test_a_detection_limit_or_one_outlier_is_no_code():
    assert "--na-values" not in said(DATA.clip(lower=18))
    assert "--na-values" not in said(DATA.assign(b=DATA["b"].mask(DATA.index == 5, 431.7)))
    assert "--na-values" not in said(DATA.assign(b=DATA["b"].mask(DATA.index < 2, 431.7)))
    assert "--na-values" in said(DATA.assign(b=DATA["b"].mask(DATA.index < 3, 431.7)))


def test_an_amount_that_most_rows_lack_is_no_code():
    assert "--na-values" not in said(DATA.assign(b=DATA["b"].mask(DATA.index < 180, 0)))


def test_marks_are_missing_in_any_source(tmp_path):
    (path := tmp_path / "table.csv").write_text("a;b;c\nND;ND;1,5\n-999,0;2;*\n3;4;5\n6;7;-999\n")
    gaps = [[1, 1, 0], [1, 0, 1], [0, 0, 0], [0, 0, 1]]
    np.testing.assert_array_equal(np.isnan(read_table(path, na_values=["ND", -999])), gaps)
    frame = pd.DataFrame({"a": ["ND", -999, 3], "b": np.float32([1, 2, -99.9]), "c": [1, -999, 3]})
    read = read_table(frame, na_values="ND,-999,-99.9")
    np.testing.assert_array_equal(read.isna(), [[1, 0, 0], [1, 0, 1], [0, 1, 0]])
    assert frame["a"].tolist() == ["ND", -999, 3]


@pytest.mark.parametrize(
    ("heading", "genes", "samples"),
    [
        ("", "ENSG{:011}", "x{}"),
        ("", "g{}", "TCGA-AB-{:04}"),
        ("", "g{}", "ctrl_{}"),
        ("Gene symbol", "g{}", "x{}"),
        ("entrez_id", "{}", "x{}"),
    ],
)
def test_variables_in_rows(tmp_path, heading, genes, samples):
    values = RNG.normal(size=(8, 30))
    upright = pd.DataFrame(values, columns=[genes.format(7 * j + 1) for j in range(30)])
    upright.index = [samples.format(i) for i in range(8)]
    upright.T.to_csv(path := tmp_path / "table.csv", index_label=heading)
    assert "--transpose" in said(path, drop=heading or None)
    problem, rows = build_with_rows(path, ModelSettings(transpose=True))
    assert problem.names == tuple(upright.columns)
    assert "--transpose" not in " ".join(problem.warnings)
    np.testing.assert_array_equal(problem.gram, build(upright).gram)
    np.testing.assert_array_equal(rows.values, values)


def test_transposing_reports_a_column_of_descriptions():
    table = DATA.head(20).T.assign(about="kinase")
    problem = build(table, transpose=True)
    assert problem.names == tuple("abcde")
    assert "left out: 'about'" in problem.warnings[0]


@pytest.mark.slow
def test_warnings_are_rare_on_clean_tables():
    from experiments.studies import data_warnings  # not in the wheel, which the rest also tests

    fired = [
        row["any"] for kind in data_warnings.CLEAN for row in data_warnings.warnings_of(kind, 60)
    ]
    assert np.mean(fired) < 0.01
