"""Tetrad's files of knowledge and of graphs."""

import itertools
import re
from dataclasses import dataclass, field
from typing import Any

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.names import quoted

_SECTIONS = ("addtemporal", "forbiddirect", "requiredirect", "forbiddengroup", "requiredgroup")
_TIER = re.compile(r"(\d{1,9})([*-]*)")
_ARROW = re.compile(r"(?:\d+\.\s+)?(\S+)\s+(-->|<--)\s+(\S+)(\s.*)?")


@dataclass
class Statements:
    """What one file or object says of the graph, with the names as they were given."""

    forbid: list[tuple[Any, Any]] = field(default_factory=list)
    require: list[tuple[Any, Any]] = field(default_factory=list)
    tiers: list[list[Any]] = field(default_factory=list)
    is_tetrad: bool = False  # Tetrad lets knowledge name variables that a table lacks


def read_knowledge(lines: list[str]) -> Statements | None:
    """None if the lines are not Tetrad's knowledge."""
    rows = [(number, line.split()) for number, line in enumerate(lines, 1)]
    rows = [(n, words) for n, words in rows if words and not words[0].startswith(("//", "#"))]
    if not rows or " ".join(rows[0][1]).lower() not in ("/knowledge", "addtemporal"):
        return None
    found = Statements(is_tetrad=True)
    tiers: dict[int, list[str]] = {}
    flags: dict[int, str] = {}
    section, sources = "", None
    for number, words in rows:
        edges = found.forbid if section.startswith("forbid") else found.require
        if len(words) == 1 and words[0].lower() in ("/knowledge", *_SECTIONS) and not sources:
            section = words[0].lower()
        elif section == "addtemporal" and (tier := _TIER.fullmatch(words[0])):
            tiers.setdefault(int(tier[1]), []).extend(words[1:])
            flags[int(tier[1])] = flags.get(int(tier[1]), "") + tier[2]
        elif section.endswith("direct") and len(words) == 2:
            edges.append((words[0], words[1]))
        elif section.endswith("group"):  # a line of sources, then a line of targets
            edges += itertools.product(sources or (), words)
            sources = None if sources else words
        else:
            raise InputError(
                f"Line {number} ({quoted(' '.join(words))}) is not Tetrad's knowledge. Under "
                "addtemporal, a line has the tier's number and its names; under forbiddirect and "
                "requiredirect, a source and a target."
            )
    if sources:
        raise InputError(f"The group {quoted(' '.join(sources))} needs a line of targets under it.")
    for level, names in sorted(tiers.items()):
        found.tiers.append(names)
        if "*" in flags[level]:
            found.forbid += itertools.product(names, names)
        if "-" in flags[level]:  # a tier that may cause only the next one
            beyond = [name for other in tiers if other > level + 1 for name in tiers[other]]
            found.forbid += itertools.product(names, beyond)
    return found


def read_graph(lines: list[str]) -> list[tuple[str, str]] | None:
    """The edges, or None if the lines are not a graph of Tetrad's."""
    stripped = [line.strip() for line in lines]
    if "Graph Edges:" not in stripped:
        return None
    start = stripped.index("Graph Edges:") + 1
    edges = []
    for number, line in enumerate(stripped[start:], start + 1):
        if arrow := _ARROW.fullmatch(line):
            edges.append((arrow[1], arrow[3]) if arrow[2] == "-->" else (arrow[3], arrow[1]))
        elif line.endswith(":"):  # the next section, of attributes
            break
        elif line:
            raise InputError(
                f"Line {number} ({quoted(line)}) is not a directed edge such as A --> B. Give it "
                "a direction, or delete it."
            )
    return edges
