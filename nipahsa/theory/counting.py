"""Finds the flows in what an output integrates, so that the integral of a flow counts its jumps."""

from collections.abc import Mapping, Sequence

import numpy as np

from nipahsa.formulas.graph import ONE, ZERO, Evaluator, Expr, dependents, names_in, ordered, symbol, where
from nipahsa.model.flows import Flow
from nipahsa.model.model import Model

Weights = dict[int, Expr]


class Counter:
    def __init__(self, model: Model, flows: Sequence[Flow]) -> None:
        self._model, self._flows = model, flows
        self._states = [symbol(name) for name in model.states]
        self._named = {model.scope.meaning[flow.name]: flow.name for flow in flows if flow.name}

    def split(self, integrand: Expr, weight: Expr = ONE) -> tuple[Weights, Expr]:
        """What each jump of each flow adds, and the rest, which is summed over time."""
        weights: Weights = {}
        moving, rest, stack = dependents([integrand], self._states), ZERO, [(integrand, weight)]
        while stack:
            node, weight = stack.pop()
            a, b = (node.args[0], node.args[-1]) if node.args else (node, node)
            if flows := self._match(node, node in moving):
                weights |= {k: weights.get(k, ZERO) + weight for k in flows}
            elif node.op in ("add", "sub") and (node in moving or node is integrand):
                stack += [(a, weight), (b, weight if node.op == "add" else -weight)]
            elif node.op == "neg":
                stack.append((a, -weight))
            elif node.op == "where" and a not in moving and b is ZERO:
                stack.append((node.args[1], where(a, weight, 0)))
            elif node.op == "mul" and a not in moving and (b in moving or b in self._named):
                stack.append((b, weight * a))
            elif node.op in ("mul", "div") and b not in moving and (a in moving or a in self._named):
                stack.append((a, weight * b if node.op == "mul" else weight / b))
            else:
                rest += weight * node
        return weights, rest if weights else integrand

    def _match(self, node: Expr, moves: bool) -> list[int]:
        """The flows whose rates add up to it."""
        if node in self._named and node not in self._states:
            own = [k for k, flow in enumerate(self._flows) if flow.name == self._named[node]]
            return self._summing_to(
                node, [k for k in own if not _between_stages(self._flows[k])] if len(own) > 1 else own
            )
        # A sum of states is time spent, even if some flow has just that rate.
        if not moves or all(n.op == "add" or n in self._states for n in ordered([node])):
            return []
        names = set(names_in([node]))
        return self._summing_to(
            node,
            [
                k
                for k, flow in enumerate(self._flows)
                if not _between_stages(flow) and names & set(names_in([flow.rate]))
            ],
        )

    def _summing_to(self, node: Expr, candidates: list[int]) -> list[int]:
        """By trying at random points, since one sum can be written in many ways."""
        from scipy.optimize import nnls

        roots, count = [node, *(self._flows[k].rate for k in candidates)], 2 * len(candidates) + 64
        rng, nominal = np.random.default_rng(0), self._model.trial_values
        point: Mapping[str, np.ndarray] = {
            name: rng.uniform(0, self._model.horizon, count)
            if name == "t"
            else (nominal.get(name) or (1 if name in nominal else 100)) * rng.uniform(0.2, 1, count)
            for name in names_in(roots)
        }
        values = Evaluator(roots).matrix(point, count)
        values = values[:, np.isfinite(values).all(axis=0)]
        sizes = np.linalg.norm(values, axis=1)
        if not candidates or not sizes[0] > 0:
            return [k for k in candidates if self._flows[k].rate is node]
        shares = nnls((values[1:] / np.maximum(sizes[1:, None], 1e-300)).T, values[0] / sizes[0], maxiter=50 * count)[0]
        chosen = np.flatnonzero(shares * sizes[0] > 0.5 * sizes[1:])
        exact = len(chosen) and np.allclose(values[1:][chosen].sum(axis=0), values[0], 1e-9, 0)
        return [candidates[k] for k in chosen] if exact else []


def _between_stages(flow: Flow) -> bool:
    return len(flow.changes) == 2 and len({state.partition("#")[0] for state, _ in flow.changes}) == 1
