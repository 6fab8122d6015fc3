"""Graphs come in, in every form, to `score`, `recovery` and knowledge."""

import contextlib
import random
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import ngdag_jax as ngdag
from ngdag_jax.cli import main
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.building import build_problem
from ngdag_jax.data.knowledge.graphs import read_graph
from tests.posteriors import HOSTILE_NAMES, path_posterior
from tests.shared_files import shared_file

NAMES = list("abcd")
EDGES = [("a", "c"), ("b", "c"), ("c", "d")]
TRUTH = nx.to_pandas_adjacency(nx.DiGraph(EDGES), NAMES, dtype=int)
MARKS = TRUTH.T - TRUTH
WEIGHTS = TRUTH.T * [0.9, -1.2, 0.8, 0]
NOISE = np.random.default_rng(0).uniform(-1, 1, (300, 4))
DATA = pd.DataFrame(NOISE @ np.linalg.inv(np.eye(4) - WEIGHTS.T), columns=NAMES)
TEXTS = {
    "dagitty": 'dag {\nbb="0,0,1,1"\na [exposure,pos="0.2,-1"]\n"c" <- {a b}\nc -> d [beta=.5]\n}',
    "dagitty in R": "g <- dagitty('dag G { a->c<-b; c->d }')\nplot(g)",
    "arrows": "a -> c -> d\nb -> c\n",
    "dot": "digraph { node [shape=box]; rankdir=LR; // why\n a -> c; c -> b [dir=back]; c -> d }",
    "model string": '[1] "[b][a][c|b:a]\n  [d|c]"\n',
    "tetrad": 'Graph Nodes:\na;b;c;d\n\nGraph Edges:\n1. "a" --> c\n2. c <-- b dd\n3. c --> d\n',
    "graphml": "\n".join(nx.generate_graphml(nx.DiGraph(EDGES))),
}
FILES = TEXTS | {
    "ours": TRUTH.iloc[::-1].to_csv(),
    "causal-learn": MARKS.to_csv(),
    "causal-learn, bare": MARKS.to_csv(header=False, index=False, sep=" "),
    "lingam": WEIGHTS.to_csv(),
    "lingam, no row names": WEIGHTS.to_csv(index=False),
}


@pytest.fixture(scope="module")
def post():
    return ngdag.fit(DATA, prior="nig", rate=1, sampler="exact", draws=10, seed=1)


def saved(text, tmp_path):
    (tmp_path / "mine.txt").write_text(text, "utf-8")
    return tmp_path / "mine.txt"


def forbidden(problem):
    pairs = np.argwhere(np.isinf(problem.edge_log_odds))
    return [(problem.names[u], problem.names[v]) for u, v in pairs if u != v]


def assert_is_the_truth(graph, post, is_guessed=False):
    def warned():
        if is_guessed:
            return pytest.warns(ngdag.DataWarning, match="column to row, as in 'a' -> 'c'")
        return contextlib.nullcontext()

    with warned():
        assert post.score(graph)["log_posterior"] == post.score(EDGES)["log_posterior"]
    with warned():
        assert ngdag.recovery(TRUTH, graph)["shd"] == 0
    problem = build_problem(DATA, ModelSettings(require=graph))
    np.testing.assert_array_equal(problem.required, TRUTH)
    assert any("as lingam" in message for message in problem.warnings) == is_guessed
    assert forbidden(build_problem(DATA, ModelSettings(forbid=graph))) == EDGES


@pytest.mark.filterwarnings("error::ngdag_jax.DataWarning")
@pytest.mark.parametrize("form", FILES)
def test_a_file_or_its_text(form, post, tmp_path):
    assert_is_the_truth(saved(FILES[form], tmp_path), post, is_guessed="lingam" in form)
    if form in TEXTS:
        assert_is_the_truth(TEXTS[form], post)


@pytest.mark.filterwarnings("error::ngdag_jax.DataWarning")
def test_objects(post):
    from causallearn.search.ConstraintBased.PC import pc

    found = pc(DATA.to_numpy(), show_progress=False)
    lingam = SimpleNamespace(adjacency_matrix_=WEIGHTS.to_numpy())
    for graph in (found, found.G, {"G": found.G}, found.G.graph, MARKS, TRUTH.to_numpy(), lingam):
        assert_is_the_truth(graph, post)
    for graph in (WEIGHTS, WEIGHTS.to_numpy()):
        assert_is_the_truth(graph, post, is_guessed=True)


@pytest.mark.parametrize(
    "form", ["causallearn.csv", "lingam.csv", "dagitty.txt", "modelstring.txt"]
)
def test_the_reported_files(form):
    names = ["dose", "diet", "level", "outcome"]
    graph = read_graph(shared_file(f"inputs/meaning/mine-{form}"), "the graph", names)
    np.testing.assert_array_equal(graph.matrix(names, "The graph"), TRUTH)


def test_the_command_says_how_it_read_a_matrix(post, tmp_path, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["score", str(post.save(tmp_path)), str(saved(FILES["lingam"], tmp_path))])
    printed = capsys.readouterr()
    assert "Log posterior" in printed.out and "lingam" in printed.err


@pytest.mark.filterwarnings("ignore::ngdag_jax.DataWarning")
@pytest.mark.parametrize("export", ["to_dagitty", "to_dot", "to_graphml", "to_bnlearn"])
def test_each_export_comes_back(export):
    names = ["graph", "CD4 T", "x", "x[t-1]", 'é "-> {y}"', "node"]
    if export in ("to_dot", "to_graphml"):
        names += [name for name in HOSTILE_NAMES if name.isprintable()]
    post = path_posterior(names)
    kind = "map" if export == "to_bnlearn" else "adjacencies"
    found = read_graph(getattr(post, export)(kind), "the graph", names).matrix(names, "The graph")
    np.testing.assert_array_equal(found, nx.to_numpy_array(post.to_networkx(kind)))


