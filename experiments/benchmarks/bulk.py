"""`fit_many` against a warm loop over `fit`, and its memory as the replicates grow."""

import sys
import time
from argparse import Namespace
from collections.abc import Iterator

import pandas as pd

from experiments.harness import Cell, Experiment, Option, Report, Row
from experiments.harness.child import in_child
from experiments.support import fits
from ngdag_jax.core.settings import DEFAULT_TOLERANCE
from ngdag_jax.simulation import simulate

PARTS = ["small", "large", "memory"]

OPTIONS = {
    "parts": Option(PARTS, ["small", "memory"], "what to measure", PARTS),
    "small_nodes": Option(10, 10, "variables of a small data set"),
    "small_replicates": Option(200, 2, "number of small data sets"),
    "large_nodes": Option(40, 10, "variables of a large data set"),
    "large_replicates": Option(40, 2, "number of large data sets"),
    "memory_replicates": Option([100, 1000], [2], "numbers of small data sets, for memory"),
    "tolerance": Option(DEFAULT_TOLERANCE, 0.1, "tolerance of every fit"),
}


def _tables(nodes: int, replicates: int) -> list[pd.DataFrame]:
    return [simulate(nodes, 200, seed=seed).data for seed in range(replicates)]


def _together(nodes: int, replicates: int, tolerance: float) -> Row:
    tables = _tables(nodes, replicates)
    start = time.perf_counter()
    posts = fits.fit_many(tables, tolerance=tolerance, seed=1)
    return {"seconds": time.perf_counter() - start, "converged": sum(p.converged for p in posts)}


def race(nodes: int, replicates: int, tolerance: float) -> list[Row]:
    """Only the first call of `fit_many` pays for compilation; the loop has its own taken off."""
    first = _together(nodes, replicates, tolerance)
    again = _together(nodes, replicates, tolerance)
    tables = _tables(nodes, replicates)
    fits.fit(tables[0], tolerance=tolerance, seed=1)
    start, compiling, converged = time.perf_counter(), 0.0, 0
    for table in tables:
        post = fits.fit(table, tolerance=tolerance, seed=1)
        compiling += post.seconds["compile"]
        converged += post.converged
    loop = time.perf_counter() - start - compiling
    return [
        {
            "part": "race",
            "first_call_seconds": first["seconds"],
            "fit_many_seconds": again["seconds"],
            "loop_seconds": loop,
            "share_of_loop": again["seconds"] / loop,
            "fit_many_converged": again["converged"],
            "loop_converged": converged,
        }
    ]


def memory(nodes: int, replicates: int, tolerance: float) -> list[Row]:
    return [{"part": "memory"} | in_child(_together, nodes, replicates, tolerance)]


def cells(flags: Namespace) -> Iterator[Cell]:
    work = {
        "small": [(race, flags.small_nodes, flags.small_replicates)],
        "large": [(race, flags.large_nodes, flags.large_replicates)],
        "memory": [(memory, flags.small_nodes, count) for count in flags.memory_replicates],
    }
    for part in flags.parts:
        for function, nodes, replicates in work[part]:
            settings = {"nodes": nodes, "replicates": replicates, "tolerance": flags.tolerance}
            yield Cell(function, settings)


def report(results: pd.DataFrame, out: Report) -> None:
    titles = {"race": "fit_many against a warm loop, n = 200", "memory": "Peak memory of fit_many"}
    parts = results.groupby("part", sort=False)
    with out.figure("bulk", columns=len(parts)) as axes:
        for ax, (part, rows) in zip(axes, parts, strict=True):
            table = rows.drop(columns="part").dropna(axis=1, how="all")
            out.table(str(part), titles[str(part)], table.rename(columns={"peak_mib": "peak MiB"}))
            labels = [f"{row.replicates} of q = {row.nodes}" for row in rows.itertuples()]
            ax.bar(labels, rows["share_of_loop" if part == "race" else "peak_mib"], width=0.6)
            ax.set(xlabel="Data sets", xlim=(-0.7, len(rows) - 0.3))
            ax.set_ylabel("Time of fit_many over the loop's" if part == "race" else "Peak MiB")


EXPERIMENT = Experiment("benchmarks.bulk", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
