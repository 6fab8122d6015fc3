"""What the report's interactive graph shows, as JSON values. Variables are numbered."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ngdag_jax.core.run import Run
from ngdag_jax.posterior import tables
from ngdag_jax.posterior.checks import findings
from ngdag_jax.posterior.parameters.effects import notable_effects
from ngdag_jax.posterior.structure import graphs
from ngdag_jax.views.page import Layout
from ngdag_jax.views.plots.graph import box_sizes, forward_edges
from ngdag_jax.views.plots.labels import Labels
from ngdag_jax.views.plots.layout import layered_layout
from ngdag_jax.views.plots.stress import stress_layout
from ngdag_jax.views.text import plain

LOWEST_THRESHOLD = 2 * tables.PLAUSIBLE  # so that the likelier direction has a coefficient
MOST_PAIRS = 5000
MOST_EFFECTS = 25  # of each variable
_MOST_LAYERED = 50, 70  # variables and adjacencies
_ASPECT = 1.9


def pair_table(run: Run, edges: pd.DataFrame) -> pd.DataFrame:
    """`adjacency_table` down to the lowest threshold, with the likelier direction's coefficient."""
    own = edges[["source", "target", "mcse", "coefficient", "lower", "upper"]]
    pairs = tables.adjacency_table(run, LOWEST_THRESHOLD)
    return pairs.merge(own, how="left", on=["source", "target"])


def effect_draws(nodes: int) -> int:
    return 1000 if nodes <= 64 else 200


def explorer_data(run: Run, pairs: pd.DataFrame, labels: Labels) -> dict[str, Any]:
    """Given the `pair_table`, and the labels of the variables."""
    names, shown = run.problem.names, pairs.head(MOST_PAIRS)
    place = {name: node for node, name in enumerate(names)}
    layout, is_layered = _layout(run, labels)
    links = []
    for row in shown.itertuples():
        source, target = place[row.source], place[row.target]
        links.append(
            {
                "source": source,
                "target": target,
                "adjacent": float(row.adjacency_probability),
                "forward": round(row.probability, 3),
                "directed": bool(row.directed),
                "reversible": bool(row.reversible_in_map),
                "doubt": bool(row.in_doubt),
                "coefficient": _figures(row.coefficient, row.lower, row.upper),
                "route": _route(layout, source, target),
            }
        )
    effects = notable_effects(run, effect_draws(len(names)), tables.LEVEL, tables.PLAUSIBLE)
    ranked = effects.sort_values("probability_nonnegligible", ascending=False, kind="stable")
    of_source: list[list[Any]] = [[] for _ in names]
    for source, target, *figures in ranked.groupby("source").head(MOST_EFFECTS).to_numpy():
        of_source[int(source)].append([int(target), *_figures(*figures)])
    counts = np.bincount(effects["source"], minlength=len(names))
    variables = [
        {
            "name": plain(name),
            "label": labels.texts[node],
            "centre": layout.centres[node].round(1).tolist(),
            "size": layout.sizes[node].round(1).tolist(),
            "failures": [plain(text) for text in findings.failures_of(run, node)],
            "effects": of_source[node],
            "moreEffects": int(counts[node]) - len(of_source[node]),
        }
        for node, name in enumerate(names)
    ]
    lowest = shown["adjacency_probability"].min() if len(pairs) > len(shown) else LOWEST_THRESHOLD
    return {
        "variables": variables,
        "links": links,
        "layered": is_layered,
        "lowest": float(np.ceil(round(100 * lowest, 6)) / 100),
        "dags": {k: np.argwhere(graphs.named_graph(run, k)).tolist() for k in ("median", "map")},
    }


def _layout(run: Run, labels: Labels) -> tuple[Layout, bool]:
    """Places that suit the adjacencies above 0.5, and whether they are in layers."""
    chances, sizes = run.edge_probabilities, box_sizes(labels, labels.texts)
    graph = graphs.adjacency_graph(chances)
    edges = [(u, v) for u, v in np.argwhere(np.triu(graph | graph.T)).tolist()]
    if (np.array([len(sizes), len(edges)]) > _MOST_LAYERED).any():
        return stress_layout(sizes, edges, _ASPECT), False
    return layered_layout(sizes, forward_edges(graph, chances), _ASPECT), True


def _route(layout: Layout, source: int, target: int) -> list[list[float]] | None:
    """The ends of an edge, and between them the control points of a curve along its route."""
    if (source, target) in layout.routes:
        route = layout.routes[source, target]
    elif (target, source) in layout.routes:
        route = layout.routes[target, source][::-1]
    else:
        return None
    points = [route[0]]
    for start, end in pairwise(route):
        handle = 0.3 * ((end - start) @ layout.flow) * layout.flow
        points += [start + handle, end - handle]
    return np.round([*points, route[-1]], 1).tolist()


def _figures(*values: float) -> list[float | None]:
    return [float(f"{value:.4g}") if np.isfinite(value) else None for value in values]
