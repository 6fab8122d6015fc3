"""Tables from a known DAG whose equations break the model in one way."""

import numpy as np
import pandas as pd

KINDS = ("curves", "changing-variance", "outliers", "serial")
_BROKEN_SHARE = 1 / 3


def misfit_table(kind: str, nodes: int, rows: int, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Rows and their (source, target) DAG. A third of the equations break; none if "none"."""
    random = np.random.default_rng(seed)
    dag = np.triu(random.random((nodes, nodes)) < 3 / (nodes - 1), 1)
    weights = dag * random.uniform(0.3, 1.0, dag.shape) * random.choice([-1, 1], dag.shape)
    broken = random.permutation(nodes) < _BROKEN_SHARE * nodes
    bad_rows = random.random(rows) < 0.02
    values = np.zeros((rows, nodes))
    for node in range(nodes):
        signal, noise = values @ weights[:, node], random.normal(size=rows)
        if broken[node] and kind == "curves":
            signal += 0.5 * np.minimum(values * values, 9) @ np.abs(weights[:, node])
        elif broken[node] and kind == "changing-variance":
            noise *= np.exp(0.7 * np.clip(signal, -3, 3))
        elif broken[node] and kind == "outliers":
            noise[bad_rows] *= 10
        elif broken[node] and kind == "serial":
            for row in range(1, rows):
                noise[row] = 0.95 * noise[row - 1] + np.sqrt(1 - 0.95**2) * noise[row]
        column = signal + noise
        values[:, node] = (column - column.mean()) / column.std()
    order = random.permutation(nodes)
    names = [f"x{j + 1}" for j in range(nodes)]
    return pd.DataFrame(values[:, order], columns=names), dag[np.ix_(order, order)]
