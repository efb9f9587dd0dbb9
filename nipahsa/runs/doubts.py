"""What the nominal run shows about how to read a model's outputs."""

from nipahsa.engine.solve import solve
from nipahsa.errors import listing
from nipahsa.formulas.graph import (
    dependents,
)
from nipahsa.remarks import Kind, Remark
from nipahsa.runs.readout import Readout
from nipahsa.theory.reproduction import r0_warnings


def nominal_doubts(readout: Readout, rtol: float) -> list[Remark]:
    model, doubts = readout.model, r0_warnings(readout.model, readout.theory) if readout.theory else []
    # Without [outputs] every state has a peak, and that of a running total is always at the end.
    if readout.system and readout.peaks and "outputs" in model.spec:
        times = solve(readout.system, model.values, 1, model.horizon, rtol=rtol).peak_times[:, 0]
        rising = [
            readout.reductions[n]
            for n in readout.peaks
            if times[readout.system.peaks.index(n.args[0])] == model.horizon
        ]
        affected = dependents(readout.formulas, rising)
        if cut := [
            name for name, formula in zip(readout.outputs, readout.formulas, strict=True) if formula in affected
        ]:
            doubts.append(
                Remark(
                    Kind.CUT_PEAK,
                    f"{listing(cut)}: still rising at the horizon, at the nominal values. The true peak comes later.",
                    cut,
                )
            )
    return doubts
