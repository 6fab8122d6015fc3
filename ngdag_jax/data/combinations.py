"""The options of the model that cannot be used together, and why."""

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import ModelSettings

MATRIX_INPUT = "a covariance matrix (--covariance-rows)"

# Any option of the first kind, with any of the second.
_CLASHES = ((("--transform", "--lags"), (MATRIX_INPUT,), "it needs the rows themselves"),)


def check_combinations(settings: ModelSettings, is_matrix: bool) -> None:
    if settings.series is not None and not settings.lags:
        raise InputError(
            "--series says where lags stop, so it needs --lags. To allow for subjects or batches "
            "without lags, name the column in --adjust."
        )
    given = {
        "--transform": settings.transform is not None,
        "--lags": bool(settings.lags),
        MATRIX_INPUT: is_matrix,
    }
    for ones, others, reason in _CLASHES:
        for one in filter(given.get, ones):
            for other in filter(given.get, others):
                raise InputError(
                    f"{one} cannot be combined with {other}: {reason}. Leave out one of the two."
                )
