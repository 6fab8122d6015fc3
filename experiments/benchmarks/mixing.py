"""The chains on dense real tables, against exact answers and beside an earlier release."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from experiments.harness import Cell, Experiment, Option, Report, Row
from experiments.support import fits, real_data
from experiments.support.versions import INSTALLED, release_folder, timed

JOINED = ["pulsars", "seoul-bikes", "sachs", "red-wine"]
TABLES = [*JOINED, "dry-beans", "joined", "breast-cancer", "residential-30", "residential-50"]
MOST_EXACT_NODES = 20
NO_LIMIT = 1e6

OPTIONS = {
    "tables": Option(TABLES, TABLES[:1], "the tables; `joined` sets four side by side"),
    "seeds": Option(5, 1, "runs on each table"),
    "tolerance": Option(0.01, 0.05, "tolerance of each run"),
    "patience": Option(600.0, 60.0, "CPU seconds after which a run is interrupted"),
    "release": Option(None, None, "the folder of an earlier release, to run once on each table"),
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


def cells(flags: Namespace) -> Iterator[Cell]:
    release = release_folder(flags.release)
    stopping = {"tolerance": flags.tolerance, "patience": flags.patience}
    for seed in range(1, flags.seeds + 1):
        versions = {"ours": INSTALLED} | ({"release": release} if release and seed == 1 else {})
        for table in flags.tables:
            for version, folder in versions.items():
                settings = {"table": table, "version": version, "seed": seed, **stopping}
                yield Cell(chains, settings, {"shared": flags.shared, "folder": folder})


def report(results: pd.DataFrame, out: Report) -> None:
    results = results.reindex(columns=results.columns.union(["error", "max_mcse", "probabilities"]))
    table = results.groupby(["table", "version"], sort=False).agg(
        nodes=("nodes", "first"),
        runs=("converged", "size"),
        converged=("converged", "sum"),
        median_cpu_seconds=("cpu_seconds", "median"),
        most_cpu_seconds=("cpu_seconds", "max"),
        largest_mcse=("max_mcse", "max"),
        largest_error=("error", "max"),
        largest_gap=("probabilities", lambda found: fits.largest_gap(found.dropna())),
    )
    out.table("mixing", "The chains with the default priors", table)
    out.text(
        "Seconds leave out imports and compilation. The error is against the exact answer at the "
        "run's own learned rate. The gap is between seeds, whose learned rates differ a little."
    )


EXPERIMENT = Experiment("benchmarks.mixing", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
