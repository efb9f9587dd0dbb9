"""The customary figure of each kind of result."""

from typing import Any

from matplotlib.figure import Figure

from nipahsa.errors import InputError
from nipahsa.figures import dynamics, ensembles, rankings, style
from nipahsa.result import Result

_FIGURES: dict[str, Any] = {
    "Ranking": rankings.ranking,
    "Convergence": rankings.convergence,
    "Comparison": rankings.comparison,
    "Trajectory": dynamics.trajectory,
    "Reproduction": dynamics.reproduction,
    "Sweep": dynamics.sweep,
    "Thresholds": dynamics.thresholds,
    "Equilibria": dynamics.equilibria,
    "OptimalControl": dynamics.control,
    "ControlUncertainty": dynamics.control_bands,
    "Runs": ensembles.runs,
    "Ensemble": ensembles.ensemble,
    "EvidenceCheck": ensembles.evidence,
    "ValueOfInformation": ensembles.information,
}


def draw(result: Result, *names: str, kind: str | None = None, on_screen: bool = False) -> Figure:
    """With `on_screen` the figure belongs to pyplot, so that `plt.show()` and notebooks display it."""
    function = _FIGURES.get(type(result).__name__)
    if function is None:
        raise InputError("This result has no figure. Print it, or call to_frame().")
    if kind is not None and function not in (rankings.ranking, ensembles.ensemble, dynamics.control):
        raise InputError("This result has only one kind of figure.")
    with style.applied(on_screen):
        return function(result, *names, **({} if kind is None else {"kind": kind}))
