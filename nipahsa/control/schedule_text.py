"""A schedule as a formula of the model language."""

import numpy as np

from nipahsa.formulas.graph import Array

_TOLERANCE = 2e-4


def as_formula(edges: Array, levels: Array) -> str:
    """Straight lines through as few of the intervals' middles as keep the error to a 5,000th of the range."""
    if np.ptp(levels) == 0:
        return repr(float(levels[0]))
    middles = (edges[1:] + edges[:-1]) / 2
    ends = [
        levels[a] + (levels[a] - levels[b]) * (edges[a] - middles[a]) / (middles[a] - middles[b])
        for a, b in ((0, 1), (-1, -2))
    ]
    # The lines run on to both ends, within the range that the schedule covers and so within its bounds.
    first, last = np.clip(ends, levels.min(), levels.max())
    times, values = np.r_[edges[0], middles, edges[-1]], np.r_[first, levels, last]
    kept = [0, len(times) - 1]
    while (error := abs(np.interp(times, times[kept], values[kept]) - values)).max() > _TOLERANCE * np.ptp(levels):
        kept = sorted([*kept, int(error.argmax())])
    return f"interpolate(t, {', '.join(f'{times[k]:.10g}, {values[k]:.6g}' for k in kept)})"
