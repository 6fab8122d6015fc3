"""AnnData's objects, and its files of every version.

The files are read by their specification, since that package holds pandas back.
"""

import math
from typing import IO, Any

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.names import quoted_list
from ngdag_jax.data.readers.frames import dense, to_frame
from ngdag_jax.data.readers.table import ReadingOptions, Remarks, Table
from ngdag_jax.data.readers.unpacking import check_unpacked_size, choose, size_of

_MOST_DENSE = 2**26  # cells


def is_anndata(data: Any) -> bool:
    return all(hasattr(type(data), name) for name in ("obs", "var_names", "layers"))


def from_anndata(data: Any, options: ReadingOptions, remarks: Remarks) -> Table:
    # Some versions list X among the layers, under the key None.
    layers = {name: layer for name, layer in data.layers.items() if name is not None}
    matrix = _layer(({} if data.X is None else {"X": data.X}) | layers, options, remarks)
    if hasattr(matrix, "to_memory"):  # a sparse matrix that is still on disk
        matrix = matrix.to_memory()
    return _annotated(matrix, data.var_names, data.obs, remarks)


def read_h5ad(stream: IO[bytes], options: ReadingOptions, remarks: Remarks) -> Table:
    import h5py

    size = size_of(stream)
    with h5py.File(stream, "r") as file:
        if "obs" not in file or "var" not in file:
            raise InputError(
                f"This is an HDF5 file, but not AnnData's: it holds {quoted_list(file)}. Save the "
                "table as h5ad, Parquet or CSV."
            )
        matrices = {"X": file["X"]} if "X" in file else {}
        matrices |= _children(file.get("layers", {}), size)
        matrix = _element(_layer(matrices, options, remarks), size)
        return _annotated(
            matrix, _frame(file["var"], size).index, _frame(file["obs"], size), remarks
        )


def _layer(matrices: dict[str, Any], options: ReadingOptions, remarks: Remarks) -> Any:
    wanted = "X" if options.sheet is None and "X" in matrices else options.sheet
    return matrices[choose(list(matrices), wanted, "layer", remarks)]


def _annotated(matrix: Any, names: Any, samples: pd.DataFrame, remarks: Remarks) -> Table:
    if hasattr(matrix, "tocsc") and math.prod(matrix.shape) > _MOST_DENSE:
        # Only the columns in use are made dense. Some versions of pandas would fill with NaN.
        parts = pd.DataFrame.sparse.from_spmatrix(matrix).items()
        arrays: dict[Any, Any] = {place: part.array for place, part in parts}
        for place, own in arrays.items():
            arrays[place] = type(own)(own.sp_values, sparse_index=own.sp_index, fill_value=0)
        frame = pd.DataFrame(arrays, copy=False)
    else:
        frame = pd.DataFrame(dense(matrix), copy=False)
    frame.index, frame.columns = samples.index, list(names)
    return Table(to_frame(frame), remarks, to_frame(samples))


def _children(group: Any, size: int) -> dict[str, Any]:
    """By their names, which version 0.14 may list apart from them."""
    attributes = getattr(group, "attrs", {})
    layout = attributes.get("encoding-type"), attributes.get("encoding-version")
    if layout == ("dataframe", "0.3.0"):
        names, prefix = _element(group["columns"], size), "column"
    elif layout == ("dict", "0.2.0"):
        names, prefix = _element(group["keys"], size), "item"
    else:
        return dict(group)
    return {name: group[f"{prefix}_{place}"] for place, name in enumerate(names)}


def _frame(node: Any, size: int) -> pd.DataFrame:
    if hasattr(node, "dtype"):  # before version 0.7: records, whose categories are in uns
        records, columns = _element(node, size), {}
        for name in records.dtype.names:
            columns[name] = _decoded(records[name])
            if (levels := node.file.get(f"uns/{name}_categories")) is not None:
                columns[name] = _categorical(records[name], levels, False, size)
        return pd.DataFrame(columns).set_index(records.dtype.names[0])
    children = _children(node, size)
    if "_index" in node.attrs:
        key, names = node.attrs["_index"], list(node.attrs.get("column-order", ()))
    else:
        names = list(children)
        key = names.pop(int(node.attrs["df:index"])) if "df:index" in node.attrs else None
    index = range(node.attrs["df:shape"][0]) if key is None else _element(children[key], size)
    # A name with a slash is a path in older files.
    parts = {name: children[name] if name in children else node[name] for name in names}
    return pd.DataFrame({name: _element(part, size) for name, part in parts.items()}, index=index)


def _element(node: Any, size: int) -> Any:
    if hasattr(node, "dtype"):
        check_unpacked_size(math.prod(node.shape), size)
        if "categories" in node.attrs:  # version 0.7
            levels = node.file[node.attrs["categories"]]
            return _categorical(node[()], levels, levels.attrs.get("ordered"), size)
        return _decoded(np.atleast_1d(node[()]))
    if "categories" in node:
        codes = _element(node["codes"], size)
        return _categorical(codes, node["categories"], node.attrs.get("ordered"), size)
    parts = {name: _element(part, size) for name, part in node.items()}
    if "mask" in parts:
        return np.where(parts["mask"], np.nan, parts["values"].astype(object))
    from scipy import sparse

    form = node.attrs.get("h5sparse_format") or node.attrs["encoding-type"]
    shape = node.attrs["shape" if "shape" in node.attrs else "h5sparse_shape"]
    check_unpacked_size(int(max(shape)), size)
    kind = {"csr": sparse.csr_array, "csc": sparse.csc_array}[_decoded(np.array([form]))[0][:3]]
    matrix = kind((parts["data"], parts["indices"], parts["indptr"]), shape=tuple(map(int, shape)))
    matrix.check_format()
    return matrix


def _categorical(codes: np.ndarray, levels: Any, ordered: Any, size: int) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, _element(levels, size), bool(ordered))


def _decoded(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "OS":
        return values
    return np.array([x.decode() if isinstance(x, bytes) else x for x in values], object)
