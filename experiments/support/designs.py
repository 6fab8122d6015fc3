"""The named sources of simulated data that the experiments draw on."""

from pathlib import Path
from typing import Any

import numpy as np

from experiments.support.networks import NETWORKS, SHARED, simulate_network
from ngdag_jax.simulation import Simulation, simulate

# Arguments of `simulate`; "degree" is the mean number of neighbours in a random graph.
_FAMILIES: dict[str, dict[str, Any]] = {
    "degree2": {"degree": 2},
    "degree4": {"degree": 4},
    "degree6": {"degree": 6},
    "hub": {"graph": "hub"},
    "band": {"graph": "band", "width": 2},
    "scale-free": {"graph": "scale-free", "attachments": 2},
}
DESIGNS: dict[str, dict[str, Any]] = {
    "paper": {},
    "noise": {"edge_probability": 0.0},
    **{
        f"{family}-{strength}": graph | {"coefficients": strength, "noise": "unequal"}
        for family, graph in _FAMILIES.items()
        for strength in ("strong", "weak")
    },
}


def draw(design: str, nodes: int, rows: int, seed: int, shared: Path = SHARED) -> Simulation:
    """A data set of one of `DESIGNS`, or from a published network, which has its own size."""
    if design in NETWORKS:
        return simulate_network(design, rows, seed, shared)
    options = dict(DESIGNS[design])
    if "degree" in options:
        options["edge_probability"] = min(1.0, options.pop("degree") / (nodes - 1))
    return simulate(nodes, rows, seed=seed, **options)


def paper_settings(rows: int, edge_prior: float) -> dict[str, Any]:
    """The paper's hyperparameters, a = q and U = I/n, on centred data."""
    return {"scale": "center", "rate": 1 / rows, "edge_prior": edge_prior}


def paper_w(nodes: int) -> float:
    """The paper's 3/(2q - 2), which only the smallest graphs would take above one half."""
    return min(0.5, 3 / (2 * nodes - 2))


def dense(nodes: int, degree: int, rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Data and their DAG, with |coefficients| from 0.25 to 1 and noise variances from 0.5 to 2."""
    random, shape = np.random.default_rng(seed), (nodes, nodes)
    dag = np.triu(random.random(shape) < degree / (nodes - 1), 1)
    weights = dag * random.uniform(0.25, 1, shape) * random.choice([-1, 1], shape)
    noise = random.normal(size=(rows, nodes)) * np.sqrt(random.uniform(0.5, 2, nodes))
    data, order = noise @ np.linalg.inv(np.eye(nodes) - weights), random.permutation(nodes)
    return data[:, order], dag[np.ix_(order, order)]
