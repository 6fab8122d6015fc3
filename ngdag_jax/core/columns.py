"""What each column of a table means. It is decided once, and read by every result and message.

A cell has two forms. Its *number* is in the data's units; that of a level is the level itself if
the levels are numbers, and otherwise its place, from 0. Its *value* is what the model sees.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

Kind = Literal["continuous", "ordered", "nominal", "label", "time"]
Transform = Literal["log", "rank"]


@dataclass(frozen=True)
class Column:
    """It is stored as JSON, so its fields are plain values."""

    name: str
    kind: Kind = "continuous"
    levels: tuple[str | float, ...] = ()  # lowest first, where they have an order
    thresholds: tuple[float, ...] = ()  # between the levels, on the latent normal scale
    has_limits: bool = False  # some cells lie beyond a limit of detection
    transform: Transform | None = None
    # After "rank": increasing values in the data's units, and the normal score of each.
    knots: tuple[float, ...] = ()
    scores: tuple[float, ...] = ()
    span: tuple[float, ...] = ()  # the least and the greatest number, if the rows were seen
    is_binary: bool = False  # those two are its only numbers

    @property
    def unit(self) -> str:
        """What the values, and so coefficients and effects, are measured in."""
        if self.kind == "ordered":
            return "standard deviations of the latent variable"
        units = {None: "the data's units", "log": "natural log units", "rank": "normal scores"}
        return units[self.transform]

    @property
    def level_numbers(self) -> np.ndarray:
        is_text = any(isinstance(level, str) for level in self.levels)
        return np.array(range(len(self.levels)) if is_text else self.levels, float)

    def to_values(self, numbers: np.ndarray) -> np.ndarray:
        """Of a continuous column. Beyond the fitted range, a rank's score stays the outermost."""
        if self.transform == "log":
            return np.log(numbers)
        if self.transform == "rank":
            scores = np.interp(numbers, self.knots, self.scores)
            return np.where(np.isfinite(numbers), scores, numbers)
        return numbers

    def to_numbers(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `to_values`; or the level in whose interval a latent value lies."""
        if self.kind == "ordered":
            numbers = self.level_numbers[np.searchsorted(self.thresholds, values)]
            return np.where(np.isnan(values), np.nan, numbers)
        if self.transform == "log":
            return np.exp(values)
        if self.transform == "rank":
            return np.interp(values, self.scores, self.knots)
        return values


def usable_transforms(
    columns: Iterable[Column], helping: Collection[str] | None = None
) -> list[Transform]:
    """The choices of --transform, beside the one in use, that would run on these columns.

    There are none unless they would change the shape of a column, among `helping` if given.
    """
    continuous = [column for column in columns if column.kind == "continuous"]
    if all(c.is_binary for c in continuous if helping is None or c.name in helping):
        return []
    in_use = continuous[0].transform
    runs: dict[Transform, bool] = {
        # Ranks are the same with and without logs.
        "log": in_use is None and all(c.span and c.span[0] > 0 for c in continuous),
        "rank": in_use != "rank" and all(not c.has_limits for c in continuous),
    }
    return [name for name, does_run in runs.items() if does_run]


def transform_flags(transforms: Iterable[Transform]) -> str:
    return " or ".join(f"--transform {name}" for name in transforms)
