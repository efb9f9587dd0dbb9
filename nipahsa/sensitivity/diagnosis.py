"""Checks on outputs and inputs that every sampling method shares."""

import numpy as np

from nipahsa.errors import listing
from nipahsa.formulas.graph import Array
from nipahsa.remarks import Kind, Remark
from nipahsa.runs import checks
from nipahsa.runs.design import Design
from nipahsa.runs.result import Runs
from nipahsa.sensitivity.correlation import standard_ranks

CONSTANT = Remark(Kind.CONSTANT, "undefined: constant output in these runs.")
NOISE = Remark(
    Kind.SOLVER_ERROR, "not resolved: it varies by no more than the solver's error. If it truly varies, lower rtol."
)
MISSED = Remark(
    Kind.UNRESOLVED, "not resolved: it varies only between the levels of the grid. Use more levels, or sobol."
)
CHANCE = Remark(Kind.RANDOM, "not resolved: its mean varies too little to show through chance. Raise the replicates.")
HEAVY_KURTOSIS = 50


def heavy_tail(positive: bool = False) -> Remark:
    """A logarithm is advised only for an output that is known to have one in every run."""
    remedy = 'Rank its logarithm (the output "log(NAME)"), or use' if positive else "Compare with"
    return Remark(
        Kind.HEAVY_TAIL,
        "a few extreme runs carry most of its variance, so these indices settle slowly and their intervals may be too "
        f"narrow. {remedy} prcc or pawn.",
    )


def undefined_because(spread: Array, size: Array, accuracy: Array | None) -> list[Remark | None]:
    """For each output with this standard deviation and size, why it has no indices."""
    error = np.zeros_like(spread) if accuracy is None else solver_error(accuracy)
    return [(CONSTANT, NOISE, None)[k] for k in np.select([spread <= 1e-13 * size, spread <= 5 * error], [0, 1], 2)]


def share_of_chance(y: Array) -> Array:
    """Of the variance of means of replicates, whose errors are the imaginary parts."""
    return (
        (y.imag**2).mean(axis=0) / np.maximum(y.real.var(axis=0), 1e-300)
        if np.iscomplexobj(y)
        else np.zeros(y.shape[1])
    )


def lost_in_chance(y: Array, block: int) -> Array:
    """Where the variance of the true mean is not clearly above 0."""
    if not np.iscomplexobj(y):
        return np.zeros(y.shape[1], bool)
    squares = ((y - y.real.mean(axis=0)) ** 2).real.reshape(-1, block, y.shape[1]).mean(axis=1)
    return np.asarray(squares.mean(axis=0) < 3 * squares.std(axis=0) / np.sqrt(len(squares)))


def solver_error(accuracy: Array) -> Array:
    """The root mean square of what a tighter tolerance changes."""
    change = np.nan_to_num(accuracy[0] - accuracy[1])
    return np.hypot.reduce(change, axis=0) / np.sqrt(len(change))


def inaccuracy(spread: Array, accuracy: Array | None) -> list[tuple[int, Remark]]:
    if accuracy is None:
        return []
    blurred = solver_error(accuracy) > 0.02 * spread
    lost = (abs(accuracy[0] - accuracy[1]) > 0.05 * abs(accuracy[1])).mean(axis=0) > 0.2
    text = Remark(
        Kind.SOLVER_ERROR,
        "the solver's error shows in its values, as it does for the time of a flat peak or a state near zero. Lower "
        "rtol.",
    )
    return [(int(k), text) for k in np.flatnonzero(blurred | lost)]


def correlated_inputs(design: Design) -> list[Remark]:
    if len(design.names) < 2:
        return []
    ranks = standard_ranks(design.base)
    matrix = np.triu(ranks.T @ ranks / len(ranks), 1)
    i, j = np.unravel_index(abs(matrix).argmax(), matrix.shape)
    if abs(matrix[i, j]) < max(0.1, 4.5 / np.sqrt(len(ranks))):
        return []
    return [
        Remark(
            Kind.CORRELATED,
            f"The inputs are correlated ({design.names[i]} and {design.names[j]}: {matrix[i, j]:.2f}). PRCC removes "
            "what a parameter shares with others; delta and PAWN credit it with the effects of those that move with "
            "it.",
            parameters=[design.names[i], design.names[j]],
        )
    ]


def shared_credit(correlated: list[Remark], runs: Runs) -> list[Remark]:
    """How to read Shapley effects, given what `correlated_inputs` found."""
    if not correlated:
        return []
    pair = correlated[0].parameters
    text = (
        f"The inputs are correlated, {listing(pair)} most. Shapley effects share out what correlated inputs explain "
        "together, so one that the model never uses gets a share if it tells of one that it does."
    )
    absent = runs.checks.get(checks.ABSENT, np.zeros((len(runs.design.factors), 1), bool))
    if unused := [name for name, row in zip(runs.design.factors, absent, strict=True) if row.all()]:
        text += f" Any share of {listing(unused, 6)} is of that kind."
    return [Remark(Kind.CORRELATED, text, parameters=pair)]
