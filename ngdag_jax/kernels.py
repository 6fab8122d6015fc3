"""`kernel`: the sampler's step for use in one's own JAX programs."""

import time
import warnings
from typing import Any

from ngdag_jax.core.engine import Control, NoResultError
from ngdag_jax.core.errors import DataWarning, InputError
from ngdag_jax.core.options import from_keywords
from ngdag_jax.core.settings import ModelSettings, SamplerSettings
from ngdag_jax.data.building import build_problem
from ngdag_jax.data.validation import check_count
from ngdag_jax.mcmc.standalone import Kernel
from ngdag_jax.mcmc.sweeps.sweep import has_unknowns
from ngdag_jax.running.engines import start_engine

USUAL_CAPACITY = 16
PILOT = SamplerSettings(tolerance=0.05, seed=0)


def kernel(data: Any, *, capacity: int | None = None, **model: Any) -> Kernel:
    """Pure `init` and `step` for one chain on the posterior of a table, in BlackJAX's manner.

    Args:
        data: As for `fit`.
        capacity: The most parents that a step can handle. Its cost grows with this. Default 16.
        model: The keywords of `fit` that define the posterior, such as `prior` and `edge_prior`.
            Unless `rate` is given, a short fit learns it first, and it is then fixed.

    Example:
        >>> import jax, ngdag_jax as ngdag
        >>> chain = ngdag.kernel(ngdag.simulate(3, 50, seed=1).data, rate=1)
        >>> chain.names, chain.capacity
        (['x1', 'x2', 'x3'], 2)
        >>> with jax.enable_x64(True):
        ...     state = jax.jit(chain.init)(jax.random.key(0))
        ...     chain.adjacency(state).shape
        (3, 3)
    """
    (settings,) = from_keywords(kernel, model, ModelSettings)
    check_count("capacity", capacity, 1)
    problem, edges = build_problem(data, settings), None
    if has_unknowns(problem):
        raise InputError(
            "The kernel's state is a graph alone, with no place for latent cells or for the "
            "changes between environments. Use fit."
        )
    for message in problem.warnings:
        warnings.warn(message, DataWarning, stacklevel=2)
    # A starting graph gives a node one parent beyond those that it must have.
    least = min(int(problem.required.sum(axis=0).max()) + 1, problem.nodes - 1)
    if capacity is not None and capacity < least:
        raise InputError(f"capacity must be at least {least}, to hold the required edges.")
    if problem.rate_bounds is not None:
        control = Control(time.perf_counter(), lambda: False, lambda _: None)
        try:
            run = start_engine(problem, PILOT).run(control)
        except NoResultError:
            raise InputError("The rate could not be learned in time. Give it, as rate=1.") from None
        problem, edges = run.problem, run.edge_probabilities
    return Kernel(problem, min(capacity or max(least, USUAL_CAPACITY), problem.nodes - 1), edges)
