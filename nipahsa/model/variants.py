"""Variants of one model, such as its scenarios, on shared draws."""

from collections.abc import Mapping, Sequence

import numpy as np

from nipahsa.formulas.graph import Array
from nipahsa.model.inputs import Inputs
from nipahsa.model.model import Model
from nipahsa.remarks import Remark


class Variants(Inputs):
    """A parameter is drawn as the last of `models` that is uncertain of it would draw it."""

    def __init__(self, models: Sequence[Model]) -> None:
        self.models, last = list(models), models[-1]
        self.name, self.correlations, self.constraints = last.name, last.correlations, last.constraints
        self.parameters, self.joint = dict(last.parameters), last.joint
        for model in models:
            self.parameters |= {name: model.parameters[name] for name in model.uncertain}
        self.stochastic = last.stochastic
        # For each model, what it holds at a value of its own, whatever is drawn.
        self.held = [
            [
                name
                for name, p in m.parameters.items()
                if not p.distribution
                and (shared := self.parameters.get(name))
                and (shared.distribution or shared.value != p.value)
            ]
            for m in models
        ]

    @property
    def redrawn(self) -> list[str]:
        """The parameters of which some model has another distribution."""
        return [name for name, d in self.uncertain.items() if any(m.uncertain.get(name, d) != d for m in self.models)]

    def doubts(self) -> list[Remark]:
        return list(dict.fromkeys(doubt for model in self.models for doubt in model.doubts()))

    def as_seen_by(self, position: int, varied: Mapping[str, Array]) -> dict[str, Array]:
        """Where that model has another distribution, a draw keeps its quantile."""
        own, shared, seen = self.models[position].uncertain, self.uncertain, {}
        for name, column in varied.items():
            if name in own and own[name] != shared[name]:
                seen[name] = own[name].ppf(np.clip(shared[name].cdf(column), 1e-10, 1 - 1e-10))
            elif name not in self.held[position]:
                seen[name] = column
        return seen
