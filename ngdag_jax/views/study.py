"""A simulation study as a page: each cell's means, with their Monte Carlo errors."""

from functools import partial

import matplotlib.style
import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ngdag_jax.views.plots.canvas import BLUE, GREEN, INK, ORANGE, PINK, RED
from ngdag_jax.views.report import STYLE, picture, template

SHOWN = {
    "shd": "SHD to the true DAG (lower is better)",
    "cpdag_shd": "SHD between the CPDAGs (lower is better)",
    "f1": "F1 of directed edges",
    "adjacency_f1": "F1 of adjacencies",
    "auroc": "AUROC",
    "brier": "Brier score (lower is better)",
}
COLOURS, MARKERS = (BLUE, ORANGE, GREEN, PINK, RED, INK), "os^Dv"
MOST_DRAWN = 150  # cells


def study_html(
    means: pd.DataFrame,
    of_data: list[str],
    of_fit: list[str],
    errors: pd.Series,
    seed: int,
    planned: int,
) -> str:
    """`of_data` and `of_fit` name the factors among the columns of `means`."""
    varied = [name for name in of_data + of_fit if means[name].nunique(dropna=False) > 1]
    drawn = means.head(MOST_DRAWN)
    designs = _labels(drawn, [name for name in of_data if name in varied] or of_data[:2])
    fits = _labels(drawn, [name for name in of_fit if name in varied] or of_fit[:1])
    with matplotlib.style.context(["default", STYLE]):
        pictures = {name: picture(partial(_plot, drawn, designs, fits, name)) for name in SHOWN}
    return template("study.html").render(
        script_hashes=Markup("'none'"),
        cells=means.to_dict("records"),
        labels=_labels(means, varied or of_data[:2]),
        fixed=_labels(means, [name for name in of_data + of_fit if name not in varied])[0],
        totals=means[["replicates", "converged", "failed"]].sum(),
        shown=SHOWN,
        pictures=pictures,
        most_drawn=MOST_DRAWN,
        errors=errors.head(10),
        seed=seed,
        planned=planned,
    )


def _labels(means: pd.DataFrame, factors: list[str]) -> list[str]:
    def level(name: str, value: object) -> str:
        return f"{name} {value:g}" if isinstance(value, float) else f"{name} {value}"

    return [
        ", ".join(level(name, cell[name]) for name in factors if pd.notna(cell[name])) or "default"
        for cell in means.to_dict("records")
    ]


def _plot(
    means: pd.DataFrame, designs: list[str], fits: list[str], measure: str, figure: Figure
) -> Axes:
    """A line for each kind of data, with a point for each kind of fit."""
    (line, lines), (kind, kinds) = (pd.factorize(pd.Series(own)) for own in (designs, fits))
    height = 1.0 + 0.2 * len(kinds) + len(lines) * (0.2 + 0.1 * len(kinds))
    figure.set_size_inches(3.2 + 0.075 * max(map(len, [*lines, *kinds])), height)
    figure.set_layout_engine("constrained")
    ax = figure.add_subplot()
    for index, label in enumerate(kinds):
        own, shift = means[kind == index], 0.6 * ((index + 0.5) / len(kinds) - 0.5)
        fmt, color = MARKERS[index % len(MARKERS)], COLOURS[index % len(COLOURS)]
        errors = 2 * own[f"{measure}_mcse"].fillna(0)
        ax.errorbar(
            own[measure],
            line[kind == index] + shift,
            xerr=errors,
            label=label,
            ms=4,
            fmt=fmt,
            color=color,
        )
    ax.set_yticks(np.arange(len(lines)), list(lines))
    ax.set(ylim=(len(lines) - 0.5, -0.5), xlabel=SHOWN[measure])
    ax.locator_params(axis="x", nbins=5)
    ax.grid(axis="x", color="0.9")
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper right", frameon=False)
    return ax
