"""The record of the model checks, which outlives the rows that they were made on."""

from dataclasses import dataclass

import numpy as np

CHECKS = ("linearity", "constant variance", "normality", "independence")


@dataclass(frozen=True)
class Checks:
    """The first axis follows `CHECKS`. NaN marks a check that the rows do not allow."""

    size: np.ndarray  # (check, q) of the departure, each check on its own scale
    p_value: np.ndarray  # (check, q)
    flagged: np.ndarray  # (check, q) bool: both large and significant
    related: np.ndarray  # (check, q) the variable that the departure follows most, or -1
    robust: np.ndarray  # (q, q) bool, symmetric: adjacencies that the misfit cannot explain
    # Leave-one-out log densities, summed in blocks so that no row can be read from them.
    left_out: np.ndarray | None = None  # (block,)
    left_out_rows: int = 0
    # What those densities are of: each variable's count of exact cells and of bounded ones, a
    # checksum of their order, and their mean size. Fits are compared only if these agree.
    left_out_cells: np.ndarray | None = None  # (4, q)
