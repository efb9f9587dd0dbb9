"""An ensemble's runs, and the summaries that are drawn from them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nipahsa.ensemble.evidence import EvidenceCheck
from nipahsa.ensemble.information import ValueOfInformation, value_of_information
from nipahsa.errors import InputError, require_known
from nipahsa.model.model import Model
from nipahsa.result import Result
from nipahsa.runs.evaluation import Runs

BASELINE = "baseline"


def _summary(values: pd.Series) -> dict[str, float]:
    low, median, high = values.quantile([0.025, 0.5, 0.975])
    spread = values.std() if values.nunique() != 1 else 0.0
    error = spread / np.sqrt(max(values.count(), 1))
    return {
        "mean": values.mean(),
        "sd": spread,
        "q025": low,
        "median": median,
        "q975": high,
        "mc_error": error,
    }


@dataclass(repr=False, eq=False, kw_only=True)
class Ensemble(Result):
    """Every scenario on the same draws.

    `bands` holds quantiles of the trajectories. If the draws were constrained, `evidence` says how many
    were kept and `narrowing` how each range shrank.
    """

    model: Model
    runs: dict[str, Runs]
    outputs: list[str]
    conditions: list[str]
    bands: pd.DataFrame
    evidence: EvidenceCheck | None = None
    narrowing: pd.DataFrame | None = None

    def values(self, output: str) -> pd.DataFrame:
        """One output or condition: a row for each draw and a column for each scenario."""
        require_known(output, [*self.outputs, *self.conditions], "an output of this ensemble")
        return pd.DataFrame({name: runs.values[:, runs.outputs.index(output)] for name, runs in self.runs.items()})

    def to_frame(self) -> pd.DataFrame:
        """Summaries over the draws that gave a value. `mc_error` is the standard error of the mean."""
        tables = {output: self.values(output) for output in self.outputs}
        return pd.DataFrame(
            {
                "scenario": name,
                "output": output,
                **_summary(table[name]),
                "draws": len(table),
                "failed": table[name].isna().sum(),
            }
            for name in self.runs
            for output, table in tables.items()
        )

    def probabilities(self) -> pd.DataFrame:
        """Of each condition, with Wilson's 95% interval, which stays honest at 0 and 1."""
        rows, z2 = [], 1.959964**2
        for condition in self.conditions:
            for name, holds in self.values(condition).items():
                n, p = max(holds.count(), 1), holds.mean()
                middle, reach = (
                    (p * n + z2 / 2) / (n + z2),
                    np.sqrt(z2 * (n * p * (1 - p) + z2 / 4)) / (n + z2),
                )
                rows.append((name, condition, p, max(middle - reach, 0), min(middle + reach, 1), holds.isna().sum()))
        return pd.DataFrame(rows, columns=["scenario", "condition", "probability", "low", "high", "failed"])

    def averted(self) -> pd.DataFrame:
        """The baseline less each scenario, draw by draw. `p_lower` is the chance that the scenario is lower."""
        rows = []
        for output in self.outputs:
            table = self.values(output)
            for name in table.columns[1:]:
                difference = (table[BASELINE] - table[name]).dropna()
                lower = difference > self._resolution(table)[difference.index]
                rows.append(
                    {
                        "scenario": name,
                        "output": output,
                        **_summary(difference),
                        "p_lower": lower.mean(),
                        "failed": len(table) - len(difference),
                    }
                )
        return pd.DataFrame(
            rows,
            columns=[
                "scenario",
                "output",
                "mean",
                "sd",
                "q025",
                "median",
                "q975",
                "mc_error",
                "p_lower",
                "failed",
            ],
        )

    @staticmethod
    def _resolution(table: pd.DataFrame) -> pd.Series:
        """Differences smaller than this are the solver's, and count as ties."""
        return 1e-6 * table.abs().min(axis=1)

    def best(self) -> pd.DataFrame:
        """The probability that each scenario has the lowest value of each output. Ties share a draw."""
        rows = []
        for output in self.outputs:
            table = self.values(output).dropna()
            wins = table.le(table.min(axis=1) + self._resolution(table), axis=0)
            for name, share in wins.div(wins.sum(axis=1), axis=0).items():
                rows.append((name, output, share.mean(), share.std() / np.sqrt(max(len(share), 1))))
        return pd.DataFrame(rows, columns=["scenario", "output", "p_best", "mc_error"])

    def draws(self) -> pd.DataFrame:
        """Every run: its scenario, draw number, parameters, outputs and status."""
        parts = []
        for name, runs in self.runs.items():
            outputs = runs.to_frame()[self.outputs]
            labels = pd.DataFrame({"scenario": name, "draw": np.arange(len(outputs))})
            # A parameter that only some scenario changes has its nominal value in the others.
            names = dict.fromkeys(key for other in self.runs.values() for key in other.design.names)
            samples = pd.DataFrame({key: runs.design.columns().get(key, self.model.values[key]) for key in names})
            parts.append(pd.concat([labels, samples, outputs, runs.status], axis=1))
        return pd.concat(parts, ignore_index=True)

    def value_of_information(self, output: str) -> ValueOfInformation:
        """EVPI, and each parameter's EVPPI, for choosing the scenario with the lowest `output`."""
        if output in self.conditions:
            raise InputError("Give an output to minimise, not a condition.")
        parameters = self.runs[BASELINE].samples
        for name, runs in self.runs.items():
            for key, column in runs.design.columns().items():
                if key not in parameters and np.ptp(column) > 0:
                    parameters[f"{key} in {name}"] = column
        return value_of_information(output, self.values(output), parameters)
