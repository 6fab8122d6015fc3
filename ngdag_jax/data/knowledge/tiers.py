"""Tiers, from a file, a frame or a list."""

import os
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.knowledge import tetrad
from ngdag_jax.data.knowledge.edge_tables import frame_rows, without_row_numbers
from ngdag_jax.data.knowledge.statements import Pairs, Statements, is_list
from ngdag_jax.data.names import is_name, match_name, quoted
from ngdag_jax.data.readers.cells import cell_text, parse_number
from ngdag_jax.data.readers.frames import is_frame, to_frame
from ngdag_jax.data.readers.side_files import read_contents, readings
from ngdag_jax.data.readers.splitting import Row

_NAME_HEADERS = ("variable", "node", "name")
_TIER_HEADER = re.compile(r"tier[\W_]*\d{1,9}", re.I)


def tier_statements(given: Any, known: Collection[str]) -> Statements:
    if isinstance(given, str | os.PathLike):
        return _tiers_in_file(given, known)
    if is_frame(given):
        return Statements(tiers=_tiers_in_frame(to_frame(given), known))
    if isinstance(given, Mapping | pd.Series) and all(is_name(tier) for _, tier in given.items()):
        return Statements(tiers=_numbered_tiers([(name, tier) for name, tier in given.items()]))
    wanted = (
        "--tiers must be a file, a DataFrame with the columns variable and tier, or a list of "
        "lists, earliest first, such as [['A'], ['B']]"
    )
    if given is not None and not is_list(given):
        raise InputError(f"{wanted}, not {quoted(given)}.")
    tiers = []
    for tier in () if given is None else given:
        if not is_list(tier):
            raise InputError(f"{wanted}, but it holds {quoted(tier)}.")
        tiers.append(list(tier))
    return Statements(tiers=tiers)


def _tiers_in_file(path: Any, known: Collection[str]) -> Statements:
    with read_contents(path) as contents:
        if isinstance(contents, pd.DataFrame):
            return Statements(tiers=_tiers_in_frame(contents, known))
        lines = [line for line in contents if isinstance(line, str)]
        if (knowledge := tetrad.read_knowledge(lines)) is not None:
            return knowledge
        ways = readings(contents)
        for rows in ways:
            if (tiers := _headed_tiers(rows, known)) is not None:
                return Statements(tiers=tiers)
    # Each line is split in the way that finds most of its names among the columns.
    by_line: dict[int, list[list[str]]] = {}
    for rows in ways:
        for row in rows:
            by_line.setdefault(row.line, []).append(list(filter(None, row.cells)))
    tiers = [
        max(splits, key=lambda names: _plausibility(names, known))
        for _, splits in sorted(by_line.items())
        if any(re.search(r"[^\s,;|]", "".join(names)) for names in splits)
    ]
    if not tiers:
        raise InputError(f"{path} is empty. Write one tier a line, earliest first.")
    return Statements(tiers=tiers)


def _plausibility(names: list[str], known: Collection[str]) -> tuple[bool, int, int]:
    found = sum(match_name(name, known) is not None or name == "*" for name in names)
    # When all are known, "CD4 T" is one name even if "CD4" and "T" are columns too.
    return (True, 0, -found) if found == len(names) else (False, found, len(names))


def _tiers_in_frame(frame: pd.DataFrame, known: Collection[str]) -> list[list[Any]]:
    if frame.shape[1] == 1 and frame.columns[0].lower() == "tier":
        frame = frame.rename_axis("variable").reset_index()
    tiers = _headed_tiers(frame_rows(frame), known)
    if tiers is None:
        raise InputError(
            "A table of --tiers must have the columns variable and tier, or the columns tier1, "
            f"tier2 and so on. This one has {quoted(', '.join(frame.columns))}."
        )
    return tiers


def _headed_tiers(rows: list[Row], known: Collection[str]) -> list[list[Any]] | None:
    """A row for each variable with its tier's number, or a column for each tier."""
    for start, row in enumerate(rows):
        header = [cell.lower() for cell in row.cells]
        if all(cell in known for cell in row.cells):
            continue
        if not any(cell.startswith("tier") for cell in header):
            continue
        below = without_row_numbers(rows[start + 1 :], len(header))
        body = [each.cells + [""] * len(header) for each in below]
        if "tier" in header and (name := next((n for n in _NAME_HEADERS if n in header), None)):
            places = header.index(name), header.index("tier")
            return _numbered_tiers([(cells[places[0]], cells[places[1]]) for cells in body])
        columns = [j for j, cell in enumerate(header) if _TIER_HEADER.fullmatch(cell)]
        if len(columns) > 1:
            numbers = {j: re.sub(r"\D", "", header[j]) for j in columns}
            return _numbered_tiers([(c[j], numbers[j]) for j in columns for c in body if c[j]])
    return None


def _numbered_tiers(pairs: Pairs) -> list[list[Any]]:
    tiers: dict[float, list[Any]] = {}
    for name, tier in pairs:
        number = parse_number(cell_text(tier))
        if number is None:
            raise InputError(
                f"--tiers puts {quoted(name)} in the tier {quoted(tier)}. Number the tiers, with "
                "the lowest number for the earliest."
            )
        if not np.isnan(number):
            tiers.setdefault(number, []).append(name)
    return [tiers[number] for number in sorted(tiers)]
