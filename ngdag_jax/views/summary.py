"""A run in a few lines of plain text. The report shows the same sentences."""

import textwrap

import numpy as np
import pandas as pd
from rich.cells import cell_len

from ngdag_jax.core.errors import warn
from ngdag_jax.core.priors import PRIORS
from ngdag_jax.core.run import Run
from ngdag_jax.data.names import listed
from ngdag_jax.posterior import tables
from ngdag_jax.posterior.checks import findings
from ngdag_jax.posterior.equations.routes import is_linear
from ngdag_jax.posterior.selection import checked_count, checked_share
from ngdag_jax.posterior.structure import graphs
from ngdag_jax.posterior.units import unit_sentence
from ngdag_jax.views.extensions import changes_sentence, data_kinds
from ngdag_jax.views.text import counted, plain

REVERSIBLE_NOTE = (
    "The MAP DAG has a Markov equivalent with this arrow reversed, "
    "so its direction may come from the prior and not from the data."
)
DOUBT_NOTE = "In doubt: a failed check of the model could explain it, whatever its probability."
_WIDTH = 80
_MOST_NAMES = 5
_MOST_DOUBTED = 12
_MOST_DISAGREEMENTS = 5


def text_summary(run: Run, max_rows: int) -> str:
    """Both verdicts and their remedies, the adjacencies, then what was fitted and any warnings."""
    blocks = [
        _wrapped(run.diagnostics.verdict),
        _disagreements(run),
        _bullets("What to try:", run.diagnostics.advice),
        _model(run),
        _adjacencies(run, checked_count("max_rows", max_rows, least=0)),
        "\n".join(_wrapped(f"{label + ':':<8}{text}", 8) for label, text in facts(run).items()),
        _bullets("Warnings:", run.warnings),
    ]
    return "\n\n".join(block for block in blocks if block)


def one_line(run: Run) -> str:
    return (
        f"<Posterior over DAGs on {run.problem.nodes:,} variables: "
        f"{'converged' if run.converged else 'NOT converged'}, "
        f"{run.edge_probabilities.sum():.1f} edges on average, largest MCSE {run.max_mcse:.2g}>"
    )


def facts(run: Run) -> dict[str, str]:
    """A sentence each on the data, the model, the graphs and the run."""
    problem = run.problem
    data = f"{counted(problem.rows_used, 'row')} of {counted(problem.variables, 'variable')}"
    if problem.source:
        data += f", from {plain(problem.source)}"
    if problem.rows_dropped:
        data += f"; {counted(problem.rows_dropped, 'row')} dropped for missing values"
    data = "; ".join([data, *data_kinds(problem)])
    model = f"{PRIORS[problem.prior].title} prior"
    if not is_linear(problem):
        model = f"{plain(problem.equations)} equations"
    if isinstance(edge_prior := run.settings.get("edge_prior"), float):
        model += f", edge prior {edge_prior:.3g}"
    if (learned := run.settings.get("learned_rate")) is not None:
        model += f", with the rate {learned:.3g} learned from the data"
    chains, draws = run.log_posterior.shape
    engine = f"{counted(chains, 'chain')} ({run.settings.get('sampler', 'fast')} sampler), "
    engine += f"{counted(chains * draws, 'DAG')} kept"
    if run.is_exact:
        engine = f"exact, with {counted(chains * draws, 'independent DAG')} drawn"
    places = {"cpu": " on the CPU", "gpu": " on the GPU, with the summaries on the CPU,"}
    place = places.get(run.settings.get("device", ""), "")
    if run.log_evidence is not None:
        model += f"; log evidence {run.log_evidence:,.2f}"
    if run.log_evidence_mcse:
        model += f" ± {run.log_evidence_mcse:.2g} (Monte Carlo error)"
    changes = {} if run.change_probabilities is None else {"Shifts": changes_sentence(run)}
    return {
        "Data": f"{data}.",
        "Model": f"{model}. {plain(unit_sentence(problem))}",
        **changes,
        "Graphs": (
            f"{run.edge_probabilities.sum():,.1f} edges on average, the improbable ones "
            f"included. {median_sentence(run)}"
        ),
        "Run": (
            f"{engine}, seed {run.settings['seed']}; "
            f"{run.seconds['sampling']:.1f} s {'computing' if run.is_exact else 'sampling'}{place} "
            f"and {run.seconds['compile']:.1f} s compiling."
        ),
    }


def median_sentence(run: Run) -> str:
    median = graphs.median_model(run.edge_probabilities)
    sentence = (
        f"The median DAG has {counted(int(median.dag.sum()), 'edge')}: it needs a probability "
        "above 0.5 for one direction alone."
    )
    if median.dropped:
        sentence += f" {cycle_sentence(run, median.dropped)}"
    return sentence


