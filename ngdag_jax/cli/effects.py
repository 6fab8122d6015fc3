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
    posterior = ngdag_jax.load(directory)
    table = posterior.effects(do, on, level=level, negligible=negligible, horizon=horizon)
    if csv:
        terminal.csv(table)
    else:
        terminal.say(
            "The change in the target for a unit increase in the source, in the data's units,\n"
            f"with a {100 * level:g}% interval. Graphs with no effect count as 0.\n"
            "nonzero is the probability of any path. nonnegligible is that of a change of more\n"
            f"than {negligible:g} standard deviations of the target for one of the source.\n"
        )
        if "horizon" in table:
            table["target"] += "[t+" + table["horizon"].astype(str) + "]"
        table = table.sort_values("probability_nonnegligible", ascending=False, kind="stable")
        terminal.table(
            [
                "source",
                "target",
                "mean",
                "lower",
                "upper",
                "probability_nonzero",
                "probability_nonnegligible",
            ],
            (
                [
                    row.source,
                    row.target,
                    *(f"{value + 0:.3g}" for value in (row.mean, row.lower, row.upper)),
                    f"{row.probability_nonzero:.2f}",
                    f"{row.probability_nonnegligible:.2f}",
                ]
                for row in table.itertuples()
            ),
            left=2,
        )
    terminal.warn_if_unsound(posterior, "effects")
