"""The fitted rows, which a run's folder holds only when asked to, and in a file of their own."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.files import ROWS, atomic_path
from ngdag_jax.core.problem import Problem
from ngdag_jax.posterior.prediction.rows import were_fitted

_ARRAYS = ("values", "covariates", "intervened", "bounds", "environment", "previous")


def write_rows(rows: Dataset, folder: Path) -> None:
    """The model's columns only. Labels of rows, which may name subjects, are left out."""
    with atomic_path(folder / ROWS) as temporary:
        np.savez(temporary, **{k: v for k in _ARRAYS if (v := getattr(rows, k)) is not None})


def read_rows(problem: Problem, folder: Path) -> Dataset | None:
    path = folder / ROWS
    if not path.is_file() or problem.centre is None:
        return None
    try:
        with path.open("rb") as file, np.load(file) as stored:
            parts = {key: stored[key] for key in _ARRAYS if key in stored}
        rows = Dataset(problem.columns, pd.RangeIndex(len(parts["values"])), **parts)
        if were_fitted(problem, rows):
            return rows
    except (OSError, ValueError, KeyError, TypeError, EOFError, IndexError, zipfile.BadZipFile):
        pass
    raise InputError(
        f"{path} is damaged, or holds the rows of another run. Remove it: the run opens without."
    )
