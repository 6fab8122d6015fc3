"""The reference files that sit beside the repository, and data from its published networks."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.simulation import Simulation
from ngdag_jax.simulation.checks import check_choice, check_count
from ngdag_jax.simulation.equations import draw_rows

SHARED = Path(__file__).resolve().parents[3] / "shared"
NETWORKS = ("ecoli70", "magic-niab")


def shared_file(name: str, shared: Path = SHARED) -> Path:
    path = shared / name
    if not path.is_file():
        raise InputError(
            f"{path} is missing. Pass --shared with the folder that holds {name}; "
            "experiments/README.md lists the files and their sources."
        )
    return path


def simulate_network(name: str, rows: int, seed: int, shared: Path = SHARED) -> Simulation:
    """Rows from ECOLI70 or MAGIC-NIAB, with the columns in a random order."""
    check_choice("name", name.lower(), NETWORKS)
    check_count("rows", rows, 1)
    network = json.loads(shared_file(f"data/{name.lower()}.json", shared).read_text())
    rng = np.random.default_rng(seed)
    names = rng.permutation(network["nodes"]).tolist()
    equations = [network["cpds"][node] for node in names]
    weights = np.zeros((len(names), len(names)))
    for node, equation in enumerate(equations):
        for parent in equation["parents"]:
            weights[names.index(parent), node] = equation["coefficients"][parent][0]
    variances = np.array([equation["variance"][0] for equation in equations])
    intercepts = np.array([equation["coefficients"]["(Intercept)"][0] for equation in equations])
    values = draw_rows(weights, variances, rows, rng, intercepts=intercepts)
    return Simulation(
        data=pd.DataFrame(values, columns=names),
        dag=pd.DataFrame((weights != 0).astype(int), index=names, columns=names),
        coefficients=pd.DataFrame(weights, index=names, columns=names),
        variances=pd.Series(variances, index=names, name="variance"),
    )
