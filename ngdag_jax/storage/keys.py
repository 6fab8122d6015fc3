"""The keys on disk of a run's records. They are a promise, whatever the fields come to be called.

A field that is added needs a key here and a default, which is what older formats give it.
"""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ngdag_jax.core.checks import Checks
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Diagnostics, Run

FORMAT_VERSION = 2
EDGE = ("source", "target")

Arrays = dict[str, np.ndarray]


class Field(NamedTuple):
    name: str
    dimensions: tuple[str, ...] | None = None  # None for what is stored as JSON


KEYS: dict[type, dict[str, Field]] = {
    Problem: {
        "names": Field("names"),
        "gram": Field("gram", ("row_group", *EDGE)),
        "rows": Field("rows", ("row_group",)),
        "group": Field("group", ("target",)),
        "unit": Field("unit", ("target",)),
        "prior": Field("prior"),
        "shape": Field("shape"),
        "rate": Field("rate", EDGE),
        "rate_bounds": Field("rate_bounds"),
        "edge_log_odds": Field("edge_log_odds", EDGE),
        "required": Field("required", EDGE),
        "max_parents": Field("max_parents"),
        "settings": Field("settings"),
        "rows_used": Field("rows_used"),
        "rows_dropped": Field("rows_dropped"),
        "source": Field("source"),
        "centre": Field("centre", ("row_group", "target")),
        "covariates": Field("covariates"),
        "covariate_effects": Field("covariate_effects", ("row_group", "term", "target")),
        "warnings": Field("warnings"),
        "cell_bounds": Field("cell_bounds", ("side", "row", "target")),
        "cell_table": Field("cell_table", ("row", "target")),
        "cell_scored": Field("cell_scored", ("row", "row_group")),
        "cell_design": Field("cell_design", ("row", "design_term")),
        "cell_labels": Field("cell_labels"),
        "environment_sums": Field(
            "environment_sums", ("row_group", "environment", "left", "right")
        ),
    },
    Diagnostics: {
        "converged": Field("converged"),
        "edge_mcse": Field("edge_mcse", EDGE),
        "edge_rhat": Field("edge_rhat", EDGE),
        "edge_ess": Field("edge_ess", EDGE),
        "scalars": Field("scalars"),
        "disagreements": Field("disagreements"),
        "verdict": Field("verdict"),
        "advice": Field("advice"),
        "pruning_error": Field("pruning_error"),
    },
    Checks: {
        "size": Field("size", ("check", "target")),
        "p_value": Field("p_value", ("check", "target")),
        "flagged": Field("flagged", ("check", "target")),
        "related": Field("related", ("check", "target")),
        "withstands": Field("withstands", EDGE),
        "left_out": Field("left_out", ("block",)),
        "left_out_rows": Field("left_out_rows"),
    },
    Run: {
        "parents": Field("parents", ("chain", "draw", "target", "word")),
        "log_posterior": Field("log_posterior", ("chain", "draw")),
        "best_parents": Field("best_parents", ("target", "word")),
        "best_log_posterior": Field("best_log_posterior"),
        "edge_probabilities": Field("edge_probabilities", EDGE),
        "chain_edge_probabilities": Field("chain_edge_probabilities", ("chain", *EDGE)),
        "stop_reason": Field("stop_reason"),
        "settings": Field("settings"),
        "steps": Field("steps"),
        "seconds": Field("seconds"),
        "acceptance": Field("acceptance"),
        "warnings": Field("warnings"),
        "versions": Field("versions"),
        "log_evidence": Field("log_evidence"),
        "log_normaliser": Field("log_normaliser"),
        "completed_grams": Field("completed_grams", ("chain", "draw", "row_group", *EDGE)),
        "imputed": Field("imputed", ("row", "target")),
        "changes": Field("changes", ("chain", "draw", "target", "environment")),
        "change_probabilities": Field("change_probabilities", ("environment", "target")),
    },
}


def encode(part: Run | Diagnostics | Problem | Checks) -> tuple[Arrays, str]:
    """A record's arrays, and its other fields as ASCII JSON. Nested records are left out."""
    arrays, plain = {}, {}
    for key, field in KEYS[type(part)].items():
        value = getattr(part, field.name)
        if field.dimensions is None or value is None:
            plain[key] = value
        else:
            arrays[key] = np.asarray(value)
    return arrays, json.dumps(plain, default=lambda number: number.tolist())


def decode(kind: type, arrays: Mapping[str, np.ndarray], record: str, **nested: Any) -> Any:
    """The inverse of `encode`, given the nested records."""
    stored = {key: _as_tuples(value) for key, value in json.loads(record).items()} | dict(arrays)
    return kind(**{KEYS[kind][key].name: value for key, value in stored.items()}, **nested)


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
