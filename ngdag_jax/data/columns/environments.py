"""--environment: each row's condition, what each holds constant, and their sums of products."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.columns.interventions import Groups
from ngdag_jax.data.columns.labels import as_labels, required_labels
from ngdag_jax.data.columns.roles import Roles
from ngdag_jax.data.moments.scaling import Moments, subtract_group_means
from ngdag_jax.data.names import quoted, quoted_list
from ngdag_jax.data.validation import check_array_size

MOST_ENVIRONMENTS = 200
MOST_NODES = 128  # each node of each chain has a Gram matrix of its own
CONSTANT = 1e-6  # of a column's spread; sums of products cannot tell less from rounding
BY_CHANCE = 0.01  # a few cells may well share a level or a limit without having been set
_MOST_CASES = 6
_BEYOND = 1e150  # stands for every cell beyond a limit


class Conditions(NamedTuple):
    labels: list[str]  # as they first appear
    codes: np.ndarray  # (n,) of the kept rows


def read_conditions(table: pd.DataFrame, roles: Roles, kept: np.ndarray) -> Conditions:
    name = roles.environment
    assert name is not None
    if name == roles.targets:  # where an empty cell is the observational condition
        codes, labels = as_labels(table[name], keep_empty=True)
    else:
        codes, labels = required_labels(table, name, "--environment")
    codes, present = pd.factorize(codes[kept])
    count, nodes = len(present), len(roles.variables)
    most = max(2, min(MOST_ENVIRONMENTS, len(codes) // 2))
    if not 2 <= count <= most:
        raise InputError(
            f"--environment needs from 2 to {most:,} conditions in these rows, and {quoted(name)} "
            f"has {count:,}. Name a column of labels, such as a treatment, or leave the option out."
        )
    if nodes > MOST_NODES:
        raise InputError(
            f"--environment takes up to {MOST_NODES} variables, and there are {nodes:,}. Choose "
            "fewer with --columns, or allow for the conditions' means with --adjust."
        )
    return Conditions([labels[code] for code in present], codes)


def with_held_variables(
    groups: Groups, conditions: Conditions, names: list[str], bounds: np.ndarray
) -> tuple[Groups, dict[str, list[str]]]:
    """Count a variable as set in a condition that holds it constant, and name those in each.

    Its equation there would have no noise, and so no likelihood. `bounds` are the (2, n, q) cells.
    """
    (lower, upper), (labels, codes) = bounds, conditions
    is_set = groups.intervened(len(codes))[:, : len(names)]
    seen = np.where(np.isinf(upper), _BEYOND, np.maximum(lower, -_BEYOND))
    seen[is_set | (np.isinf(lower) & np.isinf(upper))] = np.nan
    spread = pd.DataFrame(seen).where(lower == upper).std().fillna(0.0).to_numpy()
    each = pd.DataFrame(seen).groupby(codes)
    counts, least, most = (x.to_numpy() for x in (each.count(), each.min(), each.max()))
    is_held = (counts > 1) & (most - least <= CONSTANT * spread)
    for code, place in np.argwhere(is_held):
        alike = seen[:, place] == least[code, place]
        if (lower[alike, place] < upper[alike, place]).any():
            share = alike.sum() / counts[:, place].sum()
            is_held[code, place] = share ** counts[code, place] < BY_CHANCE
    held, warnings = _by_condition(is_held, labels, names), list(groups.warnings)
    if held:
        warnings.append(
            "A variable that does not vary within a condition counts as set there, as in "
            f"--targets: {_cases(held)}. If such a value stands for no measurement, leave those "
            "cells empty and use --missing model."
        )
    is_scored = ~pd.DataFrame(is_set).groupby(codes).all().to_numpy()
    if unseen := _by_condition(is_scored & (counts == 0), labels, names):
        warnings.append(
            "A variable that was not measured in a condition is taken to keep its equation there: "
            f"{_cases(unseen)}. If it did change, its children may seem to."
        )
    patterns, group = np.unique((is_set | is_held[codes]).T, axis=0, return_inverse=True)
    rows = [~own if own.any() else None for own in patterns]
    return replace(groups, group=group.ravel(), rows=rows, warnings=warnings), held


def _by_condition(marks: np.ndarray, labels: list[str], names: list[str]) -> dict[str, list[str]]:
    found = ([names[place] for place in np.flatnonzero(own)] for own in marks)
    return {label: own for label, own in zip(labels, found, strict=True) if own}


def _cases(names: dict[str, list[str]]) -> str:
    cases = [f"{quoted_list(own)} in {quoted(label)}" for label, own in names.items()]
    rest = [f"more in {len(cases) - _MOST_CASES:,} others"] * (len(cases) > _MOST_CASES)
    return "; ".join(cases[:_MOST_CASES] + rest)


def refill_gaps(values: np.ndarray, codes: np.ndarray, bounds: np.ndarray) -> None:
    """Give each gap a provisional value from its own condition, where that has some others."""
    is_gap = np.isinf(bounds).all(axis=0)
    others = pd.DataFrame(values).mask(is_gap).groupby(codes)
    mean, spread = (each.to_numpy()[codes] for each in (others.mean(), others.std()))
    own = is_gap & np.isfinite(spread)
    values[own] = np.random.default_rng(0).normal(mean[own], spread[own])


def split_by_environment(
    values: np.ndarray, codes: np.ndarray, groups: Groups, moments: Moments, scale: str
) -> tuple[np.ndarray, Moments]:
    """`Problem.environment_sums`, and the moments within environments.

    `values` must be scaled. They are left as deviations from their environment's means.
    """
    count, (rows, nodes) = codes.max() + 1, values.shape
    check_array_size(
        8 * len(groups.rows) * count * nodes**2,
        f"{count:,} environments with {len(groups.rows):,} sets of interventions",
        "Merge some conditions, or choose fewer variables with --columns.",
    )
    total = values.std(axis=0)
    means = subtract_group_means(values, codes)
    # A variable that only the environments vary keeps its means, or it would vanish.
    is_flat = values.std(axis=0) <= CONSTANT * total
    values[:, is_flat] += means[codes][:, is_flat]
    means[:, is_flat] = 0.0
    # By the spread within them, since a large shift would else shrink all that tells of the graph.
    spread = np.ones(nodes)
    if scale == "standardize":
        spread = np.sqrt(np.square(values).sum(axis=0) / (rows - count))
    values /= spread
    sums = np.zeros((len(groups.rows), count, nodes + 1, nodes + 1))
    gram = np.zeros_like(moments.gram)
    for group, mask in enumerate(groups.rows):
        for code in range(count):
            own = values[(codes == code) & (True if mask is None else mask)]
            gram[group] += own.T @ own
            own = np.column_stack([own + means[code] / spread, np.ones(len(own))])
            sums[group, code] = own.T @ own
    return sums, replace(moments, gram=gram, pooled=values.T @ values, unit=moments.unit * spread)
