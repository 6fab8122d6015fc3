"""Finding the title, the header and the row names among the first rows of a table."""

import re
from dataclasses import dataclass

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.names import quoted
from ngdag_jax.data.readers.cells import is_whole, kind_of
from ngdag_jax.data.readers.splitting import WHITESPACE, Row, usual_width
from ngdag_jax.data.readers.table import Remarks

_UNIT = re.compile(r".*/.*|[kcmuµμnp](g|m|s|[lL]|M|mol|V|Pa)|min|sec|years?|days?|units?|mmHg|AU")


@dataclass(frozen=True)
class Heading:
    names: list[str] | None  # one for each cell of a row, "" where the header has none
    width: int  # cells in a row
    start: int  # how many of the rows are above the data
    row_names: int | None  # the column that holds them
    is_header_short: bool = False  # whether it has no cell for the last, so far empty, column


class _Sample:
    """The first rows, and what their lower half says of the columns."""

    def __init__(self, rows: list[Row], separator: str | None) -> None:
        self.rows = rows
        # Between spaces, any title of the right length has a cell for each column.
        self.is_spaced = separator == WHITESPACE
        self.width = usual_width(rows)
        lower = [row.cells for row in rows[len(rows) // 2 :] if len(row.cells) == self.width]
        kinds = [[kind_of(cell) for cell in column[-20:]] for column in zip(*lower, strict=True)]
        self.numeric = [j for j, k in enumerate(kinds) if k.count("number") > k.count("text")]
        self.used = [j for j in range(self.width) if any(cells[j].strip() for cells in lower)]

    def count(self, row: Row, kind: str) -> int:
        """The cells of this kind that stand in numeric columns."""
        return sum(kind_of(row.cells[j]) == kind for j in self.numeric if j < len(row.cells))

    def is_wide(self, row: Row) -> bool:
        filled = len(_filled(row))
        return filled > len(self.used) / 2 and not row.cells[0].startswith(("# ", "##"))

    def is_data(self, row: Row) -> bool:
        is_whole_row = self.is_wide(row) and len(row.cells) > self.used[-1]
        return is_whole_row and self.count(row, "number") > 0 and not self.count(row, "text")

    def spans(self, row: Row) -> bool:
        """Whether the row has a cell for each column and none beyond, as a header does."""
        return len(row.cells) > self.used[-1] and not any(map(str.strip, row.cells[self.width :]))

    def column(self, place: int, start: int) -> list[str]:
        rows = self.rows[start:]
        return [row.cells[place].strip() for row in rows if len(row.cells) > place]

    def is_oddly_whole(self, index: int) -> bool:
        """Whether a row's numbers are all whole, though most of those under them are not."""
        cells = self.rows[index].cells
        places = [j for j in self.numeric if j < len(cells) and kind_of(cells[j]) == "number"]
        if not all(is_whole(cells[j]) for j in places):
            return False
        below = [cell for j in places for cell in self.column(j, index + 1)]
        return 2 * sum(map(is_whole, below)) < len(below)

    def has_labels(self, place: int, start: int) -> bool:
        """Whether a column could hold row names: distinct, and text or whole numbers."""
        cells = self.column(place, start)
        plausible = all(kind_of(cell) == "text" or is_whole(cell) for cell in cells)
        return plausible and len(set(cells)) == len(cells)


def find_heading(
    rows: list[Row], separator: str | None, header: bool | None, remarks: Remarks
) -> Heading:
    """`rows` are the first rows that are not empty. `header` overrides the search for one."""
    if not rows:
        raise InputError("The file is empty. It should have a row of names, then rows of numbers.")
    sample = _Sample(rows, separator)
    wide = [i for i, row in enumerate(rows) if sample.is_wide(row)] or [0]
    first_data = next((i for i in wide if sample.is_data(rows[i])), None)
    if header is False:
        heading = _without_header(sample, wide[0])
    elif first_data is None:
        heading = _with_header(sample, wide[0])
    elif above := [i for i in wide if i < first_data]:
        heading = _choose_header(sample, above, header, remarks)
    elif (commented := _commented_header(sample, first_data)) is not None:
        heading = Heading(commented, sample.width, first_data, None)
    elif header or _is_numeric_header(sample, first_data):
        heading = _with_header(sample, first_data)
    else:
        heading = _without_header(sample, first_data)

    if heading.names is not None:
        remarks.notes.append(f"Header: line {rows[heading.start - 1].line}")
    elif header is None:
        remarks.warnings.append(
            f"Line {rows[heading.start].line} holds numbers, so the file was read as having no "
            "header, and the columns are named X1, X2 and so on. If those numbers are the "
            "names, use --header; to confirm that they are data, use --no-header."
        )
    else:
        remarks.notes.append("Header: none")
    for title in rows[: heading.start - (heading.names is not None)]:
        remarks.notes.append(f"Skipped as a title: line {title.line}, {_shown(title)}")
    return heading


def _filled(row: Row) -> list[str]:
    return [cell.strip() for cell in row.cells if cell.strip()]


def _shown(row: Row) -> str:
    return quoted(" ".join(_filled(row)))


def _choose_header(
    sample: _Sample, above: list[int], header: bool | None, remarks: Remarks
) -> Heading:
    """Choose among the wide rows above the first row that is clearly data."""
    rows = sample.rows
    # A row that is mostly numbers is a row of data with a fault in it, which is reported later.
    worded = [i for i in above if sample.count(rows[i], "text") > sample.count(rows[i], "number")]
    if not worded:
        first = above[0]
        if not header and not sample.count(rows[first], "text"):
            return _without_header(sample, first)
        if not header and not sample.is_oddly_whole(first):
            raise _ambiguous_header(rows[first], "has both text and numbers")
        return _with_header(sample, first)
    *_, last = [i for i in worded if not sample.count(rows[i], "number")] or worded[:1]
    for earlier in (i for i in worded if i < last):
        upper, lower = rows[earlier], rows[last]
        if _is_second_header(sample, upper, lower):
            both = (
                f"Lines {upper.line} and {lower.line} both look like a header: {_shown(upper)} "
                f"and {_shown(lower)}."
            )
            is_set_apart = lower.line - upper.line > last - earlier
            if not is_set_apart and not (sample.is_spaced and _could_be_names(lower)):
                raise InputError(f"{both} Keep the names, and delete any title or row of units.")
            remarks.warnings.append(f"{both} The first was taken as a title.")
    return _with_header(sample, last)


def _could_be_names(row: Row) -> bool:
    """Whether a row is unlike units, or codes such as "<LOD" in place of numbers."""
    cells = _filled(row)
    is_plain = all(cell[0].isalpha() and not _UNIT.fullmatch(cell) for cell in cells)
    return is_plain and len(set(cells)) == len(cells)


def _is_second_header(sample: _Sample, upper: Row, lower: Row) -> bool:
    """Whether `lower` may be units or a row of data under the names in `upper`."""
    if sample.spans(upper):
        return len(_filled(upper)) >= len(_filled(lower))
    # Under R's short header, a row of data starts with a row name like those after it.
    index = sample.rows.index(lower)
    is_alike = is_whole(lower.cells[0]) == is_whole(sample.rows[-1].cells[0])
    return len(upper.cells) == sample.width - 1 and is_alike and sample.has_labels(0, index)


def _with_header(sample: _Sample, index: int) -> Heading:
    row, start = sample.rows[index], index + 1
    names = [cell.strip() for cell in row.cells]
    if start == len(sample.rows):
        raise InputError(f"There are no rows of data under the header, {_shown(row)}.")
    width = sample.width
    if len(names) == width + 1 and names[-1]:
        width += 1  # Most rows may have lost an empty last cell; the full read will tell.
    elif not sample.spans(row):
        # R's write.table gives the row names no cell in the header.
        if len(names) != width - 1 or not sample.has_labels(0, start):
            raise _mismatch(row, sample)
        names = ["", *names]
    is_short = len(names) == width - 1
    names = (names + [""] * width)[:width]
    first = sample.used[0]
    is_unnamed = names[first] in ("", "Unnamed: 0") and not any(names[:first])
    return Heading(names, width, start, first if is_unnamed else None, is_short)


def _without_header(sample: _Sample, start: int) -> Heading:
    for row in sample.rows[:start]:
        if row.cells[0].startswith("#"):
            continue
        if sample.count(row, "number") and not sample.count(row, "text"):
            return _without_header(sample, sample.rows.index(row))
        if len(_filled(row)) > 1:
            raise _mismatch(row, sample)
    first = sample.used[0]
    is_labelled = first not in sample.numeric and sample.has_labels(first, start)
    return Heading(None, sample.width, start, first if is_labelled else None)


def _commented_header(sample: _Sample, first_data: int) -> list[str] | None:
    """The names in a header such as "# a b c", which NumPy's savetxt writes."""
    if first_data == 0 or not sample.rows[first_data - 1].cells[0].startswith("# "):
        return None
    first, *rest = sample.rows[first_data - 1].cells
    names = [name.strip() for name in (first[2:], *rest)]
    return names if len(names) == sample.width and all(names) else None


def _is_numeric_header(sample: _Sample, index: int) -> bool:
    """Whether the first row, though it holds numbers, names the columns."""
    row = sample.rows[index]
    places = [j for j in sample.numeric if j < len(row.cells) and row.cells[j].strip()]
    cells = [row.cells[j].strip() for j in places]
    if index + 1 == len(sample.rows) or len(set(cells)) < len(cells):
        return False
    first = sample.used[0]
    if not row.cells[first].strip() and sample.has_labels(first, index + 1):
        return True
    if not sample.is_oddly_whole(index):
        return False
    # pandas numbers the columns of an array from 0.
    if cells == [str(number) for number in range(len(cells))]:
        return True
    raise _ambiguous_header(row, "has only whole numbers, unlike the rows under it")


def _ambiguous_header(row: Row, reason: str) -> InputError:
    return InputError(
        f"Line {row.line} {reason} ({_shown(row)}), so it is ambiguous whether it is the header. "
        "Say which with --header or --no-header (in Python, read_table's header=True or False)."
    )


def _mismatch(row: Row, sample: _Sample) -> InputError:
    below = next(other for other in reversed(sample.rows) if len(other.cells) == sample.width)
    return InputError(
        f"The header on line {row.line} has {len(_filled(row))} names ({_shown(row)}), but rows "
        f"such as line {below.line} have {sample.width} cells. Give each column one name and "
        "each row a cell for every column, and put quotes round any name or number that "
        "contains the separator, such as a decimal comma."
    )
