"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006), in which every move is one batch.

The likelihood is raised to a power that climbs from 0 to 1. At each step the particles are weighted, resampled, and
moved by Metropolis steps until they have forgotten where they were.
"""

from dataclasses import dataclass

import numpy as np

from nipahsa.errors import InputError
from nipahsa.fitting.batching import Search
from nipahsa.fitting.mixture import Proposal
from nipahsa.fitting.prior import Prior
from nipahsa.formulas.graph import Array

_KEPT = 0.5  # the effective share of particles that a step of the power leaves
_MOST_BATCHES, _MOST_STAGES, _ENOUGH_WEIGHTS = 40, 300, 200
# The correlation with their start at which moves end, and the most moves: on the way, and at the end.
_FORGOTTEN, _MOST_MOVES = (0.35, 0.1), (30, 120)


@dataclass
class Particles:
    """The state of one run after a `stage`. Numbers and arrays alone, so that it can be saved."""

    points: Array
    likelihood: Array
    log_evidence: float
    solves: int
    failed: int
    failed_points: Array  # of the last stage that had any
    failed_share: float  # in the last stage
    allowed_share: float  # of the prior, by its constraints
    power: float = 0.0
    stage: int = 0
    settled: bool = True


def from_prior(count: int, prior: Prior, rng: np.random.Generator) -> Search[Particles]:
    """Draws go on until enough of them can give the data. If none can, there are no points."""
    tried: list[Array] = []
    values: list[Array] = []
    size, met = len(prior.names), []
    while len(tried) < _MOST_BATCHES and sum(np.isfinite(x).sum() for x in values) < count // 2:
        points, drawn = np.empty((0, size)), 0
        while len(points) < count:
            if (drawn := drawn + count) > 2000 * count:
                raise InputError("Hardly any draw meets the constraints. Narrow the ranges towards them.")
            new = rng.standard_normal((count, size))
            met.append(prior.allows(new))
            points = np.vstack([points, new[met[-1]]])
        tried.append(points[:count])
        values.append((yield tried[-1]))
    points, likelihood = np.vstack(tried), np.concatenate(values)
    good, failed = np.flatnonzero(np.isfinite(likelihood)), np.isnan(likelihood)
    kept = np.sort(np.resize(good, count)) if len(good) else good
    share = np.log(len(good) / len(points)) if len(good) else -np.inf
    return Particles(
        points[kept],
        likelihood[kept],
        share,
        len(points),
        int(failed.sum()),
        points[failed][:count],
        float(failed.mean()),
        float(np.mean(met)),
    )


def unfinished(state: Particles) -> bool:
    return bool(len(state.points)) and state.power < 1 and state.stage < _MOST_STAGES


def _step_of_power(likelihood: Array, most: float) -> float:
    def enough(step: float) -> bool:
        weights = np.exp(step * (likelihood - likelihood.max()))
        return bool(weights.sum() ** 2 >= _KEPT * len(weights) * (weights @ weights))

    if enough(most):
        return most
    low, high = np.log(most) - 200, np.log(most)
    for _ in range(14):
        middle = (low + high) / 2
        low, high = (middle, high) if enough(np.exp(middle)) else (low, middle)
    return float(np.exp(low))


def next_stage(state: Particles, prior: Prior, rng: np.random.Generator) -> Search[None]:
    count, step = len(state.points), _step_of_power(state.likelihood, 1 - state.power)
    weights = np.exp(step * (state.likelihood - state.likelihood.max()))
    state.log_evidence += step * state.likelihood.max() + np.log(weights.mean())
    last = bool(step == 1 - state.power)
    state.power, state.stage = 1.0 if last else state.power + step, state.stage + 1
    chosen = np.searchsorted(weights.cumsum() / weights.sum(), (rng.random() + np.arange(count)) / count).clip(
        0, count - 1
    )
    state.points, state.likelihood = state.points[chosen], state.likelihood[chosen]
    start, solves, failed = _ranked(state), state.solves, state.failed
    accepted, proposals, importance, history = 1.0, [], [], [state.likelihood.copy()]
    for move in range(_MOST_MOVES[last]):
        # Where the mixture fits badly, every other move is a local one.
        if move % 2 and accepted < 0.25:
            yield from _move(state, _by_differences(state.points, rng), 0, prior, rng)
        else:
            halves = np.array_split(state.points, 2)
            if move % 2 == 0:
                # Each half gets the other's mixture, since one fitted to a particle would favour it.
                proposals = [Proposal(prior, half, rng) for half in halves[::-1]]
            new = [proposal.sample(len(half), rng) for proposal, half in zip(proposals, halves, strict=True)]
            there, back = (np.concatenate(list(map(Proposal.log_density, proposals, x))) for x in (new, halves))
            accepted, fits = yield from _move(state, proposed := np.vstack(new), back - there, prior, rng)
            importance.append(np.c_[fits + _log_prior(proposed) - there, fits])
        memory = (start * _ranked(state)).mean(axis=0).max()
        # Particles can forget their start and still lag behind the new power, which shows as a steady climb.
        history.append(state.likelihood.copy())
        climb = history[-1] - history[(move + 1) // 2]
        climbing = climb.mean() * np.sqrt(count) / max(climb.std(), 1e-300)
        evidence, lag = _by_importance(np.vstack(importance), state.likelihood) if last else (None, 0)
        if memory < _FORGOTTEN[last] + 1 / np.sqrt(count) and climbing < 1 and lag < 2.5:
            break
    if evidence is not None:
        state.log_evidence = evidence - np.log(state.allowed_share)
    state.settled = bool(memory < 0.5 and climbing < 5 and lag < 6)
    state.failed_share = (state.failed - failed) / max(state.solves - solves, 1)


def _ranked(state: Particles) -> Array:
    """Standardised coordinates and likelihood. The latter by rank, since its tail is long."""
    columns = np.c_[state.points, state.likelihood.argsort().argsort() * (np.ptp(state.likelihood) > 1e-9)]
    return (columns - columns.mean(axis=0)) / np.maximum(columns.std(axis=0), 1e-300)


def _by_importance(sample: Array, likelihood: Array) -> tuple[float | None, float]:
    """The last proposals are an importance sample: rows of the log weight and the log likelihood.

    If it is a good one, it gives the evidence better than the product over all stages does. It also shows by how many
    standard errors the particles' likelihood is off, a fault that independent runs could share.
    """
    logs, fits = sample[np.isfinite(sample[:, 0])].T
    weights = np.exp(logs - (top := logs.max(initial=-np.inf)))
    if not (effective := weights.sum() ** 2 / max(weights @ weights, 1)) > _ENOUGH_WEIGHTS:
        return None, 0.0
    error = max(likelihood.std(), 1e-6) * np.sqrt(1 / effective + 1 / len(likelihood))
    return top + np.log(weights.sum() / len(sample)), abs(weights @ fits / weights.sum() - likelihood.mean()) / error


def _log_prior(points: Array) -> Array:
    return -0.5 * (points**2 + np.log(2 * np.pi)).sum(axis=1)


def _by_differences(points: Array, rng: np.random.Generator) -> Array:
    """Steps along the difference of two particles, at many scales (ter Braak 2006)."""
    count, size = points.shape
    first, second = rng.integers(count, size=(2, count))
    scale = np.exp(rng.uniform(-2.5, 0.3, (count, 1))) * 1.7 / np.sqrt(size)
    jitter = 1e-3 * np.maximum(points.std(axis=0), 1e-3) * rng.standard_normal(points.shape)
    return points + scale * (points[first] - points[second] + jitter)


def _move(
    state: Particles, new: Array, ratio: Array | float, prior: Prior, rng: np.random.Generator
) -> Search[tuple[float, Array]]:
    """`ratio` is the log of Hastings'. Gives the share that moved, and the log likelihood at `new`."""
    likelihood, inside = np.full(len(new), -np.inf), prior.allows(new)
    if inside.any():
        likelihood[inside] = yield new[inside]
    failed = np.isnan(likelihood)
    state.solves, state.failed = state.solves + int(inside.sum()), state.failed + int(failed.sum())
    state.failed_points = new[failed] if failed.any() and not len(state.failed_points) else state.failed_points
    ratio = ratio + _log_prior(new) - _log_prior(state.points)
    moves = -rng.standard_exponential(len(new)) < state.power * (likelihood - state.likelihood) + ratio
    state.points[moves], state.likelihood[moves] = new[moves], likelihood[moves]
    return float(moves.mean()), likelihood
