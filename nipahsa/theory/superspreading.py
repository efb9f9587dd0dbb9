"""Gives each case an infectiousness for life, by sorting the cases into classes.

With an infectious time that is gamma of shape m, an infectiousness of Beta(k, m - k) m/k makes the offspring negative
binomial. Any other time is given the m that matches its variance, so the mean and k are still exact. The classes are
the points of Gauss's rule for that beta, whose first fifteen moments they share.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nipahsa.errors import InputError, listing
from nipahsa.formulas.graph import (
    ZERO,
    Array,
    Evaluator,
    Expr,
    apply,
    names_in,
    ordered,
    substitute,
    symbol,
    total,
    where,
)
from nipahsa.model.events import Event
from nipahsa.model.flows import Flow, cofactor
from nipahsa.model.model import Model
from nipahsa.theory.matrices import MatrixFormula
from nipahsa.theory.next_generation import linearised, next_generation

CLASSES = 8
_AT_ONCE = 1e100  # the rate at which those who are not yet in a class join one


class Classes:
    """`parts` gives the states that stand for each one. The state's own name holds those who await a class."""

    def __init__(self, model: Model, flows: list[Flow]) -> None:
        assert model.superspreading
        self._model, self.k, self._plain = model, model.superspreading.k, flows
        chosen = model.superspreading.states
        self.parts = {name: [f"{name}~{q}" for q in range(CLASSES)] for name in chosen}
        # Cases keep their class as they move, so states that are linked share their classes.
        self._group = {name: k for k, name in enumerate(chosen)}
        for flow in flows:
            linked = (
                {self._group[state] for state, _ in flow.changes if state in chosen} if self._source(flow) else set()
            )
            self._group = {name: min(linked) if k in linked else k for name, k in self._group.items()}
        self._entered = [state for flow in flows if not self._source(flow) for state, x in flow.changes if x.value > 0]
        self.whole = {symbol(name): symbol(name) + total(map(symbol, parts)) for name, parts in self.parts.items()}
        self._infectious = {
            symbol(name): total(self._of(name, "level", q) * symbol(p) for q, p in enumerate(parts))
            for name, parts in self.parts.items()
        }
        self.infecting = [flow for flow in flows if self._infects(flow)]
        if not self.infecting:
            raise InputError(f"superspreading: no infection comes from {listing(chosen)}. Name the infectious states.")

    def _of(self, state: str, what: str, q: int) -> Expr:
        return symbol(f"@{what}{q}:{self._group[state]}")

    def shares(self, state: str) -> list[Expr]:
        return [self._of(state, "share", q) for q in range(CLASSES)]

    def _source(self, flow: Flow) -> str | None:
        return next((state for state, amount in flow.changes if amount.value < 0 and state in self.parts), None)

    def _infects(self, flow: Flow) -> bool:
        adds = any(amount.value > 0 and state in self._model.infected for state, amount in flow.changes)
        slopes = adds and not self._source(flow) and not self.parts.keys().isdisjoint(names_in([flow.rate]))
        if not slopes:
            return False
        cases, none = list(self.whole), {symbol(name): ZERO for name in self._model.infected}
        rest = _weighted(flow.rate, dict.fromkeys(cases, ZERO), {})
        if substitute([rest], none)[0] is ZERO and linearised([rest], list(none)).keys() & self._places(cases):
            raise InputError(
                f"superspreading: the flow {describe(flow)} is no plain sum over the cases. Write it as a multiple of "
                "the infectious states, such as beta*S*I/N."
            )
        return rest is not flow.rate

    def _places(self, cases: list[Expr]) -> set[tuple[int, int]]:
        return {(0, k) for k, name in enumerate(self._model.infected) if symbol(name) in cases}

    def left_out(self) -> list[str]:
        """States that cases pass through and transmit from, but which have no classes."""
        infected = list(self._model.infected)
        slopes = linearised([total(self._model.infected.values())], list(map(symbol, infected)))
        ends = ({state for state, _ in flow.changes} for flow in self._plain)
        linked = {state for states in ends if not states.isdisjoint(self.parts) for state in states}
        return [infected[k] for _, k in slopes if infected[k] in linked - self.parts.keys()]

    def divided(self, flow: Flow) -> list[Flow]:
        """A flow for each class, if it has to do with cases."""
        source = self._source(flow)
        gained = [(state, x.value) for state, x in flow.changes if x.value > 0 and state in self.parts]
        rate = (
            _weighted(flow.rate, self._infectious, self.whole)
            if flow in self.infecting
            else substitute([flow.rate], self.whole)[0]
        )
        if not source and not gained:
            return [replace(flow, rate=rate)]
        if sum(x for _, x in gained) > 1 or any(x.value < -1 and state in self.parts for state, x in flow.changes):
            raise InputError(f"superspreading: the flow {describe(flow)} moves several cases at once. Move one.")
        if source:
            each = cofactor(flow.rate, symbol(source)) or where(symbol(source) > 0, flow.rate / symbol(source), 0)
            rates = [substitute([each], self.whole)[0] * symbol(part) for part in self.parts[source]]
        else:
            rates = [share * rate for share in self.shares(gained[0][0])]
        return [
            Flow(flow.name, own, tuple((self.parts[s][q] if s in self.parts else s, x) for s, x in flow.changes))
            for q, own in enumerate(rates)
        ]

    def joining(self) -> list[Flow]:
        """For the cases that are there from the start, or that an event adds."""
        added = {state for event in self._model.events.values() for state, _ in event.assignments}
        return [
            Flow.between("", _AT_ONCE * share * symbol(name), name, part)
            for name, parts in self.parts.items()
            if name in added or self._model.start[name] is not ZERO
            for share, part in zip(self.shares(name), parts, strict=True)
        ]

    def on_classes(self, event: Event) -> Event:
        event, assignments = event.mapped(lambda formulas: substitute(formulas, self.whole)), []
        for name, new in event.assignments:
            old = self.whole.get(symbol(name))
            for part in [name, *self.parts.get(name, ())]:
                same = symbol(part) + (new - old if old and part == name else ZERO)
                assignments.append((part, where(new < old, symbol(part) * (new / old), same) if old else new))
        return replace(event, assignments=tuple(assignments))

    def most_k(self, inputs: Mapping[str, Any], count: int) -> dict[int, Array]:
        """For each group, the k that the spread of infectious times gives alone."""
        names, theory = list(self.parts), next_generation(self._model)
        cases, others = (
            list(self.whole),
            {symbol(name): ZERO for name in self._model.infected if name not in self.parts},
        )
        moves = dict.fromkeys(names, ZERO)
        for flow in filter(self._source, self._plain):
            moves |= {state: moves[state] - amount * flow.rate for state, amount in flow.changes if state in moves}
        rates = substitute([total(flow.rate for flow in self.infecting), *moves.values()], others)
        free = theory(inputs, count).disease_free
        point = {
            **dict.fromkeys(self._model.states, 0.0),
            **inputs,
            **dict(zip(theory.disease_free.names, free, strict=True)),
            "t": 0.0,
        }
        slopes = linearised(rates[:1], cases)
        reward = Evaluator(slopes.get((0, k), ZERO) for k in range(len(names))).matrix(point, count).T.clip(0)
        # Where transmission starts later, all that is known is which states will transmit.
        reward[~reward.any(axis=1)] = [(0, k) in slopes for k in range(len(names))]
        leaving = MatrixFormula(linearised(rates[1:], cases), len(names))(point, count).dense().transpose(0, 2, 1)
        # A state that no one leaves, such as the dead, has no bearing.
        leaving = np.nan_to_num(leaving) + 1e-100 * np.eye(len(names))
        mean = np.linalg.solve(leaving, reward[:, :, None])[:, :, 0]
        square = 2 * np.linalg.solve(leaving, (reward * mean)[:, :, None])[:, :, 0]
        with np.errstate(all="ignore"):
            shapes = np.where(mean == 0, np.inf, mean**2 / (square - mean**2))
        found: dict[int, Array] = {}
        for name in [*filter(self.parts.__contains__, self._entered), *names]:
            found.setdefault(self._group[name], shapes[:, names.index(name)])
        return found

    def values(self, k: Array, most_k: Mapping[int, Array]) -> dict[str, Array]:
        """Each class's share and infectiousness, which are NaN for a k that the model cannot have."""
        found: dict[str, Array] = {}
        for group, m in most_k.items():
            m = np.where(np.isinf(m), np.maximum(k, 1), m)  # those cases infect no one
            possible = (k > 0) & (k <= m * (1 + 1e-9))
            levels, shares = _beta_rule(*(np.where(possible, x, 1) for x in (k, np.maximum(m - k, 1e-12 * m))))
            for what, table in (("level", levels * (m / k)[:, None]), ("share", shares)):
                found |= {f"@{what}{q}:{group}": np.where(possible, column, np.nan) for q, column in enumerate(table.T)}
        return found


