"""Fits as the experiments run them, and the measures that they record."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import ngdag_jax
from experiments.harness import Row
from ngdag_jax.core.errors import ConvergenceWarning, DataWarning
from ngdag_jax.simulation import recovery

if TYPE_CHECKING:
    from ngdag_jax.results import Posterior

# The paper's chain: one, from the empty graph, with every step after the burn-in counted.
PAPER_WARMUP = 5_000
PAPER_STEPS = 60_000
# Most experiments measure the chains, which a small table would not get by default.
CHAINS: dict[str, Any] = {"sampler": "fast"}


def paper_chain(steps: int) -> dict[str, Any]:
    warmup = steps * PAPER_WARMUP // PAPER_STEPS
    return {"sampler": "paper", "chains": 1, "warmup": warmup, "draws": steps, "thin": 1}


def fit(data: Any, **settings: Any) -> "Posterior":
    with quietly():
        return _whole(ngdag_jax.fit(data, progress=False, **CHAINS | settings))


def fit_warm(data: Any, **settings: Any) -> "Posterior":
    """A fit whose time limit was not spent on compiling, so that short limits compare fairly."""
    post = fit(data, **settings)
    return fit(data, **settings) if lost_time_to_compiling([post]) else post


def lost_time_to_compiling(posts: Sequence["Posterior"]) -> bool:
    compiling, sampling = (sum(p.seconds[part] for p in posts) for part in ("compile", "sampling"))
    return compiling > sampling / 5 and any(p.stop_reason == "max_seconds" for p in posts)


def fit_many(datasets: Sequence[Any], **settings: Any) -> list["Posterior"]:
    with quietly():
        posts = ngdag_jax.fit_many(datasets, progress=False, **CHAINS | settings)
    if len(posts) < len(datasets):  # Ctrl-C ends the list early
        raise KeyboardInterrupt
    return [_whole(post) for post in posts]


@contextmanager
def quietly() -> Iterator[None]:
    """Every row records its verdict, so a warning for each fit would only bury the progress."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", DataWarning)
        yield


def _whole(post: "Posterior") -> "Posterior":
    """`fit` answers Ctrl-C with the draws so far, which must not be cached as a result."""
    if post.stop_reason == "interrupted":
        raise KeyboardInterrupt
    return post


def run_measures(post: "Posterior") -> Row:
    return {
        "converged": post.converged,
        "stop_reason": post.stop_reason,
        "max_mcse": post.max_mcse,
        "mean_edges": post.mean_edges,
        "compile_seconds": post.seconds["compile"],
        "sampling_seconds": post.seconds["sampling"],
        "proposals": proposals(post),
    }


def proposals(post: "Posterior") -> int:
    """Steps over all chains, warm-up included."""
    return len(post._run.parents) * (post._run.steps["warmup"] + post._run.steps["sampling"])


def largest_gap(probabilities: pd.Series) -> float:
    """The most that runs differ by on any edge. It takes two."""
    return float(np.ptp(probabilities.tolist(), axis=0).max()) if len(probabilities) > 1 else np.nan


def median_dag(post: "Posterior") -> pd.DataFrame:
    with warnings.catch_warnings():
        # A chain that is stopped early can put a cycle above 0.5; the median DAG resolves it.
        warnings.filterwarnings("ignore", message=".*cycle")
        return post.median_dag()


def truth_measures(post: "Posterior", truth: pd.DataFrame) -> Row:
    """How well the median DAG and the edge probabilities recover `truth`."""
    either_way = post.edge_probabilities.to_numpy() + post.edge_probabilities.to_numpy().T
    return {
        **recovery(truth, median_dag(post), post.edge_probabilities),
        "adjacencies": int(np.triu(either_way > 0.5, 1).sum()),
        "true_edges": int(truth.to_numpy().sum()),
    }
