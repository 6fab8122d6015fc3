"""Fits of one table side by side: evidence, predictive score, and the edges that differ."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ngdag_jax.core.checks import Checks
from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.data.columns.rows import lacks_ranks, load_rows, model_rows, with_tails
from ngdag_jax.data.names import quoted, quoted_list
from ngdag_jax.posterior.checks.equations import check_equations
from ngdag_jax.posterior.prediction.density import leave_one_out, log_predictive
from ngdag_jax.posterior.prediction.rows import check_predictable, were_fitted
from ngdag_jax.posterior.structure.graphs import skeleton_probabilities

LEAST_DIFFERENCE = 0.2  # in a probability
_STANDARD_ERRORS = 4
# Every fit pays for its leave-one-out score, so that a stored run has it without its rows.
_LEFT_OUT_ROWS = 2000
_LEFT_OUT_CELLS = 64_000
_LEFT_OUT_DAGS = 512
_BLOCKS = 32
_PRIME = 1_000_003
_FEWEST_IN_A_BLOCK = 2


class _Score(NamedTuple):
    """As the last fields of `Checks`."""

    left_out: np.ndarray | None = None
    left_out_rows: int = 0
    left_out_cells: np.ndarray | None = None


def checks_and_score(run: Run, rows: Dataset) -> Checks:
    """The checks of the fitted rows, with their leave-one-out score."""
    return replace(check_equations(run, rows), **_left_out(run, rows)._asdict())


def fit_table(runs: Mapping[str, Run], data: Any) -> tuple[pd.DataFrame, list[str]]:
    """A row for each fit, and notes on how to read the table and on what is missing from it."""
    _check_variables(runs)
    problems = [run.problem for run in runs.values()]
    same_rows = all(_same_rows(problems[0], other) for other in problems[1:])
    evidence = np.array([_log_evidence(run) if same_rows else np.nan for run in runs.values()])
    notes = []
    if unsettled := [name for name, run in runs.items() if not run.converged]:
        notes.append(f"Not converged: {quoted_list(unsettled)}. Do not rely on these figures yet.")
    if not same_rows:
        notes.append(
            "The fits differ in their rows, transform, covariates, targets or conditions, so "
            "their evidence cannot be compared."
        )
    elif np.isnan(evidence).any():
        lacking = quoted_list(np.array(list(runs), object)[np.isnan(evidence)])
        notes.append(
            f"No evidence is known for {lacking}. The exact engine gives it, and chains estimate "
            "it if they converge with a ladder."
        )
    if not np.isnan(evidence).all():
        notes.append(
            "This evidence is in the data's units. A summary gives it for the scaled data."
        )

    scores, method = _scores(runs, data)
    cells = [
        each.left_out_cells[:, np.argsort(np.array(problem.names, object))]
        for each, problem in zip(scores, problems, strict=True)
        if each.left_out_cells is not None
    ]
    same_cells = all(
        (cells[0][:-1] == own[:-1]).all() and np.allclose(cells[0][-1], own[-1], 0.01, 0)
        for own in cells
    )
    known, count, _ = max(scores, key=lambda each: each.left_out_rows)
    score, error = np.full((2, len(runs)), np.nan)
    if not same_cells or not (same_rows or len(cells) == len(runs)):
        notes.append(
            "Their predictive scores are not of the same cells. Held-out rows, given as data, can "
            "be compared, unless only some fits take a column as ordinal or set: a probability "
            "does not compare with a density."
        )
    else:
        if known is not None:
            sums = np.array([own if rows == count else known * np.nan for own, rows, _ in scores])
            score = sums.sum(axis=1) / count
            if (parts := len(known)) > 1:
                error = (sums - sums[np.nanargmax(score)]).std(axis=1, ddof=1) * parts**0.5 / count
            notes.append(
                f"The predictive score is the mean log density of {count:,} rows, {method}."
            )
        if np.isnan(score).any():
            notes.append(
                "A fit to a covariance matrix, or one stored by version 0.1, has no predictive "
                "score. One that ended without its rows gets it from the table, given as data."
            )
    evidence_error = np.array([run.log_evidence_mcse for run in runs.values()], float)
    evidence_error[np.isnan(evidence)] = np.nan
    best = np.nan_to_num(evidence, nan=-np.inf).argmax()
    factor_error = np.hypot(evidence_error, evidence_error[best]) * (np.arange(len(runs)) != best)
    table = {
        "prior": [problem.prior for problem in problems],
        "converged": [bool(run.converged) for run in runs.values()],
        "mean_edges": [run.edge_probabilities.sum() for run in runs.values()],
        "log_evidence": evidence,
        "log_bayes_factor": evidence - np.fmax.reduce(evidence),
        "log_predictive": score,
        "predictive_difference": score - np.fmax.reduce(score),
        "difference_se": error,
        "log_evidence_mcse": evidence_error,
        "log_bayes_factor_mcse": factor_error,
    }
    return pd.DataFrame(table, index=pd.Index(list(runs), name="fit")), notes


def differing_edges(runs: Mapping[str, Run]) -> pd.DataFrame:
    """The pairs on which the fits differ by more than their Monte Carlo error explains.

    A pair is listed for its adjacency if that differs, and else for its direction. Each fit's
    column has the probability of the adjacency, or of the edge from source to target.
    """
    names = next(iter(runs.values())).problem.names
    directed = np.empty((len(runs), len(names), len(names)))
    variances = np.zeros((2, len(names), len(names)))
    for number, run in enumerate(runs.values()):
        place = {name: position for position, name in enumerate(run.problem.names)}
        order = np.ix_(*[[place[name] for name in names]] * 2)
        directed[number] = run.edge_probabilities[order]
        own = run.diagnostics
        variances += np.square([own.edge_mcse[order], own.skeleton_mcse[order]])
    # The error of a run that has not converged is not known, so it explains nothing.
    errors = np.sqrt(np.maximum(variances, variances.mT)) * all(
        run.converged for run in runs.values()
    )
    least, least_adjacency = np.maximum(LEAST_DIFFERENCE, _STANDARD_ERRORS * errors)
    either = np.array([skeleton_probabilities(each) for each in directed])
    mean, spread = directed.mean(axis=0), np.ptp(directed, axis=0)
    adjacency = np.ptp(either, axis=0) >= least_adjacency
    direction = ~adjacency & (spread >= least)
    sources, targets = np.nonzero(adjacency & _larger(mean) | direction & _larger(spread))
    values = np.where(adjacency, either, directed)[:, sources, targets]
    labels = np.array(names, object)
    table = pd.DataFrame(
        {
            "source": labels[sources],
            "target": labels[targets],
            "differs_in": np.where(adjacency[sources, targets], "adjacency", "direction"),
            "difference": np.ptp(values, axis=0),
        }
    )
    columns = [f"{name} (fit)" if name in table else name for name in runs]
    table[columns] = values.T
    return table.sort_values("difference", ascending=False, kind="stable", ignore_index=True)


def _larger(matrix: np.ndarray) -> np.ndarray:
    """One direction of each pair."""
    return (matrix > matrix.T) | np.triu(matrix == matrix.T, 1)


def _check_variables(runs: Mapping[str, Run]) -> None:
    (first, one), *others = runs.items()
    for name, other in others:
        if unshared := sorted(set(one.problem.names) ^ set(other.problem.names)):
            raise InputError(
                f"{quoted(first)} and {quoted(name)} have different variables: only one has "
                f"{quoted_list(unshared)}. Fit both to the same columns."
            )


def _same_rows(one: Problem, other: Problem) -> bool:
    """Whether each variable has the same rows in both, once centred alike."""

    def moments(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(np.array(problem.names, object))
        own = problem.gram[problem.group, np.arange(problem.nodes)]
        own = own * np.outer(problem.unit, problem.unit)
        return problem.rows[problem.group][order], own[np.ix_(order, order)]

    (rows, products), (other_rows, other_products) = moments(one), moments(other)
    size = np.sqrt(np.diag(products))
    is_close = np.abs(products - other_products) <= 1e-6 * np.outer(size, size)
    return bool((rows == other_rows).all() and is_close.all())


def _log_evidence(run: Run) -> float:
    """In the data's units, so that a standardised fit compares with a centred one."""
    problem = run.problem
    if run.log_evidence is None:
        return np.nan
    return run.log_evidence - problem.rows[problem.group] @ np.log(problem.unit)


