"""The files that go with a table: edges, tiers and matrices."""

import contextlib
from collections.abc import Collection
from typing import IO

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import FilePath
from ngdag_jax.data.names import match_name, quoted
from ngdag_jax.data.readers.decoding import open_bytes, peek, text_lines
from ngdag_jax.data.readers.formats import binary_reader
from ngdag_jax.data.readers.reading import load_table
from ngdag_jax.data.readers.splitting import SEPARATORS, Row, split_rows
from ngdag_jax.data.table import ReadingOptions, Remarks

_EDGE_HEADERS = (("source", "target"), ("from", "to"))


def read_edges(path: FilePath, flag: str) -> list[tuple[str, str]]:
    """The pairs under the header `source,target`. Other columns are ignored."""
    with open_bytes(path) as stream:
        lines = _without_comments(_lines(stream))
        for start, line in enumerate(lines):
            for separator in SEPARATORS:
                header = [cell.lower() for cell in _split_line(line, separator)]
                for source, target in _EDGE_HEADERS:
                    if source in header and target in header:
                        rows = split_rows(["\n"] * (start + 1) + lines[start + 1 :], separator)
                        places = header.index(source), header.index(target)
                        return [_edge(row, places, len(header)) for row in rows]
        raise InputError(
            f"The file for {flag} must have the header source,target and then one edge a line. "
            "Add that header, which says which way the edges run."
        )


def read_tiers(path: FilePath, known: Collection[str]) -> list[list[str]]:
    """The names on each line, split in the way that finds most of them among `known`."""
    with open_bytes(path) as stream:
        lines = _lines(stream)
    tiers = []
    for line in _without_comments(lines):
        readings = [list(filter(None, _split_line(line, mark))) for mark in SEPARATORS]
        if all(readings):
            tiers.append(max(readings, key=lambda names: _plausibility(names, known)))
    if not tiers:
        raise InputError(f"{path} is empty. Write one tier a line, earliest first.")
    return tiers


def read_matrix(path: FilePath, known: Collection[str]) -> pd.DataFrame:
    """A matrix with its labels, or with a range for its columns if the file has no labels."""
    with contextlib.suppress(InputError):
        bare = load_table(path, ReadingOptions(header=False)).frame
        if _is_bare_matrix(bare):
            return pd.DataFrame(bare.to_numpy())
    frame = load_table(path, ReadingOptions(header=True)).frame
    if frame.shape[1] == len(frame) + 1:
        frame = frame.iloc[:, 1:].set_axis(frame.iloc[:, 0].to_numpy(), axis="index")
    numbered = [str(number) for number in range(frame.shape[1])]
    is_unnamed = frame.columns.tolist() == numbered and not set(numbered) <= set(known)
    return pd.DataFrame(frame.to_numpy()) if is_unnamed else frame


def _is_bare_matrix(frame: pd.DataFrame) -> bool:
    is_square = len(frame) == frame.shape[1] > 0
    if not is_square or any(kind.kind not in "biuf" for kind in frame.dtypes):
        return False
    if not all(name[0] == "X" and name[1:].isdigit() for name in frame.columns):
        return False
    # An empty corner belongs to labels that are numbers, unless the whole diagonal is empty.
    empty = np.isnan(np.diag(frame.to_numpy(np.float64)))
    return bool(empty.all() or not empty[0])


def _lines(stream: IO[bytes]) -> list[str]:
    if binary_reader(peek(stream)) is not None:
        raise InputError("Edges and tiers are read from text files only. Save this one as CSV.")
    return list(text_lines(stream, None, Remarks()))


def _without_comments(lines: list[str]) -> list[str]:
    return ["\n" if line.startswith("# ") else line for line in lines]


def _split_line(line: str, separator: str) -> list[str]:
    return [cell.strip() for row in split_rows([line], separator) for cell in row.cells]


def _plausibility(names: list[str], known: Collection[str]) -> tuple[bool, int, int]:
    found = sum(match_name(name, known) is not None for name in names)
    # When all are known, "CD4 T" is one name even if "CD4" and "T" are columns too.
    return (True, 0, -found) if found == len(names) else (False, found, len(names))


def _edge(row: Row, places: tuple[int, int], width: int) -> tuple[str, str]:
    cells = [cell.strip() for cell in row.cells]
    ends = [cells[place] for place in places if place < len(cells)]
    if len(ends) < 2 or not all(ends) or any(cells[width:]):
        raise InputError(
            f"Line {row.line} ({quoted(' '.join(cells))}) does not match the header. Write one "
            "source and one target on each line, with quotes round a name that has the separator."
        )
    return ends[0], ends[1]
