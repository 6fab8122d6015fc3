"""Drawing a graph whose edges may be directed or not."""

from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import PathCollection, PolyCollection
from matplotlib.patches import BoxStyle
from matplotlib.path import Path
from matplotlib.text import Text

from ngdag_jax.posterior.structure.graphs import median_model
from ngdag_jax.views.page import Edge, Layout
from ngdag_jax.views.plots import canvas
from ngdag_jax.views.plots.labels import Labels
from ngdag_jax.views.plots.layout import layered_layout

MOST_EDGES = 300
_FONT_SIZE = 9.0
_BOX_HEIGHT = 17.0
_BOX_PADDING = 12.0
_HEAD_LENGTH, _HEAD_WIDTH = 6.5, 5.0
_BORDER = 4.0


def plot_graph(
    graph: np.ndarray,
    probabilities: np.ndarray,
    labels: Labels,
    target: canvas.Target,
    *,
    nodes: np.ndarray | None = None,
) -> Axes:
    """Draw a (source, target) bool graph, undirected where it is True both ways.

    Line width shows probability. A caption says what was left out, if anything.
    """
    shown = canvas.best_connected(graph.astype(float)) if nodes is None else nodes
    part, chances = graph[np.ix_(shown, shown)], probabilities[np.ix_(shown, shown)]
    edges = forward_edges(part, chances)
    texts = [labels.texts[node] for node in shown]
    layout = layered_layout(box_sizes(labels, texts), edges)

    caption = _caption(graph, len(shown), len(edges), chosen=nodes is not None)
    width, height = layout.extent + 2 * _BORDER
    spare = max(0.0, (330 if caption else 170) - width) / 2
    margins = (4 + spare, 32 if caption else 4, 4 + spare, 4)
    ax = canvas.axes_for(target, width, height, margins)
    # Adjusting the limits and not the box leaves a title where the figure's layout expects it.
    ax.update_datalim([(-_BORDER, -_BORDER), layout.extent + _BORDER])
    ax.set(xmargin=0, ymargin=0, aspect="equal", adjustable="datalim")
    ax.autoscale_view()
    ax.yaxis.set_inverted(True)
    ax.set_axis_off()
    if caption:
        ax.annotate(
            caption,
            (0.5, 0),
            (0, -4),
            xycoords="axes fraction",
            textcoords="offset points",
            ha="center",
            va="top",
            fontsize=_FONT_SIZE,
        )
    _draw_edges(ax, layout, part, _weights(part, chances))
    _draw_nodes(ax, layout, texts, labels, connected=(graph | graph.T).any(axis=0)[shown])
    return ax


def box_sizes(labels: Labels, texts: list[str]) -> np.ndarray:
    """(text, 2) width and height in points."""
    return np.array([(labels.width(t, _FONT_SIZE) + _BOX_PADDING, _BOX_HEIGHT) for t in texts])


def _weights(graph: np.ndarray, chances: np.ndarray) -> np.ndarray:
    return np.where(graph.T, chances + chances.T, chances)


def forward_edges(graph: np.ndarray, chances: np.ndarray) -> list[Edge]:
    """The heaviest edges, each once, turned where need be so that they have no cycle."""
    weights = _weights(graph, chances)
    likelier = (chances > chances.T) | np.triu(chances == chances.T)
    pairs = np.argwhere(graph & (~graph.T | likelier))
    pairs = pairs[np.argsort(-weights[*pairs.T], kind="stable")[:MOST_EDGES]]
    priority = np.zeros(graph.shape)
    priority[*pairs.T] = 1 + weights[*pairs.T] + ~graph.T[*pairs.T]  # arrows before plain lines
    dag, closing = median_model(priority)
    for source, target in closing:
        dag[target, source] = True
    return [(source, target) for source, target in np.argwhere(dag).tolist()]


def _caption(graph: np.ndarray, nodes: int, edges: int, chosen: bool) -> str:
    total = np.count_nonzero(np.triu(graph | graph.T))
    if nodes == len(graph) and edges == total:
        return ""
    which = "Showing" if chosen or nodes == len(graph) else "Showing a well-connected"
    strongest = "the most probable " if edges == MOST_EDGES else ""
    return (
        f"{which} {nodes:,} of {len(graph):,} variables\n"
        f"and {strongest}{edges:,} of {total:,} edges."
    )


def _draw_edges(ax: Axes, layout: Layout, graph: np.ndarray, weights: np.ndarray) -> None:
    curves, heads, colours, widths = [], [], [], []
    for (source, target), route in layout.routes.items():
        flow = layout.flow
        if not graph[source, target]:
            source, target, route, flow = target, source, route[::-1], -flow
        route = route.copy()
        directed = not graph[target, source]
        if directed:
            tip, base = route[-1].copy(), route[-1] - _HEAD_LENGTH * flow
            side = _HEAD_WIDTH / 2 * flow[::-1]
            heads.append([tip, base + side, base - side])
            route[-1] = base
        curves.append(_curve(route, flow))
        colours.append(canvas.INK if directed else canvas.ORANGE)
        widths.append(0.2 + 1.1 * weights[source, target])
    lines = PathCollection(curves, facecolors="none", edgecolors=colours, linewidths=widths)
    ax.add_collection(lines, autolim=False)
    ax.add_collection(PolyCollection(heads, facecolors=canvas.INK, linewidths=0), autolim=False)


def _curve(route: np.ndarray, flow: np.ndarray) -> Path:
    """Cubic arcs from point to point, each leaving and arriving along `flow`."""
    vertices = [route[0]]
    for start, end in pairwise(route):
        handle = 0.45 * ((end - start) @ flow) * flow
        vertices += [start + handle, end - handle, end]
    return Path(np.array(vertices), [Path.MOVETO] + [Path.CURVE4] * (len(vertices) - 1))


def _draw_nodes(
    ax: Axes, layout: Layout, texts: list[str], labels: Labels, connected: np.ndarray
) -> None:
    rounded = BoxStyle.Round(pad=0, rounding_size=4)
    boxes = []
    for node, text in enumerate(texts):
        (x, y), (width, height) = layout.centres[node], layout.sizes[node]
        boxes.append(rounded(x - width / 2, y - height / 2, width, height, 1))
        label = _BoxLabel(x, y, text, ha="center", va="center_baseline", **labels.style)
        label.set(color=canvas.INK, fontsize=_FONT_SIZE, in_layout=False)
        ax.add_artist(label)
    collection = PathCollection(
        boxes,
        facecolors=np.where(connected, "#e3f0f8", "white").tolist(),
        edgecolors=np.where(connected, canvas.BLUE, canvas.GREY).tolist(),
        linewidths=0.7,
    )
    ax.add_collection(collection, autolim=False)


class _BoxLabel(Text):
    """Text that grows and shrinks with its Axes, and so fits its box at any figure size."""

    def draw(self, renderer: RendererBase) -> None:
        (left, _), (right, _) = self.get_transform().transform([(0, 0), (1, 0)])
        self.set_fontsize(max(1.0, _FONT_SIZE * (right - left) / renderer.points_to_pixels(1.0)))
        super().draw(renderer)
