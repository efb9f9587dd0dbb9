"""The local ranking: elasticities, of a model or of a difference, held against a real step of 1%."""

from collections.abc import Mapping

import numpy as np

from nipahsa.errors import listing
from nipahsa.formulas.graph import Array
from nipahsa.remarks import Kind, Remark
from nipahsa.runs.difference import DifferencePlan
from nipahsa.runs.ode_plan import OdePlan
from nipahsa.runs.plan import Chunk
from nipahsa.sensitivity.analysis import Findings
from nipahsa.sensitivity.elasticity import bearing_on, elasticities
from nipahsa.sensitivity.indices import Index

_STEP = 0.01


def local_findings(plan: OdePlan | DifferencePlan, values: Mapping[str, float]) -> tuple[Findings, Chunk]:
    found, nominal = elasticities(plan) if isinstance(plan, OdePlan) else _of_difference(plan)
    _hold_against_a_step(found, plan, values, nominal.values[0])
    return found, nominal


def _of_difference(plan: DifferencePlan) -> tuple[Findings, Chunk]:
    names = list(dict.fromkeys(name for side in plan.sides for name in bearing_on(side)))
    nominal, found = plan({}, 1, True), Findings({}, np.empty(0), [], [], [])
    change, size = np.zeros((len(names), plan.width)), np.zeros(plan.width)
    for sign, side, held in zip((1, -1), plan.sides, plan.pair.held, strict=True):
        own, run = elasticities(side, names)
        level = run.values[0]
        changes = np.where(level == 0, 0, own.indices["elasticity"].estimate * level)
        change, size = change + sign * np.where(np.isin(names, held)[:, None], 0, changes), size + abs(level)
        found.undefined += [(k, text) for k, text in own.undefined if level[k] != 0]
        found.failures += own.failures
    lost = abs(nominal.values[0]) <= 1e3 * plan.sides[0].rtol * size
    text = Remark(Kind.SOLVER_ERROR, "undefined, because the difference is 0, to within the solver's error.")
    found.undefined += [(int(k), text) for k in np.flatnonzero(lost)]
    slopes = change / np.where(lost, np.nan, nominal.values[0]) + 0.0
    found.indices["elasticity"] = Index(names, slopes, slopes * np.nan, slopes * np.nan)
    found.variance = np.nansum((slopes * nominal.values[0]) ** 2, axis=0)
    return found, nominal


def _hold_against_a_step(
    found: Findings, plan: OdePlan | DifferencePlan, values: Mapping[str, float], level: Array
) -> None:
    """In a chaotic run, or beside a threshold, the derivative says nothing of a change that anyone could make."""
    index = found.indices["elasticity"]
    steps = np.array([_STEP, -_STEP])
    offsets = np.kron(np.eye(len(index.labels)), steps)
    varied = {name: values[name] * (1 + row) for name, row in zip(index.labels, offsets, strict=True)}
    stepped = plan(varied, offsets.shape[1], True).values.reshape(len(index.labels), 2, -1)
    slopes, steps = index.estimate[:, None], steps[:, None]
    with np.errstate(all="ignore"):
        linear, logarithmic = (stepped / level - 1) / steps, np.log(stepped / level) / np.log1p(steps)
    error = np.fmin(abs(linear - slopes), abs(logarithmic - slopes))
    wrong = (error > 0.5 * abs(slopes) + 0.1).any(axis=1)
    index.not_high |= wrong
    index.not_low |= wrong
    for k in np.flatnonzero(wrong.any(axis=0)):
        names, j = (
            list(np.array(index.labels, object)[wrong[:, k]]),
            np.nanargmax(np.where(wrong[:, k], abs(index.estimate[:, k]), -1)),
        )
        example = (
            f" With 1% more or less of {index.labels[j]} it changes by {linear[j, 0, k]:+.2g}% or "
            f"{-linear[j, 1, k]:+.2g}%, but the elasticity is {index.estimate[j, k]:+.3g}."
        )
        text = f"not resolved for {listing(names, 6)}, since the elasticity does not hold over a step of 1%."
        found.warnings.append((int(k), Remark(Kind.UNRESOLVED, text + example * (not plan.series), parameters=names)))
