"""A covariance matrix, however it is written, states the same problem as the rows behind it."""

import numpy as np
import pandas as pd
import pytest

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.building import build_problem
from ngdag_jax.data.readers.reading import read_table

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(80, 5)) @ RNG.normal(size=(5, 5)), columns=list("abcde"))
COV = DATA.cov()
LOWER = np.tri(5, dtype=bool)


def build(data, **choices):
    return build_problem(data, ModelSettings(**choices))


def ragged(separator, *, upper=False, labels=False, matrix=COV):
    lines = []
    for i, (name, row) in enumerate(matrix.iterrows()):
        cells = row.tolist()[i:] if upper else row.tolist()[: i + 1]
        lines.append(separator.join([name] * labels + list(map(repr, cells))) + "\n")
    return "".join(lines)


def changed(row, column, value, *, both=True):
    matrix = COV.copy()
    matrix.loc[row, column] = value
    if both:
        matrix.loc[column, row] = value
    return matrix


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "matrix.txt").write_text(text)
        return tmp_path / "matrix.txt"

    return save


@pytest.mark.parametrize("scale", ["standardize", "center"])
@pytest.mark.parametrize("choices", [{}, {"columns": "d,a,b"}, {"adjust": "b,e"}])
def test_the_problem_is_that_of_the_rows(scale, choices):
    expected = build(DATA, scale=scale, **choices)
    problem = build(COV, covariance_rows=80, scale=scale, **choices)
    assert (problem.names, problem.rows_used, problem.warnings) == (expected.names, 80, ())
    for field in ("gram", "rows", "unit", "rate", "edge_log_odds"):
        np.testing.assert_allclose(getattr(problem, field), getattr(expected, field), rtol=1e-10)


@pytest.mark.parametrize(
    "source",
    [
        DATA.corr(),
        COV.to_numpy(),
        np.tril(COV),
        COV.where(LOWER),
        COV.iloc[::-1],
        COV.rename_axis("name").reset_index(),
        COV.to_csv(),
        COV.to_csv(index=False),
        COV.where(LOWER).to_csv(),
        COV.where(LOWER).to_csv(na_rep="NA"),
        COV.where(LOWER.T).to_csv(sep=";", decimal=",", index_label="variable"),
        ragged(" "),
        ragged(",", labels=True),
        "Table 2\na\tb\tc\td\te\n" + ragged("\t", upper=True),
        "a b c d e\n" + ragged(" ", labels=True, matrix=DATA.corr()).replace(" 1.0\n", " -\n"),
    ],
    ids=range(15),
)
def test_any_layout_is_refused_as_rows_and_fitted_as_covariances(saved, source):
    source = saved(source) if isinstance(source, str) else source
    with pytest.raises(InputError, match="--covariance-rows"):
        build(source)
    np.testing.assert_allclose(build(source, covariance_rows=80).gram, build(DATA).gram, rtol=1e-10)


def test_a_triangle_in_a_workbook(tmp_path):
    COV.where(LOWER).to_excel(path := tmp_path / "matrix.xlsx")
    pd.testing.assert_frame_equal(read_table(path), COV)


@pytest.mark.parametrize(
    "text",
    [
        "80\na b c d e\n" + ragged("  "),
        "/covariance\n80\na\tb\tc\td\te\n" + ragged("\t") + "\n",
        "80\n" + COV.to_csv(sep="\t", index=False),
    ],
    ids=range(3),
)
def test_tetrad_s_file_carries_its_rows(saved, text):
    for source in (saved(text), read_table(saved(text))):
        problem = build(source)
        assert (problem.names, problem.settings["covariance_rows"]) == (tuple("abcde"), 80)
        np.testing.assert_allclose(problem.gram, build(DATA).gram, rtol=1e-10)
    assert "from 80 rows, but the 50" in build(saved(text), covariance_rows=50).warnings[0]


@pytest.mark.parametrize("axis", ["index", "columns"])
def test_means_and_deviations_beside_a_matrix_are_ignored(axis):
    margins = DATA.agg(["mean", "std"])
    printed = pd.concat([margins if axis == "index" else margins.T, COV], axis=axis)
    with pytest.raises(InputError, match="--covariance-rows"):
        build(printed)
    problem = build(printed, covariance_rows=80)
    assert "'mean', 'std' on one axis only" in problem.warnings[0]
    np.testing.assert_allclose(problem.gram, build(DATA).gram, rtol=1e-10)


def test_one_knock_out_of_each_variable_is_no_matrix():
    screen = DATA.head(5).copy()
    screen.insert(0, "set", list("abcde"))
    assert build(screen, targets="set").rows_used == 5


def test_a_square_table_of_observations_is_fitted():
    assert build(DATA.head(5)).rows_used == build(DATA.to_numpy()[:5]).rows_used == 5


@pytest.mark.parametrize(
    ("matrix", "choices", "cause"),
    [
        (DATA, {}, "square matrix, and it has 80 rows"),
        (changed("a", "b", 0.01, both=False), {}, "mirror image"),
        (changed("a", "b", np.nan), {}, "nan in row 'a', column 'b'"),
        (changed("c", "c", 0), {}, "above 0 on the diagonal"),
        (changed("a", "b", 1e3), {}, "from -1 to 1"),
        (1.9 * np.eye(3) - 0.9, {}, "negative eigenvalue -0.8"),
        (COV.set_axis(list("bacdz")), {}, "same names on both axes. Check 'z'"),
        (COV, {"scale": "none"}, "need the rows themselves"),
        (COV, {"targets": "e"}, "need the rows themselves"),
        ("80\na b c d e\n" + ragged(" ").rsplit(" ", 1)[0], {}, "triangle is not whole"),
    ],
    ids=range(10),
)
def test_a_faulty_matrix_is_refused_with_the_cause(saved, matrix, choices, cause):
    with pytest.raises(InputError, match=cause):
        build(saved(matrix) if isinstance(matrix, str) else matrix, covariance_rows=80, **choices)
