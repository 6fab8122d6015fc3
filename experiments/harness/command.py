"""The command line of an experiment, and the loop over its cells."""

import argparse
import math
import os
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.harness import machine
from experiments.harness.cells import Cell
from experiments.harness.report import Report
from experiments.support.networks import SHARED
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.files import writable_folder


@dataclass(frozen=True)
class Option:
    """A flag, with its default in a full run and in a quick one. A list takes several values."""

    full: Any
    quick: Any
    help: str
    choices: Sequence[str] | None = None


@dataclass(frozen=True)
class Experiment:
    """`cells` lists the work, most informative first. `report` must cope with any part of it."""

    name: str
    description: str
    options: dict[str, Option]
    cells: Callable[[argparse.Namespace], Iterable[Cell]]
    report: Callable[[pd.DataFrame, Report], None]

    def main(self, arguments: Sequence[str] | None = None) -> int:
        """Run as a command. The status is 0, or 2 for bad input, or 130 after Ctrl-C."""
        flags = self._parse(arguments)
        # Some cells run in a child process, which needs its share of a GPU's memory.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        try:
            flags.out = writable_folder(flags.out).resolve()
            cells = list(self.cells(flags))
            records, interrupted = _gather(cells, flags.out / "cells", flags.budget)
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            return 2
        self._write(records, len(cells), flags)
        return 130 if interrupted else 0

    def _parse(self, arguments: Sequence[str] | None) -> argparse.Namespace:
        parser = argparse.ArgumentParser(
            prog=f"python -m experiments.{self.name}", description=self.description
        )
        add = parser.add_argument
        add("--out", type=Path, required=True, help="folder for the results; a rerun resumes")
        add("--quick", action="store_true", help="tiny sizes that only show that it works")
        add("--shared", type=Path, default=SHARED, help="reference files (default: ../shared)")
        add(
            "--budget",
            type=float,
            default=math.inf,
            metavar="SECONDS",
            help="start no new cell after this long; 0 only reports what is cached",
        )
        for name, option in self.options.items():
            several = isinstance(option.full, list)
            values = option.full if several else [option.full]
            add(
                f"--{name.replace('_', '-')}",
                type=_READERS[type(values[0])],
                nargs="+" if several else None,
                choices=option.choices,
                help=f"{option.help} (default: {' '.join(map(str, values))})",
            )
        flags = parser.parse_args(arguments)
        for name, option in self.options.items():
            if getattr(flags, name) is None:
                setattr(flags, name, option.quick if flags.quick else option.full)
        return flags

    def _write(self, records: list[dict[str, Any]], total: int, flags: argparse.Namespace) -> None:
        report = Report(flags.out)
        if flags.quick:
            report.text("Quick mode: the sizes are tiny, and the figures are not results.")
        if len(records) < total:
            report.text(f"Partial: {len(records)} of {total} cells are done. Rerun to go on.")
        results = pd.DataFrame([row for record in records for row in record["rows"]])
        if not results.empty:
            report.csv("results", results)
            self.report(results, report)
        for description in sorted({record["machine"] for record in records}):
            report.text(f"Measured on: {description}.")
        older = sum(record["code"] not in (None, machine.code_digest()) for record in records)
        if older:
            report.text(
                f"{older} cells come from other code than is installed now. "
                "Delete their files in `cells/` to measure them again."
            )
        print(report.finish())


def positive_integer(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def positive_number(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise ValueError(text)
    return float(text)


_READERS: dict[type, Callable[[str], Any]] = {
    int: positive_integer,
    float: positive_number,
    str: str,
    type(None): Path,
}


def _gather(cells: list[Cell], folder: Path, budget: float) -> tuple[list[dict[str, Any]], bool]:
    """The records of the cells that are done, and whether Ctrl-C ended the work."""
    folder.mkdir(exist_ok=True)
    deadline = time.monotonic() + budget
    records, interrupted = [], False
    for number, cell in enumerate(cells, 1):
        record = cell.load(folder)
        if record is None and not interrupted and time.monotonic() < deadline:
            print(f"[{number}/{len(cells)}] {cell}", file=sys.stderr, flush=True)
            try:
                record = cell.compute(folder)
            except KeyboardInterrupt:
                interrupted = True
        if record is not None:
            records.append(record)
    return records, interrupted
