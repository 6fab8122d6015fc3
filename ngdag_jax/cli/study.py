"""`ngdag study`."""

from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Any

import typer

import ngdag_jax
from ngdag_jax.cli import options as o
from ngdag_jax.cli import terminal
from ngdag_jax.cli.sampling import is_first_process
from ngdag_jax.core.files import STUDY, folder_of_latest
from ngdag_jax.core.options import Function, options_of, with_parameters
from ngdag_jax.core.settings import HostSettings, ModelSettings, SamplerSettings

if TYPE_CHECKING:
    import pandas as pd

Levels = list[str] | None
_DATA = "Simulated data (each takes a list, as A,B)"
_FIT = "Fit (each takes a list, as A,B)"
_SHOWN = ("shd", "f1", "adjacency_f1")
_MOST_CELLS = 40


def _with_fit_flags(command: Function) -> Function:
    factors = [
        (own.name, Annotated[Levels, o.flag(_FIT, o.metavar_of(own), own.help)], None)
        for own in options_of(ModelSettings, SamplerSettings)
        if own.is_factor
    ]
    device = [flag for flag in o.setting_flags(SamplerSettings) if flag[0] == "device"]
    return with_parameters(command, [*factors, *device, *o.setting_flags(HostSettings)])


@_with_fit_flags
def study(
    out: o.Out,
    replicates: Annotated[int, o.flag(None, "R", "Tables for each combination.")] = 20,
    seed: Annotated[int | None, o.flag(None, "S", "Makes the study repeatable.")] = None,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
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
    **options: Any,
) -> None:
    """Simulate and fit every combination of some options. Run it again to go on after a stop."""
    arguments: dict[str, Any] = {
        name: [_level(text) for part in given for text in part.split(",")]
        if isinstance(given, list)
        else given
        for name, given in (locals() | options).items()
        if name not in ("quiet", "options")
    }
    table = ngdag_jax.study(**arguments, progress=False if quiet else None)
    if not quiet and is_first_process() and not table.empty:
        _print_means(table)
        out = folder_of_latest(out, STUDY)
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
