"""A table that has been read, and the choices that say how to read one."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

# The key of `DataFrame.attrs` under which a covariance matrix keeps its file's count of rows.
COVARIANCE_ROWS = "covariance_rows"


@dataclass(frozen=True)
class ReadingOptions:
    """Answers for files that are ambiguous. `None` means that the file must tell."""

    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    na_values: Any = None
    transpose: bool = False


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
