"""The two settings that may be a number or a matrix: the rate and the edge prior."""

import os
from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import RATE_BOUNDS
from ngdag_jax.data.knowledge.edge_prior import adaptive_edge_prior
from ngdag_jax.data.moments.scaling import Moments
from ngdag_jax.data.names import find_name, quoted, quoted_list
from ngdag_jax.data.readers.frames import is_frame, to_frame
from ngdag_jax.data.readers.side_files import read_matrix
from ngdag_jax.data.validation import check_positive, is_number, option

# The settings record only that a matrix was given; the problem holds the matrix itself.
MATRIX = "matrix"


def edge_prior_matrix(
    given: Any, names: list[str], known: Collection[str], moments: Moments
) -> tuple[np.ndarray, float | str]:
    """The prior probability w of each edge, and how the settings record it."""
    given = _unwrapped(given)
    if is_auto(given):
        given = adaptive_edge_prior(moments.pooled, moments.pooled_rows)
    if is_number(given):
        check_positive("edge_prior", given, below=1)
        return np.full((len(names), len(names)), float(given)), float(given)
    matrix = _matrix(given, names, known, "edge_prior")
    np.fill_diagonal(matrix, 0)
    _check_entries(
        matrix, (matrix >= 0) & (matrix <= 1), names, "--edge-prior", "a probability from 0 to 1"
    )
    return matrix, MATRIX


def rate_matrix(
    given: Any, names: list[str], known: Collection[str], typical_variance: float
) -> tuple[np.ndarray, tuple[float, float] | None, float | str]:
    """The rate U, the bounds of u if it is to be learned, and how the settings record it."""
    given = _unwrapped(given)
    if is_auto(given):
        low, high = (bound * typical_variance for bound in RATE_BOUNDS)
        return typical_variance * np.eye(len(names)), (low, high), "auto"
    if is_number(given):
        check_positive("rate", given)
        if not 1e-100 < float(given) < 1e100:
            raise InputError(f"--rate must be between 1e-100 and 1e100, not {given!r}.")
        return float(given) * np.eye(len(names)), None, float(given)
    matrix = _matrix(given, names, known, "rate")
    _check_entries(matrix, abs(matrix) < 1e100, names, "--rate", "a finite number")
    size = np.sqrt(abs(np.diag(matrix)))
    symmetric = abs(matrix - matrix.T) <= 1e-8 * np.outer(size, size)
    _check_entries(matrix, symmetric, names, "--rate", "symmetric: equal to its mirror image")
    matrix = (matrix + matrix.T) / 2
    if (np.diag(matrix) <= 0).any() or np.linalg.eigvalsh(matrix / size / size[:, None])[0] < 1e-12:
        raise InputError(
            "The --rate matrix must be positive definite, and it is not. Increase its diagonal, "
            "or give a single number u for the matrix uI."
        )
    return matrix, None, MATRIX


def is_matrix_setting(given: Any) -> bool:
    given = _unwrapped(given)
    return not (is_auto(given) or is_number(given))


def is_auto(given: Any) -> bool:
    return given is None or (isinstance(given, str) and given == "auto")


def _unwrapped(given: Any) -> Any:
    """A number that arrives as text or as an array with no axes is still a number."""
    if isinstance(given, str):
        try:
            return float(given)
        except ValueError:
            return given
    return given.item() if getattr(given, "shape", None) == () else given


def _matrix(given: Any, names: list[str], known: Collection[str], setting: str) -> np.ndarray:
    flag = option(setting)
    wanted = f"{flag} must be a number, auto, or a matrix or its file"
    if isinstance(given, str | os.PathLike):
        if not os.path.exists(os.path.expanduser(given)):  # noqa: PTH110, PTH111 (never raise)
            raise InputError(f"{wanted}, and there is no file {quoted(given)}.")
        given = read_matrix(given, known)
    elif is_frame(given) and not isinstance(given, pd.DataFrame):
        given = to_frame(given)
    if isinstance(given, pd.DataFrame) and given.shape[1] == len(given) + 1:
        given = given.iloc[:, 1:].set_axis(given.iloc[:, 0].to_numpy(), axis="index")
    if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
        # With names on the columns only, the rows are in the same order.
        unnamed_rows = isinstance(given.index, pd.RangeIndex) and len(given) == given.shape[1]
        columns = _positions(given.columns, names, known, flag)
        rows = columns if unnamed_rows else _positions(given.index, names, known, flag)
        given = given.iloc[rows, columns]
    try:
        if np.iscomplexobj(given):
            raise TypeError
        matrix = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{wanted}, and the entries of a matrix must be numbers.") from None
    if matrix.ndim == 0:
        raise InputError(f"{wanted}, not {given!r}.")
    if matrix.shape != (len(names), len(names)):
        raise InputError(
            f"The {flag} matrix has shape {matrix.shape}, but there are {len(names)} variables. "
            "Give it a row and a column for each, in their order or labelled with their names."
        )
    return matrix


def _positions(
    labels: Iterable[object], names: list[str], known: Collection[str], flag: str
) -> list[int]:
    found = [find_name(label, known, f"The {flag} matrix") for label in labels]
    if repeated := [name for name, count in Counter(found).items() if count > 1]:
        raise InputError(f"The {flag} matrix names {quoted_list(repeated)} twice. Keep one.")
    place = {name: position for position, name in enumerate(found)}
    if absent := [name for name in names if name not in place]:
        raise InputError(
            f"The {flag} matrix lacks {quoted_list(absent)}. Give it a row and a column for "
            "every variable."
        )
    return [place[name] for name in names]


def _check_entries(
    matrix: np.ndarray, valid: np.ndarray, names: list[str], flag: str, wanted: str
) -> None:
    if not valid.all():
        row, column = np.argwhere(~valid)[0]
        raise InputError(
            f"The {flag} matrix has {matrix[row, column]:g} in row {quoted(names[row])}, column "
            f"{quoted(names[column])}. Each entry must be {wanted}."
        )
