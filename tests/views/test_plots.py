import io
from itertools import combinations

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import pyplot as plt
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ngdag_jax.core.packing import edge_counts
from ngdag_jax.views.plots.labels import make_labels
from tests.posteriors import (
    HOSTILE_NAMES,
    chain_posterior,
    cyclic_posterior,
    path_posterior,
    posterior_of,
    stuck_posterior,
)

pytestmark = pytest.mark.filterwarnings("error")

PLOTS = {
    "graph": lambda post, ax: post.plot_graph(ax=ax),
    "heat": lambda post, ax: post.plot_edge_probabilities(ax=ax),
    "trace": lambda post, ax: post.plot_trace(ax=ax),
    "running": lambda post, ax: post.plot_running_mean(ax=ax),
    "agreement": lambda post, ax: post.plot_chain_agreement(ax=ax),
    "effects": lambda post, ax: post.plot_effects(post.names[1], ax=ax),
}


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def own_axes(size=(6, 4)):
    figure = Figure(size)
    FigureCanvasAgg(figure)
    return figure.subplots()


def random_posterior(nodes, degree=2.5):
    random = np.random.default_rng(0)
    dag = np.triu(random.random((nodes, nodes)) < degree / nodes, 1)
    return posterior_of(dag[None, None], [f"{'gene' * (1 + j % 3)}{j}" for j in range(nodes)])


def overlaps(texts):
    boxes = [text.get_window_extent() for text in texts]
    return sum(first.fully_overlaps(second) for first, second in combinations(boxes, 2))


@pytest.mark.parametrize("plot", PLOTS.values(), ids=PLOTS)
def test_a_plot_uses_the_given_axes_changes_no_global_state_and_takes_any_name(plot, caplog):
    before, ax = dict(mpl.rcParams), own_axes()
    assert plot(path_posterior(HOSTILE_NAMES), ax) is ax
    assert ax.has_data()
    for form in ("png", "pdf"):
        ax.figure.savefig(io.BytesIO(), format=form)
    assert dict(mpl.rcParams) == before
    assert not plt.get_fignums()
    assert not [record for record in caplog.records if record.name.startswith("matplotlib")]


def test_names_are_drawn_literally():
    post = path_posterior(HOSTILE_NAMES)
    for texts in (post.plot_graph().texts, post.plot_edge_probabilities().get_xticklabels()):
        assert [text.get_text() for text in texts[:4]] == list(HOSTILE_NAMES[:4])
        assert texts[5].get_text() == "β-катенин"
        assert not any(text.get_parse_math() for text in texts)


def test_labels_stay_distinct_when_shortened_or_when_no_font_has_them():
    names = [f"{'a' * 30}{middle}{'z' * 30}" for middle in "12"] + ["\U0010fffa", "\U0010fffb"]
    texts = make_labels(names).texts
    assert len(set(texts)) == 4
    assert max(map(len, texts)) < 35
    assert texts[2] == r"\U0010fffa"
    assert make_labels(names, for_browser=True).texts[2:] == names[2:]


@pytest.mark.parametrize(("nodes", "size"), [(18, None), (18, (2.5, 2)), (100, None)])
def test_graph_labels_fit_their_boxes_at_any_figure_size(nodes, size):
    ax = random_posterior(nodes).plot_graph("map", ax=size and own_axes(size))
    ax.figure.draw_without_rendering()
    assert len(ax.texts) == nodes
    assert not overlaps(ax.texts)
    for text, box in zip(ax.texts, ax.collections[-1].get_paths(), strict=True):
        corners = text.get_window_extent().corners()
        assert box.get_extents(ax.transData).count_contains(corners) == 4
        assert ax.bbox.count_contains(box.get_extents(ax.transData).corners()) == 4
    assert size or min(text.get_fontsize() for text in ax.texts) > 8


@pytest.mark.parametrize("post", [cyclic_posterior(), path_posterior("abc")])
def test_arrowheads_touch_the_targets_of_the_sure_edges_alone(post):
    ax = post.plot_graph()
    lines, heads, boxes = (collection.get_paths() for collection in ax.collections)

    def name_at(point):
        (node,) = [j for j, box in enumerate(boxes) if box.get_extents().padded(7).contains(*point)]
        return post.names[node]

    table = post.adjacencies()
    assert len(lines) == len(table)
    arrows = table[table["directed"]]
    assert sorted(name_at(head.vertices[0]) for head in heads) == sorted(arrows["target"])
    drawn = {(name_at(line.vertices[0]), name_at(line.vertices[-1])) for line in lines}
    assert set(zip(arrows["source"], arrows["target"], strict=True)) <= drawn


@pytest.mark.parametrize("nodes", [18, 100])
def test_the_heat_map_runs_from_row_to_column_with_legible_labels(nodes):
    post = random_posterior(nodes)
    ax = post.plot_edge_probabilities()
    ax.figure.draw_without_rendering()
    assert np.array_equal(ax.images[0].get_array(), post.edge_probabilities)
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("Source", "Target")
    for labels in (ax.get_xticklabels(), ax.get_yticklabels()):
        assert [label.get_text() for label in labels] == post.names
        assert not overlaps(labels)
        assert labels[0].get_fontsize() > 6


def test_large_graphs_are_cut_and_say_so():
    post = random_posterior(1000)
    *labels, caption = sorted(post.plot_graph().texts, key=lambda text: len(text.get_text()))
    assert len(labels) == 100
    assert "100 of 1,000 variables" in caption.get_text()
    assert "100 of 1,000 variables" in post.plot_edge_probabilities().get_xlabel()
    chosen = post.plot_edge_probabilities(nodes=post.names[7:4:-1])
    assert [label.get_text() for label in chosen.get_yticklabels()] == post.names[7:4:-1]
    dense = random_posterior(30, degree=30).plot_graph()
    assert "300 of 435 edges" in dense.texts[0].get_text()


def test_the_trace_shows_a_stuck_chain_among_many():
    dags = np.zeros((40, 3, 3, 3), bool)
    dags[17] = np.triu(np.ones((3, 3), bool), 1)
    ax = posterior_of(dags).plot_trace()
    assert [line.get_ydata().max() for line in ax.lines] == [0, 0, 0, 3]
    assert "4 of 40 chains" in ax.get_title()


def test_running_means_end_at_the_chains_means():
    post = chain_posterior()
    *chains, pooled = (line.get_ydata()[-1] for line in post.plot_running_mean().lines)
    assert chains == pytest.approx(sorted(edge_counts(post._run.parents).mean(axis=1)))
    assert pooled == pytest.approx(post.mean_edges)


def test_disagreeing_chains_are_marked_far_from_the_diagonal():
    lines = {line.get_label(): line for line in stuck_posterior().plot_chain_agreement().lines}
    assert lines["Chains disagree"].get_xydata()[:2].tolist() == [[0.5, 0], [0.5, 1]]


def test_effect_intervals_are_those_of_the_table():
    post = chain_posterior()
    ax = post.plot_effects("b", level=0.8)
    table = post.effects("b", level=0.8).set_index("target")
    targets = [label.get_text().removeprefix("b on ") for label in ax.get_yticklabels()]
    drawn = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    np.testing.assert_allclose(drawn, table.loc[targets, ["lower", "upper"]])
    assert "80% interval" in ax.get_xlabel()
