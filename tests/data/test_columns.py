"""A column's kind is decided once: labels, levels, limits, and the encoding of any table."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.building import build_problem, build_with_rows
from ngdag_jax.data.columns.encoding import decode, encode
from ngdag_jax.data.columns.kinds import MOST_KNOTS
from ngdag_jax.data.columns.rows import model_rows
from ngdag_jax.data.readers import grid
from ngdag_jax.data.readers.reading import load_table, read_table
from tests.shared_files import shared_file

pytestmark = pytest.mark.filterwarnings("error")
ROWS = 60
TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(ROWS, 2)).round(3), columns=["a", "b"])


def build(data, **choices):
    return build_problem(data, ModelSettings(**choices))


def meaning(name):
    return shared_file(f"inputs/meaning/{name}")


def with_cells(cells):
    return TABLE.assign(c=np.resize(np.array(cells, object), ROWS))


@pytest.fixture(params=["our rules", "pandas"])
def saved(request, tmp_path, monkeypatch):
    """Later rows of a long file go through pandas."""
    if request.param == "pandas":
        for name, value in {"_SAMPLE_ROWS": 12, "_SAMPLE_CELLS": 0, "_BLOCK_CELLS": 0}.items():
            monkeypatch.setattr(grid, name, value)

    def save(table, **dialect):
        table.to_csv(tmp_path / "table.csv", index=False, **dialect)
        return tmp_path / "table.csv"

    return save


@pytest.mark.parametrize(
    "labels",
    [
        ["1.1", "1.10", "1.2"],
        ["007", "7", "1e3", "1000"],
        ["90071992547409931", "90071992547409932"],
        ["-", "+"],
        ["EU", "NA", "-"],
        ["TRUE", "1"],
    ],
)
def test_a_label_is_text(saved, labels):
    path = saved(TABLE.assign(c=np.repeat(labels, ROWS // len(labels))))
    assert build(path, environment="c").settings["environments"] == labels
    assert build(path, series="c", lags=1).rows_used == ROWS - len(labels)
    problem, rows = build_with_rows(path, ModelSettings(adjust="c", categorical="c"))
    assert problem.covariates == (("c", tuple(labels)),)
    np.testing.assert_array_equal(model_rows(problem, path).covariates, rows.covariates)


@pytest.mark.parametrize(
    "labels",
    [["1.1", "1.10"], ["7", "007"], ["90071992547409931", "90071992547409932"], ["-", "+"]],
)
def test_read_table_keeps_what_numbers_would_lose(saved, labels):
    assert read_table(saved(with_cells(labels)))["c"].unique().tolist() == labels


def test_labels_that_floats_have_merged_are_refused():
    with pytest.raises(InputError, match="too long for floats"):
        build(TABLE.assign(c=np.resize([1e17, 2e17], ROWS)), environment="c")


def test_new_rows_may_hold_a_label_as_its_number(saved):
    problem = build(saved(with_cells(["01", "02"])), adjust="c", categorical="c")
    assert model_rows(problem, TABLE[:2].assign(c=[2.0, 1.0])).covariates.tolist() == [[1], [0]]


def test_stated_levels_match_either_spelling_of_an_accent():
    problem = build(with_cells(["e\u0301leve\u0301", "bas"]), levels="c=bas,\u00e9lev\u00e9")
    assert problem.columns[2].levels == ("bas", "\u00e9lev\u00e9")


def test_among_numbered_labels_na_is_a_gap(saved):
    path = saved(with_cells(["1", "2", "NA"]))
    assert build(path, adjust="c", categorical="c", missing="drop").rows_dropped == 20


@pytest.mark.parametrize(
    ("labels", "said"),
    [
        (["Ctrl", "ctrl", "drug"], "'Ctrl' and 'ctrl'"),
        (["caf\u00e9", "cafe\u0301"], r"'caf\xe9' and 'cafe\u0301'"),
        (["EU", "NA"], "'NA' counts as a label"),
    ],
)
def test_a_doubtful_label_gets_a_warning(labels, said):
    for choices in ({"environment": "c"}, {"adjust": "c", "categorical": "c"}):
        (warning,) = build(with_cells(labels), **choices).warnings
        assert said in warning


@pytest.mark.parametrize(
    "levels",
    [
        ("low", "high"),
        ("no", "Yes"),
        ("Low", "Medium", "High"),
        ("strongly_disagree", "disagree", "agree", "Strongly Agree"),
        ("-", "+", "++"),
        ("stage II", "stage III", "stage IV"),
        ("T2", "T10", "T11"),
        ("1 = awful", "2 = so-so", "3 = fine"),
        ("9-17", "18-64", "65+"),
        ("female", "Male"),
    ],
)
def test_usual_words_come_in_their_usual_order(saved, levels):
    assert build(saved(with_cells(levels[::-1])), ordinal="c").columns[2].levels == levels


@pytest.mark.parametrize(
    "labels", [["red", "green", "blue"], ["2 weeks", "1 month", "1 year"], ["no", "No", "yes"]]
)
def test_other_words_are_not_guessed_at(labels):
    with pytest.raises(InputError, match=r"cannot tell the order.*(--levels|spell them alike)"):
        build(with_cells(labels), ordinal="c")


@pytest.mark.parametrize(
    "levels", [{"c": ["z", "NA", "a, b", "unused"]}, 'c=z, NA,"a, b"', ['c=z,NA,"a, b"']]
)
def test_stated_levels_set_the_order(saved, levels):
    problem = build(saved(with_cells(["a, b", "z", "NA"])), levels=levels)
    assert problem.settings["ordinal"] == {"c": ["z", "NA", "a, b"]}
    numbered = build(with_cells([2, 0, 1]), ordinal="c")
    np.testing.assert_array_equal(problem.dataset.bounds, numbered.dataset.bounds)


@pytest.mark.parametrize(
    ("levels", "cause"),
    [
        ("c=x,y", "holds 'z', which --levels does not list"),
        ("c=x,y,x,z", "different labels"),
        ({"c": {"x", "y", "z"}}, "lowest first"),
        ("x,y,z", "a column and its labels"),
        ("C=x,y,z", "Did you mean 'c'"),
        (3.5, "a column and its labels"),
    ],
)
def test_faulty_levels(levels, cause):
    with pytest.raises(InputError, match=cause):
        build(with_cells(list("xyz")), levels=levels)


@pytest.mark.parametrize(
    ("cell", "decimal", "bounds"),
    [
        (">1.000", ",", (1000, np.inf)),
        (">1.000", ".", (1, np.inf)),
        ("<1,250", ",", (-np.inf, 1.25)),
        ("≥ 1,250", ".", (1250, np.inf)),
        ("<=-1.234,5", ",", (-np.inf, -1234.5)),
        ("<0.5", ",", (-np.inf, 0.5)),
    ],
)
def test_a_limit_is_a_number_in_the_file_s_style(saved, cell, decimal, bounds):
    cells = [f"{x:.2f}".replace(".", decimal) for x in TABLE["a"] * TABLE["b"]]
    cells[0] = cells[-1] = cell
    path = saved(with_cells(cells), sep="\t", decimal=decimal)
    assert build(path, censored=True).dataset.bounds[:, [0, -1], 2].T.tolist() == [list(bounds)] * 2


def test_among_whole_numbers_a_limit_may_be_ambiguous(saved):
    table = (TABLE * 100).astype(int).assign(c=[">1.000", *range(ROWS - 1)])
    with pytest.raises(InputError, match=r"ambiguous.*--decimal"):
        build(saved(table, sep=";"), censored=True)


def test_a_limit_that_no_value_keeps_to_gets_a_warning():
    table = with_cells([">1.000", *(500 + 99 * TABLE["a"] * TABLE["b"])[1:]])
    assert "read as >1, so that limit says nothing" in build(table, censored=True).warnings[0]


def test_the_shared_inputs():
    bounds = build(meaning("limit-eu.csv"), censored=True).dataset.bounds
    assert bounds[0][np.isinf(bounds[1])].tolist() == [1000] * 36
    for source in (meaning("labels.csv"), read_table(meaning("labels.csv"))):
        assert build(source, environment="e").settings["environments"] == ["1.1", "1.10", "1.2"]
    for name in ("low-high.csv", "likert-words.csv"):
        assert build(meaning(name), ordinal="tired").gram[0, 0, 1] > 0
    problem = build(meaning("geo-two-channels.txt"), transpose=True, adjust="site")
    assert problem.covariates == (("site", ("North", "Mid", "South")),)


def test_empty_rows_can_be_put_back(saved):
    table = with_cells(["p"] * 30 + ["q"] * 30)
    table.iloc[[3, 29, 40, 41, 59]] = np.nan
    for source in (saved(table), read_table(saved(table))):
        loaded = load_table(source)
        assert len(loaded.frame) == ROWS - 5
        np.testing.assert_array_equal(loaded.with_empty_rows(at_end=True).frame["a"], table["a"])
        within = loaded.with_empty_rows("c").frame
        np.testing.assert_array_equal(within["a"], table["a"].drop([29, 59]))
        assert within["c"].tolist() == ["p"] * 29 + ["q"] * 29


@pytest.mark.parametrize("transform", [None, "log", "rank"])
def test_decoding_undoes_encoding(transform):
    table = np.exp(TABLE).assign(c=np.resize(["high", "low", "mid"], ROWS))
    columns = build(table, ordinal="c", transform=transform).columns
    lower, upper = encode(table, columns).bounds
    back = decode((lower.clip(-99) + upper.clip(max=99)) / 2, columns)
    pd.testing.assert_frame_equal(back.astype({"c": table["c"].dtype}), table)


def test_a_long_table_is_ranked_exactly_but_keeps_few_knots():
    table = pd.DataFrame(np.random.default_rng(1).lognormal(size=(5000, 2)), columns=["a", "b"])
    table["b"] = table["b"].clip(0.5)
    problem, rows = build_with_rows(table, ModelSettings(transform="rank"))
    exact = stats.norm.ppf(stats.rankdata(table, axis=0) / 5001)
    np.testing.assert_allclose(rows.values, exact, atol=1e-12)
    assert all(len(column.knots) <= MOST_KNOTS for column in problem.columns)
    spacing = np.ptp(exact) / (MOST_KNOTS // 2 - 1)
    assert abs(encode(table, problem.columns).values - exact).max() < spacing
