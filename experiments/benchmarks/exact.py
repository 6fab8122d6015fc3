"""The default engine on small real tables beside an earlier release, and the exact one's reach."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.harness import Cell, Experiment, Option, Report, Row
from experiments.support import real_data
from experiments.support.versions import INSTALLED, release_folder, timed
from ngdag_jax.simulation import simulate

REAL = ["pulsars", "seoul-bikes", "sachs", "red-wine", "dry-beans"]
LARGE = ["chamber", "chickenpox", "noise-20"]

OPTIONS = {
    "tables": Option(REAL, REAL[:1], "tables to fit with the defaults"),
    "reach": Option(LARGE, ["dense-8"], "tables for the exact engine, or noise-Q or dense-Q"),
    "rate": Option("auto", "auto", "the rate for those tables"),
    "max_seconds": Option(300.0, 300.0, "the time limit for those tables"),
    "release": Option(None, None, "the folder of an earlier release, to run on the same tables"),
    "patience": Option(1e4, 1e4, "CPU seconds after which the release is interrupted"),
}


def _table(name: str, shared: Path) -> pd.DataFrame:
    kind, _, nodes = name.partition("-")
    if kind == "noise":  # the worst case, in which nothing can be pruned
        return pd.DataFrame(np.random.default_rng(0).normal(size=(100, int(nodes)))).add_prefix("x")
    if kind == "dense":
        return simulate(int(nodes), 10_000, edge_probability=0.3, seed=0).data
    return real_data.table(name, shared)


def default(table: str, shared: Path) -> list[Row]:
    row = timed(_table(table, shared), INSTALLED, settings={"seed": 1}, rehearsal={"seed": 2})
    return [{"part": "default", **row}]


def release(table: str, patience: float, shared: Path, folder: Path) -> list[Row]:
    task = {"settings": {"seed": 1}, "rehearsal": {"warmup": 50, "draws": 50}, "patience": patience}
    return [{"part": "release", **timed(_table(table, shared), folder, **task)}]


def reach(table: str, rate: str, max_seconds: float, shared: Path) -> list[Row]:
    settings = {"sampler": "exact", "max_seconds": max_seconds, "seed": 1}
    settings["rate"] = rate if rate == "auto" else float(rate)
    row = timed(_table(table, shared), INSTALLED, settings=settings)
    return [{"part": "reach", **row}]


def cells(flags: Namespace) -> Iterator[Cell]:
    folder = release_folder(flags.release)
    for table in flags.tables:
        yield Cell(default, {"table": table}, {"shared": flags.shared})
        if folder:
            context = {"shared": flags.shared, "folder": folder}
            yield Cell(release, {"table": table, "patience": flags.patience}, context, False)
    for table in flags.reach:
        settings = {"table": table, "rate": flags.rate, "max_seconds": flags.max_seconds}
        yield Cell(reach, settings, {"shared": flags.shared})


def report(results: pd.DataFrame, out: Report) -> None:
    parts = {name: part.set_index("table") for name, part in results.groupby("part")}
    shown = ["rows", "nodes", "converged", "seconds", "cpu_seconds"]
    if "default" in parts:
        ours = parts["default"]
        out.table(
            "default", "The defaults, imports and compilation aside", ours[[*shown, "engine"]]
        )
        if "release" in parts:
            old = parts["release"]
            errors = [
                np.abs(np.subtract(found, ours["probabilities"].get(table, np.nan))).max()
                for table, found in old["probabilities"].items()
            ]
            ratios = {f"ratio_of_{key}": old[key] / ours[key] for key in shown[-2:]}
            table = old[[*shown, "stop_reason"]].assign(largest_difference=errors, **ratios)
            out.table("release", "The release", table)
            out.text("Where the release did not converge, a ratio is a lower bound.")
    if "reach" in parts:
        table = parts["reach"][["rate", *shown, "peak_mib", "stop_reason"]]
        out.table("reach", "The exact engine", table)


EXPERIMENT = Experiment("benchmarks.exact", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
