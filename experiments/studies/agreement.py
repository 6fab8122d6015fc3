"""Agreement between seeds, verdicts and directed F1 on the paper's simulation, by sampler."""

import sys
from argparse import Namespace
from collections.abc import Iterator

import numpy as np
import pandas as pd

from experiments.harness import Cell, Experiment, Option, Report, Row
from experiments.support import designs, fits
from ngdag_jax.core.settings import DEFAULT_MAX_SECONDS, DEFAULT_TOLERANCE
from ngdag_jax.simulation import simulate

OPTIONS = {
    "nodes": Option(40, 10, "number of variables"),
    "rows": Option(200, 200, "sample size"),
    "data_sets": Option(5, 1, "number of data sets"),
    "seeds": Option(3, 2, "independent runs on each"),
    "tolerance": Option(DEFAULT_TOLERANCE, 0.05, "tolerance of each run"),
    "max_seconds": Option(DEFAULT_MAX_SECONDS, 5.0, "time limit of our sampler"),
    "paper_seconds": Option(2.0, 1.0, "time limit of the paper's sampler"),
}


def one_run(
    nodes: int, rows: int, data_set: int, sampler: str, tolerance: float, limit: float, seed: int
) -> list[Row]:
    simulation = simulate(nodes, rows, seed=data_set)
    settings = designs.paper_settings(rows, designs.paper_w(nodes))
    post = fits.fit_warm(
        simulation.data,
        sampler=sampler,
        tolerance=tolerance,
        max_seconds=limit,
        seed=seed,
        **settings,
    )
    row = {"probabilities": post._run.edge_probabilities}
    return [row | fits.run_measures(post) | fits.truth_measures(post, simulation.dag)]


def cells(flags: Namespace) -> Iterator[Cell]:
    for data_set in range(flags.data_sets):
        data = {"nodes": flags.nodes, "rows": flags.rows, "data_set": data_set}
        for sampler, limit in (("fast", flags.max_seconds), ("paper", flags.paper_seconds)):
            sampling = {"sampler": sampler, "tolerance": flags.tolerance, "limit": limit}
            for seed in range(flags.seeds):
                yield Cell(one_run, data | sampling | {"seed": seed})


def report(results: pd.DataFrame, out: Report) -> None:
    by_data = results.groupby(["sampler", "data_set"]).agg(
        runs=("converged", "size"),
        converged=("converged", "sum"),
        largest_gap=("probabilities", fits.largest_gap),
        directed_f1=("f1", "mean"),
        sampling_seconds=("sampling_seconds", "median"),
    )
    totals = {"runs": "sum", "converged": "sum", "largest_gap": "max"}
    means = {"directed_f1": "mean", "sampling_seconds": "median"}
    out.csv("by_data_set", by_data.reset_index())
    title = f"The paper's simulation, q = {results['nodes'][0]}, n = {results['rows'][0]}"
    out.table("agreement", title, by_data.groupby("sampler").agg(totals | means))
    out.text(
        "Centred data, NG, U = I/n and w = 3/(2q - 2). The gap is between the edge probabilities "
        "of independent runs on the same data. F1 is the median DAG's, averaged over runs."
    )
    samplers = results.groupby("sampler")
    with out.figure("agreement", columns=len(samplers), size=(4.0, 4.0)) as axes:
        for ax, (sampler, part) in zip(axes, samplers, strict=True):
            ax.plot([0, 1], [0, 1], ":", color="0.5")
            for _, runs in part.groupby("data_set"):
                first, *others = map(np.ravel, runs["probabilities"])
                for other in others:
                    ax.plot(first, other, "C0.", alpha=0.5)
            ax.set(title=f"{sampler} sampler", xlabel="Edge probability, first seed")
            ax.set_ylabel("Other seeds")


EXPERIMENT = Experiment("studies.agreement", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
