"""Prior knowledge about edges, resolved by name and checked for contradictions."""

import graphlib
import itertools
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.knowledge import tetrad
from ngdag_jax.data.knowledge.graphs import edge_statements
from ngdag_jax.data.knowledge.matrices import edge_prior_matrix
from ngdag_jax.data.knowledge.statements import Statements, edge_mask, own_spelling
from ngdag_jax.data.knowledge.tiers import tier_statements
from ngdag_jax.data.moments.scaling import Moments
from ngdag_jax.data.names import find_name, listed, match_name, nearest, quoted, quoted_list

_HOW_TO_SAY = {
    "--forbid": "It needs an edge between two variables of the model.",
    "--require": "It needs an edge between two variables of the model.",
    "--tiers": "It needs variables in two tiers or more, each on its own line. A last line with * "
    "holds all other variables. To say that nothing causes A, put the edge *,A in --forbid.",
}


@dataclass(frozen=True)
class Knowledge:
    edge_log_odds: np.ndarray  # (q, q); -inf where forbidden
    required: np.ndarray  # (q, q) bool
    max_parents: int
    settings: dict[str, Any]
    warnings: list[str]


def resolve_knowledge(
    settings: ModelSettings,
    names: list[str],
    known: Collection[str],
    moments: Moments,
    static: Collection[str] = (),
    appended: Sequence[str] = (),
) -> Knowledge:
    """`names` are the variables. `known` are all columns, which knowledge may also mention.

    `appended` are the lines of Tetrad's knowledge that followed a covariance matrix in its file.
    """
    place = {name: j for j, name in enumerate(names)}
    probability, edge_prior = edge_prior_matrix(settings.edge_prior, names, known, moments)
    given = {
        "--forbid": edge_statements(settings.forbid, names, known, "forbid"),
        "--require": edge_statements(settings.require, names, known, "require"),
        "--tiers": tier_statements(settings.tiers, known),
        "the matrix's knowledge": tetrad.read_knowledge(list(appended)) or Statements(),
    }
    warnings = [message for each in given.values() for message in each.warnings]
    said = {flag: _resolved(each, names, known, flag, warnings) for flag, each in given.items()}
    forbid = list(dict.fromkeys(edge for each in said.values() for edge in each.forbid))
    require = list(dict.fromkeys(edge for each in said.values() for edge in each.require))
    tiers, *other_tiers = [each.tiers for each in said.values() if each.tiers] or [[]]
    if any(other != tiers for other in other_tiers):
        raise InputError(
            f"{' and '.join(flag for flag, each in said.items() if each.tiers)} hold different "
            "tiers. Keep them in one file."
        )

    if absent := [edge for edge in require if not set(edge) <= place.keys()]:
        raise InputError(
            f"--require has {_arrows(absent)}, but only variables of the model can be joined. "
            "Remove the edge, or check --columns, --drop and --adjust."
        )

    level = np.full(len(names), np.nan)  # NaN compares as false, so such variables are free
    for number, tier in enumerate(tiers):
        level[[place[name] for name in tier]] = number
    is_past = np.arange(len(names)) >= len(names) // (int(settings.lags or 0) + 1)
    level[is_past] = np.nan  # tiers order the variables within a time point
    is_static = np.resize([name in static for name in names[: (~is_past).sum()]], len(names))
    off_diagonal = ~np.eye(len(names), dtype=bool)
    required = edge_mask(require, names, "--require") | ((probability == 1) & off_diagonal)
    bans = {
        **{
            f"forbidden by {flag}": edge_mask(each.forbid, names, flag)
            for flag, each in said.items()
        },
        "from a later tier to an earlier one in --tiers": level[:, None] > level,
        "into a lagged variable, which has no parents": is_past & off_diagonal,
        "into a variable that is constant within each series": is_static & off_diagonal,
        "from the lag of a constant": (is_static & is_past)[:, None] & off_diagonal,
        "given probability 0 by --edge-prior": probability == 0,
    }
    max_parents = len(names) - 1
    if settings.max_parents is not None:
        max_parents = min(int(settings.max_parents), max_parents)
    if required.any():
        _check_required(required, bans, max_parents, names)

    # A required edge is in every graph, so any finite odds give the same posterior.
    uncertain = np.where((probability > 0) & (probability < 1), probability, 0.5)
    log_odds = np.log(uncertain) - np.log1p(-uncertain)
    log_odds[np.logical_or.reduce([~off_diagonal, *bans.values()])] = -np.inf
    resolved = {
        "edge_prior": edge_prior,
        "forbid": [list(edge) for edge in forbid] or None,
        "require": [list(edge) for edge in require] or None,
        "tiers": tiers or None,
        "max_parents": None if settings.max_parents is None else int(settings.max_parents),
    }
    # An empty list comes from a program that had nothing to say.
    warnings += [
        f"{flag} rules out no graph, so it changes nothing. {_HOW_TO_SAY[flag]}"
        for flag, each in said.items()
        if flag in _HOW_TO_SAY
        and not _is_unset(getattr(settings, flag[2:]))
        and not (each.forbid or each.require or sum(map(bool, each.tiers)) > 1)
    ]
    # Tiers that place the lags themselves show that the lags were thought of.
    if not any(is_past[place[name]] for tier in tiers for name in tier):
        warnings += _lags_left_open(forbid, np.isfinite(log_odds) & ~required, names, is_past)
    return Knowledge(log_odds, required, max_parents, resolved, warnings)


