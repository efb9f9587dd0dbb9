"""Closed forms for the disease-free state and R0. They are for reading: every number is computed without them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy

from nipahsa import limits
from nipahsa.formulas.graph import (
    TIME,
    ZERO,
    Evaluator,
    Expr,
    names_in,
    number,
    substitute,
    symbol,
    written_size,
)
from nipahsa.formulas.symbolic import Formula, attempt, formula, sympy_symbol, to_sympy
from nipahsa.model.model import Model
from nipahsa.theory.inputs import nominal_inputs
from nipahsa.theory.next_generation import Block, NextGeneration

FREE = "_free"  # marks the disease-free value of a state that has no closed form
_MOST_STATES = 12
_LONGEST_TEXT = 600
_OPAQUE = ("min", "max", "abs", "where")


@dataclass
class ClosedForms:
    disease_free: dict[str, Formula] = field(default_factory=dict)
    numbers: dict[str, Formula] = field(default_factory=dict)


def closed_forms(
    model: Model, theory: NextGeneration, state: Mapping[str, float], numbers: Mapping[str, float]
) -> ClosedForms:
    """Whatever SymPy finds in a few seconds and the computed values confirm."""
    forms, inputs = ClosedForms(), nominal_inputs(model)
    expressions = [
        *theory.F.values(),
        *theory.V.values(),
        *theory.disease_free.rates,
        *theory.disease_free.start,
    ]
    if written_size(expressions) > limits.PRINTED_OPERATIONS or len(theory.infected) > _MOST_STATES or theory.seasons:
        return forms
    fixed = {symbol(name): number(control.value) for name, control in model.controls.items()} | {TIME: ZERO}
    point = {sympy_symbol(name): value for name, value in inputs.items()}
    point |= {sympy_symbol(f"{name}{FREE}"): value for name, value in state.items()}

    # A definition such as max(a, b) stays a name, since nothing would come of looking inside it.
    for name, node in model.definitions.items():
        if node.op in _OPAQUE and set(names_in([node])) <= set(model.parameters):
            fixed[node], point[sympy_symbol(name)] = symbol(name), float(Evaluator([node])(inputs)[0])

    def convert(roots: list[Expr]) -> list[Any]:
        return to_sympy(substitute(roots, fixed), exact=True)

    def agrees(expression: Any, value: float) -> bool:
        return bool(np.isclose(complex(sympy.N(expression.xreplace(point))), value, rtol=1e-8, atol=0))

    def solve_state() -> dict[Any, Any] | None:
        free = theory.disease_free
        unknowns, start = [sympy_symbol(name) for name in free.names], convert(free.start)
        if free.by_hand or all(rate is ZERO for rate in free.rates):
            return dict(zip(unknowns, start, strict=True))
        rates = convert(free.rates)
        for solution in sympy.solve([*rates, *_conserved(rates, unknowns, start)], unknowns, dict=True):
            if len(solution) == len(unknowns) and all(agrees(solution[x], state[x.name]) for x in unknowns):
                return {x: sympy.factor(solution[x]) for x in unknowns}
        return None

    def solve_numbers() -> None:
        values = solved or {
            sympy_symbol(k): sympy_symbol(f"{k}{FREE}") if x else sympy.S.Zero for k, x in state.items()
        }
        for block in theory.blocks:
            expression = _block_formula(block, lambda roots: [e.xreplace(values) for e in convert(roots)])
            if expression is not None and agrees(expression, numbers[block.name]):
                written = formula(expression)
                if len(written.text) <= _LONGEST_TEXT:
                    forms.numbers[block.name] = written

    solved = attempt(solve_state, 2) if len(names_in(theory.disease_free.rates)) < 8 * _MOST_STATES else None
    forms.disease_free = {x.name: formula(value) for x, value in (solved or {}).items()}
    attempt(solve_numbers)
    return forms


def _conserved(rates: list[Any], unknowns: list[Any], start: list[Any]) -> list[Any]:
    """Equations that hold each conserved total at its starting value."""
    terms = [sympy.expand(rate).as_coefficients_dict() for rate in rates]
    products = list(dict.fromkeys(product for row in terms for product in row))
    weights = sympy.Matrix([[row.get(product, 0) for row in terms] for product in products]).nullspace()
    return [w.dot(sympy.Matrix(unknowns) - sympy.Matrix(start)) for w in weights]


def _block_formula(block: Block, convert: Any) -> Any:
    """The dominant eigenvalue, where the next-generation matrix has rank one or is two by two."""
    size, rows = len(block.states), block.entry_rows
    new, transitions = sympy.zeros(size), sympy.zeros(size)
    for matrix, source in ((new, block.new), (transitions, block.transitions)):
        for position, entry in zip(source.entries, convert(list(source.entries.values())), strict=True):
            matrix[position] = sympy.factor(entry)
    # Keep each total exit rate whole, as the papers do, or the product of sums would be multiplied out.
    exits = {sympy.Dummy(): transitions[i, i] for i in range(size)}
    for i, stand_in in enumerate(exits):
        transitions[i, i] = stand_in
    matrix = (new * transitions.inv(method="LU")).extract(rows, rows).applyfunc(sympy.factor)
    if len(rows) == 1 or matrix.rank(simplify=sympy.factor) == 1:
        result = sympy.factor(matrix.trace())
    elif len(rows) == 2:
        a, b, c, d = matrix
        result = (a + d) / 2 + sympy.sqrt(sympy.factor(((a - d) / 2) ** 2) + sympy.factor(b * c))
    else:
        return None
    result = result.xreplace(exits)
    return min(result, sympy.factor(result), key=sympy.count_ops) if sympy.count_ops(result) < 100 else result
