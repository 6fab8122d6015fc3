"""The errors and warnings that users can catch."""


class InputError(ValueError):
    """A table, setting or stored run cannot be used. The message gives the cause and a remedy."""


class DataWarning(UserWarning):
    """The table can be fitted, but something about it may make the result misleading."""


class ConvergenceWarning(UserWarning):
    """A run ended before its chains agreed to the requested tolerance."""


class HostLostError(RuntimeError):
    """A process of a multi-host run stopped answering. The run resumes from its checkpoint."""
