"""The flow diagram of a model. A dimension or a chain of stages is one box."""

import re
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch, Patch
from matplotlib.path import Path

from nipahsa.figures import style
from nipahsa.figures.layers import Link, arranged, components
from nipahsa.figures.style import BLUE, GREY, RED, plain, symbol
from nipahsa.formulas.graph import ZERO, Evaluator, names_in, substitute
from nipahsa.formulas.graph import symbol as node_of
from nipahsa.formulas.notation import split_name
from nipahsa.model.model import Model
from nipahsa.model.wording import label
from nipahsa.theory.next_generation import linearised

OUTSIDE = ""
_WIDTH, _HEIGHT, _ACROSS, _DOWN = 1.05, 0.56, 1.85, 1.0  # inches
_MOST_BOXES, _FILLS = 48, {True: "#FBE3D2", False: "#E3F0F8"}


@dataclass
class _Arrow:
    names: list[str] = field(default_factory=list)
    infects: bool = False
    causes: list[str] = field(default_factory=list)  # the states from which its infections come


def _box(state: str) -> str:
    return split_name(state.partition("#")[0])[0]


def _arrows(model: Model) -> dict[Link, _Arrow]:
    arrows: dict[Link, _Arrow] = {}
    infected, point = list(model.infected), {**dict.fromkeys(model.scope.meaning, 1.0), **model.trial_values}
    for flow in model.dynamics.flows:
        amounts = Evaluator(amount for _, amount in flow.changes)(dict.fromkeys(model.states, 1.0) | point)
        lost, gained = (
            [s for (s, _), x in zip(flow.changes, amounts, strict=True) if x * sign > 0] for sign in (-1, 1)
        )
        infects = any(model.infected.get(s, ZERO) is not ZERO for s in gained) and set(lost).isdisjoint(infected)
        causes = []
        if infects and (used := [name for name in names_in([flow.rate]) if name in model.infected]):
            # Spillover is diluted by the infected too, but does not come from them.
            onward = flow.rate - substitute([flow.rate], {node_of(name): ZERO for name in used})[0]
            slopes = linearised([onward], list(map(node_of, used)))
            sizes = Evaluator(slopes.values())(dict.fromkeys(model.states, 1.0) | point | dict.fromkeys(used, 0.0))
            causes = [_box(used[k]) for (_, k), size in zip(slopes, sizes, strict=True) if not size < 0]
        for a, b in ((_box(a), _box(b)) for a in lost or [OUTSIDE] for b in gained or [OUTSIDE]):
            if a != b:
                arrow = arrows.setdefault((a, b), _Arrow())
                arrow.names = list(dict.fromkeys([*arrow.names, *[split_name(flow.name)[0]] * bool(flow.name)]))
                arrow.causes, arrow.infects = list(dict.fromkeys(arrow.causes + causes)), arrow.infects or infects
    return arrows


def _bands(boxes: list[str], links: list[Link]) -> tuple[list[list[str]], str]:
    """The groups that flows connect, and what is said of any that are left out."""
    bands, said = components(boxes, links), ""
    if len(boxes) > _MOST_BOXES // 2:
        alike = {tuple(re.sub(r"\d+", "", name) for name in band): band for band in reversed(bands)}
        if len(alike) < len(bands):
            said = f"{len(bands) - len(alike)} more groups, whose names differ only by their numbers, are not shown."
            bands = [band for band in bands if band in alike.values()]
    kept = [name for band in bands for name in band][:_MOST_BOXES]
    if len(kept) < sum(map(len, bands)):
        said = f"The first {len(kept)} of {len(boxes)} states are shown."
    return [own for band in bands if (own := [name for name in band if name in kept])], said


