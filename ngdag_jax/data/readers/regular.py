"""Parsing a block of lines with pandas, where that gives what our own rules would."""

import io
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from ngdag_jax.data.readers.cells import MISSING
from ngdag_jax.data.readers.splitting import WHITESPACE

# Before version 3.1, the default parser could be wrong in the last digit.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_PRECISION = {} if _IS_EXACT else {"float_precision": "round_trip"}
# A comment, an escape, and what only Python takes for a space.
_ODD_BETWEEN_SPACES = ("# ", *"\\\v\f\x1c\x1d\x1e\x1f")
_QUOTED_WORD = re.compile(r'"(?<!\S")[^"\n]*"(?!\S)', re.ASCII)
_QUOTED = re.compile(r'"[^"\n]*"')


def parse_regular(
    lines: list[str],
    separator: str,
    width: int,
    labels: Collection[int],
    decimal: str | None,
    marks: Collection[str],
) -> list[np.ndarray | list[str]] | None:
    """Each column as floats or as text, or None unless every line is one whole row."""
    text = "".join(lines)
    is_spaced = separator == WHITESPACE
    if (
        "\0" in text
        or (is_spaced and any(c in text for c in _ODD_BETWEEN_SPACES))
        or decimal == separator
    ):
        return None
    if is_spaced and '"' in text and '"' in _QUOTED_WORD.sub("", text):
        return None
    places = [j for j in range(width) if j not in labels]
    gaps = [*MISSING, *marks]
    try:
        frame = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if is_spaced else separator,
            decimal=decimal or ".",
            header=None,
            dtype=dict.fromkeys(labels, object),
            na_values=dict.fromkeys(places, gaps) if labels else gaps,
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **_PRECISION,
        )
    except (ValueError, OverflowError):
        return None
    if frame.shape != (len(lines), width):
        return None
    # Until a fraction has settled the decimal mark, each one is evidence.
    if decimal is None and "." in text and any(kind.kind == "f" for kind in frame.dtypes):
        return None
    # pandas pads a short row with missing values.
    if frame[width - 1].isna().any() or (width - 1 in labels and (frame[width - 1] == "").any()):
        bare = _QUOTED.sub("x", text) if '"' in text else text
        cells = len(bare.encode().split()) if is_spaced else bare.count(separator) + len(lines)
        if cells != frame.size or frame[places].isna().all(axis="columns").any():
            return None
    return [
        column.to_numpy(np.float64)
        if column.dtype.kind in "biuf"
        else list(map(str, column.to_numpy(object, na_value="")))
        for _, column in frame.items()
    ]
