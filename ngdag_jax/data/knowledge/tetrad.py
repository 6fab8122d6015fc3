"""Tetrad's files of knowledge and of graphs."""

import itertools
import re

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.knowledge.graph_texts import marked_graph
from ngdag_jax.data.knowledge.statements import GivenGraph, Statements
from ngdag_jax.data.names import quoted

_SECTIONS = ("addtemporal", "forbiddirect", "requiredirect", "forbiddengroup", "requiredgroup")
_TIER = re.compile(r"(\d{1,9})([*-]*)")
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_EDGE = re.compile(r"[-<o]-[->o]")


def _words(line: str) -> list[str]:
    return [within_quotes or bare for within_quotes, bare in _WORD.findall(line)]


def read_knowledge(lines: list[str]) -> Statements | None:
    """None if the lines are not Tetrad's knowledge, alone or after a covariance matrix."""
    rows = [(number, _words(line)) for number, line in enumerate(lines, 1)]
    rows = [(n, words) for n, words in rows if words and not words[0].startswith(("//", "#"))]
    texts = [" ".join(words).lower() for _, words in rows]
    if "/knowledge" in texts:
        rows = rows[texts.index("/knowledge") :]
    elif texts[:1] != ["addtemporal"]:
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


def read_graph(lines: list[str]) -> GivenGraph | None:
    """None if the lines are not a graph of Tetrad's, which is also how causal-learn prints one."""
    stripped = [line.strip() for line in lines]
    if "Graph Edges:" not in stripped:
        return None
    start = stripped.index("Graph Edges:") + 1
    listed = [line for line in stripped[: start - 1] if line not in ("", "Graph Nodes:")]
    nodes = [name.strip('" ') for line in listed for name in re.split("[;,]", line) if name]
    edges = []
    for number, line in enumerate(stripped[start:], start + 1):
        words = _words(re.sub(r"^\d+\.\s+", "", line))
        if len(words) > 2 and _EDGE.fullmatch(words[1]):
            edges.append(words[:3])
        elif line.endswith(":"):  # the next section, of attributes
            break
        elif line:
            raise InputError(
                f"Line {number} ({quoted(line)}) is not an edge such as A --> B. Mend or delete it."
            )
    return marked_graph(edges, nodes)
