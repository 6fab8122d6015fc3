"""A run as HTML: the self-contained report, and a short form for notebooks."""

import base64
import hashlib
import io
import json
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2
import matplotlib.style
import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ngdag_jax.core.run import Run
from ngdag_jax.diagnostics.convergence import EDGE_RHAT_LIMIT, SCALAR_RHAT_LIMIT
from ngdag_jax.models.node_model import node_model
from ngdag_jax.posterior import tables
from ngdag_jax.posterior.checks import findings
from ngdag_jax.posterior.equations.routes import is_linear
from ngdag_jax.posterior.parameters.effects import NEGLIGIBLE
from ngdag_jax.posterior.structure import graphs
from ngdag_jax.posterior.units import unit_sentence
from ngdag_jax.views import explorer, guidance, summary
from ngdag_jax.views.plots import charts
from ngdag_jax.views.plots.graph import plot_graph
from ngdag_jax.views.plots.labels import Labels, make_labels
from ngdag_jax.views.text import counted, plain

_FEW_ROWS = 10
_LONGEST_SETTING = 300
_PIXELS_PER_INCH = 96
# Text stays text, which is quick to write and lets the browser supply fonts for any script.
STYLE = {"svg.fonttype": "none", "svg.hashsalt": "ngdag", "font.size": 9.5, "axes.titley": 1}


class Picture(NamedTuple):
    source: str  # a data URI: as an image, an SVG can neither run a script nor restyle the page
    width: int


@contextmanager
def _drawing_for_browser() -> Iterator[None]:
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        # Before Matplotlib 3.11, nothing stands in for a glyph that the browser will supply.
        warnings.filterwarnings("ignore", "Glyph .* missing from font", UserWarning)
        yield


def report_html(run: Run, edges: pd.DataFrame, dags: pd.DataFrame) -> str:
    """The whole page, given the run's edge table and its best DAGs."""
    with _drawing_for_browser():
        labels = make_labels(run.problem.names, for_browser=True)
        shared = _overview(run, edges, labels)
        figures = {"heat": partial(charts.plot_edge_probabilities, run.edge_probabilities, labels)}
        if not run.is_exact:
            figures["trace"] = partial(charts.plot_trace, run)
            figures["running"] = partial(charts.plot_running_mean, run)
            figures["agreement"] = partial(charts.plot_chain_agreement, run)
        shared["pictures"] |= {name: picture(draw) for name, draw in figures.items()}
    dropped = graphs.median_model(run.edge_probabilities).dropped
    size = (
        f"{counted(run.problem.rows_used, 'row')} of {counted(run.problem.variables, 'variable')}"
    )
    return template("report.html").render(
        **shared,
        input=f"{run.problem.source}, {size}" if run.problem.source else size,
        cycle_sentence=summary.cycle_sentence(run, dropped) if dropped else "",
        dags=dags,
        no_closed_form=node_model(run.problem).no_closed_form,
        is_linear=is_linear(run.problem),
        failed_checks=findings.failed_checks(run),
        scalars=tables.scalar_diagnostics(run),
        scalar_rhat_limit=SCALAR_RHAT_LIMIT,
        settings={name: _setting(v) for name, v in run.settings.items() if v is not None},
        unset=[name for name, value in run.settings.items() if value is None],
    )


def notebook_html(run: Run) -> str:
    """A fragment with the verdicts, the graph in a frame of its own, and the first links."""
    with _drawing_for_browser():
        labels = make_labels(run.problem.names, for_browser=True)
        shared = _overview(run, tables.edge_table(run), labels)
    return template("notebook.html").render(**shared, frame=template("frame.html").render(shared))


def _overview(run: Run, edges: pd.DataFrame, labels: Labels) -> dict[str, Any]:
    pairs = explorer.pair_table(run, edges)
    adjacencies = pairs[pairs["adjacency_probability"] > 0.5]
    disputed = 0 if run.diagnostics.converged else len(run.diagnostics.disagreements)
    graph = graphs.named_graph(run, "adjacencies")
    return _scripts() | {
        "run": run,
        "headline": guidance.headline(run, adjacencies),
        "next_steps": guidance.next_steps(run, adjacencies),
        "state": findings.model_state(run),
        "model_verdict": findings.model_verdict(run),
        "doubt_sentence": summary.doubt_sentence(adjacencies, _FEW_ROWS, ("→", "—")),
        "disagreements": tables.edge_diagnostics(run).head(disputed) if disputed else None,
        "units": unit_sentence(run.problem),
        "facts": summary.facts(run),
        "pairs": pairs,
        "adjacencies": adjacencies,
        "adjacency_sentence": summary.adjacency_sentence(adjacencies),
        "explorer": explorer.explorer_data(run, pairs, labels),
        "pictures": {"graph": picture(partial(plot_graph, graph, run.edge_probabilities, labels))},
        "reversible_note": summary.REVERSIBLE_NOTE,
        "sure": graphs.SURE_DIRECTION,
        "plausible": tables.PLAUSIBLE,
        "level": tables.LEVEL,
        "negligible": NEGLIGIBLE,
        "edge_rhat_limit": EDGE_RHAT_LIMIT,
        "effect_draws": explorer.effect_draws(run.problem.nodes),
        "lowest": explorer.LOWEST_THRESHOLD,
        "most_pairs": explorer.MOST_PAIRS,
        "few_rows": _FEW_ROWS,
    }


@cache
def _scripts() -> dict[str, Any]:
    """Our scripts, and their hashes: the page's policy lets no other run."""
    paths = "vendor/cytoscape.min.js", "templates/explorer.js", "templates/tables.js"
    texts = [Markup(files("ngdag_jax.views").joinpath(path).read_text("utf-8")) for path in paths]
    digests = (base64.b64encode(hashlib.sha256(text.encode()).digest()).decode() for text in texts)
    hashes = Markup(" ".join(f"'sha256-{digest}'" for digest in digests))
    return {"scripts": texts[:2], "table_script": texts[2], "script_hashes": hashes}


def picture(draw: Callable[[Figure], Axes]) -> Picture:
    figure = Figure()
    draw(figure)
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    source = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
    return Picture(source, round(figure.get_figwidth() * _PIXELS_PER_INCH))


def _setting(value: Any) -> str:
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
def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ngdag_jax.views"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"plain": plain, "number": _number}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.get_template(name)
