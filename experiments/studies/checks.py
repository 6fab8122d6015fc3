"""The model checks: false alarms, and whether the edges in doubt are the false ones."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.harness import Cell, Experiment, Option, Report, Row
from experiments.support import fits
from experiments.support.misfit import KINDS, misfit_table
from experiments.support.networks import shared_file
from ngdag_jax import Posterior

OPTIONS = {
    "kinds": Option([*KINDS, "chamber"], ["curves"], "the misfits", [*KINDS, "chamber"]),
    "nodes": Option(10, 5, "variables of a simulated table"),
    "rows": Option(500, 200, "rows of a table with a misfit"),
    "replicates": Option(20, 3, "tables with each misfit"),
    "clean_rows": Option([30, 300, 3000], [50], "rows of a table from the model"),
    "clean_replicates": Option(100, 3, "tables from the model, for each number of rows"),
}


def measures(post: Posterior, dag: np.ndarray) -> Row:
    truth = pd.DataFrame(dag | dag.T, post.names, post.names)
    found = post.adjacencies()
    false = np.array([not truth.at[row.source, row.target] for row in found.itertuples()], bool)
    doubted = found["in_doubt"].to_numpy()
    sure = found["adjacency_probability"].to_numpy() > 0.98
    return {
        "converged": post.converged,
        "flagged": post.check()["flagged"].any(),
        "in_doubt": doubted.sum(),
        "false_in_doubt": (false & doubted).sum(),
        "others": (~doubted).sum(),
        "false_others": (false & ~doubted).sum(),
        "false_above_0.98": (false & sure).sum(),
        "of_those_in_doubt": (false & sure & doubted).sum(),
    }


def simulated(kind: str, nodes: int, rows: int, replicates: int) -> list[Row]:
    tables, dags = zip(
        *(misfit_table(kind, nodes, rows, s) for s in range(replicates)), strict=True
    )
    return list(map(measures, fits.fit_many(tables, sampler="exact", seed=1), dags))


def chamber(kind: str, shared: Path) -> list[Row]:
    post = fits.fit(shared_file(f"data/{kind}/observational.csv.gz", shared), seed=1)
    edges = pd.read_csv(shared_file(f"data/{kind}/truth.csv", shared))
    dag = pd.crosstab(edges.iloc[:, 0], edges.iloc[:, 1])
    dag = dag.reindex(index=post.names, columns=post.names, fill_value=0)
    return [{"rows": post._run.problem.rows_used} | measures(post, dag.to_numpy(bool))]


def cells(flags: Namespace) -> Iterator[Cell]:
    for kind in flags.kinds:
        if kind == "chamber":
            yield Cell(chamber, {"kind": kind}, {"shared": flags.shared})
        else:
            size = {"nodes": flags.nodes, "rows": flags.rows, "replicates": flags.replicates}
            yield Cell(simulated, {"kind": kind, **size})
    for rows in flags.clean_rows:
        size = {"nodes": flags.nodes, "rows": rows, "replicates": flags.clean_replicates}
        yield Cell(simulated, {"kind": "none", **size})


def report(results: pd.DataFrame, out: Report) -> None:
    counts = results.assign(fits=1).groupby(["kind", "rows"], sort=False).sum()
    table = counts[["fits", *counts.loc[:, "converged":"of_those_in_doubt"]]]
    out.table("doubt", "Fits with a flag, and false adjacencies above 0.5", table)
    with out.figure("doubt", size=(6, 3.6)) as (ax,):
        misfit = table.drop(index="none", errors="ignore").droplevel("rows")
        shares = {
            "In doubt": misfit["false_in_doubt"] / misfit["in_doubt"],
            "The others": misfit["false_others"] / misfit["others"],
        }
        pd.DataFrame(shares).plot.barh(ax=ax, xlabel="Share of adjacencies that are false")


EXPERIMENT = Experiment("studies.checks", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
