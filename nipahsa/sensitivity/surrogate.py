"""A sparse polynomial in the unit cube, fitted to the differences within the blocks of a Sobol design.

A difference shows one factor's effect free of all the others, so a few blocks fix many terms.
"""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from numpy.polynomial import legendre

from nipahsa.formulas.graph import Array

DEGREE, _PARTS, _MOST_TERMS, _MOST_PARENTS, _ROUNDS = 12, 4, 400, 80, 10
Term = tuple[int, ...]  # rows of a `Table`, each of another parameter


class Table:
    """Orthonormal Legendre polynomials of each parameter at the points A and B. Row 0 is the constant."""

    def __init__(self, cube: Array, factor_of: Array) -> None:
        self.n, self.size, self.factor_of = len(cube), cube.shape[1] // 2, factor_of
        scale = np.sqrt(2 * np.arange(1, DEGREE + 1) + 1)
        values = (legendre.legvander(2 * cube.T - 1, DEGREE)[..., 1:] * scale).transpose(0, 2, 1).reshape(2, -1, self.n)
        self.a, self.b = (np.vstack([np.ones(self.n), half]) for half in values)
        self.factor = np.r_[-1, np.repeat(factor_of, DEGREE)]

    def products(self, terms: Sequence[Term]) -> tuple[Array, Array]:
        rows = _padded(terms)
        return self.a[rows].prod(axis=1), self.b[rows].prod(axis=1)

    def changes(self, terms: Sequence[Term]) -> tuple[Array, Array, Array]:
        """A row for each term and each factor in it: what taking that factor from B adds. Also which they are."""
        rows = _padded(terms)
        factors = self.factor[rows]
        term, factor = np.divmod(
            np.unique((np.arange(len(rows))[:, None] * self.size + factors)[factors >= 0]), self.size
        )
        before, after = np.ones((2, len(term), self.n))
        for own, taken in zip(rows[term].T, factor == factors[term].T, strict=True):
            at_a = self.a[own]
            before *= at_a
            at_a[taken] = self.b[own[taken]]
            after *= at_a
        return after - before, term, factor


def _padded(terms: Sequence[Term]) -> Array:
    width = max([1, *map(len, terms)])
    return np.array([term + (0,) * (width - len(term)) for term in terms], int).reshape(-1, width)


def fitted(table: Table, differences: Array) -> tuple[list[Term], Array]:
    """Terms and their coefficients, from `differences` by factor and block.

    Each round adds the products of a known term and one more polynomial that best explain what is left.
    """
    count, n = differences.shape
    usable = np.tile(np.arange(DEGREE) < max(3, np.sqrt(n)), table.size)
    slopes = (table.b - table.a)[1:] * usable[:, None]
    terms: list[Term] = []
    rows: list[list[Array]] = [[] for _ in range(count)]
    owners: list[list[int]] = [[] for _ in range(count)]
    left, coefficients = differences.copy(), np.zeros(0)
    most = min(_MOST_TERMS, count * n // 4)
    for _ in range(_ROUNDS):
        room = min(max(3 * len(terms) // 2, 2 * count), most - len(terms))
        if not room or not (new := list(islice(_promising(table, slopes, terms, coefficients, left), room))):
            break
        for row, term, factor in zip(*table.changes(new), strict=True):
            rows[factor].append(row)
            owners[factor].append(len(terms) + term)
        terms += new
        blocks = {k: np.array(own) for k, own in enumerate(rows) if own}
        gram, right = 1e-9 * n * np.eye(len(terms)), np.zeros(len(terms))
        for k, block in blocks.items():
            gram[np.ix_(owners[k], owners[k])] += block @ block.T
            right[owners[k]] += block @ differences[k]
        coefficients = np.linalg.solve(gram, right)
        before = (left**2).sum()
        for k, block in blocks.items():
            left[k] = differences[k] - coefficients[owners[k]] @ block
        if not 1e-8 * (differences**2).sum() < (left**2).sum() < 0.95 * before:
            break
    return terms, coefficients


def _promising(table: Table, slopes: Array, terms: list[Term], coefficients: Array, left: Array) -> Iterator[Term]:
    """Those that stand out from the noise, the best first."""
    size, n = table.size, table.n
    strong = [terms[k] for k in np.argsort(-abs(coefficients))[:_MOST_PARENTS]]
    # Two parameters may act together though neither does alone.
    unexplained = (left**2).sum(axis=1)[table.factor_of]
    lines = [(1 + DEGREE * k,) for k in np.argsort(-unexplained)[:20].tolist() if unexplained[k] > 0]
    shorter = (term[:k] + term[k + 1 :] for term in strong for k in range(len(term)))
    parents = [term for term in dict.fromkeys([(), *strong, *shorter, *lines]) if len(term) < _PARTS]
    at_a, rows = table.products(parents)[0], _padded(parents)
    residual = left[table.factor[1:]]
    scores = at_a @ (slopes * residual).T
    norms = (at_a * at_a) @ (slopes * slopes).T
    if len(left) < size:
        # Within a group, the parent changes too.
        for change, parent, factor in zip(*table.changes(parents), strict=True):
            own = np.flatnonzero(table.factor[1:] == factor)
            whole = at_a[parent] * slopes[own] + change * table.b[1 + own] * np.any(slopes[own], axis=1, keepdims=True)
            scores[parent, own], norms[parent, own] = whole @ left[factor], (whole * whole).sum(axis=1)
    gains = scores**2 / np.maximum(norms, 0.2 * n)
    gains[gains <= 7 * (residual**2).mean(axis=1)] = 0
    held = np.zeros((len(parents), size + 1), bool)
    held[np.arange(len(parents))[:, None], (rows - 1) // DEGREE] = True
    gains[np.repeat(held[:, :size], DEGREE, axis=1)] = 0
    places = np.flatnonzero(gains > 1e-3 * gains.max())
    known = set(terms)
    for place in places[np.argsort(-gains.ravel()[places])].tolist():
        parent, row = divmod(place, gains.shape[1])
        if (term := tuple(sorted((*parents[parent], 1 + row)))) not in known:
            known.add(term)
            yield term