def _weighted(rate: Expr, transmitting: Mapping[Expr, Expr], elsewhere: Mapping[Expr, Expr]) -> Expr:
    """Cases count by their infectiousness where they transmit, and as one where they are part of a population."""
    nodes = ordered([rate])
    plain, known = dict(zip(nodes, substitute(nodes, elsewhere), strict=True)), dict(transmitting)
    for node in nodes:
        places = {"add": (0, 1), "mul": (0, 1), "sub": (0,), "div": (0,), "where": (1, 2)}.get(node.op, ())
        args = ((known if k in places else plain)[arg] for k, arg in enumerate(node.args))
        known.setdefault(node, apply(node.op, *args) if node.args else node)
    return known[rate]


def _beta_rule(a: Array, b: Array) -> tuple[Array, Array]:
    """Points and weights for each Beta(a, b), from the eigenvectors of its Jacobi matrix (Golub and Welsch 1969)."""
    a, b, n = a[:, None], b[:, None], np.arange(1, CLASSES)
    s = a + b
    odd = np.c_[a / s, (n + a) * (n - 1 + s) / ((2 * n - 1 + s) * (2 * n + s))]
    even = np.c_[0 * a, n * (n - 1 + b) / ((2 * n - 2 + s) * (2 * n - 1 + s))]
    matrix = np.zeros((len(a), CLASSES, CLASSES))
    matrix[:, range(CLASSES), range(CLASSES)] = odd + even
    matrix[:, n, n - 1] = np.sqrt(odd[:, :-1] * even[:, 1:])
    points, vectors = np.linalg.eigh(matrix)
    return points.clip(0), vectors[:, 0] ** 2


def describe(flow: Flow) -> str:
    ends = (f"{word} {state}" for state, x in flow.changes for word in ["from" if x.value < 0 else "to"])
    return f'"{flow.name}"' if flow.name else " ".join(ends)
