import html

import networkx as nx
import pydot
import pytest

from ngdag_jax.views.text import plain
from tests.posteriors import HOSTILE_NAMES, path_posterior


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
