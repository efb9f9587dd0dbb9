"""Whether an outbreak is still growing when the run ends, so that putting infections off looks like preventing them."""

import numpy as np

from nipahsa.errors import listing
from nipahsa.formulas.graph import Array
from nipahsa.model.model import Model
from nipahsa.remarks import Kind, Remark
from nipahsa.rounding import percent

_OFTEN, _LEAST_TIMES = 0.1, 10


def watched(model: Model, times: Array) -> list[str]:
    """The number infected, as a series, if these times can show its trend at the end."""
    possible = model.infected and len(times) >= _LEAST_TIMES and times[-1] == model.horizon
    return [" + ".join(["0", *model.infected_compartments])] if possible else []


def share_growing(infected: Array, by_chance: bool) -> float:
    """From the series by run and time. It is 0 where the rise is rare, or could be chance or the solver's error."""
    last, rise = infected[:, -1], infected[:, -1] - infected[:, -2]
    share = float(((rise > 1e-4 * last) & (last > 1e-6 * infected.max(axis=1))).mean())
    lucky = by_chance and not rise.mean() > 3 * rise.std() / np.sqrt(len(rise))
    return 0.0 if lucky or share < _OFTEN else share


def unfinished(shares: dict[str, float]) -> list[Remark]:
    """`shares` are by scenario."""
    where = listing((f"{name} ({percent(share)} of runs)" for name, share in shares.items()), 4)
    text = (
        f"The number infected is still rising at the horizon under {where}. A scenario that only delays infections "
        "looks better than it is, so compare them at a longer horizon too."
    )
    return [Remark(Kind.CUT_PEAK, text)] if shares else []
