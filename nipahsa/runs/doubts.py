"""What a reader should know of a model's outputs, and which runs give one that may mislead."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nipahsa.engine.solve import Solution
from nipahsa.errors import listing
from nipahsa.formulas.graph import COMPUTED, Array, names_in
from nipahsa.remarks import Kind, Remark
from nipahsa.runs import flags
from nipahsa.runs.flags import flag
from nipahsa.runs.readout import Readout
from nipahsa.theory.effective import at_start
from nipahsa.theory.reproduction import r0_warnings

_CLEARLY_ABOVE = 1.01


def model_doubts(readout: Readout) -> list[Remark]:
    model = readout.model
    doubts = r0_warnings(model, readout.theory) if readout.theory else []
    if readout.theory and (taken := [name for name in model.reproduction_names if name in model.scope.meaning]):
        text = (
            f"The model has its own {listing(taken)}. Outside the model file, that name means the reproduction number."
        )
        doubts.append(Remark(Kind.DECLARATION, text, taken))
    return doubts + (model.idle_events() if readout.system else [])


def suspect_runs(readout: Readout, values: Mapping[str, Any], solution: Solution | None) -> dict[str, Array]:
    """The numbers of the runs that earn each flag. `values` holds the inputs, R0 and the reductions."""
    marked: dict[str, Array] = {}
    if solution and readout.system:
        for k in np.unique(solution.negative[solution.negative >= 0]):
            marked[flag(flags.NEGATIVE, readout.system.counts[k].name)] = solution.negative == k
        marked |= _cut_peaks(readout, solution)
    if readout.theory and (below := values[f"{COMPUTED}R0"] < 1).any():
        marked[flag(flags.GROWS, "R0")] = below & (at_start(readout.model, values, len(below)) > _CLEARLY_ABOVE)
        if levels := [values[name.name] for node, name in readout.reductions.items() if node.op == "endemic"]:
            # Spillover keeps up an endemic level whatever R0 is.
            marked[flag(flags.PERSISTS, "R0")] = below & ~np.isnan(levels[0]) & (not readout.theory.has_spillover)
    return {label: np.flatnonzero(runs) for label, runs in marked.items() if runs.any()}


def _cut_peaks(readout: Readout, solution: Solution) -> dict[str, Array]:
    assert readout.system
    model, marked = readout.model, {}
    for output, nodes in readout.peaks_behind.items():
        # Without [outputs] every state has a peak, and that of a running total is always at the end.
        state = nodes[0].args[0].name
        if "outputs" not in model.spec and output in model.outputs and state not in names_in([model.equations[state]]):
            continue
        times = solution.peak_times[[readout.system.peaks.index(node.args[0]) for node in nodes]]
        marked[flag(flags.CUT_PEAK, output)] = (times == model.horizon).any(axis=0)
    return marked
