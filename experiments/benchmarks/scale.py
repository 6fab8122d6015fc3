"""Large sparse graphs with the default settings: verdict, recovery, time and peak memory."""

import sys
import time
from argparse import Namespace
from collections.abc import Iterator

import pandas as pd

from experiments.harness import Cell, Experiment, Option, Report, Row
from experiments.harness.child import in_child
from experiments.support import designs, fits

OPTIONS = {
    "nodes": Option([100, 500, 1000], [10], "numbers of variables"),
    "rows": Option(1000, 200, "sample size"),
    "design": Option("paper", "paper", "graph and signal", [*designs.DESIGNS]),
    "max_seconds": Option(600.0, 20.0, "time limit of each fit"),
}


def _fit(design: str, nodes: int, rows: int, max_seconds: float) -> Row:
    simulation = designs.draw(design, nodes, rows, seed=1)
    start = time.perf_counter()
    post = fits.fit(simulation.data, max_seconds=max_seconds, seed=1)
    row = {"seconds": time.perf_counter() - start, "verdict": post.verdict}
    return row | fits.run_measures(post) | fits.truth_measures(post, simulation.dag)


def large_fit(design: str, nodes: int, rows: int, max_seconds: float) -> list[Row]:
    return [in_child(_fit, design, nodes, rows, max_seconds)]


def cells(flags: Namespace) -> Iterator[Cell]:
    for nodes in flags.nodes:
        size = {"design": flags.design, "nodes": nodes, "rows": flags.rows}
        yield Cell(large_fit, size | {"max_seconds": flags.max_seconds})


def report(results: pd.DataFrame, out: Report) -> None:
    shown = ["nodes", "rows", "max_seconds", "seconds", "converged", "max_mcse", "adjacency_f1"]
    table = results[[*shown, "f1", "peak_mib"]].rename(
        columns={"adjacency_f1": "skeleton_f1", "f1": "directed_f1", "peak_mib": "peak MiB"}
    )
    out.table("scale", f"Scale ({results['design'].iloc[0]} design)", table)
    out.text(
        "Seconds are the whole first call of `fit`, its imports included. "
        "Memory is the process's peak, on the host."
    )
    with out.figure("scale", columns=3, size=(3.2, 3.0)) as axes:
        panels = {"seconds": "Seconds", "adjacency_f1": "Skeleton F1", "peak_mib": "Peak MiB"}
        for ax, (column, label) in zip(axes, panels.items(), strict=True):
            ax.bar(results["nodes"].astype(str), results[column], width=0.6)
            ax.set(xlabel="Variables q", ylabel=label, xlim=(-0.7, len(results) - 0.3))


EXPERIMENT = Experiment("benchmarks.scale", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
