"""Graphs as text: dagitty's syntax, the DOT that it derives from, and bnlearn's model string."""

import itertools
import re

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.knowledge.statements import GivenGraph
from ngdag_jax.data.names import quoted

_OPENING = re.compile(
    r"""\s*(?:[^\n{]*dagitty\(\s*['"]\s*)?(?:strict\s+)?(p?dag|[mp]ag|(?:di)?graph)\b[^\n{,]*\s*\{"""
)
_EDGE = "[-<@]-[->@]|->|<-|--"
_TOKEN = re.compile(
    rf"""[\s;]+|(?://|\#).*|(?P<edge>{_EDGE})|"(?P<quoted>(?:\\.|[^"\\])*+)"|(?P<name>[\w.]+)
    |\[(?P<attributes>(?:"(?:\\.|[^"\\])*+"|[^]"])*+)\]|=\s*(?P<value>"[^"]*"|[-\w.]+)|(?P<other>.)""",
    re.VERBOSE,
)
_FAMILY = re.compile(r"\[([^][|:]+)(?:\|([^][|]+))?\]\s*")
# As R prints it, it has a counter and quotes.
_MODEL_STRING = re.compile(r'\s*(?:\[1\] (?="))?"?(\[.*\])"?\s*', re.DOTALL)


def read_model_string(text: str) -> GivenGraph | None:
    """None if the text is not of the form [a][b|a][c|a:b]."""
    if not (found := _MODEL_STRING.fullmatch(text)) or "],[" in text:
        return None
    if rest := _FAMILY.sub("", found[1]):
        raise InputError(
            f"This model string has the stray text {quoted(rest)}. Write each variable with its "
            "parents, as in [a][b|a][c|a:b], and the lag a[t-1] as a.lag1."
        )
    families = _FAMILY.findall(found[1])
    arrows = [(u, child) for child, parents in families for u in parents.split(":") if parents]
    return GivenGraph(arrows, nodes=[child for child, _ in families])


def is_dagitty(text: str) -> bool:
    return _OPENING.match(text) is not None


def read_dagitty(text: str) -> GivenGraph:
    """The statements within `dag { }`, or on their own. Attributes are ignored, but for `dir`."""
    opening = _OPENING.match(text)
    is_dot = bool(opening and opening[1].endswith("graph"))
    keywords = ("graph", "node", "edge") if is_dot else ("graph", "node")
    body = text[opening.end() :] if opening else f"{text}\n}}"
    tokens = [(t.lastgroup, t[t.lastgroup]) for t in _TOKEN.finditer(body) if t.lastgroup]
    edges: list[list[str]] = []  # each a left end, a mark and a right end
    # For each open brace: the nodes within it, and the edge that waits for them.
    groups: list[tuple[list[str], list[str], str]] = [([], [], "")]
    left: list[str] = []
    mark, statement = "", 0  # where the edges of the present statement start
    for (kind, word), (next_kind, _) in itertools.pairwise([*tokens, ("", "")]):
        ends = None
        if kind == "value" or next_kind == "value":
            continue
        if kind == "quoted":
            ends = [re.sub(r'\\(["\\])' if is_dot else r'\\(")', r"\1", word)]
        elif kind == "name":
            ends = [] if word in keywords and not mark else [word]
        elif kind == "edge" and left and not mark:
            mark = word
        elif kind == "attributes" and not mark:
            if direction := re.search(r'\bdir\s*=\s*"?(none|both|back)', word):
                for edge in edges[statement:]:
                    edge[1] = {"none": "--", "both": "<->", "back": "<-"}[direction[1]]
        elif word == "{":
            groups.append(([], left, mark))
            left, mark = [], ""
        elif word == "}" and not mark:
            ends, left, mark = groups.pop()
            if not groups:
                return marked_graph(edges, ends)
        else:
            raise InputError(
                f"This graph has a {quoted(word)} out of place. Write edges as a -> b, with double "
                "quotes round a name that has a space or a sign."
            )
        if ends is not None:
            statement = statement if mark else len(edges)
            edges += ([u, mark, v] for u in left for v in ends if mark)
            groups[-1][0].extend(ends)
            left, mark = list(dict.fromkeys(ends)), ""
    raise InputError("This graph is cut off: its last } is missing. Copy the whole of it.")


def marked_graph(edges: list[list[str]], nodes: list[str]) -> GivenGraph:
    """From edges in dagitty's marks or in Tetrad's."""
    graph = GivenGraph(nodes=list(dict.fromkeys(nodes)))
    for left, mark, right in edges:
        if mark in ("->", "-->", "<-", "<--"):
            graph.arrows.append((left, right) if mark[-1] == ">" else (right, left))
        elif mark in ("--", "---"):
            graph.undirected.append((left, right))
        else:
            raise InputError(
                f"The edge {quoted(left)} {mark} {quoted(right)} allows for a hidden common cause, "
                "which a DAG of the columns cannot hold. Make it an arrow, or delete it."
            )
    return graph
