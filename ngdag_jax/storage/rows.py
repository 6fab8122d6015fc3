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


def write_rows(rows: Dataset, folder: Path) -> None:
    """The model's columns only. Labels of rows, which may name subjects, are left out."""
    with atomic_path(folder / ROWS) as temporary:
        np.savez(
            temporary, values=rows.values, covariates=rows.covariates, intervened=rows.intervened
        )


def read_rows(problem: Problem, folder: Path) -> Dataset | None:
    path = folder / ROWS
    if not path.is_file() or problem.centre is None:
        return None
    try:
        with path.open("rb") as file, np.load(file) as stored:
            parts = stored["values"], stored["covariates"], stored["intervened"]
        rows = Dataset(problem.columns, pd.RangeIndex(len(parts[0])), *parts)
        if were_fitted(problem, rows):
            return rows
    except (OSError, ValueError, KeyError, EOFError, IndexError, zipfile.BadZipFile):
        pass
    raise InputError(
        f"{path} is damaged, or holds the rows of another run. Remove it: the run opens without."
    )
