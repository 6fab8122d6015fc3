"""The files in a run's folder."""

import json
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ngdag_jax.core.checks import Checks
from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.errors import DataWarning, InputError
from ngdag_jax.core.files import (
    CHECKPOINT,
    DERIVED,
    ROWS,
    RUN,
    STORED_RUN,
    atomic_path,
    claim_directory,
    discard_unfinished,
    folder_of_latest,
    resume_command,
)
from ngdag_jax.core.run import Run
from ngdag_jax.core.settings import FilePath
from ngdag_jax.posterior import tables, unknowns
from ngdag_jax.posterior.checks import findings
from ngdag_jax.posterior.structure import graphs
from ngdag_jax.storage import graph_formats
from ngdag_jax.storage.keys import FORMAT_VERSION
from ngdag_jax.storage.netcdf import read_run, write_run
from ngdag_jax.storage.rows import read_rows, write_rows
from ngdag_jax.views.text import plain, spreadsheet_safe

_BEST_DAGS = 5

# Writes checkpoint.npz into the folder that it is given.
Checkpoint = Callable[[Path], object]


def write_outputs(
    run: Run,
    directory: FilePath,
    checkpoint: Checkpoint | None,
    overwrite: bool,
    rows: Dataset | None = None,
) -> Path:
    """Write the stored run, then all that derives from it. No file of an older run is left."""
    with claim_directory(directory, overwrite) as folder:
        try:
            write_run(run, folder / STORED_RUN)
            discard_unfinished(folder, RUN)
            for name in DERIVED if checkpoint else (CHECKPOINT, *DERIVED):
                (folder / name).unlink(missing_ok=True)
            if rows is None:
                (folder / ROWS).unlink(missing_ok=True)
            else:
                write_rows(rows, folder)
            if checkpoint:
                checkpoint(folder)
            _write_derived(run, folder)
        except OSError as error:
            remedy = "or choose another folder"
            if (folder / CHECKPOINT).is_file():
                remedy = f"then finish the run from its checkpoint with {resume_command(folder)}"
            raise InputError(
                f"Cannot write the results to {folder}: {error.strerror or error}. "
                f"Free some space, {remedy}."
            ) from error
    return folder


