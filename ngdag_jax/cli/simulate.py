"""`ngdag simulate`."""

import contextlib
import secrets
import shlex
from typing import Annotated

import ngdag_jax
from ngdag_jax.cli import options as o
from ngdag_jax.cli import terminal
from ngdag_jax.views.text import counted

_GRAPH = "Graph"
_PARAMETERS = "Parameters"
_KIND = "Kind of data"


def simulate(
    out: o.Out,
    nodes: Annotated[int, o.flag(None, "Q", "The number of variables.")] = 10,
    rows: Annotated[int, o.flag(None, "N", "The number of observations.")] = 200,
    interventions: Annotated[
        str | None,
        o.flag(None, "K|NAMES", "Set K variables in turn, or these conditions, as x1,x2+x5."),
    ] = None,
    seed: Annotated[int | None, o.flag(None, "S", "Makes the result repeatable.")] = None,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
    graph: Annotated[str, o.flag(_GRAPH, "KIND", "random, hub, band or scale-free.")] = "random",
    edge_probability: Annotated[
        float | None, o.flag(_GRAPH, "P", "random: the chance of an edge. Default: 3/(2q - 2).")
    ] = None,
    width: Annotated[
        int | None, o.flag(_GRAPH, "K", "band: neighbours on each side. Default: 1.")
    ] = None,
    attachments: Annotated[
        int | None, o.flag(_GRAPH, "K", "scale-free: parents of each new node. Default: 1.")
    ] = None,
    coefficients: Annotated[
        str | None,
        o.flag(_PARAMETERS, "SIZE", "paper (the default), strong, weak, or a range as LOW,HIGH."),
    ] = None,
    noise: Annotated[
        str | None, o.flag(_PARAMETERS, "KIND", "equal (the default) or unequal variances.")
    ] = None,
    prior: Annotated[
        str | None, o.flag(_PARAMETERS, "ng|nig", "Draw the parameters from this prior instead.")
    ] = None,
    shape: Annotated[float | None, o.flag(_PARAMETERS, "A", "Its shape. Default: q.")] = None,
    rate: Annotated[float | None, o.flag(_PARAMETERS, "U", "Its rate. Default: 1.")] = None,
    transform: Annotated[
        str | None, o.flag(_KIND, "log|rank", "Skew the columns, so that they need this.")
    ] = None,
    lags: Annotated[int, o.flag(_KIND, "K", "A time series, with lags of up to K rows.")] = 0,
    series: Annotated[int, o.flag(_KIND, "N", "How many time series share the rows.")] = 1,
    missing: Annotated[float, o.flag(_KIND, "P", "The chance that a cell is missing.")] = 0.0,
    censored: Annotated[
        float, o.flag(_KIND, "P", "The share of each column that is only below a limit.")
    ] = 0.0,
    ordinal: Annotated[int, o.flag(_KIND, "K", "Cut K variables into 2 to 5 levels.")] = 0,
    environments: Annotated[
        int, o.flag(_KIND, "E", "Conditions, of which all but the first change a variable.")
    ] = 1,
) -> None:
    """Draw a DAG and a table from it, and write both."""
    seed = secrets.randbits(31) if seed is None else seed
    simulation = ngdag_jax.simulate(
        nodes,
        rows,
        graph=graph,
        edge_probability=edge_probability,
        width=width,
        attachments=attachments,
        coefficients=_name_or_range(coefficients),
        noise=noise,
        prior=prior,
        shape=shape,
        rate=rate,
        interventions=_count_or_conditions(interventions),
        transform=transform,
        lags=lags,
        series=series,
        missing=missing,
        censored=censored,
        ordinal=ordinal,
        environments=environments,
        seed=seed,
    )
    folder = simulation.save(out, overwrite=overwrite)
    if quiet:
        return
    edges = counted(int(simulation.dag.to_numpy().sum()), "edge")
    command = ["ngdag", "fit", str(folder / "data.csv"), "--out", str(folder / "run")]
    for column in simulation.data.columns[nodes:]:
        command += [f"--{column}", column]
    levelled = ",".join(simulation.data.iloc[:, :nodes].select_dtypes("Int64"))
    flags = {"transform": transform, "lags": lags, "ordinal": levelled}
    for name, value in (flags | {"missing": missing and "model"}).items():
        command += [f"--{name}", str(value)] if value else []
    command += ["--censored"] if censored else []
    terminal.say(
        f"Simulated {counted(rows, 'row')} of {nodes:,} variables with {edges} (seed {seed}).\n"
        f"The table is {folder / 'data.csv'} and the truth is {folder / 'true_dag.csv'}.\n"
        f"Next: {shlex.join(command)}"
    )


def _name_or_range(text: str | None) -> str | tuple[float, float] | None:
    with contextlib.suppress(ValueError):
        low, high = map(float, (text or "").split(","))
        return low, high
    return text


def _count_or_conditions(text: str | None) -> int | list[str]:
    if text is None:
        return 0
    try:
        return int(text)
    except ValueError:
        return "".join(text.split()).split(",")
