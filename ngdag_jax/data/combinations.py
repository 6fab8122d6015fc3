"""The options of the model that cannot be used together, and why."""

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.knowledge.matrices import is_matrix_setting
from ngdag_jax.data.names import is_given

MATRIX_INPUT = "a covariance matrix (--covariance-rows)"
_UNKNOWNS = ("--missing model", "--censored", "--ordinal", "--environment")
_NOT_LINEAR = "--equations other than linear"

# Any option of the first kind, with any of the second.
_CLASHES = (
    (("--transform", "--lags", *_UNKNOWNS), (MATRIX_INPUT,), "it needs the rows themselves"),
    (_UNKNOWNS, ("a matrix for --rate",), "its scores hold only for one rate for all variables"),
    (_UNKNOWNS, (_NOT_LINEAR,), "its Gibbs steps hold only for linear Gaussian equations"),
    (("--censored",), ("--transform rank",), "a limit has no rank"),
    (("--environment",), ("--adjust",), "the covariates' fit would absorb part of the shifts"),
)


def check_combinations(settings: ModelSettings, is_matrix: bool) -> None:
    if settings.series is not None and not settings.lags:
        raise InputError(
            "--series says where lags stop, so it needs --lags. To allow for subjects or batches "
            "without lags, name the column in --adjust."
        )
    if settings.time is not None and not settings.lags:
        raise InputError(
            "--time orders and spaces the rows for --lags, so it needs that. Without lags, leave "
            "the column out with --drop."
        )
    given = {
        "--transform": settings.transform is not None,
        "--transform rank": settings.transform == "rank",
        "--lags": bool(settings.lags),
        "--missing model": settings.missing == "model",
        "--censored": settings.censored,
        "--ordinal": is_given(settings.ordinal) or is_given(settings.levels),
        "--environment": settings.environment is not None,
        "--adjust": is_given(settings.adjust),
        "a matrix for --rate": is_matrix_setting(settings.rate),
        _NOT_LINEAR: settings.equations != "linear",
        MATRIX_INPUT: is_matrix,
    }
    for ones, others, reason in _CLASHES:
        for one in filter(given.get, ones):
            for other in filter(given.get, others):
                raise InputError(
                    f"{one} cannot be combined with {other}: {reason}. Leave out one of the two."
                )
