"""The files that go with a table: edges, tiers and matrices."""

import contextlib
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import FilePath
from ngdag_jax.data.readers import formats
from ngdag_jax.data.readers.decoding import open_bytes, text_lines
from ngdag_jax.data.readers.reading import load_table
from ngdag_jax.data.readers.splitting import EXCEL_HINT, SEPARATORS, Row, split_rows
from ngdag_jax.data.readers.table import ReadingOptions, Remarks
from ngdag_jax.data.readers.unpacking import peek


@contextlib.contextmanager
def read_contents(path: FilePath) -> Iterator[list[str] | list[Row] | pd.DataFrame]:
    """A text's lines, a worksheet's rows, or a frame. Errors meanwhile get the file's name."""
    remarks = Remarks()
    with open_bytes(path, None, remarks) as stream:
        if peek(stream).startswith(formats.WORKBOOK):
            with formats.parsing("Excel workbook (xlsx)", remarks):
                rows = formats.workbook_rows(stream, None, remarks)
            if remarks.warnings:
                raise InputError(
                    "This workbook has several sheets. Save the one to use on its own."
                )
            yield rows
        elif (table := formats.read_binary(stream, ReadingOptions(), remarks)) is not None:
            yield table.frame
        else:
            yield list(text_lines(stream, None, remarks))


def readings(contents: list) -> list[list[Row]]:
    """The rows under each separator that can split them. Names give no sign of which is meant."""
    ways = [contents]
    if not any(isinstance(row, Row) for row in contents):
        is_remark = [line.startswith("# ") or EXCEL_HINT.fullmatch(line) for line in contents]
        lines = ["\n" if skip else line for line, skip in zip(contents, is_remark, strict=True)]
        ways = []
        for separator in SEPARATORS:
            with contextlib.suppress(InputError):
                ways.append(list(split_rows(lines, separator)))
    return [[Row(line, [cell.strip() for cell in cells]) for line, cells in rows] for rows in ways]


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
