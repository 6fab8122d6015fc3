"""A posterior over DAGs, stated in plain arrays."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ngdag_jax.core.columns import Column
from ngdag_jax.core.dataset import Dataset

# A covariate's name, with the origin of its slope if it is numeric, or else with its levels.
Covariate = tuple[str, float | tuple[str, ...]]


@dataclass(frozen=True)
class Problem:
    """All that the sampler and the parameter draws need. Matrices run from row to column.

    Nodes that were set by intervention in the same rows share a group. Without interventions
    there is one group.
    """

    names: tuple[str, ...]
    gram: np.ndarray  # (groups, q, q) XᵀX of the scaled data, over each group's rows
    rows: np.ndarray  # (groups,) float: each group's n, less the covariates' degrees of freedom
    group: np.ndarray  # (q,) int: the group on whose rows each node is scored
    unit: np.ndarray  # (q,) what each column was divided by
    prior: Literal["ng", "nig"]
    shape: float
    rate: np.ndarray  # (q, q) positive definite U
    rate_bounds: tuple[float, float] | None  # given when u in U = uI is to be learned
    edge_log_odds: np.ndarray  # (q, q) log w/(1-w); -inf where forbidden and on the diagonal
    required: np.ndarray  # (q, q) bool
    max_parents: int  # q - 1 when there is no limit
    settings: dict[str, Any] = field(default_factory=dict)  # resolved choices, as JSON values
    rows_used: int = 0
    rows_dropped: int = 0
    warnings: tuple[str, ...] = ()
    # What was subtracted before dividing by `unit`, in the data's units; see data/transform.py.
    # `centre` is None for a covariance matrix, and for a run stored in format 1.
    centre: np.ndarray | None = None  # (groups, q)
    covariates: tuple[Covariate, ...] = ()
    covariate_effects: np.ndarray | None = None  # (groups, terms, q); a term is a slope or a level
    source: str | None = None  # the name of the table's file, without its folder
    equations: str = "linear"  # the node model's name in core/models.py
    columns: tuple[Column, ...] = ()  # one for each node
    # The rows, if the node model or latent cells need them. With latent cells, `gram` is only a
    # typical completion's.
    dataset: Dataset | None = None
    # Of the rows, where `gram` was corrected for the means of short series.
    uncorrected_gram: np.ndarray | None = None
    # With environments, `gram` is that within them. These sums of products end in a constant.
    environment_sums: np.ndarray | None = None  # (groups, environments, q + 1, q + 1)

    @property
    def has_latent_cells(self) -> bool:
        """If so, a DAG's likelihood is no product over its nodes, and has no closed form."""
        return self.dataset is not None and self.dataset.bounds is not None

    @property
    def nodes(self) -> int:
        return len(self.names)

    @property
    def lags(self) -> int:
        return int(self.settings.get("lags") or 0)

    @property
    def variables(self) -> int:
        """The first nodes. After them come their lagged copies, lag by lag, scored on no row."""
        return self.nodes // (self.lags + 1)
