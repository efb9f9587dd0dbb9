"""Tiny models and test functions whose answers are known."""

import numpy as np

import nipahsa

SIR = {
    "horizon": 400,
    "spread": 0.2,
    "parameters": {"beta": 0.5, "gamma": 0.2, "I0": {"value": 10, "fixed": True}},
    "states": {"S": "10000 - I0", "I": "I0", "R": 0},
    "definitions": {"N": "S + I + R", "incidence": "beta*S*I/N"},
    "equations": {"S": "-incidence", "I": "incidence - gamma*I", "R": "gamma*I"},
    "infected": {"I": "incidence"},
    "outputs": {"top": "peak(I)", "when": "peak_time(I)", "cases": "integral(incidence)", "left": "final(S)"},
}


def sir(**changes):
    """Tables are merged with those of the SIR model, and other values replace its own."""
    merged = {key: SIR.get(key, {}) | value if isinstance(value, dict) else value for key, value in changes.items()}
    return nipahsa.load(SIR | merged)


def ode(equations, states, parameters=None, horizon=10, **rest):
    return nipahsa.load(
        {"horizon": horizon, "parameters": parameters or {"k": 1}, "states": states, "equations": equations} | rest
    )


def algebraic(outputs, parameters, **rest):
    """A model whose outputs are plain formulas in its parameters."""
    return ode({"y": 0}, {"y": 1}, parameters, outputs=outputs, **rest)


def nominal(model, outputs=None, **options):
    name, value = next(iter(model.values.items()))
    return nipahsa.evaluate(model, {name: [value]}, outputs=outputs, **options).to_frame().iloc[0]


def index(result, name, output=None, column="estimate"):
    table = result.to_frame()
    rows = table[(table["index"] == name) & (table["output"] == (output or table["output"].iloc[0]))]
    return rows.set_index("parameter")[column].sort_index()


def said(result):
    return " ".join([*result.failures, *result.warnings, *result.notes])


ISHIGAMI_RANGES = {name: {"uniform": [-np.pi, np.pi]} for name in ("x1", "x2", "x3")}
# Ishigami and Homma (1990), with a = 7 and b = 0.1: the partial variances in closed form.
_V1, _V2, _V13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
ISHIGAMI_S1 = np.array([_V1, _V2, 0]) / (_V1 + _V2 + _V13)
ISHIGAMI_ST = np.array([_V1 + _V13, _V2, _V13]) / (_V1 + _V2 + _V13)


def ishigami(**extra_parameters):
    return algebraic({"f": "sin(x1) + 7*sin(x2)^2 + 0.1*x3^4*sin(x1)"}, ISHIGAMI_RANGES | extra_parameters)


def unit_ranges(*names):
    return {name: {"uniform": [0, 1]} for name in names}
