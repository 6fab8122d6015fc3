"""An edge prior that follows how much dependence the table shows.

No fixed w serves both ends: one that finds many weak edges also finds them in pure noise. The
rule uses the correlations alone, so it involves no sampling and no seed.
`experiments.studies.defaults` compares it with others.
"""

import numpy as np

FALSE_DISCOVERY_RATE = 0.2
# So steep that only a table with next to no structure stays below the ceiling.
EDGES_PER_DISCOVERY = 6.0


def usual_ceiling(nodes: int) -> float:
    """0.1, but no less than 3 and no more than 5 for each other variable."""
    return float(np.clip(0.1, 3 / (nodes - 1), 5 / (nodes - 1)))


def correlated_share(gram: np.ndarray, rows: float) -> float:
    """The share of pairs whose correlation is significant by Benjamini and Hochberg's rule."""
    from scipy.special import betainc  # slow to import, and `ngdag check` does without

    if rows <= 2:
        return 0.0
    root = np.sqrt(np.diag(gram))
    correlations = (gram / root / root[:, None])[np.triu_indices(len(gram), 1)]
    p_values = np.sort(betainc((rows - 2) / 2, 0.5, np.maximum(1 - correlations**2, 0)))
    shares = np.arange(1, len(p_values) + 1) / len(p_values)
    return float(shares[p_values <= FALSE_DISCOVERY_RATE * shares].max(initial=0.0))


def adaptive_edge_prior(gram: np.ndarray, rows: float, ceiling: float | None = None) -> float:
    """w from the correlated share, to three digits, and never above one half."""
    nodes = len(gram)
    wanted = EDGES_PER_DISCOVERY * correlated_share(gram, rows)
    w = np.clip(wanted, 1 / (nodes - 1), ceiling or usual_ceiling(nodes))
    return float(f"{min(w, 0.5):.3g}")
