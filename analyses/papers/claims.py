"""What each paper prints or states, beside what its own equations give.

A row that is checked "by computing" takes its verdict from the numbers. One checked "by reading" compares a
printed formula with the paper's own model.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import nipahsa

Row = tuple[str, str, str, bool, str, str]
COLUMNS = ["subject", "paper", "ours", "agree", "checked", "reason"]
ASSUMED_START = "The paper gives no initial state, so this rests on ours."


def _computed(subject: str, paper: str, ours: str, agree: bool, reason: str = "") -> Row:
    return subject, paper, ours, bool(agree), "by computing", reason


def _read(subject: str, paper: str, ours: str, reason: str, agree: bool = False) -> Row:
    return subject, paper, ours, agree, "by reading", reason


def _same(subject: str, printed: float, ours: float, reason: str = "") -> Row:
    return _computed(subject, f"{printed:.6g}", f"{ours:.6g}", np.isclose(printed, ours, rtol=1e-6, atol=0), reason)


def _value(model: nipahsa.Model, formula: str) -> float:
    name = next(iter(model.parameters))
    return nipahsa.evaluate(model, {name: [model.values[name]]}, outputs=formula).to_frame().iloc[0, 0]


def _elasticities(model: nipahsa.Model, output: str = "R0") -> pd.Series:
    return nipahsa.local(model, outputs=output).to_frame().set_index("parameter")["estimate"]


def _effect(control, state: str, direction: str, strategy: str | None = None) -> Row:
    """On the state's mean over the horizon."""
    without, controlled = (
        np.trapezoid(path[state], path["time"]) / control.model.horizon
        for path in map(control.schedule, ("none", strategy))
    )
    subject = f"Optimal control{f' by {strategy}' if strategy else ''} and the mean of {state}"
    return _computed(
        subject, direction, f"{without:.4g} to {controlled:.4g}", (controlled < without) == (direction == "falls")
    )


def _law(model: nipahsa.Model, control: str) -> str:
    return next(text for text in nipahsa.optimality_system(model).to_frame()["text"] if text.startswith(f"{control}*"))


def omede2021(model: nipahsa.Model) -> Iterator[Row]:
    high, slopes = model.replace(scenario="high_transmission"), _elasticities(model)
    reason = (
        "The printed formula keeps a factor pi/(N mu), which is 1 at the disease-free state but not with Table 2's N."
    )
    yield _same("R0", _value(model, "R0*pi/(N0*mu)"), _value(model, "R0"), reason)
    for name in ("beta", "nu"):
        yield _computed(f"R0 and {name}", "rises", f"elasticity {slopes[name]:.3g}", slopes[name] > 0)
    for variant, expected in ((model, "stable"), (high, "unstable")):
        found = nipahsa.equilibria(variant).to_frame().set_index("kind")["stability"]["disease-free"]
        yield _computed(f"Disease-free state at R0 = {_value(variant, 'R0'):.3g}", expected, found, found == expected)
    reason = "The paper puts no number to it. Its formula is exact if the N in its R0 is the endemic one."
    yield _same(
        "Endemic force of infection at beta = 2, nu = 1.5",
        _value(high, "mu*(R0*pi/(endemic(N)*mu) - 1)"),
        _value(high, "endemic(beta*I/N)"),
        reason,
    )
    for state in ("E", "I"):
        yield _effect(nipahsa.optimal_control(model), state, "falls")
    wrong = "It does not follow from the paper's Hamiltonian."
    yield _read("Adjoint system (13)", "as printed", "see nipahsa control omede2021 --equations text", wrong)
    for control in ("u1", "u2", "u3"):
        right = control == "u2"
        yield _read(f"Control {control} in (17)", "as printed", _law(model, control), "" if right else wrong, right)


def sultana2016(model: nipahsa.Model) -> Iterator[Row]:
    def schedule(scenario: str) -> pd.DataFrame:
        return nipahsa.optimal_control(model.replace(scenario=scenario)).schedule()

    def time_above(path: pd.DataFrame, level: float) -> float:
        return path["time"].diff().shift(-1)[path[["u1", "u2"]].max(axis=1) > level].sum()

    yield _effect(nipahsa.optimal_control(model), "I", "falls")
    awareness = schedule("high_mortality")["u1"].max()
    yield _computed(
        "Awareness at alpha = 3",
        "u1 = 0, in a remark on a figure",
        f"at most {awareness:.2g}",
        awareness < 0.1,
        "Taken to agree below a tenth of full effort.",
    )
    low, high = (time_above(schedule(name), 0.5) for name in ("low_contact", "high_contact"))
    yield _computed(
        "Years above half effort at beta = 0.2 and 2", "longer at 2", f"{low:.2g} and {high:.2g}", high > low
    )
    years = time_above(schedule("cheap_controls"), 0.999)
    yield _computed(
        "Full effort with low weights",
        "for the first few years",
        f"for {years:.2g} years",
        years >= 1,
        "Taken to agree from one year.",
    )
    yield _read(
        "Adjoint of N in (10)",
        "lambda_S nu + lambda_N (nu - mu)",
        "-lambda_S nu - lambda_N (nu - mu)",
        "The sign of -dH/dN is lost.",
    )


