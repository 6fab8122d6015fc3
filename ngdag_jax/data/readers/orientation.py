"""Tables whose variables are in rows: turning them round, and telling them by their labels."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.names import default_names, name_text, quoted, quoted_list
from ngdag_jax.data.readers.cells import cell_text, kind_of
from ngdag_jax.data.readers.table import Remarks

_SAMPLE = re.compile(
    r"(GSM|[SED]R[RSX]|SAM[NED]A?|ACH-)\d+.*|(TCGA|GTEX)[-.].*|.*[ACGT]{12,}([-._]\d+)?|.*\.(bam|cel)"
    r"|(sample|patient|subject|donor|mouse|participant|obs|ctrl|control|treated|treatment|case|wt"
    r"|ko|tumou?r|normal)[\W_]*\d+|.*[\W_]rep[\W_]?\d+",
    re.I,
)
_FEATURE = re.compile(
    r"ENS[A-Z]*[GTP]\d{6,}.*|.+_[as]t|ILMN_\d+|A_\d+_P\d+|cg\d{8}|[NX][MRP]_\d+.*|AT\dG\d{5}"
    r"|(FBgn|WBGene|HMDB)\d+|[a-z]{3}-(mir|let)-.+|(gene|probe|protein|otu|asv)[\W_]*\d+",
    re.I,
)
_FEATURE_HEADING = re.compile(
    r"id_ref|(gene|probe(.?set)?|protein|transcript|feature|variable|metabolite|analyte|symbol"
    r"|ensembl|entrez|hugo)s?([\W_]*(gene[\W_]*)?(id|name|symbol)s?)?",
    re.I,
)
_LABELS_SEEN = 200


def row_labels(frame: pd.DataFrame) -> tuple[pd.Index | None, pd.DataFrame]:
    """The names of the rows, from the first column or the index, and the other columns."""
    if frame.size:
        first = frame.iloc[:, 0]
        is_numbered = isinstance(frame.index, pd.RangeIndex) or frame.index.dtype.kind in "iu"
        if is_numbered and (_is_text(first) or _heads_identifiers(first)):
            return pd.Index(first.map(cell_text), name=first.name), frame.iloc[:, 1:]
    return None if isinstance(frame.index, pd.RangeIndex) else frame.index, frame


def transposed(frame: pd.DataFrame, remarks: Remarks) -> pd.DataFrame:
    labels, body = row_labels(frame)
    is_text = np.array([kind.kind == "O" for kind in body.dtypes], bool)
    for place in np.flatnonzero(is_text):
        is_text[place] = _is_text(body.iloc[:, place])
    if is_text.all():
        raise InputError("--transpose finds no column of numbers to take as an observation.")
    if is_text.any():
        remarks.warnings.append(
            f"With --transpose, each column is an observation. Those that hold only text were left "
            f"out: {quoted_list(body.columns[is_text])}."
        )
        body = body.loc[:, ~is_text]
    names = default_names(len(body)) if labels is None else list(map(name_text, labels))
    remarks.notes.append("Transposed: each row of the file is a variable")
    return body.T.set_axis(names, axis="columns").infer_objects()


def is_surely_upright(frame: pd.DataFrame) -> bool:
    """Whether the labels show that each row is an observation."""
    return _is_upright(*_first_labels(frame))


def _first_labels(frame: pd.DataFrame) -> tuple[pd.Index | None, pd.DataFrame]:
    if frame.shape[1] > _LABELS_SEEN:
        frame = frame.iloc[:, : _LABELS_SEEN + 1]
    return row_labels(frame.iloc[:_LABELS_SEEN])


def _is_upright(labels: pd.Index | None, body: pd.DataFrame) -> bool:
    return _mostly(_FEATURE, body.columns) or (labels is not None and _mostly(_SAMPLE, labels))


def transposition_sign(frame: pd.DataFrame) -> str | None:
    """What in the labels suggests that the rows are the variables, if anything does."""
    labels, body = _first_labels(frame)
    if _is_upright(labels, body):
        return None
    if labels is not None and labels.nunique() > len(labels) / 2:
        if _mostly(_FEATURE, labels):
            return f"The rows have the names of variables ({quoted_list(labels[:2])}, ...)."
        if _FEATURE_HEADING.fullmatch(str(labels.name)):
            return f"The rows are named under the heading {quoted(labels.name)}."
    if _mostly(_SAMPLE, body.columns):
        return f"The columns have the names of samples ({quoted_list(body.columns[-2:])}, ...)."
    return None


def _mostly(pattern: re.Pattern[str], labels: Iterable[object]) -> bool:
    found = [bool(pattern.fullmatch(str(label)[:200])) for label in list(labels)[:_LABELS_SEEN]]
    return sum(found) > max(1, 0.6 * len(found))


def _is_text(column: pd.Series) -> bool:
    if column.dtype.kind != "O":
        return False
    kinds = [kind_of(cell_text(cell)) for cell in column.iloc[:_LABELS_SEEN]]
    return kinds.count("text") > kinds.count("number")


def _heads_identifiers(column: pd.Series) -> bool:
    """Whether whole numbers, such as Entrez's, stand under a heading such as gene_id."""
    is_named = _FEATURE_HEADING.fullmatch(str(column.name)) or str(column.name).lower() == "id"
    return bool(is_named and column.dtype.kind in "iuf" and (column.round() == column).all())
