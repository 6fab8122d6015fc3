"""Tables with an edge in each row."""

import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.knowledge.statements import GivenGraph
from ngdag_jax.data.names import name_text, quoted
from ngdag_jax.data.readers.cells import cell_text
from ngdag_jax.data.readers.splitting import Row

# Ours, which are also NetworkX's and pgmpy's; bnlearn's; those of R's expand.grid; and others.
_EDGE_HEADERS = (
    ("source", "target"),
    ("from", "to"),
    ("var1", "var2"),
    ("u", "v"),
    ("parent", "child"),
    ("cause", "effect"),
)


def is_edge_table(frame: pd.DataFrame) -> bool:
    header = {name_text(name).lower() for name in frame.columns}
    # A matrix over variables that happen to be called u and v has numbers only.
    is_matrix = len(frame) == frame.shape[1] and all(kind.kind in "biuf" for kind in frame.dtypes)
    return not is_matrix and any(set(pair) <= header for pair in _EDGE_HEADERS)


def frame_rows(frame: pd.DataFrame) -> list[Row]:
    cells = [frame.columns, *frame.itertuples(index=False, name=None)]
    return [Row(line, list(map(cell_text, row))) for line, row in enumerate(cells, 1)]


def headed_edges(ways: list[list[Row]]) -> GivenGraph | None:
    """The pairs under the first header that any reading shows. Other columns are ignored."""
    headers = []
    for rows in ways:
        for start, row in enumerate(rows):
            cells = [cell.lower() for cell in row.cells]
            if ends := next((pair for pair in _EDGE_HEADERS if set(pair) <= set(cells)), None):
                # A title such as "Edges from genes to traits" has the words of a header.
                places = cells.index(ends[0]), cells.index(ends[1])
                is_even = len(rows[-1].cells) == len(cells)
                headers.append((not is_even, row.line, places, cells, rows[start + 1 :]))
                if is_even:
                    break
    if not headers:
        return None
    *_, places, header, body = min(headers, key=lambda header: header[:2])
    graph = GivenGraph()
    for row in without_row_numbers(body, len(header)):
        graph.arrows.append(_edge(row, places, len(header)))
        if dict(zip(header, row.cells, strict=False)).get("directed", "").lower() in ("false", "0"):
            graph.unsure.append(graph.arrows[-1])
    return graph


def without_row_numbers(body: list[Row], width: int) -> list[Row]:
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
