"""Everything that a user can choose about a fit."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

FilePath = str | os.PathLike[str]
Names = str | int | Sequence[str | int]
Marks = str | float | Sequence[str | float]
# A file, a list or a DataFrame, in any of the forms that docs/input.md lists.
Edges = Any
Tiers = Any
# A number, a (q, q) array or labelled frame, the path of a matrix file, or "auto".
NumberOrMatrix = Any
Sampler = Literal["auto", "exact", "fast", "paper"]
Device = Literal["auto", "cpu", "gpu"]

DEFAULT_RATE = "auto"
DEFAULT_EDGE_PRIOR = "auto"
DEFAULT_TOLERANCE = 0.01
DEFAULT_MAX_SECONDS = 300.0
RATE_BOUNDS = (1e-3, 1e2)


@dataclass(frozen=True)
class ModelSettings:
    """The choices that define the posterior."""

    prior: Literal["ng", "nig"] = "ng"
    shape: float | None = None
    rate: NumberOrMatrix = DEFAULT_RATE
    edge_prior: NumberOrMatrix = DEFAULT_EDGE_PRIOR
    scale: Literal["standardize", "center", "none"] = "standardize"
    columns: Names | None = None
    drop: Names | None = None
    adjust: Names | None = None
    missing: Literal["error", "drop", "model"] = "error"
    forbid: Edges | None = None
    require: Edges | None = None
    tiers: Tiers | None = None
    max_parents: int | None = None
    targets: str | int | None = None
    categorical: Names | None = None
    na_values: Marks | None = None
    transpose: bool = False
    covariance_rows: int | None = None
    transform: Literal["log", "rank"] | None = None
    lags: int | None = None
    series: str | int | None = None
    censored: bool = False
    ordinal: Names | None = None
    environment: str | int | None = None
    equations: str = "linear"


@dataclass(frozen=True)
class SamplerSettings:
    """The choices that define how the posterior is sampled. `None` lets the sampler choose."""

    sampler: Sampler = "auto"
    tolerance: float = DEFAULT_TOLERANCE
    max_seconds: float | None = None  # DEFAULT_MAX_SECONDS, or no limit when `draws` is given
    chains: int | None = None
    warmup: int | None = None  # steps per chain
    draws: int | None = None  # per chain; replaces the stopping rule
    thin: int | None = None  # steps between draws
    seed: int | None = None
    device: Device = "auto"  # of the chains

    @property
    def time_limit(self) -> float | None:
        return time_limit(self.max_seconds, self.draws)

    @property
    def chain_flags(self) -> list[str]:
        """Those given of the settings that only chains have."""
        names = ("chains", "warmup", "thin")
        return [f"--{name}" for name in names if getattr(self, name) is not None]

    def with_goal(self, goal: "NewGoal") -> "SamplerSettings":
        """A tolerance alone brings the stopping rule back."""
        return replace(
            self,
            tolerance=goal.tolerance or self.tolerance,
            max_seconds=goal.max_seconds or self.max_seconds,
            draws=goal.draws or (None if goal.tolerance else self.draws),
        )


def time_limit(max_seconds: float | None, draws: int | None) -> float | None:
    if max_seconds is not None:
        return float(max_seconds)
    return DEFAULT_MAX_SECONDS if draws is None else None


class NewGoal(NamedTuple):
    """What `resume` may change. `None` keeps the run's own."""

    tolerance: float | None = None
    max_seconds: float | None = None
    draws: int | None = None
