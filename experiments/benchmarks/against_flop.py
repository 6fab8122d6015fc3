"""Dense random graphs: the skeleton that we find in twice FLOP's time, on the same one core."""

import sys
import time
from argparse import Namespace
from collections.abc import Iterator

import pandas as pd

from experiments.harness import Cell, Experiment, Option, Report, Row
from experiments.harness.child import in_child
from experiments.support import designs, fits, flop
from ngdag_jax.simulation.metrics import skeleton_f1

LEAST_SECONDS = 0.5

OPTIONS = {
    "graphs": Option(["50:8", "50:16", "100:10"], ["10:4"], "variables and mean degree"),
    "rows": Option(1000, 1000, "sample size"),
    "replicates": Option(3, 1, "data sets of each kind"),
}


def _contest(nodes: int, degree: int, rows: int, seed: int) -> Row:
    data, truth = designs.dense(nodes, degree, rows, seed)
    fits.fit(data, warmup=20, draws=4, seed=seed)  # pays for imports and compilation
    started = time.perf_counter()
    found, flop_cpu = flop.learn((data - data.mean(axis=0)) / data.std(axis=0))
    limit = max(LEAST_SECONDS, 2 * (time.perf_counter() - started))
    post = fits.fit_warm(data, max_seconds=limit, seed=seed)
    return {
        "flop_cpu_seconds": flop_cpu,
        "flop_f1": skeleton_f1(truth, found),
        "limit": limit,
        "seconds": sum(post.seconds.values()),
        "f1": fits.truth_measures(post, pd.DataFrame(truth, post.names, post.names))[
            "adjacency_f1"
        ],
        "converged": post.converged,
    }


def contest(graph: str, rows: int, seed: int) -> list[Row]:
    nodes, degree = map(int, graph.split(":"))
    return [in_child(_contest, nodes, degree, rows, seed, cores=1)]


def cells(flags: Namespace) -> Iterator[Cell]:
    for seed in range(flags.replicates):
        for graph in flags.graphs:
            yield Cell(contest, {"graph": graph, "rows": flags.rows, "seed": seed})


def report(results: pd.DataFrame, out: Report) -> None:
    shown = ["flop_cpu_seconds", "flop_f1", "limit", "seconds", "f1", "converged"]
    out.table("dense", "Skeleton F1", results.set_index(["graph", "seed"])[shown].sort_index())
    out.text(
        f"FLOP has penalty {flop.PENALTY:g} and {flop.RESTARTS} restarts. Our limit is twice its "
        "wall time, and we count a pair whose two directions sum above 0.5."
    )


EXPERIMENT = Experiment("benchmarks.against_flop", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
