"""False alarms of the checks, and the coverage of 90% predictions, for each kind of data."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from experiments.harness import Cell, Experiment, Option, Report, Row
from experiments.support import fits
from experiments.support.misfit import misfit_table

KINDS: dict[str, dict[str, Any]] = {
    "gaps": {"missing": "model"},
    "limits": {"censored": True},
    "levels": {"ordinal": ["x2", "x3"]},
    "environments": {"environment": "arm"},
    "ranks": {"transform": "rank"},
    "forecasts": {"lags": 1},
}
OPTIONS = {
    "kinds": Option(list(KINDS), ["ranks"], "the kinds of data", list(KINDS)),
    "rows": Option(200, 60, "rows of a fitted table"),
    "replicates": Option(40, 2, "tables of each kind"),
}
NODES, NEW_ROWS, STEPS = 5, 40, 10


def tables(kind: str, rows: int, seed: int) -> tuple[pd.DataFrame, pd.Series]:
    """A table as it was recorded, and the true values of x1."""
    table, random = misfit_table("none", NODES, rows, seed)[0], np.random.default_rng([seed, 1])
    if kind == "ranks":
        table = pd.DataFrame(np.exp(table))
    elif kind == "environments":  # x1 is shifted, and passes that on
        table["arm"] = np.arange(rows) % 2
        table["x1"] += table["arm"]
        table["x2"] += table["x1"]
    elif kind == "forecasts":
        for row in range(1, rows):
            table.iloc[row] += 0.7 * table.iloc[row - 1]
    truth = table["x1"].copy()
    if kind == "gaps":  # more often where x5 is high
        chance = np.where(table["x5"] > 0, 0.35, 0.05)[:, None] * (table.columns != "x5")
        table = table.mask(random.random(table.shape) < chance)
    elif kind == "limits":
        table = table.astype(object).mask(table < -0.7, "<-0.7")
    elif kind == "levels":
        table = table.assign(x2=np.digitize(table["x2"], [-0.5, 0.5]), x3=1 * (table["x3"] > 0.3))
    return table, truth


def replicate(kind: str, rows: int, seed: int) -> Row:
    table, truth = tables(kind, rows + NEW_ROWS * (1 + 3 * (kind == "forecasts")), seed)
    post = fits.fit(table[:rows], tolerance=0.05, seed=seed, **KINDS[kind])
    new = table[rows:]
    if kind == "forecasts":  # each known row is followed by so many empty ones
        new = new.where(pd.Series(np.arange(len(new)) % (STEPS + 1) == 0, new.index), axis=0)
    found = post.predict(new, "x1")
    covered = truth[found.index].between(found["lower"], found["upper"])
    return {"flagged": post.check()["flagged"].any(), "coverage": covered.mean()}


def replicates(kind: str, rows: int, count: int) -> list[Row]:
    return [replicate(kind, rows, seed) for seed in range(count)]


def cells(flags: Namespace) -> Iterator[Cell]:
    for kind in flags.kinds:
        yield Cell(replicates, {"kind": kind, "rows": flags.rows, "count": flags.replicates})


def report(results: pd.DataFrame, out: Report) -> None:
    table = results.groupby("kind", sort=False).agg(
        fits=("flagged", "size"),
        flagged=("flagged", "sum"),
        coverage=("coverage", "mean"),
        error=("coverage", "sem"),
    )
    out.table("coverage", "Fits with a flag, and the coverage of 90% intervals", table)
    with out.figure("coverage", size=(6, 3)) as (ax,):
        table["coverage"].plot.barh(ax=ax, xerr=table["error"], xlabel="Coverage")


EXPERIMENT = Experiment("studies.coverage", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
