"""A crossed design: its cells, and what each one simulates and fits."""

from collections.abc import Iterable
from itertools import product
from numbers import Integral, Real
from typing import Any

import numpy as np

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.options import from_keywords, options_of
from ngdag_jax.core.settings import ModelSettings, SamplerSettings
from ngdag_jax.data.validation import check_settings
from ngdag_jax.simulation import Simulation, simulate
from ngdag_jax.simulation.generator import TARGETS_COLUMN

Cell = dict[str, Any]  # a level of each factor

# `simulate` and `fit` both have a prior, a shape and a rate, so the former's are called true.
DATA_FACTORS = (
    *("nodes", "rows", "graph", "edge_probability", "width", "attachments", "coefficients"),
    *("noise", "interventions", "true_prior", "true_shape", "true_rate"),
)
FIT_FACTORS = tuple(o.name for o in options_of(ModelSettings, SamplerSettings) if o.is_factor)
DEFAULTS = {"nodes": 10, "rows": 200, "prior": "ng"}
GRAPH_OF = {"edge_probability": "random", "width": "band", "attachments": "scale-free"}
MOST_REPLICATES = 10**6
TRIAL_DRAWS = 3


def crossed(factors: dict[str, Any]) -> list[Cell]:
    """Every combination of levels. An option of one kind of graph is crossed with that alone."""
    known = DATA_FACTORS + FIT_FACTORS
    if unknown := [name for name in factors if name not in known]:
        raise InputError(
            f"study has no keyword {unknown[0]!r}. Its factors are {', '.join(known)}."
        )
    given = DEFAULTS | {name: value for name, value in factors.items() if value is not None}
    levels = {name: _levels(name, given[name]) for name in known if name in given}
    graphs = levels.get("graph", ["random"])
    cells: dict[str, Cell] = {}
    for values in product(*levels.values()):
        cell = dict(zip(levels, values, strict=True))
        for name in GRAPH_OF.keys() & cell.keys():
            if GRAPH_OF[name] in graphs and GRAPH_OF[name] != cell.get("graph", "random"):
                cell[name] = None
        cells.setdefault(key(cell), cell)
    return list(cells.values())


def key(cell: Cell) -> str:
    """The same for equal cells, in any design."""
    plain = {
        name: float(v) if isinstance(v, int) else v for name, v in cell.items() if v is not None
    }
    return " ".join(f"{name}={value}" for name, value in sorted(plain.items()))


def check(cells: list[Cell], seed: int, device: Any) -> None:
    """Refuse levels that could never work. One replicate's bad luck is left to its row."""
    for cell in cells:
        for settings in fit_settings(cell, seed, device):
            check_settings(settings)
    for cell in {key(_part(cell, DATA_FACTORS)): cell for cell in cells}.values():
        for replicate in range(TRIAL_DRAWS):
            try:
                simulated(cell, data_seed(seed, replicate))
                break
            except InputError:
                if replicate == TRIAL_DRAWS - 1:
                    raise


def data_seed(seed: int, replicate: int) -> int:
    """The same in every cell, so that cells are compared on paired data."""
    return seed * MOST_REPLICATES + replicate


def simulated(cell: Cell, seed: int) -> Simulation:
    options = {name.removeprefix("true_"): v for name, v in _part(cell, DATA_FACTORS).items()}
    return simulate(**options, seed=seed)


def fit_settings(cell: Cell, seed: int, device: Any) -> tuple[ModelSettings, SamplerSettings]:
    targets = TARGETS_COLUMN if cell.get("interventions") else None
    keywords = _part(cell, FIT_FACTORS) | {"targets": targets, "seed": seed, "device": device}
    return from_keywords(fit_settings, keywords, ModelSettings, SamplerSettings)


def _part(cell: Cell, names: Iterable[str]) -> Cell:
    return {name: cell[name] for name in names if cell.get(name) is not None}


def _levels(name: str, given: Any) -> list[Any]:
    is_range = name == "coefficients" and isinstance(given, tuple) and isinstance(given[0], Real)
    is_list = isinstance(given, list | tuple | range | np.ndarray) and not is_range
    levels = [_plain(name, level) for level in (given if is_list else [given])]
    if not levels:
        raise InputError(f"{name} has no level. Give at least one, or leave it out.")
    return levels


def _plain(name: str, level: Any) -> Any:
    if isinstance(level, str):
        return str(level)
    if level is None or isinstance(level, bool):
        return level
    if isinstance(level, Real):
        return int(level) if isinstance(level, Integral) else float(level)
    if name == "coefficients" and isinstance(level, tuple | list):
        return tuple(_plain("A coefficient", bound) for bound in level)
    raise InputError(
        f"A level of {name} must be a number or a word, not a {type(level).__name__}. For "
        "matrices and your own graphs, use simulate and fit_many."
    )
