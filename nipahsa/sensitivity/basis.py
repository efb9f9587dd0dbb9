"""Terms for regressing an output on any subset of its inputs."""

from itertools import combinations

import numpy as np
from scipy import linalg, special

from nipahsa.formulas.graph import Array

_DEGREE, _MOST_PAIRS, _MOST_ADDED = 10, 300, 240
RIDGE = 1e-7


def standardised(columns: Array) -> Array:
    centred = columns - columns.mean(axis=0)
    return centred / np.maximum(np.sqrt((centred**2).mean(axis=0)), 1e-300)


def _curves(x: Array, count: int) -> Array:
    """Of one input: itself, and then its square and polynomials in its rank, which no outlier can lead."""
    levels, place, repeats = np.unique(x, return_inverse=True, return_counts=True)
    quantile = ((repeats.cumsum() - repeats / 2) / len(x))[place]
    plain, legendre = standardised(x / abs(x).max()), np.polynomial.legendre.legvander(2 * quantile - 1, _DEGREE).T
    curves = [
        plain,
        legendre[2],
        legendre[1],
        plain**2,
        legendre[3],
        legendre[4],
        special.ndtri(quantile),
        *legendre[5:],
    ]
    return standardised(np.column_stack(curves[: max(min(count, len(levels) - 1), 1)]))


class Basis:
    """Curves of each input and products of pairs. `owners` gives the factor that each input belongs to."""

    def __init__(self, x: Array, owners: list[int]) -> None:
        runs, size = x.shape
        curves = [_curves(column, runs // (16 * size)) for column in x.T]
        single = np.eye(max(owners) + 1, dtype=bool)[owners]
        self._curves = np.hstack(curves).astype(np.float32)
        self._curve_needs = np.repeat(single, [c.shape[1] for c in curves], axis=0)
        pairs = list(combinations(range(size), 2))
        pairs = pairs if len(pairs) <= min(runs // 16, _MOST_PAIRS) else []
        products = [curves[i][:, :1] * curves[j][:, :1] for i, j in pairs]
        self._columns = standardised(np.hstack([*curves, *products]))
        self._needs = np.vstack([self._curve_needs, *(single[i] | single[j] for i, j in pairs)])
        self._gram = self._columns.T @ self._columns

    def for_output(self, y: Array) -> tuple[Array, Array, Array]:
        """The terms, their Gram matrix, and which factors each needs. `y` is standardised.

        Products are added greedily: for all the factors, and then without each, where others may stand in for it.
        """
        terms, gram, needs = self._columns, self._gram, self._needs
        most, size = terms.shape[1] + min(len(y) // 24, _MOST_ADDED), needs.shape[1]
        for left_out, rounds, each in [(None, 8, 20), *((k, 2, 4) for k in range(size if size > 2 else 0))]:
            for _ in range(rounds):
                usable = np.ones(len(needs), bool) if left_out is None else ~needs[:, left_out]
                new, new_needs = self._best_products(y, terms, gram, needs, usable, min(each, most - len(needs)))
                if not len(new_needs):
                    break
                cross = terms.T @ new
                gram = np.block([[gram, cross], [cross.T, new.T @ new]])
                terms, needs = np.hstack([terms, new]), np.vstack([needs, new_needs])
        return terms, gram, needs

    def _best_products(
        self, y: Array, terms: Array, gram: Array, needs: Array, usable: Array, count: int
    ) -> tuple[Array, Array]:
        runs, weights = len(y), np.zeros(len(needs))
        factor = linalg.cho_factor(gram[np.ix_(usable, usable)] + RIDGE * runs * np.eye(usable.sum()))
        weights[usable] = linalg.cho_solve(factor, (y @ terms)[usable])
        residual = y - terms @ weights
        # Low terms may lead to a product though they do nothing alone.
        order = np.argsort(-abs(weights) * usable, kind="stable")[: min(48, usable.sum())]
        parents = (terms[:, order] * residual[:, None]).astype(np.float32)
        # Each product's t statistic, which allows for a residual that is larger in some places.
        score = (parents.T @ self._curves) ** 2 / np.maximum((parents**2).T @ self._curves**2, 1e-20)
        lacking = ~needs[usable].any(axis=0)
        score[:, (self._curve_needs & lacking).any(axis=1)] = 0
        score[~usable[order]] = 0
        best = np.argsort(-score, axis=None, kind="stable")[: max(4 * count, 0)]
        parent, curve = np.unravel_index(best[score.flat[best] > 16], score.shape)
        products = standardised(terms[:, order[parent]] * self._curves[:, curve])
        # Keep those that are new, and that explain a share worth having.
        cross = (terms.T @ products)[usable]
        novel, gains, kept = products.T @ products - cross.T @ linalg.cho_solve(factor, cross), residual @ products, []
        for _ in range(min(count, len(parent))):
            explained = gains**2 / np.maximum(novel.diagonal(), 1e-3 * runs)
            if explained[k := int(explained.argmax())] < max(5e-5 * runs, 16 * residual.var()):
                break
            kept.append(k)
            step = novel[k] / max(novel[k, k], 1e-3 * runs)
            novel, gains = novel - np.outer(step, novel[k]), gains - step * gains[k]
            gains[kept] = 0
        return products[:, kept], (needs[order[parent]] | self._curve_needs[curve])[kept]
