"""Total causal effects, averaged over graphs and parameters."""

from numbers import Integral, Real

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.core.scales import standard_deviations
from ngdag_jax.core.settings import Names
from ngdag_jax.data.validation import check_array_size
from ngdag_jax.posterior.equations.general import blocks
from ngdag_jax.posterior.equations.routes import (
    is_linear,
    kept_equations,
    spread_equations,
    summary_numbers,
)
from ngdag_jax.posterior.parameters.intervals import interval_tail
from ngdag_jax.posterior.selection import node_positions
from ngdag_jax.posterior.units import effect_units

NEGLIGIBLE = 0.1  # standard deviations of the target for one of the source
LONGEST_HORIZON = 1000
_VALUES_AT_ONCE = 2**22


def effects(
    run: Run,
    do: Names,
    on: Names | None = None,
    level: float = 0.9,
    negligible: float = NEGLIGIBLE,
    horizon: int | None = None,
) -> pd.DataFrame:
    """The change in each target for a unit change in each source, when all of `do` are set.

    A DAG with no open path from source to target counts with an effect of exactly 0, in the
    mean and in the central interval. Targets default to every variable that is not set.
    """
    tail = interval_tail(level)
    if not isinstance(negligible, Real) or not 0 <= negligible < np.inf:
        raise InputError(
            f"negligible must be a number of standard deviations, such as 0.1, not {negligible!r}."
        )
    problem, spread = run.problem, standard_deviations(run.problem)
    names, horizon = pd.Index(problem.names), _last_horizon(problem, horizon)
    sources, targets = _ends(problem, do, on)
    target, step = (grid.ravel() for grid in np.meshgrid(targets, np.arange(horizon + 1)))
    numbers, tables = summary_numbers(run), []
    check_array_size(
        len(numbers) * len(target),
        f"The effects on {len(targets):,} variables at {horizon + 1:,} horizons",
        "Lower horizon, or name fewer variables in on.",
    )
    for part in blocks(len(sources), len(numbers) * len(target), 4 * _VALUES_AT_ONCE):
        batches = []
        for _, equations in kept_equations(run, numbers, width=(horizon + 1) * len(part)):
            dags, respond = equations.lines(), equations.responses(sources, horizon)
            drawn = mean = respond(sources[part])
            # Without lags a path meets each equation once, and equations are independent given
            # the DAG. So the mean coefficients give the mean effect, free of the draws' noise.
            if is_linear(problem) and not problem.lags:
                mean = dags.responses(problem, dags.expected, sources, 0)(sources[part])
            reached = dags.responses(problem, np.ones(len(dags.dag), bool), sources, horizon)
            sums = (each.sum(axis=0)[target, step] for each in (mean, reached(sources[part])))
            batches.append((drawn[:, target, step], *sums))
        samples, means, paths = zip(*batches, strict=True)
        for place, source in enumerate(sources[part]):
            own = np.vstack([each[..., place] for each in samples])
            lower, upper, large = _summary(own, tail, negligible * spread[target] / spread[source])
            table = {
                "source": names[source],
                "target": names[target],
                "horizon": step,
                "mean": sum(each[:, place] for each in means) / len(numbers),
                "lower": lower,
                "upper": upper,
                "probability_nonzero": sum(each[:, place] for each in paths) / len(numbers),
                "probability_nonnegligible": large,
                "unit": effect_units(problem, np.full(len(target), source), target),
            }
            tables.append(pd.DataFrame(table)[(step > 0) | ~np.isin(target, sources)])
    return pd.concat(tables, ignore_index=True).drop(columns=[] if problem.lags else "horizon")


def notable_effects(run: Run, draws: int, level: float, least: float) -> pd.DataFrame:
    """The effects of each variable set alone that are `least` likely to be more than negligible.

    All pairs are served by the same few draws. Sources and targets are positions.
    """
    problem, spread = run.problem, standard_deviations(run.problem)
    respond, parts = spread_equations(run, draws).responses(np.zeros(0, int), 0), []
    for sources in blocks(problem.nodes, draws * problem.nodes, _VALUES_AT_ONCE):
        totals = respond(sources)[:, :, 0]
        totals[:, np.arange(problem.variables)[:, None] == sources] = 0
        limit = NEGLIGIBLE * spread[: problem.variables, None] / spread[sources]
        targets, column = np.nonzero((np.abs(totals) > limit).mean(axis=0) >= least)
        samples = totals[:, targets, column]
        summary = _summary(samples, interval_tail(level), limit[targets, column])
        parts.append([sources[column], targets, samples.mean(axis=0), *summary])
    columns = ["source", "target", "mean", "lower", "upper", "probability_nonnegligible"]
    return pd.DataFrame(
        dict(zip(columns, map(np.concatenate, zip(*parts, strict=True)), strict=True))
    )


def _ends(problem: Problem, do: Names, on: Names | None) -> tuple[np.ndarray, np.ndarray]:
    """The sources and the targets. With lags, a variable that was set responds later."""
    names = problem.names[: problem.variables]
    sources = node_positions(names, do, "do")
    fixed = sources[:0] if problem.lags else sources
    if not len(free := np.setdiff1d(np.arange(len(names)), fixed)):
        raise InputError("do sets every variable, so none can respond. Leave at least one out.")
    targets = free if on is None else node_positions(names, on, "on")
    if len(both := np.intersect1d(fixed, targets)):
        raise InputError(
            f"{names[both[0]]!r} is in both do and on, and a variable that is set cannot respond. "
            "Remove it from one of them."
        )
    return sources, targets


def _last_horizon(problem: Problem, horizon: int | None) -> int:
    if horizon is None:
        return problem.lags
    if not problem.lags:
        raise InputError("horizon applies only to a fit with --lags. Leave it out.")
    if not isinstance(horizon, Integral) or not 0 <= horizon <= LONGEST_HORIZON:
        raise InputError(
            f"horizon must be a whole number from 0 to {LONGEST_HORIZON:,}, not {horizon!r}."
        )
    return int(horizon)


def _summary(samples: np.ndarray, tail: float, limit: np.ndarray) -> np.ndarray:
    """The interval of each column of draws, and the share of them beyond its limit."""
    ends = np.quantile(samples, [tail, 1 - tail], axis=0)
    return np.vstack([ends, (np.abs(samples) > limit).mean(axis=0)])