def median_with_warning(run: Run, threshold: float) -> np.ndarray:
    median = graphs.median_model(run.edge_probabilities, checked_share("threshold", threshold))
    if median.dropped:
        cycle = cycle_sentence(run, median.dropped)
        warn(f"The edges above {threshold:g} do not form a DAG. {cycle}", UserWarning)
    return median.dag


def cycle_sentence(run: Run, dropped: list[tuple[int, int]]) -> str:
    names = run.problem.names
    edges = listed([f"{plain(names[u])} -> {plain(names[v])}" for u, v in dropped], 10)
    return f"To stay acyclic it leaves out the weakest edge of each cycle: {edges}."


def adjacency_sentence(adjacencies: pd.DataFrame) -> str:
    if adjacencies.empty:
        return "No adjacency has a probability above 0.5."
    return (
        f"{counted(len(adjacencies), 'adjacency', 'adjacencies')} with probability above 0.5, "
        f"{adjacencies['directed'].sum():,} with a clear direction."
    )


def doubt_sentence(
    adjacencies: pd.DataFrame, most: int, marks: tuple[str, str] = ("->", "--")
) -> str:
    """Names the adjacencies that failed checks put in doubt, the most probable first."""
    doubted = adjacencies[adjacencies["in_doubt"]]
    if doubted.empty:
        return "No adjacency above 0.5 is in doubt because of this."
    pairs = [
        f"{plain(row.source)} {marks[not row.directed]} {plain(row.target)}"
        for row in doubted.itertuples()
    ]
    return (
        f"That puts {len(doubted):,} of {counted(len(adjacencies), 'adjacency', 'adjacencies')} "
        f"in doubt: {listed(pairs, most)}."
    )


def _model(run: Run) -> str:
    verdict, failures = findings.model_verdict(run), findings.failures(run, _MOST_NAMES)
    if not failures:
        return _wrapped(verdict)
    doubt = doubt_sentence(tables.adjacency_table(run), _MOST_DOUBTED)
    return _bullets(_wrapped(f"{verdict} {doubt}"), tuple(map(" ".join, failures)))


def _adjacencies(run: Run, max_rows: int) -> str:
    table = tables.adjacency_table(run)
    shown = table.head(max_rows)
    lines = [adjacency_sentence(table)]
    if shown.empty:
        return lines[0]
    starred = shown["directed"] & shown["reversible_in_map"]
    links = _links(shown, ["->" if directed else "--" for directed in shown["directed"]])
    # Until a run has converged, an adjacency's error may be of any size.
    errors = ["" if run.converged else f" ± {error:.2f}" for error in shown["adjacency_mcse"]]
    lines.append(f"  {' ' * cell_len(links[0])}  adjacent{' ' * len(errors[0])}     ->     <-")
    lines += [
        f"  {link}  {row.adjacency_probability:8.2f}{error} {row.probability:6.2f} "
        f"{row.reverse_probability:6.2f}{' *' if star else ''}{' ?' if row.in_doubt else ''}"
        for link, row, error, star in zip(links, shown.itertuples(), errors, starred, strict=True)
    ]
    if len(table) > len(shown):
        lines.append(f"  ... and {len(table) - len(shown):,} more")
    if not shown["directed"].all():
        share = f"{graphs.SURE_DIRECTION:.0%}"
        lines.append(f"  -- Neither direction has {share} of the adjacency's probability.")
    if starred.any():
        lines.append(_wrapped(f"  *  {REVERSIBLE_NOTE}", 5))
    if shown["in_doubt"].any():
        lines.append(_wrapped(f"  ?  {DOUBT_NOTE}", 5))
    return "\n".join(lines)


def _disagreements(run: Run) -> str:
    count = len(run.diagnostics.disagreements)
    if run.diagnostics.converged or not count:
        return ""
    shown = tables.edge_diagnostics(run).head(min(count, _MOST_DISAGREEMENTS))
    lines = [
        f"  {link}  from {row.lowest_chain:.2f} in one chain to {row.highest_chain:.2f} in another"
        for link, row in zip(_links(shown, ["->"] * len(shown)), shown.itertuples(), strict=True)
    ]
    return "\n".join(["The chains disagree most on:", *lines])


def _links(pairs: pd.DataFrame, arrows: list[str]) -> list[str]:
    """Such as "AKT  -> PTEN", padded to one width on the screen."""
    sources, targets = (_padded(list(map(plain, pairs[end]))) for end in ("source", "target"))
    return [" ".join(parts) for parts in zip(sources, arrows, targets, strict=True)]


def _padded(names: list[str]) -> list[str]:
    width = max(map(cell_len, names))
    return [name + " " * (width - cell_len(name)) for name in names]


def _bullets(heading: str, items: tuple[str, ...]) -> str:
    return "\n".join([heading, *(_wrapped(f"  - {item}", 4) for item in items)]) if items else ""


def _wrapped(text: str, indent: int = 0) -> str:
    return textwrap.fill(
        plain(text),
        _WIDTH,
        subsequent_indent=" " * indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
