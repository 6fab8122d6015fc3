"""The log density of held-out rows, beside the MAP DAG, Ledoit-Wolf and the graphical lasso."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.harness import Cell, Experiment, Option, Report, Row
from experiments.support import fits, real_data
from experiments.support.networks import shared_file, simulate_network
from ngdag_jax import Posterior

UCI = ("red-wine", "seoul-bikes", "pulsars", "dry-beans", "chickenpox")
FILES = {"aml": "leukemia.csv", "chamber": "chamber/observational.csv.gz"}
FILES |= {name: f"real/{name}.csv" for name in UCI}
TABLES = [*FILES, "sachs", "ecoli70"]
PEERS = ["map_dag", "ledoit_wolf", "graphical_lasso"]
MOST_HELD_OUT = 1000
ROWS_FOR_INTERVALS = 100
TARGETS = 4

OPTIONS = {
    "tables": Option(TABLES, ["red-wine"], "the tables", TABLES),
    "rows": Option([50, 400], [50], "rows to fit; a size that leaves under a fifth is skipped"),
    "splits": Option(2, 1, "random splits of each table"),
    "tolerance": Option(0.03, 0.1, "tolerance of each fit"),
    "max_seconds": Option(40.0, 40.0, "time limit of each fit"),
}


def read(name: str, shared: Path) -> pd.DataFrame:
    if name == "ecoli70":
        return simulate_network(name, 2000, 1, shared).data
    if name == "sachs":
        return real_data.solved_case("sachs853", "ng", shared)[0]
    return pd.read_csv(shared_file(f"data/{FILES[name]}", shared))


def gaussian_peers(fitted: pd.DataFrame, new: pd.DataFrame) -> Row:
    """Both are fitted to standardised columns, the lasso with its penalty cross-validated."""
    from sklearn.covariance import GraphicalLassoCV, LedoitWolf

    mean, unit = fitted.mean(), fitted.std()
    scores = {}
    for name, peer in (("ledoit_wolf", LedoitWolf()), ("graphical_lasso", GraphicalLassoCV())):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of the penalties at which the lasso fails
                peer.fit((fitted - mean) / unit)
            scores[name] = peer.score((new - mean) / unit) - np.log(unit).sum()
        except FloatingPointError:
            scores[name] = np.nan
    return scores


def held_out(
    table: str, rows: int, split: int, tolerance: float, max_seconds: float, shared: Path
) -> list[Row]:
    data = read(table, shared).sample(frac=1, random_state=split)
    fitted, new = data[:rows], data[rows : rows + MOST_HELD_OUT]
    varying = fitted.columns[fitted.nunique() > 1]
    fitted, new = fitted[varying], new[varying]
    post = fits.fit(
        fitted, sampler="auto", tolerance=tolerance, max_seconds=max_seconds, seed=split
    )
    run, checks = post._run, post._checked.checks
    assert checks is not None and checks.left_out is not None
    # The parameters are integrated out here too, so that only the averaging over DAGs differs.
    best = Posterior(replace(run, parents=run.best_parents[None, None]))
    some, covered = new[:ROWS_FOR_INTERVALS], []
    for target in np.random.default_rng(split).choice(varying, TARGETS, replace=False):
        interval = post.predict(some, target)
        covered.append(some[target].between(interval["lower"], interval["upper"]).mean())
    row = {
        "converged": post.converged,
        "ngdag": post.log_predictive(new).mean(),
        "leave_one_out": checks.left_out.sum() / checks.left_out_rows,
        "map_dag": best.log_predictive(new).mean(),
        "coverage": np.mean(covered),
    }
    return [row | gaussian_peers(fitted, new)]


def cells(flags: Namespace) -> Iterator[Cell]:
    stopping = {"tolerance": flags.tolerance, "max_seconds": flags.max_seconds}
    lengths = {table: len(read(table, flags.shared)) for table in flags.tables}
    for split in range(flags.splits):
        for table, length in lengths.items():
            for rows in (size for size in flags.rows if size <= 0.8 * length):
                settings = {"table": table, "rows": rows, "split": split, **stopping}
                yield Cell(held_out, settings, {"shared": flags.shared})


def report(results: pd.DataFrame, out: Report) -> None:
    others = [*PEERS, "leave_one_out"]
    behind = results.assign(**{name: results[name] - results["ngdag"] for name in others})
    shown = ["converged", "ngdag", *others, "coverage"]
    table = behind.groupby(["table", "rows"], sort=False)[shown].mean()
    out.table("held-out", "Mean log density of a held-out row, and the others' less ours", table)
    out.text("Coverage is that of the 90% intervals of `predict`, given all other variables.")
    with out.figure("held-out", size=(7, 6)) as (ax,):
        table[PEERS].plot.barh(ax=ax, xlabel="Log density less that averaged over DAGs")
        ax.set_xscale("symlog", linthresh=0.1)


EXPERIMENT = Experiment("studies.prediction", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
