"""What coefficients and effects are measured in, in the words of each `Column`."""

import numpy as np

from ngdag_jax.core.problem import Problem
from ngdag_jax.data.names import listed

_MOST_NAMES = 8


def effect_units(problem: Problem, sources: np.ndarray, targets: np.ndarray) -> list[str]:
    units = np.array([column.unit for column in problem.columns], object)
    return [
        target if source == target else f"target in {target}, source in {source}"
        for source, target in zip(units[sources], units[targets], strict=True)
    ]


def unit_sentence(problem: Problem) -> str:
    names: dict[str, list[str]] = {}
    for column in problem.columns[: problem.variables]:
        names.setdefault(column.unit, []).append(column.name)
    usual, *others = sorted(names, key=lambda unit: -len(names[unit]))
    but = "".join(f", but for {listed(names[unit], _MOST_NAMES)} in {unit}" for unit in others)
    return f"Coefficients and effects are in {usual}{but}."
