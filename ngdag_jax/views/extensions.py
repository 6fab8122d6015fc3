"""The options that extend the model, in a few words each."""

from ngdag_jax.core.problem import Problem
from ngdag_jax.views.text import counted, plain


def data_kinds(problem: Problem) -> list[str]:
    settings, kinds = problem.settings, []
    if transform := settings.get("transform"):
        scale = "logarithms" if transform == "log" else "normal scores of ranks"
        kinds.append(f"coefficients and effects are for the {scale}")
    if problem.lags:
        within = f" within each {plain(settings['series'])}" if settings["series"] else ""
        kinds.append(f"with {counted(problem.lags, 'lag')}{within}")
    return kinds
