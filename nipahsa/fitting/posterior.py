"""Several independent runs of the sampler, saved as they go, and repeated with more particles if they disagree."""

import time
from dataclasses import dataclass, fields
from functools import partial

import numpy as np

from nipahsa import progress
from nipahsa.errors import ComputationError
from nipahsa.fitting.batching import Batches, Search
from nipahsa.fitting.likelihood import Likelihood
from nipahsa.fitting.prior import Prior
from nipahsa.fitting.sampler import Particles, from_prior, next_stage, unfinished
from nipahsa.formulas.graph import Array
from nipahsa.runs.store import Store, chunk_name

RUNS, LEAST_PARTICLES, _ATTEMPTS, _GROWTH = 4, 1024, 3, 3
MOST_R_HAT, MOST_EVIDENCE_ERROR = 1.01, 0.3
_SAVE_EVERY = 1.0  # seconds


@dataclass
class Sample:
    """`points` is by run, particle and coordinate."""

    runs: list[Particles]
    solves: int
    failed: int

    @property
    def points(self) -> Array:
        return np.array([run.points for run in self.runs])

    @property
    def evidence(self) -> tuple[float, float]:
        """Its logarithm, with the standard error of that."""
        logs = np.array([run.log_evidence for run in self.runs])
        return float(np.logaddexp.reduce(logs) - np.log(len(logs))), float(logs.std(ddof=1) / np.sqrt(len(logs)))

    @property
    def finished(self) -> bool:
        return all(run.power == 1 and run.settled for run in self.runs)

    def agrees(self, prior: Prior) -> bool:
        worst = max(r_hat(x) for x in self.scores(prior).transpose(2, 0, 1))
        return self.finished and worst <= MOST_R_HAT and self.evidence[1] <= MOST_EVIDENCE_ERROR

    def scores(self, prior: Prior) -> Array:
        return np.array([prior.scores(run.points) for run in self.runs])


def between_over_within(values: Array) -> float:
    """Of the variance, for values by run and particle."""
    return float(values.mean(axis=1).var(ddof=1) / max(values.var(axis=1).mean(), 1e-300))


def r_hat(values: Array) -> float:
    """The larger of that for the values and that for their distance from the median, which shows unequal widths."""
    return float(np.sqrt(1 + max(map(between_over_within, (values, abs(values - np.median(values)))))))


def _log_likelihood(likelihood: Likelihood, prior: Prior, points: Array) -> Array:
    return likelihood(prior.values(points))


def sample_posterior(
    likelihood: Likelihood, prior: Prior, n: int, seed: int, n_jobs: int | None, store: Store | None
) -> Sample:
    batches = Batches(partial(_log_likelihood, likelihood, prior), likelihood.runs_per_chunk, n_jobs)
    solves = failed = 0
    for attempt in range(_ATTEMPTS):
        count = max(-(-n // RUNS), LEAST_PARTICLES) * _GROWTH**attempt
        with progress.task("Fitting again, with more particles" if attempt else "Fitting", 100 * RUNS) as advance:
            runs = batches.together(
                [_run(prior, count, [seed, attempt * RUNS + k], store, advance) for k in range(RUNS)]
            )
        solves, failed = solves + sum(run.solves for run in runs), failed + sum(run.failed for run in runs)
        possible = [bool(len(run.points)) for run in runs]
        if not any(possible) or (not all(possible) and attempt == _ATTEMPTS - 1):
            raise ComputationError(_why_impossible(likelihood, prior, solves, failed, any(possible)))
        if all(possible) and (sample := Sample(runs, solves, failed)).agrees(prior):
            break
    return sample


def _run(prior: Prior, count: int, key: list[int], store: Store | None, advance: progress.Advance) -> Search[Particles]:
    """Each stage has a random stream of its own, so carrying on from a saved one gives the same numbers."""
    name, saved_at, shown = chunk_name(key[1], key[1] + 1), time.monotonic(), 0
    if saved := store.load(name) if store else None:
        state = Particles(**{k: x if x.ndim else x.item() for k, x in saved.items()})  # type: ignore[arg-type]
    else:
        state = yield from from_prior(count, prior, np.random.default_rng([*key, 0]))
    while unfinished(state):
        yield from next_stage(state, prior, np.random.default_rng([*key, state.stage + 1]))
        if store and (time.monotonic() > saved_at + _SAVE_EVERY or not unfinished(state)):
            store.save(name, {field.name: np.asarray(getattr(state, field.name)) for field in fields(state)})
            saved_at = time.monotonic()
        advance(-shown + (shown := int(100 * state.power**0.2)))
    return state


def _why_impossible(likelihood: Likelihood, prior: Prior, solves: int, failed: int, rarely: bool) -> str:
    if failed == solves:
        return f"The model could not be solved for any of {solves:,} draws from the priors. Try nipahsa check."
    points = np.random.default_rng(0).standard_normal((min(likelihood.runs_per_chunk, 1024), len(prior.names)))
    terms = likelihood.by_value(prior.values(points), len(points))
    shares = {(name, k): x for name, table in terms.items() for k, x in enumerate((~np.isfinite(table)).mean(axis=0))}
    name, k = max(shares, key=shares.__getitem__)
    one = likelihood.observations[name]
    when = "" if one.kind == "output" else f" at t = {one.times[k]:g}"
    return (
        f"{'Hardly any' if rarely else 'None'} of {solves:,} draws from the priors can give the data. The value "
        f'{one.values[k]:g}{when} of the observation "{name}" ({one.places[k]}) is impossible in '
        f"{shares[name, k]:.0%} of them. Check that row, what the model expects there, and the noise."
        + f" {failed:,} draws could not be solved."
        * bool(failed)
    )
