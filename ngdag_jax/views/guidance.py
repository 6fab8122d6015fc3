"""What to believe of a run and what to do next, in plain words."""

import pandas as pd

from ngdag_jax.core.run import Run
from ngdag_jax.posterior.checks import findings
from ngdag_jax.views.text import counted

_MOST_NAMES = 8


def headline(run: Run, adjacencies: pd.DataFrame) -> str:
    if not run.diagnostics.converged:
        if run.diagnostics.skeleton_converged:
            return "The links are computed well, but do not rely on their directions yet."
        return "Do not rely on this graph yet: the computation has not finished."
    state, doubted = findings.model_state(run), int(adjacencies["in_doubt"].sum())
    if state == "unchecked":
        return "The probabilities are computed well, but the model behind them was not checked."
    if state == "passed":
        return "The probabilities are computed well, and no check finds fault with the model."
    if not doubted:
        return "Read with care: the model does not suit all the data, though no link is in doubt."
    return (
        f"Believe only part of this graph: the model does not suit all the data, which puts "
        f"{doubted:,} of {counted(len(adjacencies), 'link')} in doubt."
    )


def next_steps(run: Run, adjacencies: pd.DataFrame) -> list[str]:
    """The most pressing first."""
    steps = list(run.diagnostics.advice)
    steps += map(" ".join, findings.failures(run, _MOST_NAMES))
    if adjacencies.empty:
        return [*steps, "No link is more likely than not. More rows would show weaker ones."]
    if run.diagnostics.converged:
        which = " that are not in doubt" if adjacencies["in_doubt"].any() else ""
        if not adjacencies["in_doubt"].all():
            steps.append(
                f"Follow up the most probable links{which}. Any of them may still come from a "
                "common cause that was not measured."
            )
        if unsettled := int((~adjacencies["directed"] | adjacencies["reversible_in_map"]).sum()):
            steps.append(
                f"The data leave the direction of {counted(unsettled, 'link')} open. Rows from "
                "experiments (--targets) or what you know of the order (--tiers) can settle it."
            )
    return steps
