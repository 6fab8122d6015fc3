"""Which variables and draws a user asked for, checked and turned into positions."""

from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import Names
from ngdag_jax.data.names import find_names, quoted

Draws = int | slice | Sequence[int] | np.ndarray


def node_positions(names: tuple[str, ...], chosen: Names, option: str) -> np.ndarray:
    """The positions of the chosen names, in the order given and without repeats."""
    position = {name: index for index, name in enumerate(names)}
    wanted = find_names(chosen, position, option)
    if not wanted:
        raise InputError(
            f"{option} is empty. Name at least one variable, such as {quoted(names[0])}."
        )
    return np.array([position[name] for name in wanted])


def draw_positions(kept: int, draws: Draws | None) -> np.ndarray:
    """Positions within each chain. A number means at most so many, evenly spaced."""
    positions = np.arange(kept)
    if draws is None:
        return positions
    if isinstance(draws, Integral) and not isinstance(draws, bool) and int(draws) > 0:
        count = min(int(draws), kept)
        return np.arange(count) * kept // count
    advice = (
        f"Give a positive number of draws per chain, a slice, or positions from 0 to {kept - 1}."
    )
    try:
        chosen = positions[draws if isinstance(draws, slice) else np.asarray(draws)]
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(f"draws={draws!r} cannot be used. {advice}") from error
    if chosen.ndim != 1 or not len(chosen):
        raise InputError(f"draws={draws!r} selects no draws. {advice}")
    return chosen


def checked_share(name: str, value: float) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{name} must be a number from 0 to 1, not {value!r}.")
    return float(value)


def checked_count(name: str, value: int, least: int) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)
