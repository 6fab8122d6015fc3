"""Knowledge and matrices, from Python and from files."""

import numpy as np
import pandas as pd
import pytest

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.building import build_problem

NAMES = ["AKT", "=1+1", "CD4 T", "p,q"]
AKT, FORMULA, SPACED, COMMA = NAMES
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 4)), columns=NAMES)
CHANCES = pd.DataFrame(np.arange(1, 17).reshape(4, 4) / 20, NAMES, NAMES)
RATE = pd.DataFrame(np.diag([1.0, 2, 3, 4]) + 0.25, NAMES, NAMES)


def build(**choices):
    return build_problem(DATA, ModelSettings(**choices))


def forbidden(problem):
    return [(u, v) for u, v in np.argwhere(np.isinf(problem.edge_log_odds)).tolist() if u != v]


def with_entry(matrix, row, column, value):
    matrix = matrix.copy()
    matrix.iloc[row, column] = value
    return matrix


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "side.csv").write_bytes(text.encode(encoding))
        return tmp_path / "side.csv"

    return save


def test_edges_run_from_row_to_column():
    problem = build(forbid=[(AKT, SPACED)], require=[(COMMA, AKT)], edge_prior=0.2, max_parents=2)
    assert forbidden(problem) == [(0, 2)]
    assert np.argwhere(problem.required).tolist() == [[3, 0]]
    assert np.isneginf(np.diag(problem.edge_log_odds)).all()
    assert problem.edge_log_odds[2, 0] == pytest.approx(np.log(0.25))
    assert (problem.max_parents, build().max_parents, build(max_parents=9).max_parents) == (2, 3, 3)


def test_tiers_forbid_only_edges_that_point_back():
    assert forbidden(build(tiers=[[SPACED], [AKT, COMMA]])) == [(0, 2), (3, 2)]


def test_knowledge_about_a_dropped_column_is_harmless():
    problem = build(drop=[AKT], forbid=[(AKT, COMMA)], tiers=[[AKT], [COMMA]], edge_prior=CHANCES)
    assert forbidden(problem) == []
    assert problem.edge_log_odds[0, 1] == pytest.approx(np.log(0.35 / 0.65))


def test_probabilities_of_zero_and_one_are_constraints():
    problem = build(edge_prior=with_entry(with_entry(CHANCES, 0, 1, 0), 2, 3, 1))
    assert forbidden(problem) == [(0, 1)]
    assert np.argwhere(problem.required).tolist() == [[2, 3]]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('source,target\nAKT,\'=1+1\n"p,q",CD4 T\n', "utf-8-sig"),
        ("Known edges\r\n\r\nTarget;Source;why\r\n=1+1; AKT;x\r\nCD4 T;p,q;\r\n", "utf-16"),
        ('"","from","to"\n"1","AKT","=1+1"\n"2","p,q","CD4 T"\n', "utf-8"),
    ],
)
def test_files_of_edges(saved, text, encoding):
    assert forbidden(build(forbid=saved(text, encoding))) == [(0, 1), (3, 2)]


@pytest.mark.parametrize(
    "text",
    [
        'CD4 T\n\nAKT, "p,q"\n',
        "# early\nCD4 T;\nAKT;p,q\n;\n",
        '"CD4 T"\nAKT p,q',
        "CD4 T\nAKT\tp,q",
    ],
)
def test_files_of_tiers(saved, text):
    assert build(tiers=saved(text)).settings["tiers"] == [[SPACED], [AKT, COMMA]]


@pytest.mark.parametrize(
    "write",
    [
        lambda matrix: matrix.to_csv(),
        lambda matrix: matrix.iloc[::-1, [1, 0, 3, 2]].to_csv(sep=";", decimal=","),
        lambda matrix: matrix.to_csv(index_label="source").replace("=", "'="),
        lambda matrix: matrix.iloc[::-1, ::-1].to_csv(index=False),
        lambda matrix: matrix.to_csv(index=False, header=False, sep=" "),
        lambda matrix: pd.DataFrame(matrix.to_numpy()).to_csv(),
        lambda matrix: pd.DataFrame(matrix.to_numpy()).to_csv(index=False),
    ],
)
def test_matrix_files_are_matched_by_name_or_else_by_position(saved, write):
    np.testing.assert_array_equal(build(rate=saved(write(RATE))).rate, RATE)
    expected = np.log(CHANCES / (1 - CHANCES)).mask(np.eye(4, dtype=bool), -np.inf)
    odds = build(edge_prior=saved(write(CHANCES))).edge_log_odds
    np.testing.assert_allclose(odds, expected, atol=1e-15)


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"forbid": [("ATK", COMMA)]}, "--forbid names 'ATK'.*Did you mean 'AKT'"),
        ({"forbid": (AKT, COMMA)}, "pairs"),
        ({"require": [(AKT, AKT)]}, "cycle, 'AKT' -> 'AKT'"),
        (
            {"require": [(AKT, COMMA), (COMMA, SPACED), (SPACED, AKT)]},
            "cycle, 'AKT' -> 'p,q' -> 'CD4 T' -> 'AKT'",
        ),
        ({"require": [(AKT, COMMA)], "forbid": [(AKT, COMMA)]}, "'AKT' -> 'p,q'.*--forbid"),
        ({"require": [(AKT, COMMA)], "tiers": [[COMMA], [AKT]]}, "'AKT' -> 'p,q'.*--tiers"),
        ({"require": [(AKT, COMMA)], "edge_prior": CHANCES * 0}, "'AKT' -> 'p,q'.*probability 0"),
        ({"require": [(AKT, COMMA)], "max_parents": 0}, "into 'p,q'.*from 'AKT'.*is 0"),
        ({"require": [(AKT, COMMA)], "drop": AKT}, "'AKT' -> 'p,q', but only variables"),
        ({"tiers": [[AKT], [COMMA, AKT]]}, "'AKT' in both tier 1 and tier 2"),
        ({"tiers": [AKT, COMMA]}, "list of lists"),
        ({"edge_prior": np.ones((4, 4))}, "cycle"),
        ({"edge_prior": with_entry(CHANCES, 0, 3, 1.5)}, "1.5 in row 'AKT', column 'p,q'"),
        ({"edge_prior": CHANCES.iloc[1:, 1:]}, "lacks 'AKT'"),
        ({"rate": np.eye(3)}, "4 variables"),
        ({"rate": with_entry(RATE, 0, 1, 0)}, "symmetric"),
        ({"rate": np.ones((4, 4))}, "positive definite"),
        ({"rate": "atuo"}, "a number, auto, or a matrix"),
    ],
)
def test_mistakes_are_named(choices, message):
    with pytest.raises(InputError, match=message):
        build(**choices)


@pytest.mark.parametrize(
    ("setting", "text", "message"),
    [
        ("forbid", "AKT,CD4 T\n", "header source,target"),
        ("forbid", "source,target\nAKT,CD4 T\nAKT\n", "Line 3"),
        ("tiers", "AKT,CD4 t\n", "Did you mean 'CD4 T'"),
        ("tiers", "CD4 t\n", "Did you mean 'CD4 T'"),
        ("forbid", "PK\x03\x04", "not a complete zip archive"),
        ("tiers", "\n", "empty"),
    ],
)
def test_mistakes_in_files_are_named(saved, setting, text, message):
    with pytest.raises(InputError, match=message):
        build(**{setting: saved(text)})
