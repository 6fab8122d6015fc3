"""What a run found of its latent cells and of its environments, as tables."""

import numpy as np
import pandas as pd

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.run import Run


def imputed_table(run: Run, rows: Dataset | None) -> pd.DataFrame:
    problem, settings = run.problem, run.settings
    if run.imputed is None:
        is_asked = settings.get("missing") == "model" or settings.get("censored")
        if is_asked and rows is not None and not settings.get("transform"):
            return pd.DataFrame(rows.values, rows.index, problem.names, copy=True)
        raise InputError(
            "No cell of this fit was latent, so there is nothing to impute. A table with gaps "
            "needs --missing model, and one with limits needs --censored."
        )
    assert problem.dataset is not None
    table = pd.DataFrame(run.imputed, problem.dataset.index, problem.names, copy=True)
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
