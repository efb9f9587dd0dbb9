"""What an estimator returns."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from nipahsa.formulas.graph import Array
from nipahsa.remarks import Remark

LEVEL = 0.95
Z = float(special.ndtri((1 + LEVEL) / 2))


@dataclass
class Index:
    """Arrays by label and output. The labels are factors, or pairs of them."""

    labels: list[str]
    estimate: Array
    low: Array
    high: Array
    extra: dict[str, Array] = field(default_factory=dict)
    # Where a verdict is withheld whatever the interval shows: those of "influential", and those of "negligible".
    not_high: Array = field(init=False)
    not_low: Array = field(init=False)
    absent: Array = field(init=False)  # where the equations themselves show that there is no effect

    def __post_init__(self) -> None:
        self.not_high, self.not_low, self.absent = np.zeros((3, *self.estimate.shape), bool)

    @classmethod
    def around(cls, labels: list[str], estimate: Array, half_width: Array) -> "Index":
        return cls(labels, estimate, estimate - half_width, estimate + half_width)


@dataclass
class Estimates:
    indices: dict[str, Index]
    # Pairs of an output's position and a sentence about it.
    warnings: list[tuple[int, Remark]] = field(default_factory=list)


def t_factor(samples: int) -> float:
    return float(special.stdtrit(samples - 1, (1 + LEVEL) / 2))


def mean_half_width(values: Array) -> Array:
    """Of the interval for the mean along the first axis."""
    return t_factor(len(values)) * values.std(axis=0, ddof=1) / np.sqrt(len(values))


def jackknife_half_width(statistic: Callable[[Array], Array], count: int, groups: int) -> Array:
    """Leave out each of some random groups of runs in turn.

    A bootstrap would repeat runs, and ties distort statistics that rest on ranks or densities.
    """
    member = np.random.default_rng(0).permutation(count) % groups
    return (groups - 1) * mean_half_width(np.array([statistic(member != group) for group in range(groups)]))
