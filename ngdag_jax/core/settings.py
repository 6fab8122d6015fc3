"""Everything that a user can choose about a fit, each option once.

A field here is a keyword of `fit`, `fit_many` and `kernel`, a flag of the commands, checked by its
type, and recorded with the run.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, NamedTuple

from ngdag_jax.core.models import EQUATIONS
from ngdag_jax.core.options import Option
from ngdag_jax.core.priors import PRIORS

FilePath = str | os.PathLike[str]
Name = str | int
Names = Name | Sequence[Name]
Levels = Mapping[Name, Sequence[str | float]] | str | Sequence[str]
Marks = str | float | Sequence[str | float]
# A file, a list or a DataFrame, in any of the forms that docs/input.md lists.
Edges = Any
Tiers = Any
# A number, a (q, q) array or labelled frame, the path of a matrix file, or "auto".
NumberOrMatrix = Any
Sampler = Literal["auto", "exact", "fast", "paper"]
Device = Literal["auto", "cpu", "gpu"]

DEFAULT_TOLERANCE = 0.01
DEFAULT_MAX_SECONDS = 300.0
RATE_BOUNDS = (1e-3, 1e2)
MAX_CHAINS = 65_536
MAX_SEED = 2**63 - 1

TABLE, KIND, MODEL = "Variables and rows", "Kind of data", "Model"
KNOWLEDGE, SAMPLING, HOSTS = "Knowledge", "Sampling", "Several hosts"
PANELS = (TABLE, KIND, MODEL, KNOWLEDGE, SAMPLING, HOSTS)


@dataclass(frozen=True)
class ModelSettings:
    """The choices that define the posterior."""

    prior: Annotated[
        Literal["ng", "nig"],
        Option(
            MODEL, None, "Normal-gamma, or the conjugate prior.", choices=PRIORS, is_factor=True
        ),
    ] = "ng"
    shape: Annotated[
        float | None, Option(MODEL, "A", "The prior's a, above q - 1. Default: q.", is_factor=True)
    ] = None
    rate: Annotated[
        NumberOrMatrix,
        Option(MODEL, "U", "A number u for uI, a matrix, or auto to learn u.", is_factor=True),
    ] = "auto"
    edge_prior: Annotated[
        NumberOrMatrix,
        Option(
            MODEL, "W", "An edge's prior probability, a matrix, or auto.", most=1, is_factor=True
        ),
    ] = "auto"
    scale: Annotated[
        Literal["standardize", "center", "none"],
        Option(MODEL, "HOW", "standardize, center or none.", is_factor=True),
    ] = "standardize"
    equations: Annotated[
        str,
        Option(
            MODEL, None, "How a variable follows its parents.", choices=EQUATIONS, is_factor=True
        ),
    ] = "linear"
    columns: Annotated[
        Names | None, Option(TABLE, "NAMES", "The variables to use. Default: all.")
    ] = None
    drop: Annotated[Names | None, Option(TABLE, "NAMES", "Columns to leave out.")] = None
    adjust: Annotated[
        Names | None, Option(TABLE, "NAMES", "Covariates to regress out, such as batch or age.")
    ] = None
    missing: Annotated[
        Literal["error", "drop", "model"],
        Option(TABLE, "HOW", "error, drop incomplete rows, or model the gaps."),
    ] = "error"
    targets: Annotated[
        Name | None,
        Option(TABLE, "COLUMN", "The column that names the variables set in each row, as A+B."),
    ] = None
    categorical: Annotated[
        Names | None,
        Option(TABLE, "NAMES", "Covariates whose numbers are labels, such as subject."),
    ] = None
    na_values: Annotated[
        Marks | None, Option(TABLE, "MARKS", "Further marks of a missing cell, such as -999 or ND.")
    ] = None
    transpose: Annotated[bool, Option(TABLE, None, "The variables are in rows.")] = False
    covariance_rows: Annotated[
        int | None,
        Option(TABLE, "N", "The table holds covariances or correlations of so many rows.", least=3),
    ] = None
    forbid: Annotated[
        Edges | None,
        Option(KNOWLEDGE, "FILE", "Edges to rule out, as pairs source,target. * is any."),
    ] = None
    require: Annotated[
        Edges | None, Option(KNOWLEDGE, "FILE", "Edges to keep, in the same form.")
    ] = None
    tiers: Annotated[
        Tiers | None,
        Option(KNOWLEDGE, "FILE", "Lists of variables, earliest first, or Tetrad's knowledge."),
    ] = None
    max_parents: Annotated[
        int | None, Option(KNOWLEDGE, "K", "The most parents of any variable.", is_factor=True)
    ] = None
    transform: Annotated[
        Literal["log", "rank"] | None,
        Option(KIND, None, "Fit logarithms, or the normal scores of ranks.", is_factor=True),
    ] = None
    lags: Annotated[
        int | None,
        Option(KIND, "K", "A row may follow so many time points before it."),
    ] = None
    series: Annotated[
        Name | None,
        Option(KIND, "COLUMN", "The time series of each row. No lag crosses between two."),
    ] = None
    time: Annotated[
        Name | None, Option(KIND, "COLUMN", "Dates or numbers that order and space the rows.")
    ] = None
    censored: Annotated[
        bool, Option(KIND, None, "Cells such as <0.5 and >9 lie beyond that limit.")
    ] = False
    ordinal: Annotated[
        Names | None,
        Option(KIND, "NAMES", "Ordered or binary variables, such as a score of 1 to 5."),
    ] = None
    levels: Annotated[
        Levels | None,
        Option(KIND, "ORDER", "An ordinal variable's labels, lowest first, as pain=low,mid,high."),
    ] = None
    environment: Annotated[
        Name | None, Option(KIND, "COLUMN", "Each row's condition, which may change any equation.")
    ] = None


@dataclass(frozen=True)
class SamplerSettings:
    """The choices that define how the posterior is sampled. `None` lets the sampler choose."""

    sampler: Annotated[
        Sampler,
        Option(
            SAMPLING,
            "NAME",
            "exact (sums over all DAGs), fast (chains), paper (its algorithm), or auto for the "
            "sooner of the first two.",
            is_factor=True,
        ),
    ] = "auto"
    tolerance: Annotated[
        float,
        Option(
            SAMPLING,
            "T",
            "Stop when the chains agree and no edge's MCSE is above this.",
            most=1,
            is_factor=True,
        ),
    ] = DEFAULT_TOLERANCE
    max_seconds: Annotated[
        float | None,
        Option(
            SAMPLING,
            "S",
            f"Stop by then. Default: {DEFAULT_MAX_SECONDS:g}, or no limit with draws.",
            is_factor=True,
        ),
    ] = None
    chains: Annotated[
        int | None,
        Option(
            SAMPLING,
            "N",
            "Default: what suits the devices.",
            least=1,
            most=MAX_CHAINS,
            is_factor=True,
        ),
    ] = None
    warmup: Annotated[
        int | None,
        Option(SAMPLING, "N", "Warm-up steps per chain. Default: as needed.", is_factor=True),
    ] = None
    draws: Annotated[
        int | None,
        Option(
            SAMPLING, "N", "Draws per chain, in place of the tolerance.", least=1, is_factor=True
        ),
    ] = None
    thin: Annotated[
        int | None, Option(SAMPLING, "N", "Steps between draws.", least=1, is_factor=True)
    ] = None
    seed: Annotated[
        int | None,
        Option(SAMPLING, "N", "Makes the run repeatable on the same hardware.", most=MAX_SEED),
    ] = None
    device: Annotated[
        Device, Option(SAMPLING, None, "Where chains run. auto takes a GPU if it should gain.")
    ] = "auto"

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


@dataclass(frozen=True)
class HostSettings:
    """How several processes share one run. They check these as they join."""

    coordinator: Annotated[
        str | None, Option(HOSTS, "HOST:PORT", "Where process 0 listens, or slurm to ask Slurm.")
    ] = None
    processes: Annotated[int | None, Option(HOSTS, "N", "How many processes share the run.")] = None
    process_id: Annotated[int | None, Option(HOSTS, "I", "Which of them this is, from 0.")] = None


def time_limit(max_seconds: float | None, draws: int | None) -> float | None:
    if max_seconds is not None:
        return float(max_seconds)
    return DEFAULT_MAX_SECONDS if draws is None else None


class NewGoal(NamedTuple):
    """What `resume` may change. `None` keeps the run's own."""

    tolerance: float | None = None
    max_seconds: float | None = None
    draws: int | None = None
