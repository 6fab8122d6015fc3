"""Total causal effects, averaged over graphs and parameters."""

from numbers import Real

import numpy as np
import pandas as pd
from scipy import sparse

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.core.settings import Names
from ngdag_jax.data.validation import check_array_size
from ngdag_jax.posterior.parameters.horizons import check_horizon, responses
from ngdag_jax.posterior.parameters.intervals import interval_tail
from ngdag_jax.posterior.parameters.weighted_dags import (
    generations,
    path_sums,
    propagate,
    spread_dags,
    weighted_batches,
)
from ngdag_jax.posterior.selection import node_positions

NEGLIGIBLE = 0.1  # standard deviations of the target for one of the source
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
    names, nodes = run.problem.names, run.problem.nodes
    horizon = check_horizon(run.problem, horizon)
    if run.problem.lags:
        return _effects_over_time(run, do, on, tail, negligible, horizon)
    sources = node_positions(names, do, "do")
    free = np.setdiff1d(np.arange(nodes), sources)
    if not len(free):
        raise InputError("do sets every variable, so none can respond. Leave at least one out.")
    targets = free if on is None else node_positions(names, on, "on")
    if len(both := np.intersect1d(sources, targets)):
        raise InputError(
            f"{names[both[0]]!r} is in both do and on, and a variable that is set cannot respond. "
            "Remove it from one of them."
        )

    count = run.log_posterior.size
    mean, reached = np.zeros((2, len(sources), len(targets)))
    samples: list[list[sparse.csr_array]] = [[] for _ in sources]
    # Setting a variable deletes its equation, so only the free ones are drawn.
    for _, dags in weighted_batches(run, free, np.arange(count)):
        # A path meets each equation once, and equations are independent given the DAG. So the
        # mean coefficients give the mean effect, free of the noise of the parameter draws.
        expected = dags.links(dags.expected, nodes)
        drawn = dags.links(dags.coefficient, nodes)
        present = dags.links(np.ones(len(dags.dag), bool), nodes)
        for row, source in enumerate(sources):
            starts = dags.rows(source, nodes)
            mean[row] += _totals(expected, starts, nodes)[:, targets].sum(axis=0)
            reached[row] += _totals(present, starts, nodes)[:, targets].sum(axis=0)
            samples[row].append(_totals(drawn, starts, nodes)[:, targets])

    spread = standard_deviations(run.problem)
    lower, upper, large = np.hstack(
        [
            _summary(sparse.vstack(parts).toarray(), tail, negligible * spread[targets] / own)
            for own, parts in zip(spread[sources], samples, strict=True)
        ]
    )
    return pd.DataFrame(
        {
            "source": [names[source] for source in sources for _ in targets],
            "target": [names[target] for _ in sources for target in targets],
            "mean": mean.ravel() / count,
            "lower": lower,
            "upper": upper,
            "probability_nonzero": reached.ravel() / count,
            "probability_nonnegligible": large,
        }
    )


def _effects_over_time(
    run: Run, do: Names, on: Names | None, tail: float, negligible: float, horizon: int
) -> pd.DataFrame:
    """A path may meet an equation many times here, so the means are of the parameter draws."""
    problem, spread = run.problem, standard_deviations(run.problem)
    names = problem.names[: problem.variables]
    sources, everything = node_positions(names, do, "do"), np.arange(len(names))
    targets = everything if on is None else node_positions(names, on, "on")
    target, step = (grid.ravel() for grid in np.meshgrid(targets, np.arange(horizon + 1)))
    numbers, tables = np.arange(run.log_posterior.size), []
    check_array_size(
        len(numbers) * len(target),
        f"The effects on {len(targets):,} variables at {horizon + 1:,} horizons",
        "Lower horizon, or name fewer variables in on.",
    )
    for source in sources:
        drawn: list[np.ndarray] = []
        reached: list[np.ndarray] = []
        for _, dags in weighted_batches(run, everything, numbers, horizon + 1):
            present = np.ones(len(dags.dag), bool)
            for found, weights in ((drawn, dags.coefficient), (reached, present)):
                sums = responses(problem, dags, weights, sources, source, horizon)
                found.append(sums[:, target, step])
        samples = np.vstack(drawn)
        lower, upper, large = _summary(samples, tail, negligible * spread[target] / spread[source])
        table = {
            "source": names[source],
            "target": [names[node] for node in target],
            "horizon": step,
            "mean": samples.mean(axis=0),
            "lower": lower,
            "upper": upper,
            "probability_nonzero": np.vstack(reached).mean(axis=0),
            "probability_nonnegligible": large,
        }
        tables.append(pd.DataFrame(table)[(step > 0) | ~np.isin(target, sources)])
    return pd.concat(tables, ignore_index=True)


def notable_effects(run: Run, draws: int, level: float, least: float) -> pd.DataFrame:
    """The effects of each variable set alone that are `least` likely to be more than negligible.

    All pairs are served by the same few draws. Sources and targets are positions.
    """
    nodes, spread = run.problem.nodes, standard_deviations(run.problem)
    dags = spread_dags(run, draws)
    steps = generations(dags.links(dags.coefficient, nodes))
    parts = []
    for sources in np.array_split(np.arange(nodes), -(-draws * nodes**2 // _VALUES_AT_ONCE)):
        own = slice(None), sources, np.arange(len(sources))
        totals = np.zeros((draws, nodes, len(sources)))
        totals[own] = 1
        propagate(steps, totals.reshape(draws * nodes, -1))
        totals[own] = 0
        limit = NEGLIGIBLE * spread[:, None] / spread[sources]
        targets, column = np.nonzero((np.abs(totals) > limit).mean(axis=0) >= least)
        samples = totals[:, targets, column]
        summary = _summary(samples, interval_tail(level), limit[targets, column])
        parts.append([sources[column], targets, samples.mean(axis=0), *summary])
    columns = ["source", "target", "mean", "lower", "upper", "probability_nonnegligible"]
    return pd.DataFrame(
        dict(zip(columns, map(np.concatenate, zip(*parts, strict=True)), strict=True))
    )


def standard_deviations(problem: Problem) -> np.ndarray:
    """Each variable's spread in the data's units, after any adjustment."""
    group = problem.rows.argmax()
    if problem.settings.get("scale") == "standardize" or problem.rows[group] < 2:
        return problem.unit
    squares = np.diag(problem.gram[group]) / (problem.rows[group] - 1)
    return problem.unit * np.sqrt(np.where(squares > 0, squares, 1.0))


def _summary(samples: np.ndarray, tail: float, limit: np.ndarray) -> np.ndarray:
    """The interval of each column of draws, and the share of them beyond its limit."""
    ends = np.quantile(samples, [tail, 1 - tail], axis=0)
    return np.vstack([ends, (np.abs(samples) > limit).mean(axis=0)])


def _totals(links: sparse.csr_array, starts: np.ndarray, nodes: int) -> sparse.csr_array:
    """(dag, target) sums over the paths from each DAG's start."""
    sums = path_sums(links, starts)
    return sparse.csr_array((sums.data, sums.indices % nodes, sums.indptr), (len(starts), nodes))
