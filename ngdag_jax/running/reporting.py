"""The warnings that finished runs give to the caller of `fit`, `fit_many` or `resume`."""

import warnings
from collections.abc import Sequence

import numpy as np

from ngdag_jax.core.errors import ConvergenceWarning, DataWarning
from ngdag_jax.core.run import Run
from ngdag_jax.views.text import plain

NAMED_EDGES = 5


def warn_of_run(run: Run) -> None:
    for message in run.warnings[len(run.problem.warnings) :]:
        warnings.warn(message, DataWarning, stacklevel=4)
    if not run.diagnostics.converged:
        warnings.warn(_complaint(run), ConvergenceWarning, stacklevel=4)


def _complaint(run: Run) -> str:
    names, diagnostics = run.problem.names, run.diagnostics
    parts = [diagnostics.verdict]
    if edges := diagnostics.disagreements[:NAMED_EDGES]:
        listed = ", ".join(f"{plain(names[i])} -> {plain(names[j])}" for i, j in edges)
        parts.append(f"The chains differ most on {listed}.")
    return " ".join([*parts, *diagnostics.advice])


def warn_of_runs(runs: Sequence[Run], asked: int) -> None:
    if len(runs) < asked:
        message = f"Interrupted: only the first {len(runs):,} of {asked:,} data sets have results."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    warn_of_data([run.warnings[len(run.problem.warnings) :] for run in runs], stacklevel=5)
    failed = np.flatnonzero([not run.converged for run in runs])
    if len(failed):
        warnings.warn(
            f"{len(failed):,} of {len(runs):,} data sets did not converge ({_positions(failed)}). "
            f"Data set {failed[0]}: {_complaint(runs[failed[0]])}",
            ConvergenceWarning,
            stacklevel=4,
        )


def warn_of_data(messages: Sequence[Sequence[str]], stacklevel: int) -> None:
    """One warning for all replicates, since each posterior keeps its own in full."""
    flagged = np.flatnonzero([len(own) for own in messages])
    if len(flagged):
        warnings.warn(
            f"{len(flagged):,} of {len(messages):,} data sets have warnings, which their summaries "
            f"give ({_positions(flagged)}). Data set {flagged[0]}: {messages[flagged[0]][0]}",
            DataWarning,
            stacklevel=stacklevel,
        )


def _positions(indices: np.ndarray) -> str:
    return "at " + ", ".join(map(str, indices[:10])) + ", ..." * (len(indices) > 10)
