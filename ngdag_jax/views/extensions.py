"""The options that extend the model, in a few words each."""

from collections.abc import Sequence

import numpy as np

from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.data.columns.timeline import Step
from ngdag_jax.data.names import listed
from ngdag_jax.data.readers.cells import cell_text
from ngdag_jax.views.text import counted, plain

_MOST_NAMES = 6


def data_kinds(problem: Problem) -> list[str]:
    settings, kinds = problem.settings, []
    if transform := settings.get("transform"):
        kinds.append("as logarithms" if transform == "log" else "as normal scores of ranks")
    if problem.lags:
        kinds += _time_kinds(problem)
    if problem.dataset is not None and problem.dataset.bounds is not None:
        now = slice(problem.variables)
        open_sides = np.isinf(problem.dataset.bounds[..., now]).sum(axis=0)
        missing = int((open_sides == 2).sum())
        censored = int((open_sides == 1)[:, [c.has_limits for c in problem.columns[now]]].sum())
        if missing:
            kinds.append(f"{counted(missing, 'missing cell')}, taken to be missing at random")
        if censored:
            kinds.append(counted(censored, "censored cell"))
        if ordinal := settings["ordinal"]:
            orders = (f"{plain(name)} ({level_order(own)})" for name, own in ordinal.items())
            kinds.append(f"ordinal: {', '.join(orders)}")
    if environments := settings.get("environments"):
        kinds.append(f"{len(environments):,} environments in {plain(settings['environment'])}")
    return kinds


def _time_kinds(problem: Problem) -> list[str]:
    settings, lags = problem.settings, f"with {counted(problem.lags, 'lag')}"
    if settings["series"]:
        lags += f" within each {plain(settings['series'])}"
    if settings.get("time"):
        lags += f", by {plain(settings['time'])} in steps of {Step(**settings['time_step'])}"
    kinds = [lags]
    if skipped := settings.get("missing_time_points"):
        kinds.append(f"{counted(skipped, 'time point')} missing")
    if static := [plain(name) for name in settings.get("static", ()) if name in problem.names]:
        kinds.append(f"constant in each series, so with no lag or parent: {listed(static, 6)}")
    if problem.uncorrected_gram is not None:
        kinds.append("corrected for the series' own means (Nickell's bias)")
    return kinds


def level_order(levels: Sequence[str | float]) -> str:
    """Labels in full, since their order sets the sign of every edge."""
    shown = [plain(cell_text(level)) for level in levels]
    if len(shown) > _MOST_NAMES and not isinstance(levels[0], str):
        shown[2:-1] = ["..."]
    return " < ".join(shown)


def changes_sentence(run: Run) -> str:
    """The equations that probably differ from those of the first environment."""
    assert run.change_probabilities is not None
    first, *labels = (plain(label) or "(empty)" for label in run.settings["environments"])
    names = np.array(list(map(plain, run.problem.names)), object)
    found = [
        f"{listed(list(names[changed]), _MOST_NAMES)} in {label}"
        for label, changed in zip(labels, run.change_probabilities[1:] > 0.5, strict=True)
        if changed.any()
    ]
    rest = f"; more in {len(found) - _MOST_NAMES:,} others" if found[_MOST_NAMES:] else ""
    shown = "; ".join(found[:_MOST_NAMES]) or "none"
    sentence = f"Equations that probably differ from those in {first}: {shown}{rest}."
    if "change_prior" not in run.settings:
        return sentence
    chances = sorted({round(1 - same, 2) for same in run.settings["change_prior"]["same"][1:]})
    span = f"from {chances[0]:g} to {chances[-1]:g}" if chances[1:] else f"{chances[0]:g}"
    return f"{sentence} The prior chance of a change, learned for each environment, is {span}."
