"""A run as HTML: the self-contained report, and a short form for notebooks."""

import base64
import io
import json
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jinja2
import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ngdag_jax.core.run import Run
from ngdag_jax.posterior import tables
from ngdag_jax.posterior.structure import graphs
from ngdag_jax.views import summary
from ngdag_jax.views.plots import charts
from ngdag_jax.views.plots.graph import plot_graph
from ngdag_jax.views.plots.labels import Labels, make_labels
from ngdag_jax.views.text import plain

_MOST_ROWS = 300
_FEW_ROWS = 10
_LONGEST_SETTING = 300
_PIXELS_PER_INCH = 96
# Text stays text, which is quick to write and lets the browser supply fonts for any script.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "ngdag", "font.size": 9.5, "axes.titley": 1}


class Picture(NamedTuple):
    source: str  # a data URI: as an image, an SVG can neither run a script nor restyle the page
    width: int


def report_html(run: Run, edges: pd.DataFrame, dags: pd.DataFrame) -> str:
    """The whole page, given the run's edge table and its best DAGs."""
    with matplotlib.style.context(["default", _STYLE]):
        labels = make_labels(run.problem.names, for_browser=True)
        pictures = {
            kind: _graph_picture(run, kind, labels) for kind in ("adjacencies", "median", "map")
        }
        pictures |= {
            "heat": _picture(
                partial(charts.plot_edge_probabilities, run.edge_probabilities, labels)
            ),
            "trace": _picture(partial(charts.plot_trace, run)),
            "running": _picture(partial(charts.plot_running_mean, run)),
            "agreement": _picture(partial(charts.plot_chain_agreement, run)),
        }
    return _template("report.html").render(
        **_overview(run, _MOST_ROWS),
        pictures=pictures,
        median_sentence=summary.median_sentence(run),
        edges=edges,
        dags=dags,
        plausible=tables.PLAUSIBLE,
        level=tables.LEVEL,
        scalars=tables.scalar_diagnostics(run),
        settings={name: _setting(value) for name, value in run.settings.items()},
    )


def notebook_html(run: Run) -> str:
    """A fragment with the verdict and the adjacencies."""
    with matplotlib.style.context(["default", _STYLE]):
        labels = make_labels(run.problem.names, for_browser=True)
        picture = _graph_picture(run, "adjacencies", labels)
    return _template("notebook.html").render(**_overview(run, _FEW_ROWS), picture=picture)


def _overview(run: Run, most_rows: int) -> dict[str, Any]:
    adjacencies = tables.adjacency_table(run)
    disputed = 0 if run.diagnostics.converged else len(run.diagnostics.disagreements)
    return {
        "run": run,
        "facts": summary.facts(run),
        "adjacencies": adjacencies,
        "adjacency_sentence": summary.adjacency_sentence(adjacencies),
        "reversible_note": summary.REVERSIBLE_NOTE,
        "sure": graphs.SURE_DIRECTION,
        "disagreements": tables.edge_diagnostics(run).head(disputed) if disputed else None,
        "most_rows": most_rows,
        "few_rows": _FEW_ROWS,
    }


def _graph_picture(run: Run, kind: str, labels: Labels) -> Picture:
    return _picture(
        partial(plot_graph, graphs.named_graph(run, kind), run.edge_probabilities, labels)
    )


def _picture(draw: Callable[[Figure], Axes]) -> Picture:
    figure = Figure()
    draw(figure)
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    source = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
    return Picture(source, round(figure.get_figwidth() * _PIXELS_PER_INCH))


def _setting(value: Any) -> str:
    if value is None:
        return "none"
    if isinstance(value, float):
        return f"{value:.6g}"
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
    if len(text) > _LONGEST_SETTING:
        return f"{text[:_LONGEST_SETTING]}… (the rest is in summary.json)"
    return text


def _number(value: float, form: str = ".2f") -> str:
    if np.isnan(value):
        return "–"
    return format(value, form).rstrip(".").replace("inf", "∞")


@cache
def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ngdag_jax.views"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"plain": plain, "number": _number}
    return environment.get_template(name)
