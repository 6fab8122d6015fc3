"""`ngdag check`."""

from typing import TYPE_CHECKING, Any

from ngdag_jax.cli import options as o
from ngdag_jax.cli import terminal
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.views.text import counted

if TYPE_CHECKING:
    from ngdag_jax.core.problem import Problem


@o.with_flags(ModelSettings)
def check(
    data: o.Data,
    quiet: o.Quiet = False,
    *,
    header: o.Header = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    **options: Any,
) -> None:
    """Show how a table is read and what is wrong with it, without sampling."""
    from ngdag_jax.cli.columns import show_columns
    from ngdag_jax.data.building import build_problem
    from ngdag_jax.data.names import quoted_list
    from ngdag_jax.data.readers.reading import load_table
    from ngdag_jax.data.readers.table import ReadingOptions

    if options["edge_prior"] == "auto":  # always valid and not shown, so it need not be found
        options["edge_prior"] = 0.5
    settings = ModelSettings(**options)
    table = load_table(data, ReadingOptions.of(options, header, decimal, encoding, sheet))
    if not quiet:
        rows, width = table.frame.shape
        terminal.say(f"{data}: {counted(rows, 'row')}, {counted(width, 'column')}")
        for note in table.remarks.notes:
            terminal.say(f"  {note}")
        if table.annotation_names:
            names = quoted_list(table.annotation_names, 12)
            terminal.say(f"  Also for --adjust, --targets or --columns: {names}")
    problem = None
    try:
        problem = build_problem(table, settings)
    finally:
        if not quiet:
            terminal.say()
            show_columns(table, settings, problem)
            terminal.say()
        # A guess about the file may be the cause of an error.
        for message in table.remarks.warnings:
            terminal.warn(message)
    for message in problem.warnings:
        terminal.warn(message)
    if not quiet:
        terminal.say("\n".join(_describe(problem)))


def _describe(problem: "Problem") -> list[str]:
    import numpy as np

    from ngdag_jax.views.extensions import data_kinds

    settings = problem.settings
    source = "the covariances of " if settings["covariance_rows"] else ""
    rows = counted(problem.rows_used, "row")
    ready = f"Ready to fit {source}{rows} of {problem.variables:,} variables"
    if problem.warnings:
        ready += f", with {counted(len(problem.warnings), 'warning')}"
    lines = [f"{ready}."]
    if problem.rows_dropped:
        lines.append(f"  {counted(problem.rows_dropped, 'row')} dropped for missing values.")
    lines += [f"  {kind[0].upper()}{kind[1:]}." for kind in data_kinds(problem)]
    if settings["adjust"]:
        lines.append(f"  Adjusted for {', '.join(settings['adjust'])}.")
    if settings["adjust"] or settings["targets"]:
        own = problem.rows[problem.group[: problem.variables]]
        fewest, most = int(own.min()), int(own.max())
        span = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
        lines.append(f"  Each variable is scored on the equivalent of {span} rows.")
    pairs = problem.nodes * (problem.nodes - 1)
    forbidden = pairs - int(np.isfinite(problem.edge_log_odds).sum())
    if forbidden or problem.required.any():
        required = problem.required.sum()
        lines.append(f"  Of {pairs:,} edges, {forbidden:,} ruled out and {required:,} required.")
    return lines
