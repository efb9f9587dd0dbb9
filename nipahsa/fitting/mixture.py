"""A mixture of Student's t distributions, fitted to particles so as to propose new ones."""

import numpy as np
from scipy.special import gammaln

from nipahsa.fitting.prior import Prior
from nipahsa.formulas.graph import Array

_DEGREES, _COMPONENTS, _ROUNDS = 6, 4, 6


class Mixture:
    """Each round of expectation and maximisation gives the components their shares, means and scales."""

    def __init__(self, points: Array, most: int, rng: np.random.Generator) -> None:
        count, size = points.shape
        self._whole = np.atleast_2d(np.cov(points.T)) + 1e-14 * np.eye(size)
        members = np.ones((1, count))
        self._maximise(points, members)
        if (parts := min(most, count // ((size + 1) * (size + 2)))) > 1:
            white = (points - self._means[0]) @ self._inverses[0].T
            seeds = white[rng.choice(count, parts, replace=False)]
            nearest = ((seeds**2).sum(axis=1)[:, None] - 2 * seeds @ white.T).argmin(axis=0)
            self._maximise(points, (nearest == np.arange(parts)[:, None]) * 1.0)
            for _ in range(_ROUNDS):
                logs = self._logs(points)
                members = np.exp(logs - logs.max(axis=0))
                self._maximise(points, members / members.sum(axis=0))

    def _maximise(self, points: Array, members: Array) -> None:
        size = points.shape[1]
        members = members[members.sum(axis=1) >= min(2 * size + 2, members.sum(axis=1).max())]
        totals = members.sum(axis=1)
        self._shares, self._means = totals / totals.sum(), members @ points / totals[:, None]
        centred = points - self._means[:, None]
        scales = (centred * members[:, :, None]).transpose(0, 2, 1) @ centred / totals[:, None, None]
        self._factors = np.linalg.cholesky(0.9 * scales + 1e-7 * self._whole)
        self._inverses = np.linalg.inv(self._factors)

    def _logs(self, points: Array) -> Array:
        size = points.shape[1]
        white = (points - self._means[:, None]) @ self._inverses.transpose(0, 2, 1)
        heights = np.log(self._shares) - np.log(self._factors.diagonal(axis1=1, axis2=2)).sum(axis=1)
        heights += gammaln((_DEGREES + size) / 2) - gammaln(_DEGREES / 2) - size / 2 * np.log(np.pi * _DEGREES)
        return heights[:, None] - (_DEGREES + size) / 2 * np.log1p(np.einsum("crk,crk->cr", white, white) / _DEGREES)

    def log_density(self, points: Array) -> Array:
        logs = self._logs(points)
        return np.log(np.exp(logs - (top := logs.max(axis=0))).sum(axis=0)) + top

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        part = rng.choice(len(self._shares), count, p=self._shares)
        points = rng.standard_normal((count, self._means.shape[1])) / np.sqrt(
            rng.chisquare(_DEGREES, (count, 1)) / _DEGREES
        )
        for k, (mean, factor) in enumerate(zip(self._means, self._factors, strict=True)):
            points[part == k] = mean + points[part == k] @ factor.T
        return points


class Proposal:
    """A mixture in the sampler's coordinates or in the parameters' logarithms, whichever suits the particles."""

    def __init__(self, prior: Prior, points: Array, rng: np.random.Generator) -> None:
        logs, stretch = prior.to_logs(points)
        volumes = [np.linalg.slogdet(np.atleast_2d(np.cov(x.T)))[1] / 2 for x in (points, logs)]
        self._prior = prior if volumes[1] - stretch.mean() < volumes[0] else None
        self._mixture = Mixture(logs if self._prior else points, _COMPONENTS, rng)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        new = self._mixture.sample(count, rng)
        return self._prior.from_logs(new) if self._prior else new

    def log_density(self, points: Array) -> Array:
        moved, stretch = self._prior.to_logs(points) if self._prior else (points, 0)
        return self._mixture.log_density(moved) + stretch
