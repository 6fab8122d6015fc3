"""--environment: the sums of products of each condition's rows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.columns.complete import CompleteRows
from ngdag_jax.data.columns.interventions import Groups
from ngdag_jax.data.columns.roles import Roles
from ngdag_jax.data.columns.values import as_labels, required_labels
from ngdag_jax.data.moments.scaling import Moments, subtract_group_means
from ngdag_jax.data.names import quoted
from ngdag_jax.data.validation import check_array_size

MOST_ENVIRONMENTS = 200
MOST_NODES = 128  # each node of each chain has a Gram matrix of its own


def split_by_environment(
    table: pd.DataFrame, roles: Roles, data: CompleteRows, groups: Groups, moments: Moments
) -> tuple[list[str], np.ndarray, np.ndarray, Moments]:
    """The environments as they appear, each row's, `Problem.environment_sums`, moments within.

    `data.values` must be scaled. They are left as deviations from their environment's means.
    """
    name, values = roles.environment, data.values
    assert name is not None
    if name == roles.targets:  # where an empty cell is the observational condition
        codes, labels = as_labels(table[name], keep_empty=True)
    else:
        codes, labels = required_labels(table, name, "--environment")
    codes, present = pd.factorize(codes[data.kept])
    count, nodes = len(present), values.shape[1]
    most = max(2, min(MOST_ENVIRONMENTS, len(values) // 2))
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
    check_array_size(
        8 * len(groups.rows) * count * nodes**2,
        f"{count:,} environments with {len(groups.rows):,} sets of interventions",
        "Merge some conditions, or choose fewer variables with --columns.",
    )
    sums = np.zeros((len(groups.rows), count, nodes + 1, nodes + 1))
    for group, mask in enumerate(groups.rows):
        for code in range(count):
            own = values[(codes == code) & (True if mask is None else mask)]
            own = np.column_stack([own, np.ones(len(own))])
            sums[group, code] = own.T @ own

    # Each environment's mean counts as one row, or a variable that only they vary would vanish.
    totals, rows = sums[..., :-1, -1], np.maximum(sums[..., -1, -1], 1)
    between = np.einsum("ge,gei,gej->gij", (rows - 1) / rows**2, totals, totals)
    means = subtract_group_means(values, codes)
    within = replace(
        moments,
        gram=sums[..., :-1, :-1].sum(axis=1) - between,
        pooled=values.T @ values + means.T @ means,
    )
    return [labels[code] for code in present], codes, sums, within
