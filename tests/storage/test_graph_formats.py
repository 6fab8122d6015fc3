import html
import json

import networkx as nx
import numpy as np
import pandas as pd
import pydot
import pytest

from ngdag_jax.core.errors import DataWarning, InputError
from ngdag_jax.data.knowledge.graphs import read_graph
from ngdag_jax.views.text import plain
from tests.exact import all_dags
from tests.posteriors import HOSTILE_NAMES, path_posterior, posterior_of


def unquoted(text):
    assert text[0] == text[-1] == '"'
    return text[1:-1].replace('\\"', '"').replace("\\\\", "\\")


def test_networkx_has_every_variable_and_an_undirected_edge_both_ways():
    post = path_posterior(["a", "b", "c"])
    assert list(post.to_networkx().nodes) == ["a", "b", "c"]
    assert list(post.to_networkx().edges) == [("b", "c")]
    split = {"probability": 0.5, "adjacency_probability": 1.0, "directed": False}
    split["direction_settled"] = False
    sure = {"probability": 1.0, "adjacency_probability": 1.0, "directed": True}
    assert dict(post.to_networkx("adjacencies").edges) == {
        ("a", "b"): split,
        ("b", "a"): split,
        ("b", "c"): sure | {"direction_settled": True},
    }


@pytest.mark.filterwarnings("ignore:::pydot.dot_parser")
def test_dot_reads_back_with_hostile_names(tmp_path):
    names = [plain(name) for name in HOSTILE_NAMES]
    text = path_posterior(HOSTILE_NAMES).to_dot("adjacencies", path=tmp_path / "graph.dot")
    assert (tmp_path / "graph.dot").read_text(encoding="utf-8") == text
    (graph,) = pydot.graph_from_dot_data(text)
    labels = [node.get("label") for node in graph.get_nodes() if node.get("label")]
    assert [html.unescape(unquoted(label)) for label in labels] == names
    edges = [
        (unquoted(edge.get_source()), unquoted(edge.get_destination()), edge.get("dir"))
        for edge in graph.get_edges()
    ]
    assert edges == [(*names[j : j + 2], None if j else "none") for j in range(len(names) - 1)]


def test_graphml_reads_back_with_hostile_names(tmp_path):
    post = path_posterior(HOSTILE_NAMES)
    assert "<script>" not in post.to_graphml("adjacencies", path=tmp_path / "graph.graphml")
    read = nx.read_graphml(tmp_path / "graph.graphml")
    expected = nx.relabel_nodes(post.to_networkx("adjacencies"), plain)
    assert list(read.nodes) == list(expected.nodes)
    assert {edge: dict(read.edges[edge]) for edge in read.edges} == dict(expected.edges)


def toss_up(names=("a", "b", "c")):
    """A path whose first edge points forwards in three draws of five."""
    dags = np.tile(np.eye(3, k=1, dtype=bool), (1, 5, 1, 1))
    dags[:, :2, :2, :2] = [[False, False], [True, False]]
    return posterior_of(dags, names)


@pytest.mark.filterwarnings("ignore:::pydot.dot_parser")
def test_every_export_marks_an_arrow_that_is_a_toss_up(tmp_path):
    post = toss_up()
    marks = {("a", "b"): False, ("b", "c"): True}
    for graph in (post.to_networkx(), nx.parse_graphml(post.to_graphml())):
        assert nx.get_edge_attributes(graph, "direction_settled") == marks
    (dot,) = pydot.graph_from_dot_data(post.to_dot())
    assert [edge.get("style") for edge in dot.get_edges()] == ["dashed", None]
    for table in (post.edges(min_probability=0.5), post.select_edges(0.25)):
        assert table.set_index(["source", "target"])["direction_settled"].to_dict() == marks
    summary = json.loads((post.save(tmp_path) / "summary.json").read_text())
    assert summary["median_dag"]["unsettled"] == [["a", "b"]]


@pytest.mark.filterwarnings("error")
def test_dagitty():
    post = toss_up(["a", "CD4 T", 'c"'])
    nodes = '"a"\n"CD4 T"\n"c\\""\n'
    assert post.to_dagitty() == f'pdag {{\n{nodes}"a" -- "CD4 T"\n"CD4 T" -> "c\\""\n}}\n'
    with pytest.warns(DataWarning, match="direction of 'a' -> 'CD4 T':") as caught:
        assert post.to_dagitty("median").startswith(f'dag {{\n{nodes}"a" -> "CD4 T"\n')
    assert caught[0].filename == __file__


def test_bnlearn():
    post = toss_up()
    collider = pd.DataFrame([[0, 0, 0], [1, 0, 0], [1, 0, 0]], post.names, post.names)
    with pytest.warns(DataWarning, match="do not settle"):
        assert post.to_bnlearn("median") == "[a][b|a][c|b]"
        assert post.to_bnlearn(collider) == "[b][c][a|b:c]"
    with pytest.raises(InputError, match="only a DAG"):
        post.to_bnlearn("adjacencies")
    with pytest.raises(InputError, match="Rename 'b:1'"):
        toss_up(["a", "b:1", "c"]).to_bnlearn()


def test_names_that_the_tools_cannot_hold_are_respelt():
    with pytest.warns(DataWarning, match="do not settle"):
        assert toss_up(["a[t-1]", "a", "c"]).to_bnlearn("median") == "[a.lag1][a|a.lag1][c|a]"
    with pytest.warns(DataWarning, match="'graph' as 'graph_'"):
        assert '"graph_" -- "b"' in toss_up(["graph", "b", "c"]).to_dagitty()
    with pytest.raises(InputError, match=r"written as 'a\.lag1'"):
        toss_up(["a[t-1]", "a.lag1", "c"]).to_bnlearn()


@pytest.mark.filterwarnings("ignore::ngdag_jax.DataWarning")
def test_dagitty_gets_a_class_of_dags_with_the_same_adjacencies():
    def colliders(graph):
        arrows, apart = graph & ~graph.T, ~(graph | graph.T | np.eye(4, dtype=bool))
        return np.argwhere(arrows[:, None] & arrows[None] & apart[..., None]).tolist()

    dags, names, random = all_dags(4), list("abcd"), np.random.default_rng(0)
    for _ in range(40):
        post = posterior_of(random.choice(dags, (1, 3)), names)
        given = nx.to_numpy_array(post.to_networkx("adjacencies"), dtype=bool)
        found = read_graph(post.to_dagitty(), "the graph").matrix(names, "The graph")
        np.testing.assert_array_equal(found | found.T, given | given.T)
        members = [
            dag
            for dag in dags[(dags <= found).all(axis=(1, 2))]
            if ((dag | dag.T) == (found | found.T)).all() and colliders(dag) == colliders(found)
        ]
        np.testing.assert_array_equal(np.any(members, axis=0), found)
