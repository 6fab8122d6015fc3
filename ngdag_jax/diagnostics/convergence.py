"""R-hat, ESS and MCSE of a sample, and the rule for when chains agree."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ngdag_jax.backend.arrays import namespace
from ngdag_jax.core.packing import edge_counts
from ngdag_jax.diagnostics.arviz_import import import_arviz
from ngdag_jax.diagnostics.batch_means import BatchMeans
from ngdag_jax.diagnostics.estimators import mean_error, split_rhat
from ngdag_jax.diagnostics.islands import island_gaps

SCALAR_RHAT_LIMIT = 1.05
EDGE_RHAT_LIMIT = 1.1  # on batch means, where R-hat is far more sensitive than on draws
LARGEST_HARMLESS_ERROR = 0.005  # a high R-hat matters if the chains' spread gives more than this
USUAL_CHAINS = 64
STUCK_RHAT = 1.4
RARE = 0.01
MAX_MINOR_EDGES = 2000
FEWEST_TO_MEASURE = 4
FEWEST_BATCHES = 8

SCALAR_NAMES = {"log_posterior": "the log posterior", "n_edges": "the number of edges"}

TOO_FEW_DRAWS = "there are too few draws to judge"

Scalars = dict[str, dict[str, float]]


@dataclass(frozen=True)
class ConvergenceStatistics:
    """Edge arrays follow `BatchMeans.edges`."""

    mcse: np.ndarray  # if the chains sample one distribution
    stated_mcse: np.ndarray  # no less than the spread of chains or islands that disagree
    rhat: np.ndarray
    ess: np.ndarray
    scalars: Scalars
    disagreeing: np.ndarray  # positions among the edges, worst first
    islands_differ: bool
    too_short: bool

    @property
    def max_mcse(self) -> float:
        return float(self.stated_mcse.max(initial=0.0))

    @property
    def largest_standard_error(self) -> float:
        return float(self.mcse.max(initial=0.0))

    @property
    def disputed_scalars(self) -> list[str]:
        return [name for name in SCALAR_NAMES if self.scalars[name]["rhat"] > SCALAR_RHAT_LIMIT]

    @property
    def chains_agree(self) -> bool:
        return not (self.too_short or len(self.disagreeing) or self.disputed_scalars)

    @property
    def worst_rhat(self) -> float:
        """Among the edges and scalars on which the chains disagree."""
        scalars = [self.scalars[name]["rhat"] for name in self.disputed_scalars]
        return float(np.nanmax([1.0, *self.rhat[self.disagreeing], *scalars]))

    @property
    def looks_stuck(self) -> bool:
        """Far from agreement. Slow chains' R-hat falls as they go on, and stuck ones' rises."""
        return self.worst_rhat > STUCK_RHAT

    def settled(self, tolerance: float) -> np.ndarray:
        """Which edges are within the tolerance, and not in dispute."""
        within = self.stated_mcse <= tolerance
        within[self.disagreeing] = False
        return within


def faults(found: ConvergenceStatistics, tolerance: float, known: Sequence[str] = ()) -> list[str]:
    """The stopping rule: a run has converged if this list, which starts with `known`, is empty."""
    reasons = list(known)
    if found.too_short and TOO_FEW_DRAWS not in reasons:
        reasons.append(TOO_FEW_DRAWS)
    disputed = [SCALAR_NAMES[name] for name in found.disputed_scalars]
    if count := len(found.disagreeing):
        disputed.insert(0, f"{count:,} edge{'s' * (count > 1)}")
    if disputed:
        reasons.append(f"the chains disagree on {' and '.join(disputed)}")
    if found.islands_differ:
        reasons.append("the two independent halves of the chains found different answers")
    if found.max_mcse > tolerance:
        reasons.append(
            f"the largest Monte Carlo error is {found.max_mcse:.3g}, above the tolerance of "
            f"{tolerance:g}"
        )
    return reasons


def measure(
    means: BatchMeans, tolerance: float, scalars: Scalars | None = None
) -> ConvergenceStatistics:
    """From the batch means of every edge that matters, with the `scalars` if they are known.

    An edge that is almost always or never there, and whose error is far below the tolerance,
    gets the standard error of its chains' means instead. There can be a million of those.
    """
    by_chain = means.chain_means()
    probability = by_chain.mean(axis=0)
    variance = probability * (1 - probability)
    batches = means.full_batches
    units = by_chain if means.chains > 1 else means.batches[:batches, 0] / means.batch_size
    spread = (
        units.std(axis=0, ddof=1) / np.sqrt(len(units)) if len(units) > 1 else np.sqrt(variance)
    )
    mcse, rhat, ess = spread.copy(), np.full(len(spread), np.nan), np.full(len(spread), np.nan)

    harmless = harmless_error(tolerance, means.chains)
    by_spread = np.argsort(-spread, kind="stable")
    minor = (variance[by_spread] > RARE * (1 - RARE)) & (np.arange(len(spread)) < MAX_MINOR_EDGES)
    chosen = by_spread[(spread[by_spread] > harmless) | minor]
    if batches >= FEWEST_TO_MEASURE and len(chosen):
        series = np.ascontiguousarray(means.batches[:batches, :, chosen].T) / means.batch_size
        rhat[chosen], error = _rhat_and_mcse(series, split_rhat)
        mcse[chosen] = np.where(error > 0, error, spread[chosen])
        # In independent graphs, not in independent batches.
        ess[chosen] = variance[chosen] / np.maximum(mcse[chosen], 1e-12) ** 2
        ess[chosen] = np.minimum(ess[chosen], means.counted * means.chains)
    stated, disagrees, gaps = stated_errors(by_chain, spread, len(units), rhat, mcse, harmless)
    return ConvergenceStatistics(
        mcse=mcse,
        stated_mcse=stated,
        islands_differ=bool(gaps.any()),
        rhat=rhat,
        ess=ess,
        scalars=scalars or _scalars(means),
        disagreeing=by_spread[disagrees[by_spread]],
        too_short=batches < FEWEST_BATCHES,
    )


def harmless_error(tolerance: Any, chains: int) -> Any:
    """More chains shrink the error, but not the bias of chains that are stuck."""
    largest = namespace(tolerance).minimum(LARGEST_HARMLESS_ERROR, tolerance / 2)
    return largest / max(1, chains / USUAL_CHAINS) ** 0.5


def stated_errors(
    by_chain: Any, spread: Any, units: int, rhat: Any, mcse: Any, harmless: Any
) -> tuple[Any, Any, Any]:
    """Each edge's stated error, whether the chains disagree on it, and the islands' gap."""
    xp, gaps = namespace(by_chain), island_gaps(by_chain, harmless)
    disagrees = (rhat > EDGE_RHAT_LIMIT) & (spread > harmless)
    # Averaging chains that disagree does not shrink their error.
    stated = xp.maximum(mcse, xp.where(disagrees, spread * units**0.5, gaps / 2))
    return stated, disagrees | (gaps > 0), gaps


def _scalars(means: BatchMeans) -> Scalars:
    draws, log_posterior = means.kept()
    # Equivalent graphs tie under the conjugate prior, and rounding must not rank them.
    series = np.stack([log_posterior.round(6), edge_counts(draws)])
    rhat = mcse = ess = np.full(2, np.nan)
    if series.shape[2] >= FEWEST_TO_MEASURE:
        rhat, mcse = _rhat_and_mcse(series, _rank_rhat)
        with np.errstate(all="ignore"):
            ess = np.where(mcse > 0, series.var(axis=(1, 2), ddof=1) / mcse**2, np.nan)
    return {
        name: {"rhat": float(rhat[k]), "ess": float(ess[k]), "mcse": float(mcse[k])}
        for k, name in enumerate(("log_posterior", "n_edges"))
    }


def _rank_rhat(series: np.ndarray) -> np.ndarray:
    return np.array([import_arviz().rhat(one, method="rank") for one in series])


def _rhat_and_mcse(
    series: np.ndarray, rhat_of: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """For (k, chain, draw) series. R-hat is NaN for a constant and inf for frozen chains."""
    count, chains, length = series.shape
    if chains == 1 and length // 2 >= FEWEST_TO_MEASURE:
        series = series[..., length % 2 :].reshape(count, 2, -1)
    series = series - series[:, :1, :1]
    varies = series.any(axis=(1, 2))
    rhat, mcse = np.full(count, np.nan), np.zeros(count)
    if varies.any():
        with np.errstate(all="ignore"):
            # Centred on its own mean, a chain of 16 batches looks anticorrelated, and its error is
            # 12% too small. Laid end to end, the chains share a centre and keep their mean.
            mcse[varies] = mean_error(series[varies].reshape(varies.sum(), 1, -1))
            if series.shape[1] > 1:
                rhat[varies] = rhat_of(series[varies])
    frozen = varies & (series == series[..., :1]).all(axis=(1, 2))
    return np.where(frozen, np.inf, rhat), mcse
