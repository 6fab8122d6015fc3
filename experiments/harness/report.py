"""The files of an experiment: tidy CSV, figures, and results.md with its tables."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ngdag_jax.core.files import atomic_path


class Report:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._blocks: list[str] = []

    def text(self, paragraph: str) -> None:
        self._blocks.append(paragraph)

    def csv(self, name: str, table: pd.DataFrame) -> None:
        """Write a table, less the columns that hold whole arrays or groups of settings."""
        arrays = [name for name in table if any(isinstance(v, list | dict) for v in table[name])]
        with atomic_path(self.folder / f"{name}.csv") as path:
            table.drop(columns=arrays).convert_dtypes().to_csv(path, index=False)

    def table(self, name: str, title: str, table: pd.DataFrame) -> None:
        """Write a summary as CSV, and add it to results.md. A named index becomes columns."""
        flat = table.reset_index(drop=not any(table.index.names))
        self.csv(name, flat)
        self._blocks += [f"### {title}", markdown_table(flat)]

    @contextmanager
    def figure(
        self, name: str, rows: int = 1, columns: int = 1, size: tuple[float, float] = (4.6, 3.6)
    ) -> Iterator[Any]:
        """Give a flat array of axes, each of `size` inches, and save them as a PNG."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        axes = figure.subplots(rows, columns, squeeze=False).ravel()
        for ax in axes:
            ax.spines[["top", "right"]].set_visible(False)
        yield axes
        self.save(name, axes[0])

    def save(self, name: str, ax: Any) -> None:
        """Save the figure that holds `ax` as a PNG, and close it."""
        from matplotlib import pyplot

        with atomic_path(self.folder / f"{name}.png") as path:
            ax.figure.savefig(path, dpi=130)
        pyplot.close(ax.figure)

    def finish(self) -> str:
        page = "\n\n".join(self._blocks) + "\n"
        with atomic_path(self.folder / "results.md") as path:
            path.write_text(page, encoding="utf-8")
        return page


def markdown_table(table: pd.DataFrame) -> str:
    numeric = [pd.api.types.is_numeric_dtype(dtype) for dtype in table.dtypes]
    lines = [
        [str(column).replace("_", " ") for column in table.columns],
        ["---:" if right else "---" for right in numeric],
        *([_shown(value) for value in row] for row in table.itertuples(index=False)),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _shown(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | float | np.number):
        number = float(value)
        if number.is_integer() or abs(number) >= 100:
            return f"{number:,.0f}"
        return f"{number:.3g}" if abs(number) >= 1e-4 else f"{number:.2e}"
    return str(value).replace("|", "\\|")