def _placed(bands: list[list[str]], arrows: dict[Link, _Arrow]) -> tuple[dict[str, np.ndarray], dict[Link, np.ndarray]]:
    """The boxes' middles and the arrows' paths, in inches."""
    # States that no flow joins to another share a line.
    alone = [band[0] for band in bands if len(band) == 1]
    places: dict[str, np.ndarray] = {}
    paths: dict[Link, np.ndarray] = {}
    top, scale = 0.0, np.array([_ACROSS, -_DOWN])
    for band in (band for band in bands if len(band) > 1):
        own, routes = arranged(band, [link for link in arrows if set(link) <= set(band)])
        places |= {name: np.add(at, [0, top]) * scale for name, at in own.items()}
        paths |= {link: np.add(points, [0, top]) * scale for link, points in routes.items()}
        top += max(y for points in routes.values() for _, y in points) + 1.3
    places |= {name: np.array([k % 5, top + k // 5]) * scale for k, name in enumerate(alone)}
    return places, paths


def diagram(model: Model) -> Figure:
    members: dict[str, list[str]] = {}
    for name in model.stages:
        members.setdefault(_box(name), []).append(name)
    arrows = _arrows(model)
    bands, said = _bands(list(members), [link for link in arrows if OUTSIDE not in link])
    places, paths = _placed(bands, arrows)
    corners = np.vstack([*places.values(), *paths.values()])
    (left, bottom), (right, upper) = corners.min(axis=0) - [1.3, 0.75], corners.max(axis=0) + np.array([0.85, 0.75])
    spare = max(5.2 - (right - left), 0) / 2
    figure = style.blank(right - left + 2 * spare, upper - bottom + 0.4)
    ax = figure.add_subplot(xlim=(left - spare, right + spare), ylim=(bottom, upper), aspect="equal")
    ax.set_axis_off()
    for name, at in places.items():
        _draw_box(ax, model, name, members[name], at)
    taken: list[tuple[np.ndarray, np.ndarray]] = [(at, np.array([_WIDTH, _HEIGHT])) for at in places.values()]
    for (a, b), arrow in arrows.items():
        if {a, b} - {OUTSIDE} <= set(places):
            points = _route(a, b, places, paths)
            ax.add_patch(
                FancyArrowPatch(
                    path=_curve(points),
                    arrowstyle="-|>",
                    mutation_scale=11,
                    color=RED if arrow.infects else "black" if a and b else GREY,
                    linewidth=1.5 if arrow.infects else 1,
                    zorder=2,
                )
            )
            middle = (points[(len(points) - 1) // 2] + points[len(points) // 2]) / 2
            _name(ax, arrow.names, middle + ([0, 0.05] if b else [0.5, -0.12]), taken)
            for cause in (cause for cause in arrow.causes if cause in places):
                _draw_cause(ax, places[cause], middle)
    keys: dict[str, Any] = {"Infected": Patch(facecolor=_FILLS[True], edgecolor=RED)} if model.infected else {}
    keys |= {"Infection": Line2D([], [], color=RED)} if any(arrow.infects for arrow in arrows.values()) else {}
    keys |= {"Its source": Line2D([], [], color=RED, linestyle=":")} if any(x.causes for x in arrows.values()) else {}
    keys |= (
        {"Arrival or departure": Line2D([], [], color=GREY)}
        if any(OUTSIDE in link and not x.infects for link, x in arrows.items())
        else {}
    )
    if keys:
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=len(keys), columnspacing=1.2)
    ax.text(left, bottom, said, color=GREY, fontsize=8.5)
    return figure


def _draw_box(ax: Axes, model: Model, name: str, members: list[str], at: np.ndarray) -> None:
    """Stacked, if it stands for several labels."""
    infected = members[0] in model.infected_compartments
    for shift in (0.08, 0.04, 0)[0 if len(members) > 1 else 2 :]:
        corner = at - [_WIDTH / 2 - shift, _HEIGHT / 2 - shift]
        look: Any = {"facecolor": _FILLS[infected], "edgecolor": RED if infected else BLUE}
        ax.add_patch(FancyBboxPatch(corner, _WIDTH, _HEIGHT, "round,pad=0,rounding_size=0.06", zorder=3, **look))
    description = label(model, members[0]).description
    description = description.rpartition(" (")[0] if members[0] != name else description
    description = "" if description.lower() == name.lower() else description
    dimensions, stages = model.scope.notation.shapes.get(name, ()), len(model.stages[members[0]])
    extent = [f"by {', '.join(dimensions)} ({len(members)})"] * bool(dimensions) + [f"{stages} stages"] * (stages > 1)
    below = "\n".join(
        filter(
            None,
            [
                plain(description, 18, 1 if extent else 2),
                *(plain(x, 19, 1) for x in extent[:1] + extent[1:] * (not description)),
            ],
        )
    )
    heading = symbol(name, 18).partition("\n")[0]
    size = 10.5 if len(name) <= 11 or "$" in heading else 7.5
    ax.text(at[0], at[1] + 0.14 * bool(below), heading, ha="center", va="center", fontsize=size, zorder=4)
    ax.text(at[0], at[1] - 0.11, below, ha="center", va="center", fontsize=6.8, color="#333333", zorder=4)


def _route(a: str, b: str, places: dict[str, np.ndarray], paths: dict[Link, np.ndarray]) -> np.ndarray:
    if not b:
        return places[a] + np.array([[0.2, -_HEIGHT / 2], [0.2, -_HEIGHT / 2 - 0.3]])
    if not a:
        first = places[b][0] == 0
        return places[b] + np.array([[-1.2, 0], [-_WIDTH / 2, 0]] if first else [[-0.2, 0.62], [-0.2, _HEIGHT / 2]])
    points = paths[a, b].copy()
    way = np.sign(points[-1, 0] - points[0, 0])
    for end, beside, side in ((0, 1, way), (-1, -2, -way)):
        # Arrows leave and enter on the side towards their path, and two opposite ones lie apart.
        tilt = np.clip(0.3 * (paths[a, b][beside, 1] - points[end, 1]), -0.18, 0.18)
        points[end] += [side * _WIDTH / 2, tilt + 0.08 * way * ((b, a) in paths and len(points) == 2)]
    lanes = [point + np.array([side * way * (_WIDTH / 2 + 0.05), 0]) for point in points[1:-1] for side in (-1, 1)]
    return np.array([points[0], *lanes, points[-1]])


def _curve(points: np.ndarray) -> Path:
    """Level at every point, unless it is upright."""
    vertices = [points[0]]
    for a, b in pairwise(points):
        reach = np.array([(b[0] - a[0]) / 2, 0]) if a[0] != b[0] else (b - a) / 3
        vertices += [a + reach, b - reach, b]
    return Path(vertices, [Path.MOVETO, *[Path.CURVE4] * (len(vertices) - 1)])


def _draw_cause(ax: Axes, source: np.ndarray, target: np.ndarray) -> None:
    level = abs(source[1] - target[1]) < 0.9
    start = source + np.array([-0.25, _HEIGHT / 2 * (1 if level or target[1] > source[1] else -1)])
    bend = np.sign(start[0] - target[0]) * min(0.6, 0.95 / abs(start[0] - target[0] + 1e-9)) if level else 0
    look: Any = {"color": RED, "linestyle": ":", "linewidth": 1, "shrinkA": 0, "shrinkB": 0, "zorder": 1}
    ax.add_patch(
        FancyArrowPatch(tuple(start), tuple(target), arrowstyle="-", connectionstyle=f"arc3,rad={bend}", **look)
    )


def _name(ax: Axes, names: list[str], at: np.ndarray, taken: list[tuple[np.ndarray, np.ndarray]]) -> None:
    """Above the arrow or else below it, and nowhere if it would cover something."""
    text = plain(", ".join(names).replace("_", " "), 13)
    size = np.array([0.055 * max(map(len, text.split("\n"))), 0.125 * (text.count("\n") + 1)])
    for centre in (at + np.array([0, size[1] / 2]), at - np.array([0, size[1] / 2 + 0.1])) if text else ():
        if all((abs(centre - other) >= (size + extent) / 2).any() for other, extent in taken):
            taken.append((centre, size))
            box = {"facecolor": "white", "edgecolor": "none", "pad": 0.4, "alpha": 0.85}
            ax.text(centre[0], centre[1], text, ha="center", va="center", fontsize=7, bbox=box, zorder=2.5)
            return
