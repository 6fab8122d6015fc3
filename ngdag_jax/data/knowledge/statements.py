"""Edges and tiers, from a file, a frame, a graph or a list."""

import os
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.names import is_name, match_name, name_text, quoted
from ngdag_jax.data.readers import tetrad
from ngdag_jax.data.readers.cells import cell_text, parse_number
from ngdag_jax.data.readers.frames import is_frame, to_frame
from ngdag_jax.data.readers.orientation import row_labels
from ngdag_jax.data.readers.side_files import read_contents, read_matrix, readings
from ngdag_jax.data.readers.splitting import Row
from ngdag_jax.data.readers.tetrad import Statements

# Ours, which are also NetworkX's and pgmpy's; bnlearn's; those of R's expand.grid; and others.
_EDGE_HEADERS = (
    ("source", "target"),
    ("from", "to"),
    ("var1", "var2"),
    ("u", "v"),
    ("parent", "child"),
    ("cause", "effect"),
)
_NAME_HEADERS = ("variable", "node", "name")
_TIER_HEADER = re.compile(r"tier[\W_]*\d{1,9}", re.I)

Pairs = list[tuple[Any, Any]]


def edge_statements(given: Any, known: Collection[str], setting: str) -> Statements:
    """`setting` is "forbid" or "require". Tetrad's knowledge says for itself which is which."""
    flag = f"--{setting}"
    if isinstance(given, str | os.PathLike):
        found = edges_in_file(given, known, flag)
    else:
        found = [] if given is None else edge_pairs(given, flag)
    if isinstance(found, Statements):
        return found
    return Statements(forbid=found) if setting == "forbid" else Statements(require=found)


def is_edge_table(given: Any) -> bool:
    if not is_frame(given):
        return False
    frame = to_frame(given)
    header = {name.lower() for name in frame.columns}
    # A matrix over variables that happen to be called u and v has numbers only.
    is_matrix = len(frame) == frame.shape[1] and all(kind.kind in "biuf" for kind in frame.dtypes)
    return not is_matrix and any(set(pair) <= header for pair in _EDGE_HEADERS)


def edge_pairs(given: Any, flag: str) -> Pairs:
    """The edges of a list, a frame of edges, a labelled 0/1 matrix or a NetworkX graph."""
    wanted = (
        f"{flag} must be a file, a DataFrame with the columns source and target (or from and to), "
        "or a list of (source, target) pairs, such as [('A', 'B')]"
    )
    if is_frame(given):
        frame = to_frame(given)
        if (pairs := _matrix_edges(frame)) is not None:
            return pairs
        rows = _frame_rows(frame)
        if frame.columns.tolist() == ["0", "1"]:
            rows[0] = Row(1, list(_EDGE_HEADERS[0]))
        if (pairs := _headed_edges([rows])) is None:
            raise InputError(f"{wanted}, but its columns are {quoted(', '.join(frame.columns))}.")
        return pairs
    if hasattr(given, "is_directed") and hasattr(given, "edges"):
        return list((given if given.is_directed() else given.to_directed()).edges())
    if not _is_list(given):
        raise InputError(f"{wanted}, not {quoted(given)}.")
    pairs = []
    for item in given:
        pair = list(item) if _is_list(item) and not isinstance(item, set | frozenset) else []
        if len(pair) != 2:
            raise InputError(f"{wanted}, but it holds {quoted(item)}.")
        pairs.append((pair[0], pair[1]))
    return pairs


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
    if given is not None and not _is_list(given):
        raise InputError(f"{wanted}, not {quoted(given)}.")
    tiers = []
    for tier in () if given is None else given:
        if not _is_list(tier):
            raise InputError(f"{wanted}, but it holds {quoted(tier)}.")
        tiers.append(list(tier))
    return Statements(tiers=tiers)


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | dict)


def _frame_rows(frame: pd.DataFrame) -> list[Row]:
    cells = [frame.columns, *frame.itertuples(index=False, name=None)]
    return [Row(line, list(map(cell_text, row))) for line, row in enumerate(cells, 1)]


def edges_in_file(path: Any, known: Collection[str], flag: str) -> Pairs | Statements:
    with read_contents(path) as contents:
        if isinstance(contents, pd.DataFrame):
            return edge_pairs(contents, flag)
        lines = [line for line in contents if isinstance(line, str)]
        if (knowledge := tetrad.read_knowledge(lines)) is not None:
            return knowledge
        if (graph := tetrad.read_graph(lines)) is not None:
            return list(graph)
        if (pairs := _headed_edges(readings(contents))) is not None:
            return pairs
    try:
        pairs = _matrix_edges(read_matrix(path, known))
    except InputError:
        pairs = None
    if pairs is None:
        raise InputError(
            f"{path}: The file for {flag} must have the header source,target and then one edge a "
            "line. Add that header, which says which way the edges run."
        )
    return pairs


def _headed_edges(ways: list[list[Row]]) -> Pairs | None:
    """The pairs under the first header that any reading shows. Other columns are ignored."""
    headers = []
    for rows in ways:
        for start, row in enumerate(rows):
            cells = [cell.lower() for cell in row.cells]
            if ends := next((pair for pair in _EDGE_HEADERS if set(pair) <= set(cells)), None):
                # A title such as "Edges from genes to traits" has the words of a header.
                places = cells.index(ends[0]), cells.index(ends[1])
                is_even = len(rows[-1].cells) == len(cells)
                headers.append((not is_even, row.line, places, len(cells), rows[start + 1 :]))
                if is_even:
                    break
    if not headers:
        return None
    *_, places, width, body = min(headers, key=lambda header: header[:2])
    return [_edge(row, places, width) for row in _without_row_numbers(body, width)]


def _without_row_numbers(body: list[Row], width: int) -> list[Row]:
    """R's write.table gives the row names no cell in the header."""
    if all(len(cells) == width + 1 and cells[0].isdigit() and cells[-1] for _, cells in body):
        return [Row(line, cells[1:]) for line, cells in body]
    return body


def _edge(row: Row, places: tuple[int, int], width: int) -> tuple[str, str]:
    cells = row.cells
    ends = [cells[place] for place in places if place < len(cells)]
    if len(ends) < 2 or not all(ends) or any(cells[width:]):
        raise InputError(
            f"Line {row.line} ({quoted(' '.join(cells))}) does not match the header. Write one "
            "source and one target on each line, with quotes round a name that has the separator."
        )
    return ends[0], ends[1]


def _matrix_edges(frame: pd.DataFrame) -> Pairs | None:
    labels, body = row_labels(frame)
    sources = [] if labels is None else list(map(name_text, labels))
    if (
        not sources
        or sorted(sources) != sorted(body.columns)
        or not body.isin([0, 1]).all(axis=None)
    ):
        return None
    return [(sources[u], body.columns[v]) for u, v in np.argwhere(body.to_numpy(bool))]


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
    tiers = _headed_tiers(_frame_rows(frame), known)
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
        below = _without_row_numbers(rows[start + 1 :], len(header))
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
