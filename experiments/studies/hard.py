"""Whether hard posteriors converge with the default settings, and how long they take."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from experiments.harness import Cell, Experiment, Option, Report, Row
from experiments.support import designs, fits, real_data
from experiments.support.networks import NETWORKS
from ngdag_jax.core.settings import DEFAULT_MAX_SECONDS, DEFAULT_TOLERANCE

SACHS = ["sachs", "sachs-no-targets"]
RANDOM = ["degree4-strong", "degree4-weak", "degree6-strong", "degree6-weak"]
CASES = [*SACHS, *NETWORKS, *RANDOM]

OPTIONS = {
    "cases": Option(CASES, ["degree4-weak"], "the data", [*SACHS, *NETWORKS, *designs.DESIGNS]),
    "network_rows": Option([200, 2000], [200], "sample sizes of the published networks"),
    "nodes": Option(40, 10, "variables of the random graphs"),
    "rows": Option([200], [200], "sample sizes of the random graphs"),
    "seeds": Option(2, 2, "independent runs on each data set"),
    "tolerance": Option(DEFAULT_TOLERANCE, 0.05, "tolerance of each fit"),
    "max_seconds": Option(DEFAULT_MAX_SECONDS, 2.0, "time limit of each fit"),
}


def attempt(
    case: str, nodes: int, rows: int, tolerance: float, max_seconds: float, seed: int, shared: Path
) -> list[Row]:
    if case in SACHS:
        data, truth = real_data.sachs(shared), real_data.sachs_consensus(shared)
        settings = {"targets": "targets"} if case == "sachs" else {"drop": "targets"}
    else:
        simulation = designs.draw(case, nodes, rows, 1, shared)
        data, truth, settings = simulation.data, simulation.dag, {}
    post = fits.fit(data, tolerance=tolerance, max_seconds=max_seconds, seed=seed, **settings)
    row = {"nodes": len(truth), "rows": len(data), "probabilities": post._run.edge_probabilities}
    return [row | fits.run_measures(post) | fits.truth_measures(post, truth)]


def cells(flags: Namespace) -> Iterator[Cell]:
    stopping = {"tolerance": flags.tolerance, "max_seconds": flags.max_seconds}
    for seed in range(flags.seeds):
        for case in flags.cases:
            # 0 stands for a size that the case itself fixes.
            if case in SACHS:
                sizes = [(0, 0)]
            elif case in NETWORKS:
                sizes = [(0, rows) for rows in flags.network_rows]
            else:
                sizes = [(flags.nodes, rows) for rows in flags.rows]
            for nodes, rows in sizes:
                settings = {"case": case, "nodes": nodes, "rows": rows, **stopping, "seed": seed}
                yield Cell(attempt, settings, {"shared": flags.shared})


def report(results: pd.DataFrame, out: Report) -> None:
    table = results.groupby(["case", "nodes", "rows"], sort=False).agg(
        runs=("converged", "size"),
        converged=("converged", "sum"),
        sampling_seconds=("sampling_seconds", "median"),
        largest_mcse=("max_mcse", "max"),
        largest_gap=("probabilities", fits.largest_gap),
        mean_edges=("mean_edges", "mean"),
        skeleton_f1=("adjacency_f1", "mean"),
    )
    out.table("convergence", "Hard posteriors", table)
    out.text("The gap is between the edge probabilities of independent runs on the same data.")
    with out.figure("convergence", size=(6.5, 1.3 + 0.3 * len(table))) as (ax,):
        labels = results["case"] + ", n = " + results["rows"].astype(str)
        places = pd.Series(pd.factorize(labels)[0], results.index)
        for converged, runs in results.groupby("converged"):
            style, label = ("C0o", "Converged") if converged else ("C3x", "Not converged")
            ax.plot(runs["sampling_seconds"], places[runs.index], style, label=label)
        ax.set_yticks(range(labels.nunique()), labels.unique())
        ax.set(xlabel="Seconds of sampling", ylim=(labels.nunique() - 0.5, -0.5))
        ax.set_xlim(0, 1.05 * results["sampling_seconds"].max())
        ax.figure.legend(loc="outside upper right", ncols=2, frameon=False)


EXPERIMENT = Experiment("studies.hard", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
