"""`ngdag check`."""

from typing import TYPE_CHECKING

from ngdag_jax.cli import options as o
from ngdag_jax.cli import terminal
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.views.text import counted

if TYPE_CHECKING:
    import pandas as pd

    from ngdag_jax.core.problem import Problem

_MOST_COLUMNS = 40


def check(
    data: o.Data,
    quiet: o.Quiet = False,
    columns: o.Columns = None,
    drop: o.Drop = None,
    adjust: o.Adjust = None,
    missing: o.Missing = o.MODEL.missing,
    targets: o.Targets = None,
    categorical: o.Categorical = None,
    na_values: o.NaValues = None,
    transpose: o.Transpose = False,
    covariance_rows: o.CovarianceRows = None,
    transform: o.Transform = None,
    lags: o.Lags = None,
    series: o.Series = None,
    censored: o.Censored = False,
    ordinal: o.Ordinal = None,
    environment: o.Environment = None,
    prior: o.Prior = o.MODEL.prior,
    shape: o.Shape = o.MODEL.shape,
    rate: o.Rate = str(o.MODEL.rate),
    edge_prior: o.EdgePrior = str(o.MODEL.edge_prior),
    scale: o.Scale = o.MODEL.scale,
    forbid: o.Forbid = None,
    require: o.Require = None,
    tiers: o.Tiers = None,
    max_parents: o.MaxParents = None,
    header: o.Header = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
) -> None:
    """Show how a table is read and what is wrong with it, without sampling."""
    from ngdag_jax.data.building import build_problem
    from ngdag_jax.data.names import quoted_list
    from ngdag_jax.data.readers.reading import load_table
    from ngdag_jax.data.readers.table import ReadingOptions

    table = load_table(data, ReadingOptions(header, decimal, encoding, sheet, na_values, transpose))
    if not quiet:
        rows, width = table.frame.shape
        terminal.say(f"{data}: {counted(rows, 'row')}, {counted(width, 'column')}")
        for note in table.remarks.notes:
            terminal.say(f"  {note}")
        if table.annotation_names:
            names = quoted_list(table.annotation_names, 12)
            terminal.say(f"  Also for --adjust, --targets or --columns: {names}")
        terminal.say()
        _show_columns(table.frame)
        terminal.say()
    # A guess about the file may be the cause of an error below.
    for message in table.remarks.warnings:
        terminal.warn(message)
    settings = ModelSettings(
        columns=columns,
        drop=drop,
        adjust=adjust,
        missing=missing,  # type: ignore[arg-type]
        targets=targets,
        categorical=categorical,
        na_values=na_values,
        transpose=transpose,
        covariance_rows=covariance_rows,
        transform=transform,  # type: ignore[arg-type]
        lags=lags,
        series=series,
        censored=censored,
        ordinal=ordinal,
        environment=environment,
        prior=prior,  # type: ignore[arg-type]
        shape=shape,
        rate=rate,
        # The automatic value is always valid and is not shown, so it need not be found.
        edge_prior=0.5 if edge_prior == "auto" else edge_prior,
        scale=scale,  # type: ignore[arg-type]
        forbid=forbid,
        require=require,
        tiers=tiers,
        max_parents=max_parents,
    )
    problem = build_problem(table, settings)
    for message in problem.warnings:
        terminal.warn(message)
    if not quiet:
        terminal.say("\n".join(_describe(problem)))


def _show_columns(frame: "pd.DataFrame") -> None:
    """The first columns, and after them only those with a fault."""
    import numpy as np

    from ngdag_jax.data.columns.values import as_numbers

    rows: list[list[str]] = []
    for place, name in enumerate(frame.columns):
        values, is_text = as_numbers(frame.iloc[:, place])
        is_finite = np.isfinite(values)
        present = values if is_finite.all() else values[is_finite]
        gaps = len(values) - len(present) - is_text.sum()
        faults = [f"{n:,} {what}" for n, what in ((is_text.sum(), "text"), (gaps, "missing")) if n]
        low, high = present.min(initial=np.inf), present.max(initial=-np.inf)
        if len(present) > 1 and low == high:
            faults.append("constant")
        if len(rows) < _MOST_COLUMNS * (2 if faults else 1):
            figures, middle = [""] * 3, round((len(present) - 1) / 2)
            if len(present):
                figures = [f"{x:.6g}" for x in (low, np.partition(present, middle)[middle], high)]
            rows.append([name, ", ".join(faults) or "numbers", *figures])
    terminal.table(["column", "holds", "lowest", "median", "highest"], rows, left=2)
    if len(rows) < frame.shape[1]:
        terminal.say(f"  ... and {frame.shape[1] - len(rows):,} more")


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
