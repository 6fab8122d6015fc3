"""Figures, in Matplotlib. It is slow to import, so these front functions do that when called."""

from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from ngdag_jax.core.run import Run
from ngdag_jax.core.settings import Names
from ngdag_jax.posterior.selection import node_positions


def load_charts() -> ModuleType:
    return import_module("ngdag_jax.views.plots.charts")


def graph_of(run: Run, graph: np.ndarray, nodes: Names | None, ax: Any) -> Any:
    from ngdag_jax.views.plots.graph import plot_graph

    labels, shown = _shown(run, nodes)
    return plot_graph(graph, run.edge_probabilities, labels, ax, nodes=shown)


def heat_map_of(run: Run, nodes: Names | None, ax: Any) -> Any:
    labels, shown = _shown(run, nodes)
    return load_charts().plot_edge_probabilities(run.edge_probabilities, labels, ax, nodes=shown)


def _shown(run: Run, nodes: Names | None) -> tuple[Any, np.ndarray | None]:
    from ngdag_jax.views.plots.labels import make_labels

    names = run.problem.names
    return make_labels(names), None if nodes is None else node_positions(names, nodes, "nodes")
