"""What a run found of its latent cells and of its environments, as tables."""

import numpy as np
import pandas as pd

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.run import Run


def imputed_table(run: Run, rows: Dataset | None) -> pd.DataFrame:
    problem, settings = run.problem, run.settings
    values = run.imputed
    if values is not None:
        rows = problem.dataset
    elif rows is not None and (settings.get("missing") == "model" or settings.get("censored")):
        values = rows.numbers()
    if values is None or rows is None:
        raise InputError(
            "No cell of this fit was latent, so there is nothing to impute. A table with gaps "
            "needs --missing model, and one with limits needs --censored."
        )
    now = problem.variables
    table = pd.DataFrame(values[:, :now], rows.index, problem.names[:now], copy=True)
    if rows.previous is not None and rows.preceding is not None:
        # The first rows of a series stand only among the lags of the next one.
        starts = np.flatnonzero(rows.previous < 0)
        first = values[starts, now:].reshape(len(starts), -1, now)[:, ::-1].reshape(-1, now)
        places = np.r_[starts.repeat(problem.lags), np.arange(len(table))]
        table = pd.concat([pd.DataFrame(first, pd.Index(rows.preceding), table.columns), table])
        table = table.iloc[np.argsort(places, kind="stable")]
        if pd.api.types.is_integer_dtype(table.index) and rows.index.is_monotonic_increasing:
            table = table.sort_index(kind="stable")  # series that were interleaved
    for name, levels in (settings.get("ordinal") or {}).items():
        if isinstance(levels[0], str):
            codes = np.rint(table[name]).astype(int)
            table[name] = pd.Categorical.from_codes(codes, levels, ordered=True)
    return table


def environment_table(run: Run) -> pd.DataFrame:
    if run.change_probabilities is None:
        raise InputError(
            "This fit has no environments. Name the column of conditions in --environment "
            "(environment= in Python)."
        )
    count = run.problem.variables
    index = pd.Index(run.settings["environments"], name=run.settings["environment"])
    values = run.change_probabilities[:, :count]
    return pd.DataFrame(values, index, run.problem.names[:count], copy=True)