def _scores(runs: Mapping[str, Run], data: Any) -> tuple[list[_Score], str]:
    """Each fit's, and what its rows are."""
    method = "each predicted from the others"
    if data is None:
        stored = [run.checks for run in runs.values()]
        if not all(old := [lacks_ranks(run.problem) for run in runs.values()]):
            # Without its ranks, a score is of the normal scores, and not in the data's units.
            stored = [None if is_old else own for own, is_old in zip(stored, old, strict=True)]
        return [
            _Score(c.left_out, c.left_out_rows, c.left_out_cells) if c else _Score() for c in stored
        ], method
    for run in runs.values():
        check_predictable(run.problem)
    table = load_rows(next(iter(runs.values())).problem, data)
    given = [(run, model_rows(run.problem, table).usable(with_gaps=True)) for run in runs.values()]
    used = [(run, own.usable(run.settings.get("missing") == "model")) for run, own in given]
    fitted = [were_fitted(run.problem, own) for run, own in used]
    if all(fitted):
        return [_left_out(*each) for each in used], method
    counts = {len(own.values) for _, own in given}
    if any(fitted) or len(counts) > 1 or 0 in counts:
        raise InputError(
            "The fits cannot be scored on the same footing: some were fitted to these rows, or "
            "cannot use them all. Give rows that none of them has seen, with every covariate."
        )
    found = [_Score(log_predictive(run, own), len(own.values), _cells(own)) for run, own in given]
    return found, "held out"


def _left_out(run: Run, rows: Dataset) -> _Score:
    """Sums of leave-one-out log densities over blocks of evenly spaced rows."""
    chosen = rows.spread(min(_LEFT_OUT_ROWS, _LEFT_OUT_CELLS // run.problem.nodes))
    count = len(chosen.values)
    if (parts := min(_BLOCKS, count // _FEWEST_IN_A_BLOCK)) < 2 or lacks_ranks(run.problem):
        return _Score()
    density = np.array_split(leave_one_out(run, chosen, _LEFT_OUT_DAGS), parts)
    return _Score(np.array([part.sum() for part in density]), count, _cells(chosen))


def _cells(rows: Dataset) -> np.ndarray:
    """`Checks.left_out_cells`."""
    is_exact, is_bounded = (
        own & ~rows.intervened for own in (~np.isnan(rows.values), rows.bounded())
    )
    numbers = replace(rows, columns=tuple(map(with_tails, rows.columns))).numbers()
    order = np.argsort(rows.values, axis=0, kind="stable")  # the same under every transform
    checksum = np.arange(len(order)) ** 2 @ order % _PRIME
    size = np.abs(np.where(is_exact, numbers, 0.0)).mean(axis=0)
    return np.array([is_exact.sum(axis=0), is_bounded.sum(axis=0), checksum, size])
