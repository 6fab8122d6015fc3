"""From the tables and arrays of other libraries to a pandas frame with text for names."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.names import default_names, name_text, quoted
from ngdag_jax.data.validation import check_array_size

_WANTED = "a DataFrame (pandas or polars), an array with a row for each observation, or a path"


def to_frame(data: Any) -> pd.DataFrame:
    """The caller's own object is never changed."""
    frame = data if isinstance(data, pd.DataFrame) else _convert(data)
    if frame.columns.inferred_type == "string" and not frame.columns.hasnans:
        return frame
    return frame.set_axis(list(map(name_text, frame.columns)), axis="columns")


def is_frame(data: Any) -> bool:
    """Whether this is a table of pandas, polars or Arrow."""
    return hasattr(type(data), "columns") or isinstance(data, pd.DataFrame)


def dense(matrix: Any) -> np.ndarray:
    """An array, from one that may be sparse."""
    rows, columns = matrix.shape[0], matrix.shape[-1]
    what = f"{rows:,} rows of {columns:,} columns"
    check_array_size(rows * columns, what, "Select the variables that you need first.")
    return matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)


def _from_polars(column: Any) -> Any:
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    # As floats, long IDs would merge.
    is_gapped = column.dtype.is_integer() and column.null_count()
    return pd.array(column.to_list()) if is_gapped else column.to_numpy()


def _convert(data: Any) -> pd.DataFrame:
    library = type(data).__module__.partition(".")[0]
    if library == "polars" and hasattr(data, "lazy"):
        # Column by column, since polars' own to_pandas needs pyarrow.
        columns = data.lazy().collect().iter_columns()
        return pd.DataFrame({column.name: _from_polars(column) for column in columns})
    if library == "pyarrow" and hasattr(data, "column_names"):
        return data.to_pandas()
    if library == "xarray" and getattr(data, "ndim", 0) == 2 and data.dims[1] in data.coords:
        return data.to_pandas()
    if library == "scipy" and hasattr(data, "toarray"):
        data = dense(data)
    try:
        if isinstance(data, Mapping):
            return pd.DataFrame(dict(data))
        # In a list, one text cell would make NumPy turn every number into text.
        array = np.asanyarray(data, dtype=object if isinstance(data, list | tuple) else None)
    except (TypeError, ValueError) as error:
        raise InputError(f"The data must be {_WANTED}, and these are not: {error}.") from error
    if array.dtype.names and array.ndim == 1:
        return pd.DataFrame(array)
    if array.ndim != 2:
        found = f"an array of shape {array.shape}" if array.ndim else quoted(data)
        raise InputError(f"The data must be {_WANTED}, with rows of equal length, not {found}.")
    if array.dtype.kind == "V" or not array.dtype.isnative:
        # pandas handles neither JAX's bfloat16 nor the other byte order.
        array = array.astype(np.float64)
    frame = pd.DataFrame(array, columns=default_names(array.shape[1]), copy=False)
    # Before pandas 3, infer_objects copies even a frame of floats.
    return frame.infer_objects() if array.dtype == object else frame
