"""Indices of a quantity at each time, and their variance-weighted summary over the horizon."""

from functools import partial

import numpy as np
import pandas as pd

from nipahsa.formulas.graph import Array
from nipahsa.remarks import Kind, Listed, Remark
from nipahsa.runs import checks
from nipahsa.runs.design import Design
from nipahsa.runs.evaluation import chunks_of
from nipahsa.runs.plan import Plan
from nipahsa.runs.result import describe_reasons
from nipahsa.runs.store import Arrays, Store
from nipahsa.runs.tally import Tally, notes_of
from nipahsa.sensitivity import diagnosis, support
from nipahsa.sensitivity.analysis import Findings, Ranking
from nipahsa.sensitivity.indices import Index
from nipahsa.sensitivity.methods import METHODS
from nipahsa.sensitivity.table import SIGNED, size_limits, tidy
from nipahsa.sensitivity.variance import add_sums, from_sums, running_sums, variance_of


def _summed_chunk(plan: Plan, centre: Array, scale: Array, drop_failed: bool, part: Design) -> Arrays:
    chunk = plan(part.columns(), len(part))
    values, missing = chunk.values, np.isnan(chunk.values)
    sums = {"missing": missing.sum(axis=0), "runs": np.array(len(part))} | notes_of(chunk)
    if drop_failed and missing.any():
        failed = missing.all(axis=1).reshape(-1, part.block).any(axis=1)
        # A block of values at the centre adds nothing to any sum, so only the count needs mending.
        values = np.where(np.repeat(failed, part.block)[:, None], centre, values)
        return running_sums(part, values, centre, scale) | sums | {"n": np.array((~failed).sum())}
    return running_sums(part, values, centre, scale) | sums


def streamed_sobol(
    plan: Plan, design: Design, drop_failed: bool, n_jobs: int | None, store: Store | None
) -> tuple[Findings, list[Remark]]:
    """Each worker reduces its chunk to sums, so memory does not grow with n."""
    probe = np.ma.masked_invalid(plan(first := design.columns(slice(0, 32)), len(next(iter(first.values())))).values)
    centre, scale = probe.mean(axis=0).filled(0), np.maximum(abs(probe).max(axis=0).filled(1), 1e-100)
    sums: Arrays = {}
    tally, summed = Tally(), partial(_summed_chunk, plan, centre, scale, drop_failed)
    with chunks_of(plan, design, summed, n_jobs=n_jobs, store=store) as chunks:
        for chunk in chunks:
            tally.add(chunk, int(chunk.pop("runs", chunk["n"] * design.block)))
            sums = add_sums(sums, chunk) if sums else chunk
    with np.errstate(all="ignore"):
        estimates, variance = from_sums(design, sums | {"n": np.maximum(sums["n"], 2)}), variance_of(sums)
        heavy = 2 * sums["fourth"] / sums["n"] > diagnosis.HEAVY_KURTOSIS * variance**2
    spread, made = np.sqrt(variance) * scale, checks.accuracy(plan, design)
    accuracy = made.get(checks.ACCURACY)
    why = diagnosis.undefined_because(spread, scale, accuracy)
    defined = np.array([not reason for reason in why]) & ~np.isnan(spread)
    for index in estimates.indices.values():
        for values in (index.estimate, index.low, index.high):
            values[:, ~defined] = np.nan
        index.not_low[:] = [reason is diagnosis.NOISE for reason in why]
    method = METHODS["sobol"]
    with np.errstate(all="ignore"):
        unsupported = list(support.doubts_of(method, estimates.indices["ST"], design, None, spread, made))
    doubts = [
        *support.withhold(method, estimates.indices, unsupported),
        *estimates.warnings,
        *diagnosis.inaccuracy(spread, accuracy),
        *((int(k), diagnosis.heavy_tail()) for k in np.flatnonzero(heavy)),
    ]
    found = Findings(estimates.indices, spread**2, [(k, text) for k, text in enumerate(why) if text], [], [])
    found.warnings = [(k, text) for k, text in doubts if defined[k]]
    for k in np.flatnonzero(sums["missing"]):
        cause = (
            f"up to {sums['missing'].max():,} of {len(design):,} runs gave no value{describe_reasons(tally.reasons)}."
        )
        if np.isnan(spread[k]):
            found.failures.append((int(k), Remark(Kind.FAILED_RUNS, f"no indices: {cause}")))
        else:
            found.warnings.append(
                (
                    int(k),
                    Remark(Kind.FAILED_RUNS, f"{cause} Their whole blocks were dropped, which can bias the indices."),
                )
            )
    return found, tally.warnings(design)


def ranking_over_time(name: str, plan: Plan, found: Findings, time_unit: str) -> Ranking:
    """The summary weighs each time by the variance there (Lamboni, Monod and Makowski 2011)."""
    method, times, series = METHODS[name], np.array(plan.times), list(plan.series)
    span = np.diff(np.r_[times[0], (times[1:] + times[:-1]) / 2, times[-1]]) if len(times) > 1 else np.ones(1)
    weights = span[:, None] * np.nan_to_num(found.variance).reshape(len(times), -1)
    broken = np.isin(np.arange(len(series)), [k % len(series) for k, _ in found.failures])

    def averaged(values: Array) -> Array:
        by_time = values.reshape(len(values), len(times), len(series))
        with np.errstate(all="ignore"):
            mean = np.nansum(by_time * weights, axis=1) / (~np.isnan(by_time) * weights).sum(axis=1)
        return np.where(broken, np.nan, mean)

    summary = {}
    for key, index in found.indices.items():
        low, high = (
            size_limits(key, index.estimate, index.low, index.high) if name != "local" else (index.low, index.high)
        )
        size = abs(index.estimate) if key in SIGNED else index.estimate
        summary[key] = Index(index.labels, averaged(size), averaged(low), averaged(high))
        # A doubt passes to the summary if it holds at times that carry a tenth of the weight.
        for mask in ("not_high", "not_low"):
            setattr(summary[key], mask, averaged(np.where(np.isnan(size), np.nan, getattr(index, mask))) > 0.1)
    tables = [
        tidy(method, summary, series, np.full(len(series), np.nan)),
        tidy(method, found.indices, series * len(times), np.repeat(times, len(series))),
    ]

    def when(at: list[float]) -> str:
        return f"at t = {at[0]:g}" if len(at) == 1 else f"at {'all' if len(at) == len(times) else 'several'} times"

    def with_times(remarks: list[tuple[int, Remark]]) -> list[tuple[int, Remark]]:
        moments: dict[tuple[int, Remark], list[float]] = {}
        named: dict[tuple[int, str], dict[str, None]] = {}
        for k, text in remarks:
            if isinstance(text, Listed):
                named.setdefault((k % len(series), text.form), {}).update(dict.fromkeys(text.parameters))
        for k, text in remarks:
            if isinstance(text, Listed):
                text = Listed(text.kind, text.form, list(named[k % len(series), text.form]))
            moments.setdefault((k % len(series), text), []).append(times[k // len(series)])
        return [(k, text.worded(f"{when(at)}, {text}")) for (k, text), at in moments.items()]

    remarks = Findings({}, found.variance, *map(with_times, (found.undefined, found.warnings, found.failures))).remarks(
        series
    )
    ranking = Ranking(method=name, table=pd.concat(tables, ignore_index=True), time_unit=time_unit, **remarks)
    ranking.notes.append(
        Remark(
            Kind.METHOD,
            "Rows without a time are the mean size of the index over the horizon, weighted by the variance.",
        )
    )
    return ranking
