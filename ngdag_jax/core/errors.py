"""The errors and warnings that users can catch."""

import sys
import warnings


class InputError(ValueError):
    """A table, setting or stored run cannot be used. The message gives the cause and a remedy."""


class DataWarning(UserWarning):
    """The table can be fitted, but something about it may make the result misleading."""


class ConvergenceWarning(UserWarning):
    """A run ended before its chains agreed to the requested tolerance."""


class HostLostError(RuntimeError):
    """A process of a multi-host run stopped answering. The run resumes from its checkpoint."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """A warning that points at the user's own line, however deep it is raised."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("ngdag_jax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
