"""A table that has been read, and the choices that say how to read one."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

# The key of `DataFrame.attrs` under which a covariance matrix keeps its file's count of rows.
COVARIANCE_ROWS = "covariance_rows"
KNOWLEDGE = "knowledge"  # likewise, the lines of Tetrad's knowledge that follow it
# And that under which a frame keeps its count of rows and `Table.empty_rows`, outside a `Table`.
EMPTY_ROWS = "empty_rows"


@dataclass(frozen=True)
class ReadingOptions:
    """Answers for files that are ambiguous. `None` means that the file must tell."""

    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    na_values: Any = None
    transpose: bool = False
    labels: Any = None  # the names of columns whose cells stay as they are written

    @classmethod
    def of(cls, settings: Mapping[str, Any], *answers: Any, **named: Any) -> "ReadingOptions":
        """With what a model's settings say about the table, beside the `answers` on its dialect."""
        levels = settings.get("levels")
        ordered = levels if isinstance(levels, list | tuple | Mapping) else [levels]
        labels = [settings.get(key) for key in ("targets", "series", "environment", "categorical")]
        labels += [[item, str(item).partition("=")[0]] for item in ordered if item is not None]
        own: dict[str, Any] = {
            "na_values": settings.get("na_values"),
            "transpose": settings.get("transpose", False),
        }
        own |= {"labels": labels, **named}
        return cls(*answers, **own)


@dataclass
class Remarks:
    notes: list[str] = field(default_factory=list)  # how the file was read
    warnings: list[str] = field(default_factory=list)  # guesses that the user should confirm


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame  # the column names are text
    remarks: Remarks
    # What AnnData and GEO record about each observation. These columns count only when named.
    annotations: pd.DataFrame | None = None
    source: str | None = None  # the name of its file
    # For each row of the file that has only empty cells, how many rows of `frame` are above it.
    empty_rows: tuple[int, ...] = ()

    def with_empty_rows(self, series: str | None = None, at_end: bool = False) -> "Table":
        """With those rows back in their places, where they stand for time points.

        One that parts two series is left out, and so are those after the last row, unless `at_end`.
        """
        count, above = len(self.frame), np.array(self.empty_rows, int)
        above = above[above < count + at_end] if count else above[:0]
        has_series = series is not None and list(self.frame.columns).count(series) == 1
        if has_series:
            codes = np.r_[-2, pd.factorize(self.frame[series])[0]]
            above = above[codes[above] == codes[np.minimum(above + 1, count)]]
        if not len(above):
            return self
        source = np.insert(np.arange(count), above, -1)
        frame = self.frame.reset_index(drop=True).reindex(source).reset_index(drop=True)
        if has_series:
            frame[series] = self.frame[series].array[np.maximum.accumulate(source)]
        if not isinstance(self.frame.index, pd.RangeIndex):
            frame.index = pd.Index(np.insert(self.frame.index.to_numpy(object), above, ""))
        return replace(self, frame=frame, empty_rows=())

    @property
    def annotation_names(self) -> list[str]:
        """Those that no column of the table hides."""
        if self.annotations is None or not self.annotations.index.equals(self.frame.index):
            return []
        return [name for name in self.annotations.columns if name not in self.frame.columns]

    def including(self, names: Iterable[str | None]) -> pd.DataFrame:
        """The frame, with the annotations that are among `names`."""
        asked = set(names)
        wanted = [name for name in self.annotation_names if name in asked]
        if self.annotations is None or not wanted:
            return self.frame
        return pd.concat([self.frame, self.annotations[wanted]], axis="columns")
