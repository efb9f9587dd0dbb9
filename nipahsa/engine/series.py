"""Taylor coefficients of a system's states, and of formulas in them, as expressions."""

from collections import Counter
from collections.abc import Sequence

from nipahsa.formulas.graph import ONE, TIME, ZERO, Expr, apply, dependents, ordered, total, where

_LINEAR = frozenset({"add", "sub", "neg"})
_WAVES = frozenset({"sin", "cos", "exp"})
_FUNCTIONS = _WAVES | {"log", "sqrt", "pow", "tanh", "atan"}
PLAIN_DEGREE = 5


def phases(roots: Sequence[Expr], states: Sequence[Expr]) -> list[Expr]:
    """What the waves and exponentials of time alone are taken of."""
    timed = dependents(roots, [TIME]) - dependents(roots, states)
    return list(dict.fromkeys(node.args[0] for node in ordered(roots) if node.op in _WAVES and node in timed))


def degree(roots: Sequence[Expr], states: Sequence[Expr]) -> float | None:
    """The highest power in which states and time are multiplied, or infinity if a function is taken of a state.

    It is None where a series is no guide: at a corner, or where time alone could make a pulse from nothing.
    """
    moving, on_states = dependents(roots, [TIME, *states]), dependents(roots, states)
    found = dict.fromkeys([TIME, *states], 1.0)
    straight = {TIME}
    for node in ordered(roots):
        if not node.args or node not in moving:
            continue
        op, own = node.op, [found.get(arg, 0.0) for arg in node.args]
        if (
            op in _LINEAR
            or (op == "where" and not own[0])
            or (op == "div" and not own[1])
            or (op == "mul" and not all(own))
        ):
            found[node] = max(own)
            straight |= {node} if all(arg in straight or arg not in moving for arg in node.args) else set()
        elif op == "mul" or (op == "pow" and node.args[1].value in (2, 3, 4)):
            found[node] = sum(own) if op == "mul" else own[0] * node.args[1].value
        elif op in _WAVES and node.args[0] in straight:
            found[node] = 1
        elif (op == "div" or op in _FUNCTIONS) and all(
            arg in on_states or arg not in moving for arg in node.args[op == "div" :]
        ):
            found[node] = max(*own, 2) if op == "div" else float("inf")
        else:
            return None
        if node not in on_states and found[node] > PLAIN_DEGREE:
            return None
    return max((found.get(root, 0.0) for root in roots), default=0.0)


