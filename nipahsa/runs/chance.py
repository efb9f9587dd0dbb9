"""Replicates: runs of one draw that differ by chance alone."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nipahsa import limits
from nipahsa.engine.bits import mixed, uniforms
from nipahsa.engine.jumper import KEY
from nipahsa.errors import InputError
from nipahsa.formulas.graph import Array
from nipahsa.model.function import FunctionModel
from nipahsa.model.inputs import Inputs
from nipahsa.remarks import Remark
from nipahsa.runs.design import Design
from nipahsa.runs.plan import Chunk, Plan

_MOST_IN_A_ROW = 2048


def replicates_of(model: Inputs, stochastic: bool | None, replicates: int | None, usual: int, least: int = 1) -> int:
    """0 if the runs are not left to chance."""
    if isinstance(model, FunctionModel) and stochastic not in (None, model.stochastic):
        raise InputError("A function is stochastic if it takes an argument rng, and otherwise not.")
    if model.stochastic if stochastic is None else stochastic:
        return limits.whole_number(usual if replicates is None else replicates, "The number of replicates", least)
    if replicates is not None:
        raise InputError("Replicates differ only by chance. Add --stochastic.")
    return 0


def by_chance(model: Inputs, keys: Array) -> dict[str, Array]:
    """The parameters that each replicate draws anew."""
    return {
        name: distribution.ppf(uniforms(keys, zlib.crc32(name.encode()) + 1).clip(1e-12, 1 - 1e-12))
        for name, distribution in model.uncertain.items()
        if model.parameters[name].chance
    }


def replicated(design: Design, replicates: int) -> Design:
    """Each draw so many times. A row stands for a bounded number of runs, so that chunks stay small."""
    limits.check(len(design) * replicates, limits.RUNS, "The study has too many runs")
    each = max(k for k in range(1, _MOST_IN_A_ROW + 1) if replicates % k == 0)
    base = np.repeat(design.base, replicates // each, axis=0)
    return replace(design, base=base, options=design.options | {"replicates": replicates, "in a row": each})


class Replicates(Plan):
    """Gives each run of `inner` the key of its random numbers, which rests on the seed, the draw and the replicate.

    The design is `replicated`. Or else each value is the mean of the replicates, and then all runs of a block share
    their random numbers, so that a parameter which does nothing changes nothing.
    """

    def __init__(self, inner: Plan, count: int, seed: int, averaged: bool) -> None:
        self.inner, self.count, self.seed, self.noisy = inner, count, seed, averaged
        self.outputs, self.series, self.times, self.workers = inner.outputs, inner.series, inner.times, inner.workers
        self.runs_per_chunk = max(inner.runs_per_chunk // (count if averaged else 1), 1)
        self._key = int(np.random.default_rng([seed, 3]).integers(2**52))

    def run(self, part: Design) -> Chunk:
        return self(part.columns(), len(part), part.first * part.runs_per_row, part.block)

    def __call__(self, varied: Mapping[str, Array], count: int, first: int = 0, block: int = 1) -> Chunk:
        numbers = first + np.arange(count)
        if not self.noisy:
            return self._keyed(varied, *np.divmod(numbers, self.count))
        repeated = {name: np.repeat(column, self.count) for name, column in varied.items()}
        runs = self._keyed(repeated, np.repeat(numbers // block, self.count), np.tile(np.arange(self.count), count))
        values, half = runs.values.reshape(count, self.count, -1), self.count // 2
        # This has the variance of the mean's own error, and no correlation with the mean.
        noise = (
            (values[:, :half].mean(axis=1) - values[:, half:].mean(axis=1))
            * np.sqrt(half * (self.count - half))
            / self.count
        )
        flags = {label: np.unique(marked // self.count) for label, marked in runs.flags.items()}
        return Chunk(values.mean(axis=1), runs.status.reshape(count, -1).max(axis=1), runs.reasons, flags, noise)

    def _keyed(self, varied: Mapping[str, Array], draw: Array, replicate: Array) -> Chunk:
        return self.inner({**varied, KEY.name: mixed(mixed(self._key, draw), replicate).astype(float)}, len(draw))

    def question(self) -> dict[str, Any]:
        # Inside "model", so that no release takes these runs for those of the equations.
        asked, kind = self.inner.question(), "means of" if self.noisy else "each of"
        model = f"{asked['model']}\n# by chance: {kind} the replicates, seed {self.seed}"
        return {"number of replicates": self.count, **asked, "model": model}

    def fingerprint(self) -> str:
        return self.inner.fingerprint()

    def reaching(self) -> dict[str, set[str]]:
        return self.inner.reaching()

    def doubts(self) -> list[Remark]:
        return self.inner.doubts()

    def notes(self) -> list[Remark]:
        return self.inner.notes()
