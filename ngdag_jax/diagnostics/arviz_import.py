"""ArviZ, imported only when needed, since that takes seconds."""

import warnings
from types import ModuleType


def import_arviz() -> ModuleType:
    with warnings.catch_warnings():
        # ArviZ 0.23 announces version 1, which we support as well.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz
    return arviz