class Series:
    """`others` are the formulas, besides the rates, that will be asked for.

    Sums and constant factors are gathered first, so that each coefficient costs one multiply-add a term.
    """

    def __init__(self, states: Sequence[Expr], rates: Sequence[Expr], others: Sequence[Expr], order: int) -> None:
        roots = [*rates, *others]
        self._moving = dependents(roots, [TIME, *states])
        nodes = [node for node in ordered(roots) if node.args and node in self._moving]
        self._uses = Counter([*roots, *(arg for node in nodes for arg in node.args)])
        self._known = {y: [y] for y in states} | {TIME: [TIME, ONE, *[ZERO] * order]}
        self._sums: dict[Expr, dict[Expr, Expr]] = {}
        self._partners: dict[Expr, list[Expr]] = {}
        self._products: list[Expr] = []
        for node in nodes:
            self._gather(node)
        self.every: list[Expr] = []  # in the order in which they are best computed
        for k in range(order + 1):
            for node in self._products:
                self._known[node].append(self._next(node, k))
            for y, rate in zip(states, rates, strict=True) if k < order else ():
                self._known[y].append(self._at(rate, k) * (1 / (k + 1)))
                self.every.append(self._known[y][-1])
        self._order = order

    def of(self, node: Expr) -> list[Expr]:
        return [self._at(node, k) for k in range(self._order + 1)]

    def _terms(self, node: Expr) -> dict[Expr, Expr]:
        """Its parts with their constant factors. A sum that several use stays whole."""
        if node not in self._moving:
            return {ONE: node}
        own = self._sums.get(node)
        return own if own is not None and (self._uses[node] == 1 or len(own) == 1) else {node: ONE}

    def _factor(self, node: Expr) -> tuple[Expr, Expr]:
        terms = self._terms(node)
        return next(iter(terms.items())) if len(terms) == 1 else (node, ONE)

    def _gather(self, node: Expr) -> None:
        op, a, b = node.op, node.args[0], node.args[-1]
        if op in _LINEAR:
            parts = {"add": [(a, ONE), (b, ONE)], "sub": [(a, ONE), (b, -ONE)], "neg": [(a, -ONE)]}[op]
        elif op in ("mul", "div") and b not in self._moving:
            parts = [(a, b if op == "mul" else 1 / b)]
        elif op == "mul" and a not in self._moving:
            parts = [(b, a)]
        else:
            bare, scale = node, ONE
            if op in ("mul", "div"):
                (a, first), (b, second) = self._factor(a), (self._factor(b) if op == "mul" else (b, ONE))
                bare, scale = apply(op, a, b), first * second
            elif op == "pow" and b.value in (2, 3, 4):
                square = self._product(a * a)
                bare = {2: square, 3: square * a, 4: square * square}[int(b.value)]
            elif op == "pow" and b in self._moving:
                logarithm = self._product(apply("log", a)) if a in self._moving else apply("log", a)
                bare = apply("exp", self._product(b * logarithm))
            if self._product(bare) is not node:
                self._sums[node] = {bare: scale}
            return
        terms: dict[Expr, Expr] = {}
        for part, factor in parts:
            for term, weight in self._terms(part).items():
                terms[term] = terms.get(term, ZERO) + (-weight if factor is -ONE else factor * weight)
        self._sums[node] = terms

    def _product(self, node: Expr) -> Expr:
        if node not in self._known:
            self._moving.add(node)
            self._known[node] = []
            self._products.append(node)
        return node

    def _at(self, node: Expr, k: int) -> Expr:
        if node not in self._moving:
            return ZERO if k else node
        if node in self._known:
            return self._known[node][k]
        # With an explicit stack, since sums may be nested thousands deep.
        pending = [node]
        while pending:
            own = self._partners.setdefault(top := pending[-1], [])
            if len(own) > k:
                pending.pop()
                continue
            lacking = [
                x
                for x in self._sums[top]
                if x in self._sums and x not in self._known and len(self._partners.get(x, ())) <= len(own)
            ]
            if lacking:
                pending += lacking
            else:
                own.append(_weighted([(weight, self._at(x, len(own))) for x, weight in self._sums[top].items()]))
        return self._partners[node][k]

    def _next(self, node: Expr, k: int) -> Expr:
        """By the usual recurrences, with the newest terms last so that the others need not wait for them."""
        op, own = node.op, self._known[node]
        a, b = ([self._at(arg, j) for j in range(k + 1)] for arg in (node.args[0], node.args[-1]))
        inward = sorted(range(k + 1), key=lambda j: abs(2 * j - k))
        if op == "where":
            return where(node.args[0], self._at(node.args[1], k), b[k])
        if op == "mul" and node.args[0] is node.args[1]:
            return 2 * total(a[j] * a[k - j] for j in inward if 2 * j < k) + (ZERO if k % 2 else a[k // 2] * a[k // 2])
        if op == "mul":
            return total(a[j] * b[k - j] for j in inward)
        if op == "div":
            return (a[k] - total(b[j] * own[k - j] for j in inward if j)) * (1 / b[0])
        if not k:
            return apply(op, *([a[0], b[0]][: len(node.args)]))
        if op in ("pow", "sqrt"):
            power = b[0] if op == "pow" else 0.5 * ONE
            return total((power * (j / k) - (k - j) / k) * a[j] * own[k - j] for j in inward if j) * (1 / a[0])
        if op in ("log", "atan"):
            below = a if op == "log" else [total(a[i] * a[j - i] for i in range(j + 1)) + (j == 0) for j in range(k)]
            return (a[k] - total(j / k * own[j] * below[k - j] for j in range(1, k))) * (1 / below[0])
        slope = self._slope(node, a, k)
        return total(j / k * a[j] * slope[k - j] for j in inward if j)

    def _slope(self, node: Expr, a: list[Expr], k: int) -> list[Expr]:
        """The first k coefficients of a function's own derivative."""
        own = self._known[node]
        if node.op == "exp":
            return own
        slope, n = self._partners.setdefault(node, []), k - 1
        if node.op == "tanh":
            slope.append((n == 0) - total(own[j] * own[n - j] for j in range(k)))
        elif n:
            slope.append(total(-j / n * a[j] * own[n - j] for j in range(1, k)))
        else:
            slope.append(apply("cos", a[0]) if node.op == "sin" else -apply("sin", a[0]))
        return slope


def _weighted(terms: list[tuple[Expr, Expr]]) -> Expr:
    """Plain terms come first, so that every product is fused with its sum."""
    result = ZERO
    for weight, x in sorted(terms, key=lambda term: term[0] is not ONE):
        minus = weight.op == "neg" or weight is -ONE
        result = result - -weight * x if minus else result + weight * x
    return result
