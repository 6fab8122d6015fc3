"""The keys on disk of a run's records. They are a promise, whatever the fields come to be called.

A field that is added needs a key here and a default, which is what older formats give it.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ngdag_jax.core.checks import Checks
from ngdag_jax.core.columns import Column
from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Diagnostics, Run
from ngdag_jax.storage.migration import migrated_diagnostics, migrated_problem

FORMAT_VERSION = 3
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
        "equations": Field("equations"),
        "columns": Field("columns"),
        "uncorrected_gram": Field("uncorrected_gram", ("row_group", *EDGE)),
        "environment_sums": Field(
            "environment_sums", ("row_group", "environment", "left", "right")
        ),
    },
    # It is stored among the keys of its problem, whose columns it shares.
    Dataset: {
        "dataset_index": Field("index"),
        "dataset_preceding": Field("preceding"),
        "dataset_values": Field("values", ("row", "target")),
        "dataset_covariates": Field("covariates", ("row", "covariate")),
        "dataset_intervened": Field("intervened", ("row", "target")),
        "dataset_bounds": Field("bounds", ("side", "row", "target")),
        "dataset_environment": Field("environment", ("row",)),
        "dataset_previous": Field("previous", ("row",)),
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
        "skeleton_converged": Field("skeleton_converged"),
        "skeleton_mcse": Field("skeleton_mcse", EDGE),
        "skeleton_settled": Field("skeleton_settled", EDGE),
        "pruning_error": Field("pruning_error"),
    },
    Checks: {
        "size": Field("size", ("check", "target")),
        "p_value": Field("p_value", ("check", "target")),
        "flagged": Field("flagged", ("check", "target")),
        "related": Field("related", ("check", "target")),
        "withstands": Field("robust", EDGE),
        "left_out": Field("left_out", ("block",)),
        "left_out_rows": Field("left_out_rows"),
        "left_out_cells": Field("left_out_cells", ("statistic", "target")),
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
        "completed_sums": Field(
            "completed_sums", ("chain", "draw", "row_group", "environment", "left", "right")
        ),
        "imputed": Field("imputed", ("row", "target")),
        "changes": Field("changes", ("chain", "draw", "target", "environment")),
        "change_probabilities": Field("change_probabilities", ("environment", "target")),
    },
}


def fields_of(kind: type) -> dict[str, Field]:
    return KEYS[kind] | (KEYS[Dataset] if kind is Problem else {})


def encode(part: Run | Diagnostics | Problem | Checks) -> tuple[Arrays, str]:
    """A record's arrays, and its other fields as ASCII JSON. A run's records are left out."""
    arrays, plain = {}, {}
    for record in filter(None, (part, getattr(part, "dataset", None))):
        for key, field in KEYS[type(record)].items():
            value = getattr(record, field.name)
            if field.dimensions is None or value is None:
                plain[key] = value
            else:
                arrays[key] = np.asarray(value)
    return arrays, json.dumps(plain, default=_as_json)


def decode(kind: type, arrays: Mapping[str, np.ndarray], record: str, **nested: Any) -> Any:
    """The inverse of `encode`, given a run's records: its diagnostics as they were encoded."""
    stored = json.loads(record) | dict(arrays)
    if kind is Run:
        own_arrays, own_record = nested["diagnostics"]
        own = migrated_diagnostics(json.loads(own_record) | dict(own_arrays), stored)
        nested["diagnostics"] = _record(Diagnostics, own)
    if kind is Problem:
        stored = migrated_problem(stored)
        columns = tuple(
            Column(**{key: _as_tuples(value) for key, value in column.items()})
            for column in stored.pop("columns")
        )
        nested = {"columns": columns}
        if rows := {key: stored.pop(key) for key in KEYS[Dataset] if key in stored}:
            index = pd.Index(rows.pop("dataset_index"))
            nested["dataset"] = _record(Dataset, rows, columns=columns, index=index)
    return _record(kind, stored, **nested)


def _record(kind: type, stored: dict[str, Any], **nested: Any) -> Any:
    return kind(**{KEYS[kind][key].name: _as_tuples(x) for key, x in stored.items()}, **nested)


def _as_json(value: Any) -> Any:
    if isinstance(value, Column):
        return asdict(value)
    if isinstance(value, pd.Index):
        return [label if isinstance(label, int) else str(label) for label in value.tolist()]
    return value.tolist()


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
