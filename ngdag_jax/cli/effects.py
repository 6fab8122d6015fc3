"""`ngdag effects`."""

from typing import Annotated

import ngdag_jax
from ngdag_jax.cli import options as o
from ngdag_jax.cli import terminal


def effects(
    directory: o.RunFolder,
    do: Annotated[
        list[str], o.flag(None, "NAME", "The variable to set. Repeat it for a joint intervention.")
    ],
    on: Annotated[
        list[str] | None, o.flag(None, "NAME", "The variables affected. Default: all the others.")
    ] = None,
    level: o.Level = 0.9,
    negligible: Annotated[
        float, o.flag(None, "D", "The largest effect of no interest, in standard deviations.")
    ] = 0.1,
    horizon: Annotated[
        int | None,
        o.flag(None, "H", "With lags, follow the effects for H rows. Default: the lags."),
    ] = None,
    csv: o.Csv = False,
) -> None:
    """Estimate the causal effects of setting variables, averaged over graphs."""
    from ngdag_jax.posterior.units import unit_sentence

    posterior = ngdag_jax.load(directory)
    table = posterior.effects(do, on, level=level, negligible=negligible, horizon=horizon)
    if csv:
        terminal.csv(table)
    else:
        terminal.say(
            f"The change in the target for a unit increase in the source, with a {100 * level:g}% "
            f"interval.\n{unit_sentence(posterior._run.problem)}\n"
            "Graphs with no effect count as 0. nonzero is the probability of any path.\n"
            f"nonnegligible is that of a change of more than {negligible:g} standard deviations of "
            "the\ntarget for one of the source.\n"
        )
        if "horizon" in table:
            table["target"] += "[t+" + table.pop("horizon").astype(str) + "]"
        table = table.sort_values("probability_nonnegligible", ascending=False, kind="stable")
        terminal.table(
            list(table)[:-1],
            (
                [*row[:2], *(f"{x + 0:.3g}" for x in row[2:5]), *(f"{x:.2f}" for x in row[5:7])]
                for row in table.itertuples(index=False)
            ),
            left=2,
        )
    terminal.warn_if_unsound(posterior, "effects")
