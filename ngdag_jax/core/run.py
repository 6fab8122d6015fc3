"""The record of a run, from which every summary is computed."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cache, cached_property
from importlib.metadata import PackageNotFoundError, version
from platform import python_version
from typing import Any, Literal

import numpy as np

from ngdag_jax.core.checks import Checks
from ngdag_jax.core.problem import Problem

StopReason = Literal["tolerance", "draws", "max_seconds", "interrupted"]
LIBRARIES = (
    "ngdag-jax",
    "jax",
    "jaxlib",
    "numpy",
    "tensorflow-probability",
    "tfp-nightly",
    "arviz",
)


@dataclass(frozen=True)
class Diagnostics:
    """How far the run can be trusted. Edge matrices run from row to column."""

    converged: bool
    edge_mcse: np.ndarray  # (q, q)
    edge_rhat: np.ndarray  # (q, q); NaN where an edge hardly varies, inf where chains are frozen
    edge_ess: np.ndarray  # (q, q); NaN where an edge hardly varies
    scalars: dict[str, dict[str, float]]  # "log_posterior", "n_edges" -> "rhat", "ess", "mcse"
    disagreements: tuple[tuple[int, int], ...]  # (source, target), worst first
    verdict: str  # a sentence or two: converged or not, and why the run stopped
    advice: tuple[str, ...]  # what to try; empty when converged
    # Of adjacencies, which are edges in either direction.
    skeleton_converged: bool
    skeleton_mcse: np.ndarray  # (q, q), symmetric
    skeleton_settled: np.ndarray  # (q, q) bool: within the tolerance, and not in dispute
    pruning_error: float | None = None  # of an exact run: a bound on the error of any probability


@dataclass(frozen=True)
class Run:
    """A finished or stopped run.

    Edge probabilities are counted over far more states than are kept, so they are more precise
    than averages over `parents`, which is an evenly thinned subset.
    """

    problem: Problem  # `rate` is the U that the draws are conditional on, also when learned
    parents: np.ndarray  # (chain, draw, target, words) uint64, as in `packing`
    log_posterior: np.ndarray  # (chain, draw): node scores plus edge log odds, unnormalised
    best_parents: np.ndarray  # (target, words): the best-scoring DAG seen
    best_log_posterior: float
    edge_probabilities: np.ndarray  # (q, q)
    chain_edge_probabilities: np.ndarray  # (chain, q, q) float32
    diagnostics: Diagnostics
    stop_reason: StopReason
    settings: dict[str, Any]  # every resolved choice as JSON values; always has "seed"
    steps: dict[str, int]  # per chain: "warmup", "sampling", "between_draws" (of `parents`)
    seconds: dict[str, float]  # "setup", "compile", "sampling" (warm-up included), "diagnostics"
    acceptance: dict[str, float]  # move name -> share of its proposals that were accepted
    warnings: tuple[str, ...]  # about the data and the run
    versions: dict[str, str]  # library -> version that sampled
    # Exact, or else a ladder's estimates, which share the error `log_evidence_mcse`.
    log_evidence: float | None = None  # log p(data) under the normalised graph prior, if known
    log_normaliser: float | None = None  # log Σ exp(log_posterior) over all DAGs, if known
    checks: Checks | None = None  # made afterwards, from the rows, which no engine sees
    # With latent cells: the statistics that each kept DAG was drawn with, and the gaps' means.
    completed_grams: np.ndarray | None = None  # (chain, draw, groups, q, q)
    completed_sums: np.ndarray | None = None  # in their place: (chain, draw, *environment_sums)
    imputed: np.ndarray | None = None  # (n, q)
    # With environments: each kept DAG's changes, as in models/environments/, and their chances.
    changes: np.ndarray | None = None  # (chain, draw, q, environments) int8
    change_probabilities: np.ndarray | None = None  # (environments, q)

    @property
    def is_exact(self) -> bool:
        """Whether the edge probabilities are sums over all DAGs, and the draws independent."""
        return self.settings.get("sampler") == "exact"

    @property
    def converged(self) -> bool:
        return self.is_exact or self.diagnostics.converged

    @property
    def max_mcse(self) -> float:
        return 0.0 if self.is_exact else float(self.diagnostics.edge_mcse.max())

    @property
    def log_evidence_mcse(self) -> float | None:
        if self.log_evidence is None:
            return None
        return self.diagnostics.scalars.get("log_evidence", {}).get("mcse", 0.0)


class _Deferred:
    """A field that is taken from the whole run, which is computed when first needed."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, run: Any, owner: type) -> Any:
        return getattr(run.whole, self._name)


class _DeferredRun(Run):
    def __new__(cls, **values: Any) -> Any:
        return Run(**values)  # what `dataclasses.replace` makes has every field

    def __reduce__(self) -> tuple:
        return Run, tuple(getattr(self, field.name) for field in fields(Run))

    @cached_property
    def whole(self) -> Run:
        return vars(self)["complete"]()


for _field in fields(Run):
    setattr(_DeferredRun, _field.name, _Deferred(_field.name))


def deferred_run(known: dict[str, Any], complete: Callable[[], Run]) -> Run:
    """A run with the fields that are known. The first use of any other calls `complete`."""
    run = object.__new__(_DeferredRun)
    vars(run).update(known, complete=complete)
    return run


def library_versions() -> dict[str, str]:
    return dict(_versions())


@cache
def _versions() -> dict[str, str]:
    versions = {"python": python_version()}
    for name in LIBRARIES:
        with suppress(PackageNotFoundError):  # either distribution of TFP serves
            versions[name] = version(name)
    return versions
