"""`ngdag compare` and `ngdag score`."""

import math
from pathlib import Path
from typing import Annotated

import typer

import ngdag_jax
from ngdag_jax.cli import options as o
from ngdag_jax.cli import terminal
from ngdag_jax.core.errors import InputError

_MOST_CHANGES = 15


def compare(
    directories: Annotated[
        list[Path], typer.Argument(metavar="DIR...", help="The --out folders of two or more fits.")
    ],
    data: Annotated[
        str | None, o.flag(None, "FILE", "Held-out rows to score. Default: leave-one-out.")
    ] = None,
) -> None:
    """Set fits side by side: evidence, predictive score, and the edges on which they differ."""
    if len(set(directories)) < 2:
        raise InputError("Give the folders of two or more different fits.")
    terminal.say(str(ngdag_jax.compare(directories, data)))


def score(
    directory: o.RunFolder,
    graph: Annotated[
        Path,
        typer.Argument(
            metavar="GRAPH",
            help="A CSV headed source,target, a matrix, dagitty's text or bnlearn's model string.",
        ),
    ],
) -> None:
    """Score a DAG of your own, and list the edges on which the data most disagree with it."""
    posterior = ngdag_jax.load(directory)
    scores = posterior.score(graph)
    own, best = scores["log_posterior"], scores["log_posterior_of_map"]
    terminal.say(f"Log marginal likelihood: {scores['log_marginal_likelihood']:,.2f}")
    if math.isfinite(own):
        terminal.say(f"Log posterior: {own:,.2f}, against {best:,.2f} for the MAP DAG")
    else:
        terminal.say("Log posterior: -inf, since the run's knowledge or parent limit rules it out")
    changes = scores["disagreements"]
    if changes.empty:
        terminal.say("\nNo single addition, removal or reversal of an edge would raise it.")
    else:
        terminal.say("\nThe single changes that would raise the log posterior most:\n")
        terminal.table(
            ["change", "source", "target", "gain", "probability", "adjacent"],
            (
                [row.change, row.source, row.target, *(f"{value:,.2f}" for value in row[3:])]
                for row in changes.head(_MOST_CHANGES).itertuples(index=False)
            ),
            left=3,
        )
        if len(changes) > _MOST_CHANGES:
            terminal.say(f"  ... and {len(changes) - _MOST_CHANGES:,} more")
    terminal.warn_if_unsound(posterior, "scores")