def test_an_edge_with_no_direction(post):
    graph = "pdag { a -- c -- d }"
    with pytest.warns(ngdag.DataWarning, match="one DAG of its class .* 'c' -> 'a', 'd' -> 'c'"):
        found = post.score(graph)
    assert found["log_posterior"] == post.score("d -> c -> a")["log_posterior"]
    assert ngdag.recovery("dag { a -> c -> d }", graph)["cpdag_shd"] == 0
    assert len(forbidden(build_problem(DATA, ModelSettings(forbid=graph)))) == 4
    with pytest.raises(ngdag.InputError, match="not a DAG"):
        post.score("a -- b -- c -- d -- a")


@pytest.mark.parametrize(
    ("graph", "cause"),
    [
        ("dag { a <-> b }", "hidden common cause"),
        (np.array([[0, 2, 0, 0], [1, 0, 0, 0], [0] * 4, [0] * 4]), "'a' o-> 'b' allows"),
        ("dag { a -> b", "cut off"),
        ("dag { a -> IL-6 }", "double quotes"),
        ("dag { a -> z }", "'z', which is not a column"),
        ("[a][b|a[t-1]]", "a.lag1"),
        (WEIGHTS + WEIGHTS.T, "threshold"),
        (WEIGHTS.replace(0.8, np.nan), "none missing"),
        (MARKS.rename(index={"a": "z"}), "Check 'a', 'z'"),
        ("<graphml>", "not whole"),
        ("/knowledge\nforbiddirect\na b", "holds knowledge"),
    ],
)
def test_what_cannot_be_read_is_named(graph, cause, post):
    with pytest.raises(ngdag.InputError, match=cause):
        post.score(graph)


def test_names_are_never_matched_to_positions_by_guess():
    with pytest.raises(ngdag.InputError, match="in their order"):
        ngdag.recovery(TRUTH.to_numpy(), TEXTS["model string"])


def test_knowledge_of_lags(tmp_path):
    def lagged(**knowledge):
        problem = build_problem(DATA[["a", "b"]], ModelSettings(lags=1, **knowledge))
        return [edge for edge in forbidden(problem) if "[" not in edge[1]], problem.warnings

    text = "/knowledge\naddtemporal\n1 a:1 b:1\n2* a b\nforbiddirect\na:1 b\n"
    assert lagged(tiers=saved(text, tmp_path)) == ([("a", "b"), ("b", "a"), ("a[t-1]", "b")], ())
    assert "give --lags" in build_problem(DATA, ModelSettings(forbid=text)).warnings[0]
    (warning,) = lagged(forbid=[("a", "b")])[1]
    assert "'a[t-1]' -> 'b' stays possible" in warning
    assert lagged(forbid=[("a", "b"), ("a[t-1]", "b")])[1] == lagged(forbid=[("*", "b")])[1] == ()


def test_tetrads_quoted_names_and_knowledge_after_a_matrix(tmp_path):
    matrix = "50\nCD4 T\tb\tc\n1\n.2\t1\n.1\t.3\t1\n"
    knowledge = '\n/knowledge\naddtemporal\n1 "CD4 T"\n2 b\n\nforbiddirect\nc "CD4 T"\n'
    path = saved(matrix + knowledge, tmp_path)
    expected = [("b", "CD4 T"), ("c", "CD4 T")]
    for data in (path, ngdag.read_table(path)):
        assert forbidden(build_problem(data, ModelSettings())) == expected
    rows = DATA.rename(columns={"a": "CD4 T"})
    assert forbidden(build_problem(rows, ModelSettings(tiers=path))) == expected


PIECES = [*'\n ,;"\\[]{}|:=<>@-.0129\0é', "->", "--", "NA", "1e999", "graph", "/knowledge\n"]


def damaged(text):
    rng = random.Random(len(text))
    for _ in range(60):
        changed = text
        for _ in range(rng.choice([1, 1, 2, 5])):
            start = rng.randrange(len(changed) + 1)
            piece = rng.choice(["", rng.choice(PIECES), text[rng.randrange(start + 1) : start]])
            changed = changed[:start] + piece + changed[start + rng.choice([0, 1, 1, 4, 999]) :]
        yield changed


@pytest.mark.filterwarnings("ignore::ngdag_jax.DataWarning")
@pytest.mark.parametrize("form", FILES)
def test_a_damaged_graph_is_a_graph_or_an_input_error(form, tmp_path):
    for text in damaged(FILES[form]):
        with contextlib.suppress(ngdag.InputError):
            assert 0 <= ngdag.recovery(TRUTH, saved(text, tmp_path))["shd"] <= 6
        with contextlib.suppress(ngdag.InputError):
            assert read_graph(text, "the graph", NAMES).matrix(NAMES, "It").shape == (4, 4)


def test_damaged_knowledge_after_a_matrix(tmp_path):
    whole = (
        '9\na b c\n1\n.2 1\n.1 .3 1\n/knowledge\naddtemporal\n1 "a" a:1\n2 b\nrequiredirect\nb c'
    )
    for text in damaged(whole):
        with contextlib.suppress(ngdag.InputError):
            problem = build_problem(saved(text, tmp_path), ModelSettings())
            assert np.isfinite(problem.edge_log_odds[problem.required]).all()
