"""A layered drawing of a DAG, after Sugiyama, Tagawa and Toda (1981). Lengths are in points.

Boxes sit in layers, and an edge reserves a slot in every layer that it passes. Edges bend only
between layers, so no box meets another box or an edge. NetworkX's layered layouts know neither
the size of a label nor the route of an edge.
"""

from itertools import pairwise

import numpy as np

from ngdag_jax.views.page import Edge, Layout, folded, packed

_BOX_GAP = 9.0
_SLOT_GAP = 5.0
_PORT_GAP = 6.0
_LAYER_GAP = 27.0
_SWEEPS = 12


def layered_layout(sizes: np.ndarray, edges: list[Edge], shape: float = 0.8) -> Layout:
    """Place boxes of these least (node, 2) sizes, joined by acyclic `edges`.

    Layers run downwards or to the right, whichever better suits a page whose width is `shape`
    times its height.
    """
    parts = [_Layers(nodes, own) for nodes, own in _components(len(sizes), edges)]
    pages = []
    for across in (0, 1):
        placed = [folded(part.placed(sizes, across)) for part in parts]
        pages += [packed(placed, aspect) for aspect in (0.0, 1.2, 2.0)]
    # Small, not much longer than wide, and above all not too wide to read.
    return min(pages, key=lambda page: max(page.extent * (1, shape)) + np.sqrt(page.extent.prod()))


def _components(count: int, edges: list[Edge]) -> list[tuple[list[int], list[Edge]]]:
    label = np.arange(count)
    for source, target in edges:
        label[label == label[target]] = label[source]
    members = sorted(
        (np.flatnonzero(label == each).tolist() for each in np.unique(label)),
        key=lambda nodes: (-len(nodes), nodes[0]),
    )
    return [(nodes, [e for e in edges if label[e[0]] == label[nodes[0]]]) for nodes in members]


def _depths(nodes: list[int], edges: list[Edge]) -> dict[int, int]:
    """A layer for each node, such that edges run forwards and are short."""
    parents = {node: [u for u, v in edges if v == node] for node in nodes}
    children = {node: [v for u, v in edges if u == node] for node in nodes}
    depth = dict.fromkeys(nodes, 0)
    while short := [(u, v) for u, v in edges if depth[v] <= depth[u]]:
        for source, target in short:
            depth[target] = max(depth[target], depth[source] + 1)
    # Deepest first, a node moves up to its children unless that lengthens its edges in all.
    for node in sorted(nodes, key=lambda node: -depth[node]):
        if children[node] and len(children[node]) >= len(parents[node]):
            depth[node] = min(depth[child] for child in children[node]) - 1
    used = sorted(set(depth.values()))
    return {node: used.index(depth[node]) for node in nodes}


