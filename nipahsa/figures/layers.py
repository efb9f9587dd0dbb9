"""Places the boxes of a diagram in columns, with lanes for the arrows that pass between them."""

from collections.abc import Hashable, Sequence
from itertools import pairwise
from statistics import fmean

import numpy as np

Link = tuple[str, str]
Point = tuple[float, float]
_BOX, _LANE = 1.0, 0.3  # the height that each takes


def components(nodes: Sequence[str], links: Sequence[Link]) -> list[list[str]]:
    group = {node: {node} for node in nodes}
    for a, b in links:
        merged = group[a] | group[b]
        group |= dict.fromkeys(merged, merged)
    return list({id(group[node]): [other for other in nodes if other in group[node]] for node in nodes}.values())


def _columns(nodes: Sequence[str], links: Sequence[Link]) -> dict[str, int]:
    """By the longest path, leaving out the links that close a cycle when the first nodes are followed first."""
    after = {node: [b for a, b in links if a == node] for node in nodes}
    finished: list[str] = []
    seen = set()
    for first in nodes:
        stack = [] if first in seen else [first]
        seen.add(first)
        while stack:
            if (new := next((b for b in after[stack[-1]] if b not in seen), None)) is None:
                finished.append(stack.pop())
            else:
                seen.add(new)
                stack.append(new)
    column: dict[str, int] = {}
    for node in reversed(finished):
        column[node] = max((column[a] + 1 for a, b in links if b == node and a in column), default=0)
    return column


def arranged(nodes: Sequence[str], links: Sequence[Link]) -> tuple[dict[str, Point], dict[Link, list[Point]]]:
    """Each node's column and depth, and the points that each link passes through."""
    column: dict[Hashable, int] = dict(_columns(nodes, links).items())
    paths: dict[Link, list[Hashable]] = {}
    for a, b in links:
        step = 1 if column[b] > column[a] else -1
        lanes = {(a, b, k): k for k in range(column[a] + step, column[b], step)}
        paths[a, b] = [a, *lanes, b]
        column.update(lanes.items())
    near: dict[Hashable, list[Hashable]] = {item: [] for item in column}
    for one, other in (pair for path in paths.values() for pair in pairwise(path)):
        near[one].append(other)
        near[other].append(one)
    layers = [
        [item for item in [*nodes, *(x for x in column if x not in nodes)] if column[item] == k]
        for k in range(max(column.values()) + 1)
    ]
    depth = dict.fromkeys(column, 0.0)
    for turn in range(8):
        for layer in layers:
            # Lanes keep to one side, forward ones above, so that a line of boxes stays straight.
            wanted: dict[Hashable, float] = {}
            for item in layer:
                beside = [x for x in near[item] if turn or column[x] < column[item]]
                if isinstance(item, tuple):
                    wanted[item] = fmean([depth[x] for x in beside] or [0.0]) - 1e-3 * np.sign(
                        column[item[1]] - column[item[0]]
                    )
                else:
                    wanted[item] = fmean([depth[x] for x in beside if x in nodes] or [0.0])
            layer.sort(key=wanted.__getitem__)
            sizes = np.array([_BOX if item in nodes else _LANE for item in layer])
            packed = sizes.cumsum() - sizes / 2
            depth |= dict(zip(layer, packed + _rising([wanted[x] for x in layer] - packed, sizes**4), strict=True))
    top = min(depth.values())
    places = {item: (float(column[item]), depth[item] - top) for item in column}
    return {node: places[node] for node in nodes}, {link: [places[x] for x in path] for link, path in paths.items()}


def _rising(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    from scipy.optimize import isotonic_regression

    return np.asarray(isotonic_regression(values, weights=weights).x)