def _lags_left_open(
    forbid: list[tuple[str, str]], is_open: np.ndarray, names: list[str], is_past: np.ndarray
) -> list[str]:
    count = int((~is_past).sum())
    now = {name: j for j, name in enumerate(names[:count])}
    left = [
        (names[lag], target)
        for source, target in forbid
        if source in now
        and target in now
        and is_open[now[source] + count :: count, now[target]].all()
        for lag in range(now[source] + count, len(names), count)
    ]
    message = (
        f"A forbidden edge is ruled out only within a time point, so {_arrows(left)} stays "
        "possible. To rule out the lags too, add those edges to --forbid."
    )
    return [message] if left else []


def _is_unset(value: Any) -> bool:
    return value is None or (isinstance(value, list | tuple) and not value)


def _resolved(
    given: Statements, names: list[str], known: Collection[str], flag: str, warnings: list[str]
) -> Statements:
    """With wildcards expanded. What is forbidden of a column that is left out holds anyway."""
    variables = set(names)
    unknown: dict[str, None] = {}

    def matches(typed: Any) -> list[str]:
        if _is_pattern(typed, known):
            parts = [re.escape(part) for part in typed.strip().split("*")]
            # Each part takes its first match, so that many stars cannot make the search slow.
            middle = "".join(f"(?>.*?{part})" for part in parts[1:-1])
            pattern = re.compile(f"{parts[0]}{middle}.*{parts[-1]}", re.DOTALL)
            if any(map(pattern.fullmatch, known)):
                return list(filter(pattern.fullmatch, names))
        typed = own_spelling(typed, known)
        if given.is_tetrad and match_name(typed, known) is None:
            unknown[typed] = None
            return []
        return [find_name(typed, known, flag)]

    def edges(pairs: list[tuple[Any, Any]]) -> list[tuple[str, str]]:
        return [
            (source, target)
            for pair in pairs
            for source, target in itertools.product(*map(matches, pair))
            if source != target or not any(_is_pattern(end, known) for end in pair)
        ]

    tier_of: dict[str, int] = {}
    typed = [(number, name) for number, tier in enumerate(given.tiers, 1) for name in tier]
    # A bare * takes the variables that no tier names.
    rest = [number for number, name in typed if _is_pattern(name, known) and name.strip() == "*"]
    for number, item in typed:
        is_rest = _is_pattern(item, known) and item.strip() == "*" and number == rest[0]
        for name in () if is_rest else matches(item):
            if tier_of.setdefault(name, number) != number:
                raise InputError(
                    f"{flag} has {quoted(name)} in both tier {tier_of[name]} and tier {number}. "
                    "Keep it in one."
                )
    tier_of |= {name: rest[0] for name in names if rest and name not in tier_of}
    tiers: list[list[str]] = [[] for _ in given.tiers]
    for name, number in tier_of.items():
        if name in variables:
            tiers[number - 1].append(name)
    forbid = [(u, v) for u, v in edges(given.forbid) if u != v and {u, v} <= variables]
    require = edges(given.require)
    if unknown:
        hints = [(quoted(name), nearest(name, known, cutoff=0.75)) for name in list(unknown)[:8]]
        shown = [f"{name} (did you mean {quoted(near)}?)" if near else name for name, near in hints]
        warnings.append(
            f"The file for {flag} names {listed(shown + list(unknown)[8:])}, which the table "
            "lacks. As in Tetrad, what it says of them was ignored. Correct any misspelt name"
            f"{', and give --lags for a lag such as x:1' * any(':' in name for name in unknown)}."
        )
    return Statements(forbid, require, tiers)


def _is_pattern(typed: Any, known: Collection[str]) -> bool:
    return isinstance(typed, str) and "*" in typed and match_name(typed, known) is None


def _arrows(paths: Iterable[Iterable[str]]) -> str:
    return listed([" -> ".join(map(quoted, path)) for path in paths])


def _check_required(
    required: np.ndarray, bans: dict[str, np.ndarray], max_parents: int, names: list[str]
) -> None:
    parents = {
        name: [names[u] for u in np.flatnonzero(required[:, v])] for v, name in enumerate(names)
    }
    try:
        graphlib.TopologicalSorter(parents).prepare()
    except graphlib.CycleError as error:
        raise InputError(
            f"The required edges form a cycle, {_arrows([error.args[1]])}, and a DAG has none. "
            "Remove one of these edges."
        ) from None
    for reason, banned in bans.items():
        if clashes := [(names[u], names[v]) for u, v in np.argwhere(required & banned)]:
            raise InputError(
                f"The knowledge contradicts itself: {_arrows(clashes)} is required, but also "
                f"{reason}. Remove one of the two statements."
            )
    for name, sources in parents.items():
        if len(sources) > max_parents:
            raise InputError(
                f"The knowledge contradicts itself: edges into {quoted(name)} are required from "
                f"{quoted_list(sources)}, but --max-parents is {max_parents}. Raise the limit, "
                "or require fewer edges."
            )
