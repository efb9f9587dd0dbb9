"""Cost-effectiveness: which strategies are equal, which are beaten, and the ratios along the rest."""

from collections.abc import Sequence

import numpy as np

from nipahsa.control.optimiser import GRID_ERROR
from nipahsa.control.solved import Solved
from nipahsa.formulas.graph import Array

# The cost is flat at an optimum, so its parts and the effects are known only to the root of its error.
_PARTS = GRID_ERROR**0.5


def equals_of(strategies: Sequence[Solved]) -> Array:
    """For each strategy, the place of the one with the fewest controls that the optimiser cannot tell from it."""
    resting = next(one.optimum.cost for one in strategies if not one.active)

    def alike(a: Solved, b: Solved) -> bool:
        saved = max(abs(resting - one.optimum.cost) for one in (a, b))
        parts = np.array([[one.effort, *one.effects.values()] for one in (a, b)])
        near = abs(parts[0] - parts[1]) <= _PARTS * abs(parts).max(axis=0)
        return bool(
            near.all() and abs(a.optimum.cost - b.optimum.cost) <= 2 * GRID_ERROR * max(saved, 0.1 * abs(resting))
        )

    equals = np.full(len(strategies), -1)
    for k in sorted(range(len(strategies)), key=lambda k: len(strategies[k].active)):
        equals[k] = next((j for j in np.unique(equals[equals >= 0]) if alike(strategies[j], strategies[k])), k)
    return equals


def cost_effectiveness(cost: Array, effect: Array, equals: Array) -> dict[str, Array]:
    """Average ratios, and incremental ones along the frontier of strategies that no other, or mix of two, beats."""
    with np.errstate(all="ignore"):
        acer = np.where(effect > 0, cost / effect, np.nan)
    distinct, place = np.unique(equals, return_inverse=True)
    cost, effect = cost[distinct], effect[distinct]
    no_worse = (cost[:, None] >= cost) & (effect[:, None] <= effect)
    # Of strategies that are exactly alike, doing nothing (the last) stands, or else the first.
    seniority = np.roll(np.arange(len(cost)), -1)
    dominated = (no_worse & (~no_worse.T | (seniority[:, None] > seniority))).any(axis=1)
    status, icer = np.where(dominated, "dominated", "").astype(object), np.full(len(cost), np.nan)
    frontier: list[int] = []
    for k in (k for k in np.argsort(effect) if not status[k]):
        while frontier:
            icer[k] = (cost[k] - cost[frontier[-1]]) / (effect[k] - effect[frontier[-1]])
            if not icer[k] < icer[frontier[-1]]:
                break
            beaten = frontier.pop()
            status[beaten], icer[beaten] = "extendedly dominated", np.nan
        frontier.append(k)
    return {"acer": acer, "icer": icer[place], "dominance": status[place]}
