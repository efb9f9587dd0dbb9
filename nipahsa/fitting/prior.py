"""The priors, as a map from independent standard normals, in which the sampler works."""

from collections.abc import Collection

import numpy as np
from scipy.special import ndtr

from nipahsa.formulas.graph import Array, names_in
from nipahsa.model.distributions import Discrete, Distribution
from nipahsa.model.model import Model
from nipahsa.model.parameters import copula_factor

REACH = 7.9  # further out, a quantile rounds to 1
_GRID = np.linspace(-REACH, REACH, 513)


class Prior:
    """Of the uncertain parameters among `used`, and of those that a correlation or a constraint may tie to them."""

    def __init__(self, model: Model, used: Collection[str]) -> None:
        tied = {*used, *(name for pair in model.correlations for name in pair), *names_in(model.constraints.values())}
        self.model, self.distributions = model, {name: d for name, d in model.uncertain.items() if name in tied}
        self.names = list(self.distributions)
        self._factor = copula_factor(model.correlations, self.names) if model.correlations else None
        self._logs = [_log_scale(distribution) for distribution in self.distributions.values()]

    def scores(self, points: Array) -> Array:
        """Each parameter's normal score in its own prior."""
        return points if self._factor is None else np.einsum("rk,pk->rp", points, self._factor)

    def values(self, points: Array) -> dict[str, Array]:
        quantiles = ndtr(np.clip(self.scores(points), -REACH, REACH)).T
        return {name: d.ppf(column) for (name, d), column in zip(self.distributions.items(), quantiles, strict=True)}

    def allows(self, points: Array) -> Array:
        inside = np.asarray((abs(self.scores(points)) < REACH).all(axis=1))
        return inside & self.model.allows(self.values(points), len(points)) if self.model.constraints else inside

    def to_logs(self, points: Array) -> tuple[Array, Array]:
        """Coordinates close to the parameters' logarithms, and the log of the Jacobian.

        Data often fix a product or a ratio of rates, and there such a ridge is straight.
        """
        place = (self.scores(points).T + REACH) / (_GRID[1] - _GRID[0])
        piece = place.astype(int).clip(0, len(_GRID) - 2)
        low, high = (np.take_along_axis(np.array(self._logs), piece + k, axis=1) for k in (0, 1))
        scale = 0 if self._factor is None else np.linalg.slogdet(self._factor)[1]
        return (low + (place - piece) * (high - low)).T, np.log((high - low) / (_GRID[1] - _GRID[0])).sum(
            axis=0
        ) + scale

    def from_logs(self, logs: Array) -> Array:
        """What lies beyond the priors comes back beyond their reach."""
        scores = np.array([np.interp(y, table, _GRID, -9, 9) for y, table in zip(logs.T, self._logs, strict=True)])
        return (scores if self._factor is None else np.linalg.solve(self._factor, scores)).T


def _log_scale(distribution: Distribution) -> Array:
    """Rising strictly. Any such table is correct, since it only shapes proposals."""
    values = distribution.ppf(ndtr(_GRID))
    if isinstance(distribution, Discrete) or values[0] < 0 or not np.isfinite(values[-1]):
        return _GRID
    logs = np.maximum.accumulate(np.log(np.maximum(values, 1e-300)))
    return logs + 0.01 * (logs[288] - logs[224] + 1e-6) * _GRID
