"""What a user's file or object says of a graph, with the names as they were given."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ngdag_jax.data.names import find_name, match_name, name_text

Pairs = list[tuple[Any, Any]]

# dagitty reserves the first two, and loses the others among JavaScript's own properties.
_RESERVED_IN_DAGITTY = ("graph", "node", "constructor", "toString", "valueOf")


@dataclass
class Statements:
    """Knowledge."""

    forbid: Pairs = field(default_factory=list)
    require: Pairs = field(default_factory=list)
    tiers: list[list[Any]] = field(default_factory=list)
    is_tetrad: bool = False  # Tetrad lets knowledge name variables that a table lacks
    warnings: list[str] = field(default_factory=list)


@dataclass
class GivenGraph:
    arrows: Pairs = field(default_factory=list)
    undirected: Pairs = field(default_factory=list)
    unsure: Pairs = field(default_factory=list)  # those arrows that a table marks as not directed
    nodes: list[Any] = field(default_factory=list)  # as far as the format lists them
    is_in_order: bool = False  # whether those are all the variables, in the table's order
    is_labelled: bool = True  # otherwise they are positions
    warnings: list[str] = field(default_factory=list)

    @property
    def variables(self) -> list[str] | None:
        """The names of all the variables in their order, if the graph gives them."""
        return list(map(name_text, self.nodes)) if self.is_in_order and self.is_labelled else None

    def matrix(self, names: Sequence[str], where: str) -> np.ndarray:
        """(source, target) bool, and True both ways for an edge with no direction."""
        open_edges = edge_mask([*self.undirected, *self.unsure], names, where)
        return edge_mask(self.arrows, names, where) | open_edges | open_edges.T


def edge_mask(pairs: Pairs, names: Sequence[str], where: str) -> np.ndarray:
    place = {name: j for j, name in enumerate(names)}
    mask = np.zeros((len(names), len(names)), bool)
    for pair in pairs:
        mask[*(place[find_name(own_spelling(end, place), place, where)] for end in pair)] = True
    return mask


def own_spelling(typed: Any, known: Collection[str]) -> Any:
    """Our name for Tetrad's `ads:1`, and for a name that an export had to change."""
    if not isinstance(typed, str) or match_name(typed, known) is not None:
        return typed
    if typed.removesuffix("_") in _RESERVED_IN_DAGITTY:
        ours = typed.removesuffix("_")
    else:
        ours = re.sub(r"(?::|\.lag)(\d+)$", r"[t-\1]", typed)
    return match_name(ours, known) or typed


def bnlearn_spelling(name: str) -> str:
    return re.sub(r"\[t-(\d+)\]$", r".lag\1", name)


def dagitty_spelling(name: str) -> str:
    return f"{name}_" if name in _RESERVED_IN_DAGITTY else name


def is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | dict)
