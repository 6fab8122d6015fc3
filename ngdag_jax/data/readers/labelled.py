"""The files of Stata, SPSS, SAS and R, in which numbers may stand for labels."""

import io
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from ngdag_jax.data.readers.cells import cell_text
from ngdag_jax.data.readers.missing import without_marks
from ngdag_jax.data.readers.table import ReadingOptions, Remarks
from ngdag_jax.data.readers.unpacking import choose, import_extra


def read_stata(stream: IO[bytes], options: ReadingOptions, _: Remarks) -> pd.DataFrame:
    content = io.BytesIO(stream.read())
    with pd.read_stata(content, iterator=True, convert_categoricals=False) as reader:
        codes, sets = reader.read(), reader.value_labels()
        # pandas has no public way to tell which set of labels a column uses.
        set_names = getattr(reader, "_lbllist", codes.columns)
    labels = {name: sets.get(own, {}) for name, own in zip(codes.columns, set_names, strict=True)}
    return _with_labels(codes, labels, options)


def read_spss(stream: IO[bytes], options: ReadingOptions, _: Remarks) -> pd.DataFrame:
    with _on_disk(stream) as path:
        codes, about = import_extra("pyreadstat", "spss").read_sav(path)
    return _with_labels(codes, about.variable_value_labels, options)


def read_sas(stream: IO[bytes], options: ReadingOptions, _: Remarks) -> pd.DataFrame:
    content = stream.read()
    is_transport = content.startswith(b"HEADER")
    frame = pd.read_sas(
        io.BytesIO(content),
        format="xport" if is_transport else "sas7bdat",
        encoding=options.encoding or ("latin-1" if is_transport else "infer"),
    )
    # pandas reads a transport file's 0 as the smallest number of IBM's format.
    return frame.replace(16.0**-65, 0.0) if is_transport else frame


def read_sas_version_8(stream: IO[bytes], *_: Any) -> pd.DataFrame:
    with _on_disk(stream) as path:
        return import_extra("pyreadstat", "spss").read_xport(path)[0]


def read_r(stream: IO[bytes], options: ReadingOptions, remarks: Remarks) -> Any:
    def labelled(codes: Any, attributes: Mapping[str, Any]) -> Any:
        """A column that the package haven took from Stata or SPSS."""
        named: Any = attributes.get("labels")
        if not hasattr(named, "to_series"):
            return codes
        labels = {code: label for label, code in named.to_series().items()}
        return _with_labels(pd.DataFrame({"": codes}), {"": labels}, options)[""].array

    rdata = import_extra("rdata", "r")
    content = stream.read()
    is_workspace = content.startswith(b"RD")
    parsed = rdata.parser.parse_data(content, extension=".rda" if is_workspace else ".rds")
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "haven_labelled": labelled}
    found = rdata.conversion.convert(parsed, classes)
    objects = found if is_workspace else {"(unnamed)": found}
    tables = [str(name) for name, value in objects.items() if getattr(value, "ndim", 0) == 2]
    return objects[choose(tables, options.sheet, "object", remarks)]


@contextmanager
def _on_disk(stream: IO[bytes]) -> Iterator[str]:
    """A copy for pyreadstat, which reads from paths."""
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder, "table")).open("wb") as copy:
            shutil.copyfileobj(stream, copy)
        yield str(path)


def _with_labels(
    codes: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], options: ReadingOptions
) -> pd.DataFrame:
    """A column most of whose codes have labels becomes categories, in the order of the codes."""
    frame = without_marks(codes, options.na_values)
    for name, own in labels.items():
        if not own:
            continue
        places, present = pd.factorize(frame[name], sort=True)
        if 2 * sum(code in own for code in present) > len(present):
            texts = [str(own.get(code, "")).strip() or cell_text(code) for code in present]
            counts = Counter(texts)
            levels = [
                f"{text} ({cell_text(code)})" if counts[text] > 1 else text
                for text, code in zip(texts, np.asarray(present).tolist(), strict=True)
            ]
            frame[name] = pd.Categorical.from_codes(places, pd.Index(levels), ordered=True)
    return frame
