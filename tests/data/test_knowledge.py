"""Knowledge and matrices, from Python and from files."""

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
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


EDGES = pd.DataFrame({"from": [AKT, COMMA], "to": [FORMULA, SPACED]})
LEVELS = pd.DataFrame({"variable": [AKT, SPACED, COMMA], "tier": [10, 2, 10]})
WRITERS = {
    "frame": lambda table, path: table,
    "polars": lambda table, path: pl.DataFrame(table.to_dict("list")),
    "tsv": lambda table, path: table.to_csv(path, sep="\t"),
    "write.table": lambda table, path: table.rename(index=lambda i: i + 1).to_csv(
        path, sep=" ", index_label=False
    ),
    "zip": lambda table, path: table.to_csv(path, sep=";", index=False, compression="zip"),
    "xlsx": lambda table, path: table.replace("=1+1", "'=1+1").to_excel(path, startrow=2),
    "parquet": lambda table, path: table.to_parquet(path),
}


@pytest.mark.parametrize("form", WRITERS)
def test_knowledge_comes_as_any_table_does(tmp_path, form):
    def given(table):
        found = WRITERS[form](table, path := tmp_path / "knowledge.xlsx")
        return path if found is None else found

    assert forbidden(build(forbid=given(EDGES))) == [(0, 1), (3, 2)]
    assert build(tiers=given(LEVELS)).settings["tiers"] == [[SPACED], [AKT, COMMA]]


def test_edges_as_graphs_and_matrices(saved):
    graph = nx.from_pandas_edgelist(EDGES, "from", "to", create_using=nx.DiGraph)
    matrix = nx.to_pandas_adjacency(graph)
    for given in (
        graph,
        matrix,
        saved(matrix.to_csv()),
        EDGES.to_numpy(),
        pd.DataFrame(graph.edges),
    ):
        assert np.argwhere(build(require=given).required).tolist() == [[0, 1], [3, 2]]


def test_tiers_by_number_or_in_columns():
    wide = pd.DataFrame({"Tier 1": [SPACED, None], "Tier 2": [AKT, COMMA]})
    numbers = LEVELS.set_index("variable")
    for given in (wide, numbers, numbers["tier"], numbers["tier"].to_dict()):
        assert build(tiers=given).settings["tiers"] == [[SPACED], [AKT, COMMA]]


def test_wildcards(saved):
    nothing_causes_akt = [(1, 0), (2, 0), (3, 0)]
    assert forbidden(build(forbid=[("*", AKT)])) == nothing_causes_akt
    assert forbidden(build(tiers=saved("AKT\n*\n"))) == nothing_causes_akt
    assert forbidden(build(forbid=saved("from,to\nCD*,*\n"))) == [(2, 0), (2, 1), (2, 3)]
    with pytest.raises(InputError, match=r"'IL\*', which is not a column"):
        build(forbid=[("IL*", AKT)])
    starred = build_problem(
        DATA.rename(columns={SPACED: "A*"}), ModelSettings(forbid=[("A*", AKT)])
    )
    assert forbidden(starred) == [(2, 0)]


@pytest.mark.parametrize("setting", ["tiers", "forbid", "require"])
def test_all_of_tetrad_s_knowledge_applies(saved, setting):
    text = (
        "/knowledge\naddtemporal\n\n1* a b\n2  c dd\n3 \n\nforbiddirect\na d\n\nrequiredirect\nb c"
    )
    problem = build_problem(
        DATA.set_axis(list("abcd"), axis=1), ModelSettings(**{setting: saved(text)})
    )
    assert forbidden(problem) == [(0, 1), (0, 3), (1, 0), (2, 0), (2, 1)]
    assert np.argwhere(problem.required).tolist() == [[1, 2]]
    assert "'dd'" in problem.warnings[0]


def test_tetrad_s_rarer_statements_and_its_graphs(saved):
    def problem(text, setting="tiers"):
        return build_problem(
            DATA.set_axis(list("abcd"), axis=1), ModelSettings(**{setting: saved(text)})
        )

    assert forbidden(problem("/knowledge\naddtemporal\n1- a\n2\n3 b\n")) == [(0, 1), (1, 0)]
    assert forbidden(problem("/knowledge\nforbiddengroup\na b\nc\n")) == [(0, 2), (1, 2)]
    graph = "Graph Nodes:\na;b;c\n\nGraph Edges:\n1. a --> b\n"
    assert forbidden(problem(graph, "forbid")) == [(0, 1)]
    with pytest.raises(InputError, match="'b' -- 'c' is not a directed edge"):
        problem(graph + "2. b --- c\n", "require")
    with pytest.raises(InputError, match=r"Line 3 .* not Tetrad's knowledge"):
        problem("/knowledge\nforbiddirect\na b c\n")


def test_knowledge_that_rules_out_nothing_gets_a_warning(saved):
    for choices in (
        {"tiers": [NAMES]},
        {"tiers": [[AKT], [COMMA]], "drop": AKT},
        {"forbid": [(AKT, AKT)]},
        {"require": saved("source,target\n")},
    ):
        (warning,) = build(**choices).warnings
        assert warning.startswith(f"--{next(iter(choices))} rules out no graph")
    assert build(forbid=[], tiers=[[AKT], [COMMA]]).warnings == ()


def test_a_name_may_be_a_number_everywhere():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 6))).assign(t=[1, np.nan] * 15)
    table = table.rename(columns={"t": 9})
    edges = pd.DataFrame({"source": [0.0], "target": [2]})
    choices = {"drop": np.int64(4), "adjust": 5, "targets": 9, "forbid": edges, "tiers": [[3], [1]]}
    problem = build_problem(table, ModelSettings(**choices))
    assert problem.names == ("0", "1", "2", "3")
    assert forbidden(problem) == [(0, 2), (1, 3)]
    assert problem.rows[problem.group].tolist() == [29, 14, 29, 29]
