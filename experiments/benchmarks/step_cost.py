"""The cost of a proposal of the default sampler against q and n, with every core busy."""

import sys
from argparse import Namespace
from collections.abc import Iterator

import pandas as pd

from experiments.harness import Cell, Experiment, Option, Report, Row
from experiments.support import timing

OPTIONS = {
    "nodes": Option([10, 20, 50, 100, 200, 500, 1000], [10, 12], "numbers of variables"),
    "at_rows": Option(1000, 200, "sample size while q varies"),
    "rows": Option([100, 1000, 10_000, 1_000_000], [100, 1000], "sample sizes"),
    "at_nodes": Option(50, 10, "number of variables while n varies"),
    "replicates": Option(3, 1, "data sets of each size"),
    "steps": Option(50_000, 5000, "steps of each chain"),
}


def steps_of_size(against: str, nodes: int, rows: int, steps: int, seed: int) -> list[Row]:
    return [{"prior": "ng"} | timing.timed_steps(nodes, rows, steps, seed)]


def cells(flags: Namespace) -> Iterator[Cell]:
    sizes = timing.sizes(flags.nodes, flags.at_rows, flags.rows, flags.at_nodes)
    for seed in range(flags.replicates):
        for size in sorted(sizes, key=lambda size: size["nodes"]):
            yield Cell(steps_of_size, size | {"steps": flags.steps, "seed": seed})


def report(results: pd.DataFrame, out: Report) -> None:
    groups = results.groupby(["against", "nodes", "rows", "prior"])
    medians = groups[["chains", "microseconds"]].median()
    out.table("medians", "Median microseconds per proposal", medians.droplevel("prior"))
    out.text(
        "Sampling time over the steps of all chains. Compilation, warm-up and the one "
        "pass over the rows that forms XᵀX are not counted."
    )
    timing.draw(medians.reset_index(), out, "step_cost", ["prior"], "proposal")


EXPERIMENT = Experiment("benchmarks.step_cost", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
