"""Throughput on several cores against one, each in a process confined to that many."""

import statistics
import sys
from argparse import Namespace
from collections.abc import Iterator

import pandas as pd

from experiments.harness import Cell, Experiment, Option, Report, Row, machine
from experiments.harness.child import in_child
from experiments.support import timing

_ONE_AND_TWO = [1, 2][: len(machine.cores())]

OPTIONS = {
    "cores": Option(_ONE_AND_TWO, _ONE_AND_TWO, "numbers of cores"),
    "nodes": Option([40], [10], "numbers of variables"),
    "steps": Option(200_000, 10_000, "steps of each chain"),
    "repeats": Option(3, 1, "fits in each process, of which the median counts"),
}


def _throughput(nodes: int, steps: int, repeats: int) -> Row:
    runs = [timing.timed_steps(nodes, 200, steps, seed=0) for _ in range(repeats)]
    return {
        "cores": len(machine.cores()),
        "chains": runs[0]["chains"],
        "proposals_per_second": statistics.median(run["proposals_per_second"] for run in runs),
    }


def throughput(counts: list[int], nodes: int, steps: int, repeats: int) -> list[Row]:
    """One cell for all the counts, so that they are measured minutes apart at most."""
    return [in_child(_throughput, nodes, steps, repeats, cores=count) for count in counts]


def cells(flags: Namespace) -> Iterator[Cell]:
    for nodes in flags.nodes:
        work = {"nodes": nodes, "steps": flags.steps, "repeats": flags.repeats}
        yield Cell(throughput, {"counts": sorted(flags.cores), **work})


def report(results: pd.DataFrame, out: Report) -> None:
    table = results[["nodes", "cores", "chains", "proposals_per_second"]]
    fewest = table.groupby("nodes")["proposals_per_second"].transform("first")
    table = table.assign(speed_up=table["proposals_per_second"] / fewest)
    out.table("throughput", "Throughput on the paper's design, n = 200", table)
    with out.figure("throughput") as (ax,):
        for nodes, part in table.groupby("nodes"):
            ax.plot(part["cores"], part["speed_up"], "o-", label=f"q = {nodes}")
        counts = table["cores"].unique()
        ax.plot(counts, counts / counts[0], ":", color="0.5", label="In proportion")
        ax.set(xlabel="Cores", ylabel="Speed-up", xticks=counts, ylim=(0, None))
        ax.legend(frameon=False)


EXPERIMENT = Experiment("benchmarks.cores", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
