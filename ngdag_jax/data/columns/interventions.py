"""Which rows each variable is scored on, given the targets of perfect interventions."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.columns.roles import Roles
from ngdag_jax.data.names import describe_row, find_name, match_name, quoted
from ngdag_jax.data.readers.cells import MISSING, cell_text
from ngdag_jax.data.validation import check_array_size


@dataclass(frozen=True)
class Groups:
    group: np.ndarray  # (q,) int
    rows: list[np.ndarray | None]  # for each group, a mask of its rows; None for all rows
    times_set: dict[str, int]  # variable -> rows in which it was set, if any
    warnings: list[str]

    def with_given_nodes(self, count: int, rows: int) -> "Groups":
        """With further nodes that are scored on no row, so that the model takes them as given."""
        group = np.append(self.group, np.full(count, len(self.rows)))
        return replace(self, group=group, rows=[*self.rows, np.zeros(rows, bool)])

    def intervened(self, count: int) -> np.ndarray:
        """(n, q) the rows on which each node is not scored."""
        unscored = [np.zeros(count, bool) if own is None else ~own for own in self.rows]
        return np.array(unscored)[self.group].T


def group_variables(table: pd.DataFrame, roles: Roles, kept: np.ndarray) -> Groups:
    """Put variables that were set in the same rows into one group."""
    nodes = len(roles.variables)
    if roles.targets is None:
        return Groups(np.zeros(nodes, int), [None], {}, [])
    conditions, is_set, outside = read_targets(table, roles.targets, roles.variables, kept)
    place = {name: j for j, name in enumerate(roles.variables)}
    patterns, group = np.unique(is_set, axis=0, return_inverse=True)
    check_array_size(
        len(patterns) * (nodes**2 + len(conditions) // 8),
        f"{nodes:,} variables that were set in {len(patterns):,} different sets of rows",
        "Choose fewer variables with --columns, or use fewer interventions.",
    )
    counts = is_set @ np.bincount(conditions)
    times_set = {name: int(counts[j]) for name, j in place.items() if counts[j]}
    warnings = [
        f"{quoted(name)} was set by intervention in every row, so the data say nothing about "
        "its parents: edges into it follow the prior."
        for name, count in times_set.items()
        if count == len(conditions)
    ] + [
        f"{quoted(name)} is a target of interventions but not a variable of the model, so "
        "setting it counts as no intervention."
        for name in outside
    ]
    warnings += [
        f"In a file, the target {quoted(name)} reads as an empty cell. If that variable was set "
        "by intervention, rename it."
        for name in roles.variables
        if name in MISSING and name not in times_set
    ]
    if not times_set:
        warnings.append(
            f"The --targets column {quoted(roles.targets)} names no variable in any row, so all "
            "rows count as observational."
        )
    rows = [~pattern[conditions] if pattern.any() else None for pattern in patterns]
    return Groups(group.ravel(), rows, times_set, warnings)


def read_targets(
    table: pd.DataFrame, column: str, variables: list[str], kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Each kept row's condition, what each sets as (q, conditions), and targets left outside."""
    conditions, distinct = _factorize(table[column][kept], column)
    first_rows = np.flatnonzero(kept)[np.unique(conditions, return_index=True)[1]]
    known = dict.fromkeys([*table.columns, *variables])
    place = {name: j for j, name in enumerate(variables)}
    is_set = np.zeros((len(variables), len(distinct)), bool)
    outside: dict[str, None] = {}
    for condition, (cell, row) in enumerate(zip(distinct, first_rows, strict=True)):
        where = f"In {describe_row(table, int(row))}, the --targets column {quoted(column)}"
        for name in _split_targets(cell_text(cell), known, where):
            if name in place:
                is_set[place[name], condition] = True
            else:
                outside[name] = None
    return conditions, is_set, list(outside)


def _factorize(column: pd.Series, name: str) -> tuple[np.ndarray, pd.Index]:
    try:
        return pd.factorize(column, use_na_sentinel=False)
    except (TypeError, NotImplementedError):
        raise InputError(
            f"The --targets column {quoted(name)} must hold text, such as A+B, not lists."
        ) from None


def _split_targets(cell: str, known: Collection[str], where: str) -> list[str]:
    """Split a cell at "+", keeping together the pieces of a name such as "CD4+"."""
    if match_name(cell, known) is None and cell.strip() in MISSING:
        return []
    pieces = cell.split("+")
    # The readings of each tail of the cell; two are enough to know that it is ambiguous.
    readings: dict[int, list[list[str]]] = {len(pieces): [[]]}
    for start in reversed(range(len(pieces))):
        readings[start] = [
            [name, *rest]
            for end in range(start + 1, len(pieces) + 1)
            if (name := match_name("+".join(pieces[start:end]), known)) is not None
            for rest in readings[end]
        ][:2]
    if len(readings[0]) > 1:
        raise InputError(
            f"{where} holds {quoted(cell)}, which can mean {readings[0][0]} or "
            f"{readings[0][1]}. Rename the columns that have a + in their names."
        )
    if readings[0]:
        return readings[0][0]
    try:
        return [find_name(piece, known, where) for piece in pieces if piece.strip()]
    except InputError as error:
        raise InputError(
            f"{error} Join several targets with +, and leave the cell empty for none."
        ) from None