class _Layers:
    """A connected DAG cut into ordered layers. Its items are its nodes, then its edges' slots."""

    def __init__(self, nodes: list[int], edges: list[Edge]) -> None:
        depth = _depths(nodes, edges)
        self.nodes = nodes
        self.depth = [depth[node] for node in nodes]
        self.paths: dict[Edge, list[int]] = {}
        for source, target in edges:
            passed = range(depth[source] + 1, depth[target])
            slots = range(len(self.depth), len(self.depth) + len(passed))
            self.depth += passed
            self.paths[source, target] = [nodes.index(source), *slots, nodes.index(target)]
        self.before: list[list[int]] = [[] for _ in self.depth]
        self.after: list[list[int]] = [[] for _ in self.depth]
        for path in self.paths.values():
            for first, second in pairwise(path):
                self.after[first].append(second)
                self.before[second].append(first)
        self.layers = self._untangled()

    def _untangled(self) -> list[list[int]]:
        """Start from a depth-first order, which suits trees, and sort by neighbours' places."""
        layers: list[list[int]] = [[] for _ in range(max(self.depth) + 1)]
        place: dict[int, float] = {}
        stack = [self.depth.index(0)]
        while stack:
            if (item := stack.pop()) not in place:
                place[item] = len(layers[self.depth[item]])
                layers[self.depth[item]].append(item)
                stack += self.before[item] + self.after[item]
        best, fewest = [list(layer) for layer in layers], self._crossings(layers, place)
        for sweep in range(_SWEEPS):
            if not fewest:
                break
            neighbours = self.after if sweep % 2 else self.before
            for layer in layers[:: -1 if sweep % 2 else 1]:
                pulled = [item for item in layer if neighbours[item]]
                pulled.sort(
                    key=lambda i: sum(place[j] for j in neighbours[i]) / len(neighbours[i]),
                    reverse=True,
                )
                layer[:] = [pulled.pop() if neighbours[item] else item for item in layer]
                place.update((item, index) for index, item in enumerate(layer))
                self._swap_neighbours(layer, place)
            if (crossings := self._crossings(layers, place)) < fewest:
                best, fewest = [list(layer) for layer in layers], crossings
        return best

    def _swap_neighbours(self, layer: list[int], place: dict[int, float]) -> None:
        for index in range(len(layer) - 1):
            left, right = layer[index : index + 2]
            gain = sum(
                (place[a] > place[b]) - (place[a] < place[b])
                for side in (self.before, self.after)
                for a in side[left]
                for b in side[right]
            )
            if gain > 0:
                layer[index : index + 2] = right, left
                place[right], place[left] = index, index + 1

    def _crossings(self, layers: list[list[int]], place: dict[int, float]) -> int:
        total = 0
        for layer in layers[:-1]:
            starts, ends = np.array([(place[i], place[j]) for i in layer for j in self.after[i]]).T
            total += int(((starts[:, None] < starts) & (ends[:, None] > ends)).sum())
        return total

    def placed(self, sizes: np.ndarray, across: int) -> Layout:
        """The drawing in which each layer extends along the axis `across`."""
        axes = [across, 1 - across]
        count = len(self.nodes)
        breadth, length = np.zeros((2, len(self.depth)))
        breadth[:count], length[:count] = sizes[self.nodes][:, axes].T
        ports = [max(len(self.before[item]), len(self.after[item])) for item in range(count)]
        breadth[:count] = np.maximum(breadth[:count], _PORT_GAP * np.array(ports))
        offset = self._offsets(breadth)
        offset -= (offset - breadth / 2).min()

        # The boxes of a layer are equally long, and steep edges get a wider gap.
        thickness = np.array([length[layer].max() for layer in self.layers])
        shift = [
            max((abs(offset[i] - offset[j]) for i in layer for j in self.after[i]), default=0)
            for layer in self.layers
        ]
        gaps = _LAYER_GAP + np.clip(np.array(shift) / 4 - 10, 0, 3 * _LAYER_GAP)
        start = np.cumsum(thickness + gaps) - thickness - gaps
        front, back = start[self.depth], (start + thickness)[self.depth]

        def port(item: int, other: int, others: list[int]) -> float:
            rank = sum(offset[each] < offset[other] for each in others)
            return offset[item] + breadth[item] * ((rank + 0.5) / len(others) - 0.5) * 0.85

        routes = {}
        for edge, path in self.paths.items():
            points = []
            for first, second in pairwise(path):
                points.append((port(first, second, self.after[first]), back[first]))
                points.append((port(second, first, self.before[second]), front[second]))
            routes[edge] = np.array(points)[:, axes]
        centres = np.column_stack([offset, (front + back) / 2])[:count, axes]
        boxes = np.column_stack([breadth, back - front])[:count, axes]
        return Layout(
            dict(zip(self.nodes, centres, strict=True)),
            dict(zip(self.nodes, boxes, strict=True)),
            routes,
            np.array([0.0, 1.0])[axes],
            np.array([(offset + breadth / 2).max(), back.max()])[axes],
        )

    def _offsets(self, breadth: np.ndarray) -> np.ndarray:
        """Positions within layers: near the neighbours, in order, and never too close."""
        room = breadth + np.where(breadth > 0, _BOX_GAP, _SLOT_GAP)
        tight = [np.cumsum(room[layer]) - room[layer] / 2 for layer in self.layers]
        offset = np.zeros(len(room))
        for layer, row in zip(self.layers, tight, strict=True):
            offset[layer] = row - row.mean()
        if not self.paths:
            return offset
        links = []
        for layer in self.layers:
            pairs = [(k, j) for k, i in enumerate(layer) for j in self.before[i] + self.after[i]]
            links.append(np.array(pairs).T)
        for sweep in range(2 * _SWEEPS):
            for index in range(len(self.layers))[:: -1 if sweep % 2 else 1]:
                own, other = links[index]
                wanted = np.bincount(own, offset[other]) / np.bincount(own)
                offset[self.layers[index]] = tight[index] + _nearest_rising(wanted - tight[index])
        return offset


def _nearest_rising(values: np.ndarray) -> np.ndarray:
    """Isotonic regression. SciPy has one, but importing it takes longer than a whole drawing."""
    sums: list[float] = []
    counts: list[int] = []
    for total in values.tolist():
        count = 1
        while sums and sums[-1] / counts[-1] > total / count:
            total, count = total + sums.pop(), count + counts.pop()
        sums.append(total)
        counts.append(count)
    return np.repeat(np.divide(sums, counts), counts)
