"""The reproduction number in the population as it is: Rt at any time, and R_start at t = 0.

R0's F and V are slopes at no infection. Here they are rates for each infected person in the present state, so that
Rt is beta*S/N/gamma in an SIR model, and is 1 exactly at the peak.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from nipahsa.formulas.calculus import Entries
from nipahsa.formulas.graph import (
    ONE,
    TIME,
    ZERO,
    Array,
    Evaluator,
    Expr,
    apply,
    modulo,
    number,
    ordered,
    substitute,
    symbol,
    total,
    where,
)
from nipahsa.model.model import Model
from nipahsa.theory.matrices import connected_blocks
from nipahsa.theory.next_generation import linearised, next_generation

Row = dict[int, Expr]
_UNDEFINED = number(np.nan)


def _per_person(rates: Sequence[Expr], infected: Sequence[Expr]) -> Entries:
    """A matrix whose product with the infected states is `rates`, which must vanish with them."""
    nodes = ordered(rates)
    vanishes = {n for n, x in zip(nodes, substitute(nodes, dict.fromkeys(infected, ZERO)), strict=True) if x is ZERO}
    rows: dict[Expr, Row] = {x: {j: ONE} for j, x in enumerate(infected)} | {ZERO: {}}

    def by_secant(node: Expr) -> Row:
        """For a term such as 1 - exp(-I), which has no infected state as a factor."""
        slopes = {j: d for (_, j), d in linearised([node], infected).items()}
        inside = [j for j, x in enumerate(infected) if x in ordered([node])]
        weights = slopes if slopes and len(inside) > 1 else dict.fromkeys(inside, ONE)
        linear = total(weight * infected[j] for j, weight in weights.items())
        return {j: where(apply("eq", linear, 0), slopes.get(j, ZERO), w * node / linear) for j, w in weights.items()}

    for node in (node for node in nodes if node in vanishes and node not in rows):
        a, b = rows.get(node.args[0]), rows.get(node.args[-1])
        if node.op == "neg" and a is not None:
            rows[node] = {j: -x for j, x in a.items()}
        elif node.op in ("mul", "div") and a is not None:
            rows[node] = {j: apply(node.op, x, node.args[1]) for j, x in a.items()}
        elif node.op == "mul" and b is not None:
            rows[node] = {j: node.args[0] * x for j, x in b.items()}
        elif node.op in ("add", "sub", "where") and (a := rows.get(node.args[-2])) is not None and b is not None:
            rows[node] = {j: apply(node.op, *node.args[:-2], a.get(j, ZERO), b.get(j, ZERO)) for j in a | b}
        else:
            rows[node] = by_secant(node)
    found = (rows[rate] if rate in rows else by_secant(rate) for rate in rates)
    return {(i, j): x for i, row in enumerate(found) for j, x in row.items() if x is not ZERO}


def _time_spent(transitions: Entries, block: list[int], entries: list[int]) -> dict[int, Row]:
    """Those columns of the inverse of V, by row. V is an M-matrix, so no pivot needs choosing and all are positive."""
    rows = {i: {j: transitions[i, j] for j in block if (i, j) in transitions} for i in block}
    spent = {i: {i: ONE} if i in entries else {} for i in block}
    for k in block:
        pivot = rows[k].pop(k, ZERO)
        for table in (rows, spent):
            table[k] = {j: x / where(pivot > 0, pivot, _UNDEFINED) for j, x in table[k].items()}
        for i in (i for i in block if k in rows[i]):
            factor = rows[i].pop(k)
            for table in (rows, spent):
                table[i] |= {j: table[i].get(j, ZERO) - factor * x for j, x in table[k].items()}
    return spent


def _radius(matrix: list[Expr]) -> Expr:
    if len(matrix) == 4:
        a, b, c, d = matrix
        return (a + d) / 2 + apply("sqrt", ((a - d) / 2) ** 2 + b * c)
    return matrix[0] if len(matrix) == 1 else apply("radius", *matrix)


@lru_cache(maxsize=32)
def over_time(model: Model) -> Expr:
    """Rt, as a formula in the states, the inputs and time."""
    theory, infected = next_generation(model), [symbol(name) for name in model.infected]
    new, transitions = _per_person(theory.new_rates, infected), _per_person(theory.other_rates, infected)
    numbers = []
    for block in connected_blocks(frozenset(new | transitions), len(infected)):
        if entries := [i for i in block if any((i, j) in new for j in block)]:
            spent = _time_spent(transitions, block, entries)
            matrix = [
                total(new[i, j] * spent[j].get(k, ZERO) for j in block if (i, j) in new)
                for i in entries
                for k in entries
            ]
            numbers.append(_radius(matrix))
    return reduce(lambda a, b: apply("max", a, b), numbers) if numbers else ZERO


@lru_cache(maxsize=32)
def start_formula(model: Model) -> Evaluator:
    state = {symbol(name): start for name, start in model.start.items()} | {TIME: ZERO}
    for event in model.events.values():
        # An event that repeats may have begun earlier.
        again = (event.time < 0) & (abs(modulo(-event.time, event.every)) < 1e-9) if event.every is not ZERO else ZERO
        now = substitute([event.when], state)[0] if event.at_start else apply("eq", event.time, 0) | again
        targets = [symbol(name) for name, _ in event.assignments]
        values = substitute([value for _, value in event.assignments], state)
        state |= {x: where(now, new, state[x]) for x, new in zip(targets, values, strict=True)}
    return Evaluator(substitute([over_time(model)], state))


def at_start(model: Model, values: Mapping[str, Any], count: int = 1) -> Array:
    """R_start for each run."""
    return start_formula(model).matrix(values, count)[0]
