"""Prior knowledge about edges, resolved by name and checked for contradictions."""

import graphlib
import os
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.matrices import edge_prior_matrix
from ngdag_jax.data.moments import Moments
from ngdag_jax.data.names import find_name, listed, quoted, quoted_list
from ngdag_jax.data.readers.side_files import read_edges, read_tiers


@dataclass(frozen=True)
class Knowledge:
    edge_log_odds: np.ndarray  # (q, q); -inf where forbidden
    required: np.ndarray  # (q, q) bool
    max_parents: int
    settings: dict[str, Any]


def resolve_knowledge(
    settings: ModelSettings, names: list[str], known: Collection[str], moments: Moments
) -> Knowledge:
    """`names` are the variables. `known` are all columns, which knowledge may also mention."""
    place = {name: j for j, name in enumerate(names)}
    probability, edge_prior = edge_prior_matrix(settings.edge_prior, names, known, moments)
    forbid = _edges(settings.forbid, known, "--forbid")
    require = _edges(settings.require, known, "--require")
    tiers = _tiers(settings.tiers, known)

    if absent := [edge for edge in require if not set(edge) <= place.keys()]:
        raise InputError(
            f"--require has {_arrows(absent)}, but only variables of the model can be joined. "
            "Remove the edge, or check --columns, --drop and --adjust."
        )
    # What is forbidden of a column that is left out holds anyway.
    forbid = [edge for edge in forbid if set(edge) <= place.keys()]
    tiers = [[name for name in tier if name in place] for tier in tiers]

    level = np.full(len(names), np.nan)  # NaN compares as false, so such variables are free
    for number, tier in enumerate(tiers):
        level[[place[name] for name in tier]] = number
    off_diagonal = ~np.eye(len(names), dtype=bool)
    required = _mask(require, place) | ((probability == 1) & off_diagonal)
    bans = {
        "forbidden by --forbid": _mask(forbid, place),
        "from a later tier to an earlier one in --tiers": level[:, None] > level,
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
    return Knowledge(log_odds, required, max_parents, resolved)


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | dict)


def _edges(given: Any, known: Collection[str], flag: str) -> list[tuple[str, str]]:
    if given is None:
        return []
    if isinstance(given, str | os.PathLike):
        given = read_edges(given, flag)
    elif isinstance(given, pd.DataFrame) and {"source", "target"} <= set(given.columns):
        given = zip(given["source"], given["target"], strict=True)
    wanted = f"{flag} must be a file or a list of (source, target) pairs, such as [('A', 'B')]"
    if not _is_list(given):
        raise InputError(f"{wanted}, not {quoted(given)}.")
    edges = []
    for item in given:
        pair = list(item) if _is_list(item) and not isinstance(item, set | frozenset) else []
        if len(pair) != 2:
            raise InputError(f"{wanted}, but it holds {quoted(item)}.")
        edges.append((find_name(pair[0], known, flag), find_name(pair[1], known, flag)))
    return list(dict.fromkeys(edges))


def _tiers(given: Any, known: Collection[str]) -> list[list[str]]:
    if given is None:
        return []
    if isinstance(given, str | os.PathLike):
        given = read_tiers(given, known)
    wanted = "--tiers must be a file or a list of lists, earliest first, such as [['A'], ['B']]"
    if not _is_list(given):
        raise InputError(f"{wanted}, not {quoted(given)}.")
    tiers = []
    tier_of: dict[str, int] = {}
    for number, tier in enumerate(given, 1):
        if not _is_list(tier):
            raise InputError(f"{wanted}, but it holds {quoted(tier)}.")
        tiers.append(list(dict.fromkeys(find_name(name, known, "--tiers") for name in tier)))
        for name in tiers[-1]:
            if tier_of.setdefault(name, number) != number:
                raise InputError(
                    f"--tiers has {quoted(name)} in both tier {tier_of[name]} and tier {number}. "
                    "Keep it in one."
                )
    return tiers


def _mask(edges: list[tuple[str, str]], place: dict[str, int]) -> np.ndarray:
    mask = np.zeros((len(place), len(place)), bool)
    for source, target in edges:
        mask[place[source], place[target]] = True
    return mask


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