def read_outputs(directory: FilePath) -> tuple[Run, Checkpoint | None, Dataset | None]:
    """The stored run, with its checkpoint and its rows if it has them."""
    given = Path(directory).expanduser()
    stored = given if given.is_file() else given / STORED_RUN
    saved = stored.with_name(CHECKPOINT)
    if not stored.exists() and saved.exists():
        raise InputError(
            f"The run in {given} was cut off before it wrote results. "
            f"Finish it with {resume_command(given)}."
        )
    run = read_run(stored)
    if folder_of_latest(stored.parent, RUN) != stored.parent:
        message = (
            f"This is the older run in {stored.parent}. The fit that was to replace it has not "
            f"finished; go on with {resume_command(stored.parent)}."
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    rows = read_rows(run.problem, stored.parent) if stored.name == STORED_RUN else None
    if stored.name != STORED_RUN or not saved.is_file():
        return run, None, rows
    # Read now: by the time that it is saved elsewhere, the folder may hold another run.
    try:
        return run, _CheckpointCopy(saved.read_bytes()), rows
    except OSError as error:
        raise InputError(
            f"Cannot read {saved}: {error.strerror or error}. Make it readable, or remove it."
        ) from error


def earlier_checks(folder: Path) -> Checks | None:
    """Those of the results that a resumed run will replace, for want of rows to make new ones."""
    try:
        run = read_run(folder / STORED_RUN)
    except InputError:
        return None
    if run.checks is None or run.diagnostics.converged:
        return run.checks
    return replace(run.checks, left_out=None, left_out_rows=0)


def write_text(path: FilePath, text: str) -> None:
    with atomic_path(Path(path).expanduser()) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


class _CheckpointCopy:
    def __init__(self, contents: bytes) -> None:
        self.contents = contents

    def __call__(self, folder: Path) -> None:
        with atomic_path(folder / CHECKPOINT) as temporary:
            temporary.write_bytes(self.contents)


def _write_derived(run: Run, folder: Path) -> None:
    names, probabilities = run.problem.names, run.edge_probabilities
    matrix = tables.labelled(probabilities, [spreadsheet_safe(name) for name in names])
    write_text(folder / "edge_probabilities.csv", matrix.to_csv(lineterminator="\n"))
    write_text(folder / "adjacencies.csv", _pairs_csv(tables.adjacency_table(run)))
    adjacencies = graphs.adjacency_graph(probabilities)
    dot = graph_formats.to_dot(adjacencies, probabilities, [plain(name) for name in names])
    write_text(folder / "adjacencies.dot", dot)
    edges = tables.edge_table(run)
    write_text(folder / "edges.csv", _pairs_csv(edges))
    if run.change_probabilities is not None:
        write_text(folder / "environment_effects.csv", _safe_csv(unknowns.environment_table(run)))
    if run.imputed is not None:
        write_text(folder / "imputed.csv", _safe_csv(unknowns.imputed_table(run, None)))
    dags = tables.dag_table(run, _BEST_DAGS)
    record = json.dumps(_strict(_summary(run, dags)), indent=2, allow_nan=False)
    write_text(folder / "summary.json", record + "\n")
    try:
        from ngdag_jax.views.report import report_html

        page = report_html(run, edges, dags)
    except Exception as error:  # a fit must still return its posterior if a picture fails
        message = f"report.html could not be drawn ({error!r}). Every other file is in {folder}."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    else:
        write_text(folder / "report.html", page)


def _pairs_csv(table: pd.DataFrame) -> str:
    names = {end: table[end].map(spreadsheet_safe) for end in ("source", "target")}
    return table.assign(**names).to_csv(index=False, lineterminator="\n")


def _safe_csv(table: pd.DataFrame) -> str:
    def safe(cell: Any) -> Any:
        return spreadsheet_safe(cell) if isinstance(cell, str) else cell

    cells = table.apply(lambda own: own if own.dtype.kind == "f" else own.astype(object).map(safe))
    labelled = cells.rename(index=safe, columns=safe)
    return labelled.to_csv(index_label=safe(table.index.name), lineterminator="\n")


def _summary(run: Run, dags: pd.DataFrame) -> dict[str, Any]:
    names, diagnostics = run.problem.names, run.diagnostics

    def named(edges: Any) -> list[list[str]]:
        return [[names[source], names[target]] for source, target in edges]

    median = graphs.median_model(run.edge_probabilities)
    return {
        "converged": diagnostics.converged,
        "verdict": diagnostics.verdict,
        "model_verdict": findings.model_verdict(run),
        "failed_checks": findings.failed_checks(run),
        "input": run.problem.source,
        "stop_reason": run.stop_reason,
        "advice": diagnostics.advice,
        "warnings": run.warnings,
        "max_mcse": diagnostics.edge_mcse.max(),
        "skeleton_converged": diagnostics.skeleton_converged,
        "max_skeleton_mcse": diagnostics.skeleton_mcse.max(),
        "pruning_error": diagnostics.pruning_error,
        "log_evidence": run.log_evidence,
        "log_evidence_mcse": run.log_evidence_mcse,
        "mean_edges": run.edge_probabilities.sum(),
        "rows_used": run.problem.rows_used,
        "rows_dropped": run.problem.rows_dropped,
        "seconds": run.seconds,
        "settings": run.settings,
        "steps": run.steps,
        "kept_dags": run.log_posterior.size,
        "acceptance": run.acceptance,
        "diagnostics": tables.scalar_diagnostics(run).to_dict("index"),
        "disagreements": named(diagnostics.disagreements),
        "format_version": FORMAT_VERSION,
        "versions": run.versions,
        "variables": names,
        "median_dag": {
            "edges": named(np.argwhere(median.dag)),
            "dropped": named(median.dropped),
            "unsettled": named(
                np.argwhere(median.dag & ~graphs.sure_directions(run.edge_probabilities))
            ),
        },
        "map_dag": dags.loc[1].to_dict(),
    }


def _strict(value: Any) -> Any:
    """Plain Python values, with null for NaN and the infinities, which JSON does not have."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
