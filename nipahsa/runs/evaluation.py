"""Evaluations: the outputs of every run of a design, each with its status."""

from __future__ import annotations

import json
import os
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nipahsa import limits
from nipahsa.arguments import Names
from nipahsa.engine.solve import RTOL
from nipahsa.engine.system import STATUS_TEXT, Status
from nipahsa.errors import InputError, listing, require_known
from nipahsa.formulas.graph import Array
from nipahsa.model.function import FunctionModel
from nipahsa.model.model import Model, takes_a_model
from nipahsa.remarks import Kind, Remark
from nipahsa.result import Result
from nipahsa.runs.batches import over_chunks
from nipahsa.runs.design import Design, Samples, as_table, given_design
from nipahsa.runs.function_plan import FunctionPlan
from nipahsa.runs.ode_plan import OdePlan
from nipahsa.runs.plan import Plan
from nipahsa.runs.readout import chosen_outputs
from nipahsa.runs.store import RECORD, Arrays, Store, chunk_name

Folder = str | os.PathLike | None
_ACCURACY_RUNS = 64


@dataclass(repr=False, eq=False, kw_only=True)
class Runs(Result):
    """`values` is by run and output, with NaN where a run failed or an output is undefined."""

    design: Design
    outputs: list[str]
    values: Array
    codes: Array
    reasons: dict[str, int] = field(default_factory=dict)
    # A few runs' values, and the same at a far tighter tolerance.
    accuracy: Array | None = None
    index: pd.Index | None = None

    @property
    def samples(self) -> pd.DataFrame:
        table = self.design.to_frame()
        return table if self.index is None else table.set_axis(self.index)

    @property
    def status(self) -> pd.Series:
        """How each run ended: "ok", "ok (stiff)", or "failed:" and the cause."""
        return pd.Series(pd.Categorical.from_codes(self.codes, list(STATUS_TEXT.values())), self.index, name="status")

    @property
    def incomplete(self) -> list[str]:
        """The outputs that some run lacks."""
        return [name for name, lacks in zip(self.outputs, np.isnan(self.values).any(axis=0), strict=False) if lacks]

    def to_frame(self, full: bool = False) -> pd.DataFrame:
        """A row for each run and a column for each output. With `full`, the parameters and the status too."""
        table = pd.DataFrame(self.values[:, : len(self.outputs)], self.index, self.outputs)
        return pd.concat([self.samples, table, self.status], axis=1) if full else table

    def to_salib(self, output: str | None = None) -> tuple[dict[str, Any], Array, Array]:
        """SALib's `problem`, `X` and `Y` for one output, as copies, for any of its analysers that suit the design."""
        if output is None and len(self.outputs) > 1:
            raise InputError(f"Name one output: {listing(self.outputs)}.")
        require_known(output or self.outputs[0], self.outputs, "an output")
        y = self.values[:, self.outputs.index(output or self.outputs[0])].copy()
        if np.isnan(y).any():
            raise InputError(f"SALib would turn failed runs into wrong indices. {self.describe_missing(np.isnan(y))}")
        x = self.design.to_frame().to_numpy(copy=True)
        problem: dict[str, Any] = {"num_vars": x.shape[1], "names": list(self.design.names)}
        problem["bounds"] = np.c_[x.min(axis=0), x.max(axis=0)].tolist()
        if list(self.design.factors) != self.design.names:
            group = {name: factor for factor, members in self.design.factors.items() for name in members}
            problem["groups"] = [group[name] for name in self.design.names]
        return problem, x, y

    def describe_missing(self, missing: Array) -> str:
        """How many runs lack a value, why, and where in parameter space they lie."""
        text = f"{missing.sum():,} of {len(missing):,} runs gave no value{describe_reasons(self.reasons)}."
        if missing.all() or len(self.design) * len(self.design.names) > limits.STORED_NUMBERS:
            return text
        regions = []
        for name, column in self.design.columns().items():
            low, high = column[missing].min(), column[missing].max()
            share = ((column >= low) & (column <= high)).mean()
            # So few runs would span so little of a parameter's range by chance once in a thousand times.
            if missing.sum() * share ** (missing.sum() - 1) < 1e-3 and share < 0.9:
                regions.append((share, f"{name} from {low:.4g} to {high:.4g}"))
        if regions:
            return f"{text} They lie at {listing(region for _, region in sorted(regions)[:3])}."
        first = self.design.columns(slice(row := int(missing.argmax()) // self.design.runs_per_row, row + 1))
        place = listing((f"{k} = {v[missing.argmax() % self.design.runs_per_row]:.4g}" for k, v in first.items()), 8)
        return f"{text} The first is at {place}."


def describe_reasons(reasons: dict[str, int]) -> str:
    common = Counter(reasons).most_common(3)
    return f" ({'; '.join(f'{reason}: {count:,}' for reason, count in common) or 'the value is NaN or infinite'})"


@takes_a_model
def evaluate(
    model: Model | FunctionModel,
    samples: Design | Samples,
    *,
    outputs: Names = None,
    rtol: float = RTOL,
    n_jobs: int | None = None,
    out: Folder = None,
) -> Runs:
    """Run a model once for each row of `samples`, which has a column for each parameter that varies.

    `outputs` are names or formulas; by default all. With `out`, finished chunks are saved in that folder,
    and the same call carries on from them.
    """
    table = None if isinstance(samples, Design) else as_table(samples, "samples")
    design = samples if isinstance(samples, Design) else given_design(table)
    plan = plan_for(model, design, outputs, rtol)
    runs = run_plan(plan, design, n_jobs=n_jobs, store=store_in(out), check_accuracy=table is None)
    runs.index = None if table is None else table.index
    if (missing := np.isnan(runs.values).any(axis=1)).any():
        runs.failures.append(Remark(Kind.FAILED_RUNS, runs.describe_missing(missing), runs.incomplete))
    return runs


def plan_for(model: Model | FunctionModel, design: Design, outputs: Names, rtol: float) -> Plan:
    for name in design.names:
        require_known(name, model.values, f"a parameter of {model.name}")
    if isinstance(model, FunctionModel):
        return FunctionPlan(model, outputs, design.columns(slice(0, 1024)))
    return OdePlan(model, list(chosen_outputs(model, outputs)), rtol=rtol)


def store_in(out: Folder, *parts: str) -> Store | None:
    return None if out is None else Store(Path(out, "runs", *parts))


def run_chunk(plan: Plan, part: Design) -> Arrays:
    chunk = plan(part.columns(), len(part))
    return {"values": chunk.values, "status": chunk.status, "reasons": np.array(json.dumps(chunk.reasons))}


def chunks_of(
    plan: Plan,
    design: Design,
    function: Callable[[Design], Arrays],
    *,
    n_jobs: int | None,
    store: Store | None,
    first_row: int = 0,
) -> Iterable[Arrays]:
    limits.check(len(design), limits.RUNS, "The study has too many runs")
    if store:
        store.claim(plan.question(), design)
    return over_chunks(
        function, design, plan.runs_per_chunk, first_row=first_row, n_jobs=n_jobs, prefer=plan.workers, store=store
    )


def run_plan(
    plan: Plan,
    design: Design,
    *,
    n_jobs: int | None = None,
    store: Store | None = None,
    earlier: Runs | None = None,
    check_accuracy: bool = False,
) -> Runs:
    """`earlier` holds the runs of the first part of the same design."""
    limits.check(len(design) * plan.width, limits.STORED_NUMBERS, "The study has too many results to hold")
    first_row = len(earlier.design.base) if earlier else 0
    chunks = chunks_of(plan, design, partial(run_chunk, plan), n_jobs=n_jobs, store=store, first_row=first_row)
    runs = _gathered(design, plan.outputs, plan.width, chunks, earlier)
    if check_accuracy:
        runs.accuracy = earlier.accuracy if earlier else measure_accuracy(plan, design)
        if store and runs.accuracy is not None:
            store.save("accuracy", {"values": runs.accuracy})
    return runs


def measure_accuracy(plan: Plan, design: Design) -> Array | None:
    """Some runs by the plan and by its second opinion. The difference is their numerical error."""
    if (other := plan.second_opinion()) is None:
        return None
    rows = np.unique(np.linspace(0, len(design.base) - 1, _ACCURACY_RUNS).astype(int))
    varied = {name: column[:: design.runs_per_row] for name, column in design.columns(rows).items()}
    return np.array([version(varied, len(rows)).values for version in (plan, other)])


def _gathered(
    design: Design, outputs: list[str], width: int, chunks: Iterable[Arrays], earlier: Runs | None = None
) -> Runs:
    values, codes = np.empty((len(design), width)), np.empty(len(design), np.int8)
    reasons, done = Counter(earlier.reasons if earlier else {}), len(earlier.codes) if earlier else 0
    if earlier:
        values[:done], codes[:done] = earlier.values, earlier.codes
    for chunk in chunks:
        end = done + len(chunk["status"])
        values[done:end], codes[done:end], done = chunk["values"], chunk["status"], end
        reasons.update(json.loads(str(chunk["reasons"])))
    runs = Runs(design=design, outputs=outputs, values=values, codes=codes, reasons=dict(reasons))
    if stiff := int((codes == Status.OK_STIFF).sum()):
        runs.notes.append(
            Remark(Kind.STIFF, f"{stiff:,} of {len(codes):,} runs were stiff, and were solved by the implicit method.")
        )
    return runs


def load_runs(folder: str | os.PathLike) -> Runs:
    """The runs that were saved with `out`, to analyse again without solving."""
    store = Store(Path(folder) if Path(folder, RECORD).exists() else Path(folder, "runs"))
    if not (store.folder / RECORD).exists():
        raise InputError(f"{os.fspath(folder)} holds no saved runs.")
    record, base, saved = store.record(), store.load("design"), store.chunks()
    unfinished = InputError(
        f"The runs in {os.fspath(folder)} are unfinished or damaged. Repeat the command that made them."
    )
    if record["question"].get("list of series"):
        raise InputError(
            f"{os.fspath(folder)} holds a study over time. Repeat the command that made it: it solves nothing twice."
        )
    if base is None:
        raise unfinished
    design, outputs = Design(base=base["base"], **record["design"]), record["question"]["list of outputs"]

    def chunks() -> Iterable[Arrays]:
        start = 0
        while start < len(design.base):
            if (arrays := store.load(chunk_name(start, saved.get(start, 0)))) is None:
                raise unfinished
            start = saved[start]
            yield arrays

    runs = _gathered(design, outputs, len(outputs), chunks())
    runs.accuracy = (store.load("accuracy") or {}).get("values")
    return runs
