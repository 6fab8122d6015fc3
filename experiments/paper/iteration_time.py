"""The paper's timing figure: one iteration of its sampler against q and n, NG beside NIG."""

import sys
from argparse import Namespace
from collections.abc import Iterator

import pandas as pd

from experiments.harness import Cell, Experiment, Option, Report, Row
from experiments.support import timing

OPTIONS = {
    "nodes": Option([5, 10, 20, 50, 100], [10, 12], "numbers of variables"),
    "at_rows": Option(500, 200, "sample size while q varies"),
    "rows": Option([50, 100, 200, 300, 500], [100, 200], "sample sizes"),
    "at_nodes": Option(50, 10, "number of variables while n varies"),
    "replicates": Option(10, 1, "data sets of each size"),
    "steps": Option(60_000, 5000, "iterations of each chain"),
}


def iterations(against: str, nodes: int, rows: int, prior: str, steps: int, seed: int) -> list[Row]:
    return [timing.timed_steps(nodes, rows, steps, seed, prior=prior, sampler="paper", chains=1)]


def cells(flags: Namespace) -> Iterator[Cell]:
    for seed in range(flags.replicates):
        for size in timing.sizes(flags.nodes, flags.at_rows, flags.rows, flags.at_nodes):
            for prior in ("ng", "nig"):
                yield Cell(iterations, size | {"prior": prior, "steps": flags.steps, "seed": seed})


def report(results: pd.DataFrame, out: Report) -> None:
    means = results.groupby(["against", "nodes", "rows", "prior"])["microseconds"].mean()
    out.table("means", "Mean microseconds per iteration of one chain", means.unstack())
    out.text("Compilation, warm-up and the one pass over the rows that forms XᵀX are not counted.")
    timing.draw(means.reset_index(), out, "iteration_time", ["prior"], "iteration")


EXPERIMENT = Experiment("paper.iteration_time", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
