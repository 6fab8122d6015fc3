"""`ngdag study`."""

from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Any

import typer

import ngdag_jax
from ngdag_jax.cli import options as o
from ngdag_jax.cli import terminal
from ngdag_jax.cli.sampling import is_first_process

if TYPE_CHECKING:
    import pandas as pd

Levels = list[str] | None
_DATA = "Simulated data (each takes a list, as A,B)"
_FIT = "Fit (each takes a list, as A,B)"
_SHOWN = ("shd", "f1", "adjacency_f1")
_MOST_CELLS = 40


def study(
    out: o.Out,
    replicates: Annotated[int, o.flag(None, "R", "Tables for each combination.")] = 20,
    seed: Annotated[int | None, o.flag(None, "S", "Makes the study repeatable.")] = None,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
    device: o.Device = o.SAMPLER.device,
    nodes: Annotated[Levels, o.flag(_DATA, "Q", "Numbers of variables. Default: 10.")] = None,
    rows: Annotated[Levels, o.flag(_DATA, "N", "Numbers of observations. Default: 200.")] = None,
    graph: Annotated[Levels, o.flag(_DATA, "KIND", "random, hub, band or scale-free.")] = None,
    edge_probability: Annotated[
        Levels, o.flag(_DATA, "P", "random: the chance of an edge.")
    ] = None,
    width: Annotated[Levels, o.flag(_DATA, "K", "band: neighbours on each side.")] = None,
    attachments: Annotated[
        Levels, o.flag(_DATA, "K", "scale-free: parents of each new node.")
    ] = None,
    coefficients: Annotated[
        Levels, o.flag(_DATA, "SIZE", "paper, strong, weak, or a range as LOW:HIGH.")
    ] = None,
    noise: Annotated[Levels, o.flag(_DATA, "KIND", "equal or unequal variances.")] = None,
    interventions: Annotated[
        Levels, o.flag(_DATA, "K", "So many variables are set in turn.")
    ] = None,
    true_prior: Annotated[
        Levels, o.flag(_DATA, "ng|nig", "Draw the parameters from this prior.")
    ] = None,
    true_shape: Annotated[Levels, o.flag(_DATA, "A", "Its shape.")] = None,
    true_rate: Annotated[Levels, o.flag(_DATA, "U", "Its rate.")] = None,
    prior: Annotated[Levels, o.flag(_FIT, "ng|nig", "The prior of the fit. Default: ng.")] = None,
    shape: Annotated[Levels, o.flag(_FIT, "A", "Its shape.")] = None,
    rate: Annotated[Levels, o.flag(_FIT, "U", "Its rate, or auto.")] = None,
    edge_prior: Annotated[
        Levels, o.flag(_FIT, "W", "An edge's prior probability, or auto.")
    ] = None,
    scale: Annotated[Levels, o.flag(_FIT, "HOW", "standardize, center or none.")] = None,
    max_parents: Annotated[Levels, o.flag(_FIT, "K", "The most parents of any variable.")] = None,
    transform: Annotated[Levels, o.flag(_FIT, "HOW", "log or rank.")] = None,
    sampler: Annotated[Levels, o.flag(_FIT, "NAME", "auto, exact, fast or paper.")] = None,
    tolerance: Annotated[Levels, o.flag(_FIT, "T", "The largest MCSE of an edge.")] = None,
    max_seconds: Annotated[Levels, o.flag(_FIT, "S", "The time limit of each fit.")] = None,
    chains: Annotated[Levels, o.flag(_FIT, "N", "Chains of each fit.")] = None,
    warmup: Annotated[Levels, o.flag(_FIT, "N", "Warm-up steps per chain.")] = None,
    draws: Annotated[Levels, o.flag(_FIT, "N", "Draws per chain.")] = None,
    thin: Annotated[Levels, o.flag(_FIT, "N", "Steps between draws.")] = None,
    coordinator: o.Coordinator = None,
    processes: o.Processes = None,
    process_id: o.ProcessId = None,
) -> None:
    """Simulate and fit every combination of some options. Run it again to go on after a stop."""
    arguments: dict[str, Any] = {
        name: [_level(text) for part in given for text in part.split(",")]
        if isinstance(given, list)
        else given
        for name, given in locals().items()
        if name != "quiet"
    }
    table = ngdag_jax.study(**arguments, progress=False if quiet else None)
    if not quiet and is_first_process() and not table.empty:
        _print_means(table)
        terminal.say(
            f"\nMeans ± their Monte Carlo standard errors, with the seed {table.attrs['seed']}. "
            f"Each fit is in {out / 'results.csv'}. Open {out / 'report.html'} in a browser."
        )
    if unsettled := int((~table["converged"].astype(bool) & table["error"].isna()).sum()):
        terminal.warn(f"{unsettled:,} of {len(table):,} fits did not converge.")
    if len(table) < table.attrs["planned"]:
        terminal.warn(
            f"Interrupted after {len(table):,} of {table.attrs['planned']:,} fits, which are "
            "saved. Run the same command to go on, without --overwrite."
        )
        raise typer.Exit(terminal.INTERRUPTED)
    if table["error"].notna().all():
        raise typer.Exit(terminal.BAD_INPUT)


def _level(text: str) -> Any:
    if ":" in text:
        return tuple(map(_level, text.split(":")))
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text.strip()


def _print_means(table: "pd.DataFrame") -> None:
    from ngdag_jax.studies.tables import factors_of, summary

    means, factors = summary(table), factors_of(table)
    levels = means[factors].astype(object).where(means[factors].notna(), "")
    rows = [
        [
            *(f"{level:g}" if isinstance(level, float) else str(level) for level in own),
            f"{cell['converged']}/{cell['replicates']}",
            *(
                f"{cell[name]:.3f} ± {cell[name + '_mcse']:.3f}".replace("nan", "-")
                for name in _SHOWN
            ),
        ]
        for own, cell in zip(levels.to_numpy(), means.to_dict("records"), strict=True)
    ]
    terminal.table([*factors, "converged", *_SHOWN], rows[:_MOST_CELLS], left=0)
    if len(rows) > _MOST_CELLS:
        terminal.say(f"  ... and {len(rows) - _MOST_CELLS:,} more in summary.csv")
