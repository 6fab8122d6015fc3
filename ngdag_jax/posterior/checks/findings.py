"""What the checks found, in words and tables."""

from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
import pandas as pd

from ngdag_jax.core.checks import CHECKS, Checks
from ngdag_jax.core.columns import transform_flags, usable_transforms
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.data.names import listed
from ngdag_jax.data.warnings.remedies import allows, for_dependent_rows, settings_of
from ngdag_jax.posterior.structure.graphs import skeleton_probabilities

FAULTS = ("curvature", "changing variance", "heavy tails or outliers", "dependence between rows")
_REMEDIES = (
    "Keep to a range of rows in which the relation is straight",
    "Fit groups with different spreads apart",
    "Look at the extreme rows, and correct or remove errors",
)
_ROWS_FOR_POWER = 100


def edges_in_doubt(run: Run, checks: Checks | None) -> np.ndarray:
    """(q, q) symmetric: the pairs at a flagged variable, unless they are robust to the misfit."""
    if checks is None:
        return np.zeros(run.edge_probabilities.shape, bool)
    failed = checks.flagged.any(axis=0, keepdims=True)
    return (failed | failed.T) & ~checks.robust


def check_table(run: Run, checks: Checks) -> pd.DataFrame:
    """A row for each check of each variable, the flagged ones first."""
    names = run.problem.names
    doubted = edges_in_doubt(run, checks) & (skeleton_probabilities(run.edge_probabilities) > 0.5)
    node, check = np.divmod(np.argsort(~checks.flagged.T.ravel(), kind="stable"), len(CHECKS))
    node, check = node[node < run.problem.variables], check[node < run.problem.variables]
    flagged = checks.flagged[check, node]
    return pd.DataFrame(
        {
            "variable": [names[j] for j in node],
            "check": [CHECKS[k] for k in check],
            "flagged": flagged,
            "size": checks.size[check, node],
            "p_value": checks.p_value[check, node],
            "explanation": [
                explanation(names, checks, *at) for at in zip(check, node, strict=True)
            ],
            "remedy": [
                remedy(run.problem, k, [j]) if flag else ""
                for k, j, flag in zip(check, node, flagged, strict=True)
            ],
            "edges_in_doubt": [
                [(names[j], names[other]) for other in np.flatnonzero(doubted[j] & flag)]
                for j, flag in zip(node, flagged, strict=True)
            ],
        }
    )


def remedy(problem: Problem, check: int, nodes: Iterable[int]) -> str:
    """For these variables' failure of a check. It names only options that would run."""
    settings, columns = settings_of(problem), [problem.columns[node] for node in nodes]
    if check == len(_REMEDIES):
        return for_dependent_rows(settings)
    binary = [c.name for c in columns if c.is_binary and c.kind == "continuous"]
    advice = ""
    if binary and allows(settings, ordinal=binary) and settings.targets is None:
        advice = f"Name {listed(binary)} in --ordinal, since two values cannot have normal noise. "
    transforms = usable_transforms(problem.columns, [column.name for column in columns])
    other = f", or use {transform_flags(transforms)}" if transforms else ""
    return f"{advice}{_REMEDIES[check]}{other}."


def failed_checks(run: Run) -> list[dict[str, Any]] | None:
    """The flagged rows of `check_table`, or None if the model was not checked."""
    if run.checks is None:
        return None
    table = check_table(run, run.checks)
    return table[table["flagged"]].drop(columns="flagged").to_dict("records")


def explanation(names: tuple[str, ...], checks: Checks, check: int, node: int) -> str:
    size, related = checks.size[check, node], checks.related[check, node]
    if np.isnan(size):
        return (
            "Not checked: the rows are too few, sorted by this variable, or leave nothing to test."
        )
    if not checks.flagged[check, node]:
        return f"No {FAULTS[check]} that is both large and significant."
    cause = names[related] if related >= 0 else "its fitted value"
    return (
        f"A curve, mainly in {cause}, explains {size:.0%} of what its equation leaves.",
        f"The noise is {size:,.1f} times as wide in some rows as in others, mainly with {cause}.",
        f"The noise has heavy tails or outliers: its excess kurtosis is {size:,.1f}, not 0.",
        f"The noise of each row has a correlation of {size:.2f} with that of the next.",
    )[check]


def model_state(run: Run) -> Literal["passed", "failed", "unchecked"]:
    if run.checks is None or np.isnan(run.checks.size).all():
        return "unchecked"
    return "failed" if run.checks.flagged.any() else "passed"


def model_verdict(run: Run) -> str:
    """Whether the model suits the rows, in a sentence or two."""
    checks, state = run.checks, model_state(run)
    if checks is None and run.problem.centre is None:
        return (
            "Model not checked: the checks need rows, and this run comes from a covariance matrix "
            "or from version 0.1. To have them, or predictions, fit the rows of the table."
        )
    if checks is None:
        return (
            "Model not checked: this run was stored or resumed without its rows. Give its table to "
            "`ngdag resume` as --data."
        )
    if state == "unchecked":
        return "Model not checked: the rows are too few for any check."
    if state == "passed":
        few = run.problem.rows_used < _ROWS_FOR_POWER
        return (
            "Model checks passed: no equation shows marked curvature, changing variance, heavy "
            "tails or dependent rows. They cannot see a hidden common cause"
            f"{', and with so few rows they see only a gross misfit' if few else ''}."
        )
    failed, nodes = checks.flagged.any(axis=0).sum(), run.problem.variables
    return f"Model in doubt: a check fails for {failed:,} of {nodes:,} variables."


def failures_of(run: Run, node: int) -> list[str]:
    """A sentence for each check that this variable fails."""
    if (checks := run.checks) is None:
        return []
    failed = np.flatnonzero(checks.flagged[:, node]).tolist()
    return [explanation(run.problem.names, checks, check, node) for check in failed]


def failures(run: Run, most: int) -> list[tuple[str, str]]:
    """For each check that failed, a sentence that names the worst variables, and the remedy."""
    found: list[tuple[str, str]] = []
    if run.checks is None:
        return found
    for check, flagged in enumerate(run.checks.flagged):
        if len(nodes := np.flatnonzero(flagged)):
            nodes = nodes[np.argsort(-np.abs(run.checks.size[check, nodes]), kind="stable")]
            names = listed([run.problem.names[node] for node in nodes], most)
            found.append(
                (f"{FAULTS[check].capitalize()} in {names}.", remedy(run.problem, check, nodes))
            )
    return found
