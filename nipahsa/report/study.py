"""The analyses behind a report. Each is computed once, when a section first asks for it."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from nipahsa.engine.solve import RTOL
from nipahsa.ensemble.evidence import EvidenceCheck, check_evidence
from nipahsa.ensemble.result import Ensemble
from nipahsa.ensemble.run import run_ensemble
from nipahsa.fitting.result import Fit
from nipahsa.fitting.run import fit
from nipahsa.formulas.notation import by_dimension, gathered
from nipahsa.model.model import Model
from nipahsa.model.wording import behind, is_test
from nipahsa.remarks import Remark
from nipahsa.runs.chance import replicates_of
from nipahsa.runs.given_draws import on_draws
from nipahsa.runs.ode_plan import OdePlan
from nipahsa.runs.readout import chosen_outputs
from nipahsa.sensitivity.analysis import Ranking, ranking_of
from nipahsa.sensitivity.rank import Options, rank


@dataclass
class Settings:
    """What decides a report's numbers, and so goes into its manifest."""

    sections: list[str] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)
    n: int = 4096
    seed: int = 0
    rtol: float = RTOL
    constrain: bool = False
    drop_failed: bool = False
    figure_formats: list[str] = field(default_factory=lambda: ["png"])
    draws: dict[str, list[float]] | None = None
    stochastic: bool | None = None
    replicates: int | None = None

    def by_chance(self, model: Model) -> bool:
        return bool(replicates_of(model, self.stochastic, self.replicates, 2, 2))

    def record(self) -> dict[str, Any]:
        """Without the later options, this is what the first release wrote."""
        return {key: value for key, value in asdict(self).items() if value is not None}


class Study:
    """`model` takes its parameters from the given draws or the fit, if there is one. `prior` is the model as given."""

    def __init__(self, model: Model, settings: Settings, n_jobs: int | None, folder: Path) -> None:
        self.prior, self.settings, self.n_jobs, self.folder = model, settings, n_jobs, folder
        self.fit: Fit | None = None
        self.notes: list[Remark] = []
        self.sections: list[str] = []
        self.draws = settings.n  # in every ensemble, so that a quantity has one interval
        if model.observations and settings.draws is None:
            self.draws = max(settings.n, 1024)
            # The data were not made under a scenario.
            options: Any = {"seed": settings.seed, "rtol": settings.rtol, "n_jobs": n_jobs, "out": folder}
            self.fit = fit(model.under("baseline"), n=self.draws, **options)
        if self.fit or settings.draws:
            model, self.notes = on_draws(model, self.fit.posterior if self.fit else settings.draws)
        self.model = model
        self.outputs = list(chosen_outputs(model, settings.outputs))
        self._rankings: dict[str, Ranking] = {}
        linked = any(set(pair) <= set(model.uncertain) for pair in model.correlations)
        self.main_method = "shapley" if model.joint else "prcc" if linked or model.binding_constraints else "sobol"
        self.by_chance = settings.by_chance(model)
        if self.by_chance and self.main_method == "prcc":
            self.main_method = "shapley"
        self.states = model.infected_compartments or list(model.stages)
        # The clauses of the methods paragraph, with the keys of the works that each cites.
        self.methods: list[tuple[str, tuple[str, ...]]] = []

    @cached_property
    def main_output(self) -> str:
        """The first that can be better or worse, or else the first of the model's own."""
        elements = {name for members in by_dimension(self.outputs).values() for name in members}

        def unfit(name: str) -> tuple[bool, ...]:
            test = is_test(self.model, name)
            return not self.model.better(name), test, name in self.model.reproduction_names, name in elements

        return min(self.outputs, key=unfit)

    @cached_property
    def series(self) -> list[str]:
        """The quantities that the outputs are taken from, the main one's first."""
        whole = gathered(self.outputs, self.outputs)
        outputs = [self.main_output, *(name for name in whole if name in self.outputs)]
        return (
            list(dict.fromkeys(name for output in outputs for name in behind(self.model, output)))[:3]
            or self.states[:3]
        )

    @cached_property
    def evidence(self) -> EvidenceCheck:
        s = self.settings
        return check_evidence(self.model, n=self.draws, seed=s.seed, rtol=s.rtol, n_jobs=self.n_jobs)

    def has(self, section: str) -> bool:
        return section in self.sections

    def options(self) -> Options:
        settings = self.settings
        return {
            "outputs": self.outputs,
            "seed": settings.seed,
            "rtol": settings.rtol,
            "drop_failed": settings.drop_failed,
            "n_jobs": self.n_jobs,
            "stochastic": settings.stochastic,
            "replicates": settings.replicates,
        }

    def side_study_n(self, runs: int) -> int:
        """A sample size for a supporting analysis: no larger than the main one, and within about so many runs."""
        each = len(self.model.uncertain) + 2 if self.main_method == "sobol" else 1
        runs //= 8 if self.by_chance else 1
        return min(self.settings.n, 1 << max(runs // each, 256).bit_length() - 1)

    def ranking(self, method: str) -> Ranking:
        if method not in self._rankings:
            main: Options = {"n": self.settings.n, "out": self.folder} if method == self.main_method else {}
            main |= {"stochastic": None, "replicates": None} if method == "local" else {}
            self._rankings[method] = rank(self.model, method, **self.options() | main)
        return self._rankings[method]

    @cached_property
    def best_ranking(self) -> Ranking:
        """The main one, refined where it can be."""
        plain = self.ranking(self.main_method)
        if self.main_method != "sobol" or plain.runs is None:
            return plain
        refined, bare = (ranking_of(plain.runs, "sobol", plain.drop_failed, refine) for refine in (True, False))
        refined.model = plain.model
        # What the plan said holds for both.
        refined.notes += [text for text in plain.notes if text not in bare.notes]
        refined.warnings += [text for text in plain.warnings if text not in bare.warnings]
        return refined

    @cached_property
    def nominal(self) -> dict[str, float]:
        return dict(
            zip(
                self.outputs,
                OdePlan(self.model, self.outputs, rtol=self.settings.rtol)({}, 1).values[0],
                strict=True,
            )
        )

    @cached_property
    def ensemble(self) -> Ensemble:
        s = self.settings
        return run_ensemble(
            self.model,
            outputs=self.outputs,
            n=self.draws,
            seed=s.seed,
            constrain=s.constrain,
            series=list(dict.fromkeys([*self.series, *self.states[:4]])),
            stochastic=s.stochastic,
            replicates=s.replicates,
            rtol=s.rtol,
            n_jobs=self.n_jobs,
        )

    def leading_outputs(self, ranking: Ranking, most: int) -> list[str]:
        """Those that have indices. Elements and R0's blocks come last, so they are the first to be left out."""
        defined = ranking.main_rows().dropna(subset="estimate")
        defined = defined[defined["estimate"].abs().groupby(defined["output"]).transform("max") > 0]
        names = list(dict.fromkeys(defined["output"]))
        return sorted(names, key=lambda name: (name.startswith("R0_"), name.endswith("]")))[:most]
