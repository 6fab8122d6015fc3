"""Tables that come with facts about their samples: AnnData, and GEO's series matrices."""

import itertools
import math
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.names import quoted_list
from ngdag_jax.data.readers.frames import dense, to_frame
from ngdag_jax.data.readers.grid import table_from_lines
from ngdag_jax.data.readers.table import ReadingOptions, Remarks, Table
from ngdag_jax.data.readers.unpacking import check_unpacked_size, choose, size_of

GEO_STARTS = ("!Series_", "!series_matrix_table_begin", "!Sample_", '"!Series_')


def is_anndata(data: Any) -> bool:
    return all(hasattr(type(data), name) for name in ("obs", "var_names", "layers"))


def from_anndata(data: Any, options: ReadingOptions, remarks: Remarks) -> Table:
    # Some versions list X among the layers, under the key None.
    layers = {name: layer for name, layer in data.layers.items() if name is not None}
    matrices = ({} if data.X is None else {"X": data.X}) | layers
    matrix = matrices[_layer(list(matrices), options.sheet, remarks)]
    if hasattr(matrix, "to_memory"):  # a sparse matrix that is still on disk
        matrix = matrix.to_memory()
    return _annotated(dense(matrix), data.var_names, data.obs, remarks)


def read_h5ad(stream: IO[bytes], options: ReadingOptions, remarks: Remarks) -> Table:
    """Follows AnnData's specification of its files, since that package holds pandas back."""
    import h5py

    size = size_of(stream)
    with h5py.File(stream, "r") as file:
        if "obs" not in file or "var" not in file:
            raise InputError(
                f"This is an HDF5 file, but not AnnData's: it holds {quoted_list(file)}. Save the "
                "table as h5ad, Parquet or CSV."
            )
        matrices = ({"X": file["X"]} if "X" in file else {}) | dict(file.get("layers", {}))
        matrix = _element(matrices[_layer(list(matrices), options.sheet, remarks)], size)
        obs, var = file["obs"], file["var"]
        columns = {name: _element(obs[name], size) for name in obs.attrs["column-order"]}
        samples = pd.DataFrame(columns, index=_element(obs[obs.attrs["_index"]], size))
        return _annotated(matrix, _element(var[var.attrs["_index"]], size), samples, remarks)


def read_geo(lines: Iterator[str], options: ReadingOptions, remarks: Remarks) -> Table:
    remarks.notes.insert(0, "Format: GEO series matrix")
    above = list(itertools.takewhile(lambda line: "table_begin" not in line[:30], lines))
    body = list(itertools.takewhile(lambda line: "table_end" not in line[:30], _ended(lines)))
    if sum(bool(line.strip()) for line in body) < 2:
        raise InputError(
            "This GEO series matrix describes its samples, but holds no measurements. Those of a "
            "sequencing study are among the supplementary files of the series."
        )
    numbered = itertools.chain(["\n"] * (len(above) + 1), body)
    frame = table_from_lines(numbered, "\t", options, remarks).frame
    if frame.shape[1] and frame.columns[0] == "ID_REF":
        probes = [line.split("\t", 1)[0].strip('" ') for line in body[1:] if line.strip()]
        frame = frame.iloc[:, 1:].set_axis(pd.Index(probes[-len(frame) :], name="ID_REF"))
    facts: dict[str, dict[str, str]] = {}
    for line in above:
        if line.startswith("!Sample_characteristics"):
            for sample, cell in zip(frame.columns, line.split("\t")[1:], strict=False):
                name, colon, value = cell.strip('"\n ').partition(": ")
                if colon:
                    facts.setdefault(name, {})[sample] = value
    return Table(frame, remarks, pd.DataFrame(facts, index=frame.columns))


def _ended(lines: Iterator[str]) -> Iterator[str]:
    yield from lines
    raise InputError(
        "This GEO series matrix is not complete: it lacks the line !series_matrix_table_end. "
        "Download it again."
    )


def _layer(names: list[str], wanted: str | None, remarks: Remarks) -> str:
    return choose(names, "X" if wanted is None and "X" in names else wanted, "layer", remarks)


def _annotated(matrix: np.ndarray, names: Any, samples: pd.DataFrame, remarks: Remarks) -> Table:
    frame = pd.DataFrame(matrix, index=samples.index, columns=list(names), copy=False)
    return Table(to_frame(frame), remarks, to_frame(samples))


def _element(node: Any, file_size: int) -> Any:
    if hasattr(node, "dtype"):
        check_unpacked_size(math.prod(node.shape), file_size)
        return node.asstr()[()] if node.dtype.kind in "OS" else node[()]
    parts = {name: _element(part, file_size) for name, part in node.items()}
    if "categories" in parts:
        return pd.Categorical.from_codes(parts["codes"], parts["categories"])
    if "mask" in parts:
        return np.where(parts["mask"], np.nan, parts["values"].astype(object))
    from scipy import sparse

    form = {"csr_matrix": sparse.csr_array, "csc_matrix": sparse.csc_array}
    arrays = parts["data"], parts["indices"], parts["indptr"]
    matrix = form[node.attrs["encoding-type"]](arrays, shape=tuple(map(int, node.attrs["shape"])))
    matrix.check_format()
    return dense(matrix)
