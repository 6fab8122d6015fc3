"""The flags that commands share. Their values are checked by the library, not here."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ngdag_jax.core.settings import DEFAULT_MAX_SECONDS, ModelSettings, SamplerSettings

MODEL = ModelSettings()
SAMPLER = SamplerSettings()


def flag(panel: str | None, metavar: str | None, help: str, *names: str) -> Any:
    # Without a blank, the help would show a switch as taking "<bool>".
    return typer.Option(*names, metavar=metavar or " ", help=help, rich_help_panel=panel)


Data = Annotated[
    str,
    typer.Argument(
        metavar="DATA",
        help="A table with a column for each variable: text, Excel, Parquet, Feather, R, Stata, "
        "SPSS, SAS or h5ad.",
    ),
]
RunFolder = Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a fit.")]
Out = Annotated[Path, flag(None, "DIR", "The folder for the results.")]
Overwrite = Annotated[bool, flag(None, None, "Replace earlier results in DIR.", "--overwrite")]
Quiet = Annotated[bool, flag(None, None, "Print only warnings and errors.", "--quiet", "-q")]
KeepRows = Annotated[
    bool, flag(None, None, "Store the fitted rows in DIR too, for ArviZ's LOO.", "--keep-rows")
]
Level = Annotated[float, flag(None, "P", "The probability of the interval.")]
Csv = Annotated[bool, flag(None, None, "Print CSV at full precision.", "--csv")]

_TABLE = "Variables and rows"
Columns = Annotated[
    list[str] | None, flag(_TABLE, "NAMES", "Use only these columns, as A,B,C or by repeating.")
]
Drop = Annotated[list[str] | None, flag(_TABLE, "NAMES", "Leave these columns out.")]
Adjust = Annotated[
    list[str] | None, flag(_TABLE, "NAMES", "Regress out these covariates, such as batch or age.")
]
Missing = Annotated[str, flag(_TABLE, "HOW", "error, drop incomplete rows, or model the gaps.")]
Targets = Annotated[
    str | None,
    flag(_TABLE, "COLUMN", "The column that names the variables set in each row, as A+B."),
]
Categorical = Annotated[
    list[str] | None, flag(_TABLE, "NAMES", "Covariates whose numbers are labels, such as subject.")
]
NaValues = Annotated[
    list[str] | None, flag(_TABLE, "MARKS", "Further marks of a missing cell, such as -999,ND.")
]
Transpose = Annotated[bool, flag(_TABLE, None, "The variables are in rows.", "--transpose")]
CovarianceRows = Annotated[
    int | None, flag(_TABLE, "N", "DATA is a covariance or correlation matrix from N rows.")
]

_KIND = "Kind of data"
Transform = Annotated[
    str | None, flag(_KIND, "log|rank", "Fit logarithms, or the normal scores of ranks.")
]
Lags = Annotated[
    int | None, flag(_KIND, "K", "Rows are in time order, and each may follow the K before it.")
]
Series = Annotated[
    str | None, flag(_KIND, "COLUMN", "The time series of each row. No lag crosses between two.")
]
Censored = Annotated[
    bool, flag(_KIND, None, "Cells such as <0.5 and >9 lie beyond that limit.", "--censored")
]
Ordinal = Annotated[
    list[str] | None,
    flag(_KIND, "NAMES", "Ordered or binary variables, such as a score of 1 to 5."),
]
Environment = Annotated[
    str | None, flag(_KIND, "COLUMN", "Each row's condition, which may change any equation.")
]

_PRIOR = "Model"
Prior = Annotated[str, flag(_PRIOR, "ng|nig", "Normal-gamma or normal-inverse-gamma.")]
Shape = Annotated[float | None, flag(_PRIOR, "A", "The prior's shape, above q - 1. Default: q.")]
Rate = Annotated[str, flag(_PRIOR, "U", "A number u for uI, a matrix file, or auto to learn u.")]
EdgePrior = Annotated[
    str, flag(_PRIOR, "W", "An edge's prior probability, a matrix file, or auto to suit the data.")
]
Scale = Annotated[str, flag(_PRIOR, "HOW", "standardize, center or none.")]

_KNOWLEDGE = "Knowledge"
Forbid = Annotated[
    Path | None,
    flag(_KNOWLEDGE, "FILE", "Edges to rule out: a table headed source,target. * is any."),
]
Require = Annotated[Path | None, flag(_KNOWLEDGE, "FILE", "Edges to keep, in the same form.")]
Tiers = Annotated[
    Path | None, flag(_KNOWLEDGE, "FILE", "One tier a line, earliest first, or Tetrad's knowledge.")
]
MaxParents = Annotated[int | None, flag(_KNOWLEDGE, "K", "The most parents of any variable.")]

_SAMPLING = "Sampling"
Sampler = Annotated[
    str,
    flag(_SAMPLING, "NAME", "auto, exact (small tables), fast (chains) or paper (its algorithm)."),
]
Tolerance = Annotated[
    float, flag(_SAMPLING, "T", "Stop when the chains agree and no edge's MCSE is above this.")
]
MaxSeconds = Annotated[
    float | None,
    flag(_SAMPLING, "S", f"Stop by then. Default: {DEFAULT_MAX_SECONDS:g}, or none with --draws."),
]
Chains = Annotated[int | None, flag(_SAMPLING, "N", "Default: what suits the devices.")]
Warmup = Annotated[int | None, flag(_SAMPLING, "N", "Warm-up steps per chain.")]
Draws = Annotated[int | None, flag(_SAMPLING, "N", "Draws per chain, in place of --tolerance.")]
Thin = Annotated[int | None, flag(_SAMPLING, "N", "Steps between draws.")]
Seed = Annotated[int | None, flag(_SAMPLING, "N", "Makes the run repeatable.")]
Device = Annotated[
    str, flag(_SAMPLING, "auto|cpu|gpu", "Where chains run. auto takes a GPU if it should gain.")
]

_READING = "If the file is ambiguous"
Header = Annotated[
    bool | None, flag(_READING, None, "Whether the first row has names.", "--header/--no-header")
]
Decimal = Annotated[str | None, flag(_READING, ".|,", "The decimal mark.")]
Encoding = Annotated[str | None, flag(_READING, "NAME", "The text encoding, such as cp1251.")]
Sheet = Annotated[
    str | None, flag(_READING, "NAME", "The worksheet, R object, layer or archive's file.")
]

_HOSTS = "Several hosts"
Coordinator = Annotated[
    str | None, flag(_HOSTS, "HOST:PORT", "Where process 0 listens, or slurm to ask Slurm.")
]
Processes = Annotated[int | None, flag(_HOSTS, "N", "How many processes share the run.")]
ProcessId = Annotated[int | None, flag(_HOSTS, "I", "Which of them this is, from 0.")]
