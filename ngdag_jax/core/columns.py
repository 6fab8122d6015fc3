"""What each column of a table means. It is decided once, and read by every result and message."""

from dataclasses import dataclass
from typing import Literal

Kind = Literal["continuous", "ordered", "nominal", "label", "time"]


@dataclass(frozen=True)
class Column:
    """It is stored as JSON, so its fields are plain values."""

    name: str
    kind: Kind = "continuous"
    levels: tuple[str | float, ...] = ()  # lowest first, where they have an order
    thresholds: tuple[float, ...] = ()  # between the levels, on the latent normal scale
    has_limits: bool = False  # some cells lie beyond a limit of detection
    transform: Literal["log", "rank"] | None = None
    # After "rank": increasing values in the data's units, and the normal score of each.
    knots: tuple[float, ...] = ()
    scores: tuple[float, ...] = ()
