"""GEO's series matrices, with the characteristics of their samples."""

import itertools
import re
from collections.abc import Iterator

import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.readers.grid import table_from_lines
from ngdag_jax.data.readers.table import ReadingOptions, Remarks, Table

GEO_STARTS = ("!Series_", "!series_matrix_table_begin", "!Sample_", '"!Series_')
_CHARACTERISTICS = re.compile(r'"?!Sample_characteristics(_ch\d+)?')


def read_geo(lines: Iterator[str], options: ReadingOptions, remarks: Remarks) -> Table:
    remarks.notes.insert(0, "Format: GEO series matrix")
    above = list(itertools.takewhile(lambda line: "table_begin" not in line[:30], lines))
    body = list(itertools.takewhile(lambda line: "table_end" not in line[:30], _ended(lines)))
    if sum(bool(line.strip()) for line in body) < 2:
        raise InputError(
            "This GEO series matrix describes its samples, but holds no measurements. Those of a "
            "sequencing study are among the supplementary files of the series."
        )
    numbered = itertools.chain(["\n"] * (len(above) + 1), body)
    frame = table_from_lines(numbered, "\t", options, remarks).frame
    if frame.shape[1] and frame.columns[0] == "ID_REF":
        probes = [line.split("\t", 1)[0].strip('" ') for line in body[1:] if line.strip()]
        frame = frame.iloc[:, 1:].set_axis(pd.Index(probes[-len(frame) :], name="ID_REF"))
    facts = pd.DataFrame(_characteristics(above), index=range(frame.shape[1]))
    return Table(frame, remarks, facts.set_axis(frame.columns))


def _characteristics(lines: list[str]) -> dict[str, dict[int, str]]:
    """Each one's value for each sample. A name that is taken gets a suffix, such as _ch2."""
    found: dict[tuple[str, str, int], dict[int, str]] = {}
    for line in lines:
        if match := _CHARACTERISTICS.match(line):
            for sample, cell in enumerate(line.split("\t")[1:]):
                text = cell.strip('"\n ')
                name, colon, value = text.partition(": " if ": " in text else ":")
                if colon:
                    keys = ((name.strip(), match[1] or "_ch1", n) for n in itertools.count(1))
                    key = next(key for key in keys if sample not in found.get(key, ()))
                    found.setdefault(key, {})[sample] = value.strip()
    facts: dict[str, dict[int, str]] = {}
    for (name, channel, count), values in found.items():
        repeat = f"_{count}" if count > 1 else ""
        facts[name + (channel if name + repeat in facts else "") + repeat] = values
    return facts


def _ended(lines: Iterator[str]) -> Iterator[str]:
    yield from lines
    raise InputError(
        "This GEO series matrix is not complete: it lacks the line !series_matrix_table_end. "
        "Download it again."
    )
