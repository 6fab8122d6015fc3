"""`fit_many` beside an earlier release's and on one core, and the memory of a large study."""

import json
import os
import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

import ngdag_jax
from experiments.harness import Cell, Experiment, Option, Report, Row, machine
from experiments.harness.child import in_child
from experiments.support import versions
from ngdag_jax.core.settings import DEFAULT_TOLERANCE

PARTS = ["small", "large", "one-core", "memory"]
SCRIPT = versions.SCRIPT.with_name("timed_fit_many.py")

OPTIONS = {
    "parts": Option(PARTS, ["small", "memory"], "what to measure", PARTS),
    "release": Option(None, None, "a folder that holds an earlier release's ngdag_jax"),
    "small_nodes": Option(10, 5, "variables of a small data set"),
    "small_replicates": Option(200, 2, "number of small data sets"),
    "large_nodes": Option(40, 10, "variables of a large data set"),
    "large_replicates": Option(40, 2, "number of large data sets"),
    "memory_replicates": Option(10_000, 2, "number of small data sets in a study, for memory"),
    "tolerance": Option(DEFAULT_TOLERANCE, 0.1, "tolerance of every fit"),
}


def race(
    nodes: int, replicates: int, tolerance: float, release: str | None, one_core: bool
) -> list[Row]:
    """One cell for all the versions, so that they are measured minutes apart at most."""
    cores, rows = len(machine.cores()), []
    packages = [("installed", str(versions.INSTALLED), cores)]
    packages += [("installed, one core", str(versions.INSTALLED), 1)] * one_core
    packages += [("release", release, cores)] if release else []
    for name, package, count in packages:
        command = [sys.executable, "-P", *map(str, (SCRIPT, nodes, replicates, tolerance, count))]
        output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": package})
        rows.append({"part": "race", "version": name, **json.loads(output)})
    return [row | {"times_as_long": row["seconds"] / rows[0]["seconds"]} for row in rows]


def _study(nodes: int, replicates: int) -> Row:
    started = time.process_time()
    with TemporaryDirectory() as folder:
        table = ngdag_jax.study(nodes=nodes, replicates=replicates, seed=1, out=Path(folder))
    return {
        "cpu_seconds": time.process_time() - started,
        "converged": int(table["converged"].sum()),
    }


def memory(nodes: int, replicates: int) -> list[Row]:
    return [{"part": "memory", "version": "installed"} | in_child(_study, nodes, replicates)]


def cells(flags: Namespace) -> Iterator[Cell]:
    release = versions.release_folder(flags.release)
    shared = {"release": release and str(release), "one_core": "one-core" in flags.parts}
    for size in ("small", "large"):
        if size in flags.parts:
            work = {name: getattr(flags, f"{size}_{name}") for name in ("nodes", "replicates")}
            yield Cell(race, work | shared | {"tolerance": flags.tolerance})
    if "memory" in flags.parts:
        yield Cell(memory, {"nodes": flags.small_nodes, "replicates": flags.memory_replicates})


def report(results: pd.DataFrame, out: Report) -> None:
    titles = {"race": "fit_many once compiled, n = 200", "memory": "Peak memory of a study"}
    parts = results.groupby("part", sort=False)
    with out.figure("bulk", columns=len(parts)) as axes:
        for ax, (part, rows) in zip(axes, parts, strict=True):
            table = rows.drop(columns=["part", "release", "one_core"], errors="ignore")
            out.table(str(part), titles[str(part)], table.dropna(axis=1, how="all"))
            labels = [f"{r.replicates} of q = {r.nodes}, {r.version}" for r in rows.itertuples()]
            ax.barh(labels, rows["seconds" if part == "race" else "peak_mib"], height=0.6)
            ax.set_xlabel("Seconds" if part == "race" else "Peak MiB")


EXPERIMENT = Experiment("benchmarks.bulk", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
