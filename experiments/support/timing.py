"""The time of one step of a sampler, against the numbers of variables and of rows."""

from typing import Any

import pandas as pd

from experiments.harness import Report, Row
from experiments.support import designs, fits
from ngdag_jax.simulation import simulate

KEPT_DRAWS = 50


def timed_steps(nodes: int, rows: int, steps: int, seed: int, **settings: Any) -> Row:
    """What about `steps` more steps a chain add to a fit, on the paper's design.

    The difference of two fits leaves out warm-up, the search for the MAP DAG and other fixed costs.
    It needs an idle machine. `proposals_per_second` is of the longer fit, those costs included.
    """
    data = simulate(nodes, rows, seed=seed).data
    settings = designs.paper_settings(rows, designs.paper_w(nodes)) | settings
    settings |= {"warmup": min(steps // 2, 100 * nodes), "draws": KEPT_DRAWS, "seed": seed}
    # The first fit only pays for what a process does once.
    first, short, long = (
        fits.fit(data, thin=thin, **settings) for thin in (1, 1, 2 + steps // KEPT_DRAWS)
    )
    seconds = long.seconds["sampling"] - short.seconds["sampling"]
    return {
        "chains": len(long._run.parents),
        "microseconds": 1e6 * seconds / (fits.proposals(long) - fits.proposals(short)),
        "proposals_per_second": fits.proposals(long) / long.seconds["sampling"],
        "compile_seconds": first.seconds["compile"],
    }


def sizes(nodes: list[int], at_rows: int, rows: list[int], at_nodes: int) -> list[Row]:
    return [{"against": "nodes", "nodes": q, "rows": at_rows} for q in nodes] + [
        {"against": "rows", "nodes": at_nodes, "rows": n} for n in rows
    ]


def draw(means: pd.DataFrame, out: Report, name: str, lines: list[str], unit: str) -> None:
    """Two panels of `microseconds`, with a line for each combination of `lines`."""
    out.text("Each time is the difference between a long fit and a short one.")
    if (means["microseconds"] <= 0).any():
        out.text("A time below zero is noise. Measure again on an idle machine, with more --steps.")
    sweeps = means.groupby("against")
    with out.figure(name, columns=len(sweeps)) as axes:
        for ax, (varied, part) in zip(axes, sweeps, strict=True):
            for label, line in part.groupby(lines):
                ax.plot(line[varied], line["microseconds"], "o-", label=", ".join(label))
            ticks = sorted(part[varied].unique())
            ax.set(xscale="log", ylabel=f"Microseconds per {unit}")
            ax.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
            ax.set_xticks([], minor=True)
            if 0 < 20 * part["microseconds"].min() < part["microseconds"].max():
                ax.set_yscale("log")
            else:
                ax.set_ylim(0, 1.1 * part["microseconds"].max())
            if varied == "nodes":
                ax.set(xlabel="Variables q", title=f"n = {part['rows'].iloc[0]:,}")
            else:
                ax.set(xlabel="Rows n", title=f"q = {part['nodes'].iloc[0]:,}")
        axes[0].legend(frameon=False)