def khalil2025(model: nipahsa.Model) -> Iterator[Row]:
    control = nipahsa.optimal_control(model, "all")
    for strategy in control.strategies:
        yield _effect(control, "I", "falls", strategy)
    yield _effect(control, "E", "falls", "v")
    yield _effect(control, "R", "rises", "v")
    yield _read(
        "The class V",
        "vaccinated in the text, hospitalised in Table 1",
        "one class",
        "It takes in the susceptible, exposed and infectious alike.",
    )


def goswami2022(model: nipahsa.Model) -> Iterator[Row]:
    slopes, control = _elasticities(model), nipahsa.optimal_control(model, "all")
    reason = "The printed formula has an undefined k4 and a stray c2 c2. With k4 = c3 and without those, it gives ours."
    yield _read("R0", "as printed", f"{_value(model, 'R0'):.6g}", reason)
    yield _computed(
        "Most sensitive parameter of R0",
        "Lambda_h",
        slopes.abs().idxmax(),
        slopes.abs().idxmax() == "Lambda_h",
        "Lambda_h is not in R0.",
    )
    for sign, names in ((1, "beta1 beta3 delta_h mu_f mu_b Lambda_f"), (-1, "a_h gamma_h mu_h mu_1 b Lambda_h")):
        for name in names.split():
            reason = "" if slopes[name] else "It is not in the R0 of the paper's own F and V."
            yield _computed(
                f"Elasticity of R0 to {name}",
                "positive" if sign > 0 else "negative",
                f"{slopes[name]:.4g}",
                np.sign(slopes[name]) == sign,
                reason,
            )
    costs = control.to_frame().set_index("strategy")["J"]
    single, effort = costs[["u1", "u2", "u3"]].idxmin(), control.schedule("u1")["u1"].max()
    yield _computed("Best single control", "u1", single, single == "u1", ASSUMED_START)
    yield _computed("Level of u1 alone", "stays at its maximum", f"at most {effort:.2g}", effort > 0.99, ASSUMED_START)
    yield _computed(
        "Best strategy",
        "u1+u2+u3",
        costs.idxmin(),
        costs.idxmin() == "u1+u2+u3",
        "More controls can never raise the least J.",
    )
    yield _read("Controls (5.11)", "as printed", _law(model, "u3"), "They do not follow from the paper's Hamiltonian.")


TABLE_2 = {
    "R0_I_H": {
        "phi_H": 1,
        "lambda_H": 1,
        "gamma_H": -0.04668316138,
        "alpha_H": -0.01965361094,
        "beta_H": -0.9336632276,
    },
    "R0_I_P": {
        "phi_P": 1,
        "lambda_P": 1,
        "gamma_P": -0.001240694789,
        "alpha_P": -0.9925558313,
        "beta_P": -0.006203473945,
    },
    "R0_I_B": {"phi_B": 1, "lambda_B": 1, "alpha_B": -0.375, "beta_B": -0.625},
}


def loyinmi2024(model: nipahsa.Model) -> Iterator[Row]:
    for block, printed in TABLE_2.items():
        slopes = _elasticities(model, block)
        for name, value in printed.items():
            yield _same(
                f"Elasticity of {block} to {name}", value, slopes[name], "Each index is for its own host's number."
            )
    control = nipahsa.optimal_control(model)
    for state, direction in (("I_H", "falls"), ("R_H", "rises"), ("I_P", "falls")):
        yield _effect(control, state, direction)
    yield _read(
        "Controlled system (38)",
        "C2 and C4 replace gamma_H and gamma_P",
        "they add to them",
        "The paper's choice, which its adjoints follow. We add them, so that with the controls off the model is (2).",
        agree=True,
    )
    yield _read(
        "Controls (56)", "C3 over U1, C4 over U2", _law(model, "C4"), "Each control's own weight belongs there."
    )
    yield _read("Table 1", "disease death rates called alpha", "beta", "The equations and Table 2 use beta.")


PAPERS = {check.__name__: check for check in (omede2021, sultana2016, khalil2025, goswami2022, loyinmi2024)}


def claims(name: str) -> pd.DataFrame:
    return pd.DataFrame(PAPERS[name](nipahsa.load(name)), columns=COLUMNS)
