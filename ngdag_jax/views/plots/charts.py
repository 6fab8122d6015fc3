"""Figures of edge probabilities, chains and effects."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ngdag_jax.core.packing import edge_counts
from ngdag_jax.core.run import Run
from ngdag_jax.views.plots import canvas
from ngdag_jax.views.plots.labels import Labels, make_labels

_TRACE_COLOURS = (canvas.BLUE, canvas.ORANGE, canvas.GREEN, canvas.PINK)
_MOST_POINTS = 500
_MOST_RUNNING_MEANS = 32
_MOST_EDGES = 500
_MOST_EFFECTS = 20
_CAPTION_WIDTH = 56
_PANEL = (250.0, 190.0, (52.0, 40.0, 12.0, 26.0))
_SMALL = 8.5


def plot_edge_probabilities(
    probabilities: np.ndarray,
    labels: Labels,
    target: canvas.Target,
    *,
    nodes: np.ndarray | None = None,
) -> Axes:
    """A heat map from row to column."""
    shown = canvas.best_connected(probabilities) if nodes is None else nodes
    texts = [labels.texts[node] for node in shown]
    side = max(len(shown) * 8.5, min(len(shown) * 17.0, 420.0), 170.0)
    room = max(labels.width(text, _tick_size(side, len(shown))) for text in texts) + 30
    ax = canvas.axes_for(target, side, side, (room, room, 66, 8))
    image = ax.imshow(
        probabilities[np.ix_(shown, shown)], cmap="Blues", vmin=0, vmax=1, interpolation="none"
    )
    if isinstance(target, Axes):
        side = 0.85 * min(ax.bbox.size) * canvas.POINTS_PER_INCH / ax.figure.dpi
    ticks = np.arange(len(shown))
    ax.tick_params(left=False, bottom=False, length=0, labelsize=_tick_size(side, len(shown)))
    ax.set_xticks(ticks, texts, rotation=90, **labels.style)
    ax.set_yticks(ticks, texts, **labels.style)
    rules = ticks[:: 1 if len(shown) <= 25 else 5][1:] - 0.5
    for draw_rules in (ax.hlines, ax.vlines):
        draw_rules(rules, -0.5, len(shown) - 0.5, colors="#d5dde4", linewidths=0.4)
    ax.spines[:].set_color(canvas.GREY)
    left_out = ""
    if nodes is None and len(shown) < len(probabilities):
        left_out = f" (a well-connected {len(shown)} of {len(probabilities):,} variables)"
    ax.set(xlabel=f"Target{left_out}", ylabel="Source")
    bar = ax.inset_axes((1 + 10 / side, 0, 10 / side, min(1, 200 / side)))
    ax.figure.colorbar(image, cax=bar, ticks=[0, 0.5, 1], label="Edge probability")
    return ax


def plot_trace(run: Run, target: canvas.Target) -> Axes:
    """The edge count of a few chains, the sparsest and the densest among them."""
    counts = edge_counts(run.parents)
    chains, draws = _spanning(counts, len(_TRACE_COLOURS)), _thinned(counts)
    ax = _panel(target, "Kept draw", "Edges")
    for chain, colour in zip(chains, _TRACE_COLOURS, strict=False):
        marker = "o" if len(draws) == 1 else ""
        ax.plot(draws + 1, counts[chain, draws], color=colour, lw=0.8, alpha=0.8, marker=marker)
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    ax.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    ax.set_title(f"Edge count{_of_chains(chains, counts)}", fontsize="medium")
    return ax


def plot_running_mean(run: Run, target: canvas.Target) -> Axes:
    """The mean edge count up to each draw, by chain and over all chains."""
    counts = edge_counts(run.parents)
    means = counts.cumsum(axis=1) / np.arange(1, counts.shape[1] + 1)
    chains, draws = _spanning(counts, _MOST_RUNNING_MEANS), _thinned(counts)
    ax = _panel(target, "Kept draw", "Mean edges so far")
    each = ax.plot(draws + 1, means[chains][:, draws].T, color=canvas.BLUE, lw=0.7, alpha=0.45)
    marker = "o" if len(draws) == 1 else ""
    pooled = ax.plot(draws + 1, means.mean(axis=0)[draws], color=canvas.INK, lw=2, marker=marker)
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.legend([each[0], *pooled], ["One chain", "All chains"], loc="upper right", fontsize=_SMALL)
    ax.set_title(f"Running mean{_of_chains(chains, counts)}", fontsize="medium")
    return ax


def plot_chain_agreement(run: Run, target: canvas.Target) -> Axes:
    """Each edge's probability in single chains and in two halves of them, against the pool."""
    by_chain = run.chain_edge_probabilities
    lowest, highest = by_chain.min(axis=0), by_chain.max(axis=0)
    disputed = np.zeros(lowest.shape, bool)
    disputed[*np.array(run.diagnostics.disagreements, int).reshape(-1, 2).T] = True
    seen = np.argwhere(highest > 0)
    interest = (highest - lowest + disputed)[*seen.T]
    sources, targets = seen[np.argsort(-interest, kind="stable")[:_MOST_EDGES]].T
    pooled, marked = run.edge_probabilities[sources, targets], disputed[sources, targets]

    ax = _panel(target, "Edge probability over all chains", "In some of the chains")
    ax.plot([0, 1], [0, 1], color=canvas.GREY, lw=0.8)
    for chosen, colour, label in (
        (~marked, "#a9cfe6", "Range of single chains"),
        (marked, canvas.RED, "Chains disagree"),
    ):
        if chosen.any():
            # One broken line draws much faster than a line for each edge.
            ends = [ends[sources, targets][chosen] for ends in (lowest, highest)]
            heights = np.column_stack([*ends, np.full(chosen.sum(), np.nan)]).ravel()
            ax.plot(pooled[chosen].repeat(3), heights, color=colour, lw=0.7, label=label)
    halves = np.array_split(by_chain[:, sources, targets], min(2, len(by_chain)))
    ax.plot(
        np.tile(pooled, len(halves)),
        np.concatenate([half.mean(axis=0) for half in halves]),
        ".",
        color=canvas.INK,
        markersize=2.5,
        label="Half of the chains" if len(halves) == 2 else "The only chain",
    )
    ax.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03), xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
    ax.legend(loc="lower right", fontsize=_SMALL, handlelength=1.2)
    part = f" (worst {len(sources):,} edges)" if len(sources) < len(seen) else ""
    ax.set_title(f"Agreement of chains{part}", fontsize="medium")
    return ax


