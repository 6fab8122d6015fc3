"""What all figures share: their colours, their Axes, and how many variables they can show."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
BLUE, ORANGE, GREEN, PINK, RED = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00"
INK, GREY = "#22303c", "#8a96a1"

MOST_NODES = 100
POINTS_PER_INCH = 72
_LABEL_ROOM = 16

# Where to draw: in these Axes, on this empty figure, or on a new pyplot figure.
Target = Axes | Figure | None


def axes_for(
    target: Target, width: float, height: float, margins: tuple[float, float, float, float]
) -> Axes:
    """Axes of this size in points, inside left, bottom, right and top margins, unless given."""
    if isinstance(target, Axes):
        return target
    left, bottom, right, top = margins
    size = np.array([left + width + right, bottom + height + top])
    if target is None:
        from matplotlib import pyplot as plt

        return plt.subplots(figsize=tuple(size / POINTS_PER_INCH), layout="constrained")[1]
    # Placing things automatically measures all text again, which the report has no time for.
    target.set_size_inches(*size / POINTS_PER_INCH)
    ax = target.add_axes((left / size[0], bottom / size[1], width / size[0], height / size[1]))
    ax.xaxis.set_label_coords(0.5, (_LABEL_ROOM - bottom) / height)
    ax.yaxis.set_label_coords((_LABEL_ROOM - left) / width, 0.5)
    return ax


def best_connected(weights: np.ndarray, count: int = MOST_NODES) -> np.ndarray:
    """At most `count` nodes, in order, grown from a hub along the heaviest (q, q) weights."""
    if len(weights) <= count:
        return np.arange(len(weights))
    weights = weights + weights.T
    # The small term picks the hub, and a new one whenever a component is used up.
    pull = 1e-3 * weights.sum(axis=0)
    for _ in range(count):
        node = pull.argmax()
        pull += weights[node]
        pull[node] = -np.inf
    return np.flatnonzero(np.isneginf(pull))
