"""The chains on dense real tables, against exact answers and beside a prototype on score tables."""

import re
import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from experiments.harness import Cell, Experiment, Option, Report, Row
from experiments.support import fits, real_data
from experiments.support.networks import shared_file
from experiments.support.versions import INSTALLED, release_folder, timed

JOINED = ["pulsars", "seoul-bikes", "sachs", "red-wine"]
SMALL = [*JOINED, "dry-beans", "chickenpox", "syntren-1", "syntren-2", "syntren-3"]
TABLES = [*SMALL, "joined", "breast-cancer", "residential-30", "residential-50", "digits"]
MOST_EXACT_NODES = 20
NO_LIMIT = 1e6
FORMS, PROTOTYPE_CANDIDATES, PROTOTYPE_SECONDS = ["orders", "layers"], 16, 5

OPTIONS = {
    "tables": Option(TABLES, TABLES[:1], "the tables; `joined` sets four side by side"),
    "seeds": Option(5, 1, "runs on each table"),
    "tolerance": Option(0.01, 0.05, "tolerance of each run"),
    "patience": Option(600.0, 60.0, "CPU seconds after which a run is interrupted"),
    "release": Option(None, None, "the folder of an earlier release, to run once on each table"),
    "prototype": Option(
        ["none"], ["none"], "its forms to run too; it needs numba", ["none", *FORMS]
    ),
}


def _parts(table: str, shared: Path) -> list[pd.DataFrame]:
    if table != "joined":
        return [real_data.table(table, shared)]
    parts = [real_data.table(name, shared) for name in JOINED]
    rows = min(map(len, parts))
    return [
        pd.DataFrame(part.sample(rows, random_state=0).to_numpy()).add_prefix(letter)
        for letter, part in zip("abcd", parts, strict=True)
    ]


def chains(
    table: str,
    version: str,
    seed: int,
    tolerance: float,
    patience: float,
    shared: Path,
    folder: Path,
) -> list[Row]:
    parts = _parts(table, shared)
    data = pd.concat(parts, axis=1)
    settings: dict[str, Any] = {"sampler": "fast", "seed": seed}
    if len(parts) > 1:  # with no edge between them, the posterior is the product of theirs
        settings["forbid"] = [(one, other) for one in data for other in data if one[0] != other[0]]
    row = timed(
        data,
        folder,
        settings=settings | {"tolerance": tolerance, "max_seconds": NO_LIMIT},
        rehearsal=settings | {"warmup": 50, "draws": 50},
        patience=patience,
    )
    if "probabilities" in row and max(part.shape[1] for part in parts) <= MOST_EXACT_NODES:
        model = {"rate": row["used_rate"], "edge_prior": row["used_edge_prior"]}
        exact = [fits.fit(part, sampler="exact", **model).edge_probabilities for part in parts]
        row["error"] = np.abs(row["probabilities"] - block_diag(*exact)).max()
    return [row]


def prototype(table: str, version: str, shared: Path) -> list[Row]:
    """Its chains leave out every parent that is no candidate. It times two runs of equal length."""
    data = pd.concat(_parts(table, shared), axis=1)
    script = shared_file("prototypes/table_chains.py", shared)
    with TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        arguments = script, path, version, PROTOTYPE_CANDIDATES, PROTOTYPE_SECONDS
        printed = subprocess.check_output([sys.executable, *map(str, arguments)], text=True)
    one, other = map(int, re.findall(r"trips: (\d+) and (\d+)", printed)[0])
    row = {"round_trips": one + other, "cpu_seconds": 2 * PROTOTYPE_SECONDS}
    return [{"nodes": data.shape[1], "converged": False, **row}]


def cells(flags: Namespace) -> Iterator[Cell]:
    release = release_folder(flags.release)
    stopping = {"tolerance": flags.tolerance, "patience": flags.patience}
    for seed in range(1, flags.seeds + 1):
        versions = {"ours": INSTALLED} | ({"release": release} if release and seed == 1 else {})
        for table in flags.tables:
            for version, folder in versions.items():
                settings = {"table": table, "version": version, "seed": seed, **stopping}
                yield Cell(chains, settings, {"shared": flags.shared, "folder": folder})
    for table in flags.tables:
        for form in (form for form in FORMS if form in flags.prototype):
            yield Cell(prototype, {"table": table, "version": form}, {"shared": flags.shared})


def report(results: pd.DataFrame, out: Report) -> None:
    optional = ["error", "max_mcse", "probabilities", "round_trips"]
    results = results.reindex(columns=results.columns.union(optional))
    results["trips_per_second"] = results["round_trips"] / results["cpu_seconds"]
    table = results.groupby(["table", "version"], sort=False).agg(
        nodes=("nodes", "first"),
        runs=("converged", "size"),
        converged=("converged", "sum"),
        median_cpu_seconds=("cpu_seconds", "median"),
        most_cpu_seconds=("cpu_seconds", "max"),
        trips_per_second=("trips_per_second", "median"),
        largest_mcse=("max_mcse", "max"),
        largest_error=("error", "max"),
        largest_gap=("probabilities", lambda found: fits.largest_gap(found.dropna())),
    )
    out.table("mixing", "The chains with the default priors", table)
    out.text(
        "Seconds leave out imports and compilation. The error is against the exact answer at the "
        "run's own learned rate. The gap is between seeds, whose learned rates differ a little. "
        "Our round trips are those after the warm-up, over the seconds of the whole fit."
    )


EXPERIMENT = Experiment("benchmarks.mixing", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