def plot_effects(effects: pd.DataFrame, level: float, target: canvas.Target) -> Axes:
    """Means and intervals of the effects that are most likely to be more than negligible."""
    ranked = effects.assign(size=effects["mean"].abs()).sort_values(
        ["probability_nonnegligible", "size"], ascending=False
    )
    shown = ranked.head(_MOST_EFFECTS)
    names = list(dict.fromkeys([*shown["source"], *shown["target"]]))
    labels = make_labels(names)
    text = dict(zip(names, labels.texts, strict=True))
    texts = [f"{text[row.source]} on {text[row.target]}" for row in shown.itertuples()]
    if "horizon" in shown:
        texts = [f"{pair} at t+{step}" for pair, step in zip(texts, shown["horizon"], strict=True)]
    room = max((labels.width(each, 9) for each in texts), default=0) + 14
    caption = [f"Effect of a unit increase: mean and {100 * level:g}% interval"]
    for unit, pairs in pd.Series(texts, shown.index, object).groupby(shown["unit"], sort=False):
        which = "Unit" if len(pairs) == len(shown) else f"Unit as for {pairs.iloc[0]}"
        caption += textwrap.wrap(f"{which}: {unit}", _CAPTION_WIDTH)
    if len(shown) < len(effects):
        caption.append(f"(the {len(shown)} of {len(effects):,} most likely to matter)")
    margins = room, 26 + 13 * len(caption), 68, 18
    ax = canvas.axes_for(target, 280, 15 * len(shown) + 20, margins)

    rows = np.arange(len(shown))
    ax.axvline(0, color=canvas.GREY, lw=0.8)
    ax.hlines(rows, shown["lower"], shown["upper"], color=canvas.BLUE, lw=2)
    ax.plot(shown["mean"], rows, "o", color=canvas.INK, markersize=4)
    ax.set_ylim(max(len(shown), 1) - 0.4, -0.6)
    size = 9.0
    if isinstance(target, Axes):
        size = _tick_size(ax.bbox.height * canvas.POINTS_PER_INCH / ax.figure.dpi, len(shown))
    ax.set_yticks(rows, texts, fontsize=size, **labels.style)
    right = ax.secondary_yaxis("right")
    right.set_yticks(rows, [f"{p:.2f}" for p in shown["probability_nonnegligible"]], fontsize=size)
    right.set_ylabel("P(more than\nnegligible)")
    for side in (ax, right):
        side.tick_params(axis="y", length=0)
        side.spines[:].set_visible(False)
    ax.spines["bottom"].set_visible(True)
    ax.set_xlabel("\n".join(caption), **labels.style)
    return ax


def _panel(target: canvas.Target, xlabel: str, ylabel: str) -> Axes:
    ax = canvas.axes_for(target, *_PANEL)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _tick_size(length: float, count: int) -> float:
    return float(np.clip(0.8 * length / max(count, 1), 1, 9))


def _spanning(counts: np.ndarray, most: int) -> np.ndarray:
    """Chains evenly spread by mean edge count, so that one stuck at an extreme is shown."""
    ranks = np.linspace(0, len(counts) - 1, min(most, len(counts))).round().astype(int)
    return np.argsort(counts.mean(axis=1), kind="stable")[ranks]


def _thinned(counts: np.ndarray) -> np.ndarray:
    draws = counts.shape[1]
    return np.linspace(0, draws - 1, min(_MOST_POINTS, draws)).round().astype(int)


def _of_chains(chains: np.ndarray, counts: np.ndarray) -> str:
    return f" ({len(chains)} of {len(counts):,} chains)" if len(chains) < len(counts) else ""
