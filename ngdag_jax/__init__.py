"""Bayesian structure learning for Gaussian DAGs, on JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ngdag_jax import datasets
    from ngdag_jax.core.errors import ConvergenceWarning, DataWarning, HostLostError, InputError
    from ngdag_jax.data.readers.reading import read_table
    from ngdag_jax.fitting import fit, fit_many, resume
    from ngdag_jax.kernels import Kernel, kernel
    from ngdag_jax.results import Comparison, Posterior, compare, load
    from ngdag_jax.simulation import Simulation, recovery, simulate
    from ngdag_jax.studies import study

__version__ = "0.2.0"
__all__ = [
    "Comparison",
    "ConvergenceWarning",
    "DataWarning",
    "HostLostError",
    "InputError",
    "Kernel",
    "Posterior",
    "Simulation",
    "compare",
    "datasets",
    "fit",
    "fit_many",
    "kernel",
    "load",
    "read_table",
    "recovery",
    "resume",
    "simulate",
    "study",
]

# Each name is imported when first used, so that reading a table does not wait for JAX.
_HOMES = {
    "data.readers.reading": ("read_table",),
    "core.errors": ("ConvergenceWarning", "DataWarning", "HostLostError", "InputError"),
    "fitting": ("fit", "fit_many", "resume"),
    "kernels": ("Kernel", "kernel"),
    "results": ("Comparison", "Posterior", "compare", "load"),
    "simulation": ("Simulation", "recovery", "simulate"),
    "studies": ("study",),
}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module(f"{__name__}.datasets")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
