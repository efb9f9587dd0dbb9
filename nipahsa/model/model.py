"""A validated model, built from the tables of a model file."""

from __future__ import annotations

import copy
import html
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, reduce, wraps
from typing import Any, ParamSpec, TypeVar

from nipahsa import limits
from nipahsa.arguments import Names, listed
from nipahsa.errors import InputError, listing, require_known, warn
from nipahsa.formulas.graph import COMPUTED, Evaluator, Expr, names_in, ordered, substitute, symbol
from nipahsa.model import sections
from nipahsa.model.distributions import Distribution
from nipahsa.model.parameter_tables import apply_parameter_table
from nipahsa.model.parameters import (
    Correlations,
    Parameter,
    read_correlations,
    read_parameter,
    read_parameters,
    sampling_doubts,
)
from nipahsa.model.scenarios import applied, settings_of
from nipahsa.model.scope import Scope, written
from nipahsa.readers import fields
from nipahsa.readers.keys import Spec
from nipahsa.readers.toml import read_scenarios, toml_text
from nipahsa.remarks import Kind, Remark

_TEXTS = ("name", "description", "citation", "time_unit")
_SECTIONS = (
    *("parameters", "states", "definitions", "equations", "infected", "disease_free", "outputs"),
    *("controls", "objective", "events", "scenarios", "evidence", "correlations", "changes"),
)
_SETTINGS = ("format", *_TEXTS, "notes", "horizon", "spread")
FORMAT = 1
P = ParamSpec("P")
R = TypeVar("R")


class Inputs:
    """Named parameters with their distributions: all that a sampling method needs of a model."""

    name: str
    parameters: dict[str, Parameter]
    correlations: Correlations

    @property
    def uncertain(self) -> dict[str, Distribution]:
        """The parameters that sampling methods vary."""
        return {name: p.distribution for name, p in self.parameters.items() if p.distribution}

    @property
    def values(self) -> dict[str, float]:
        """The nominal value of every input."""
        return {name: parameter.value for name, parameter in self.parameters.items()}

    def doubts(self) -> list[Remark]:
        """What a user should hear before the parameters are sampled."""
        return sampling_doubts(self.parameters)


class Model(Inputs):
    """An ODE model. Get one from `nipahsa.load`, and a changed copy from `replace`."""

    def __init__(self, spec: Mapping[str, Any], origin: str = "model") -> None:
        self.origin = origin
        # The model before any scenario, and all else that `replace` has done to it since.
        self._history: tuple[Model | None, tuple[dict[str, Any], ...]] = None, ()
        with fields.at(f"{origin}:"):
            self.spec: Spec = copy.deepcopy(dict(spec))
            self._read_settings()
            self._read_dynamics()
            self._read_questions()

    def _read_settings(self) -> None:
        spec = self.spec
        if spec.get("format", FORMAT) != FORMAT:
            raise InputError(f"has format {spec['format']!r}, but this version reads {FORMAT}. Upgrade nipahsa.")
        for section in _SECTIONS:
            if "horizon" not in spec and isinstance(spec.get(section), Mapping) and "horizon" in spec[section]:
                raise InputError(f'"horizon" stands inside [{section}]. Move it above the first [section].')
        fields.table(spec, "the file", (*_SETTINGS, *_SECTIONS), ("parameters", "states", "equations", "horizon"))
        name, self.description, self.citation, self.time_unit = (fields.text(spec, key, "") for key in _TEXTS)
        self.name = name or os.path.splitext(os.path.basename(self.origin))[0]
        self.notes: list[str] = spec.get("notes", [])
        if not isinstance(self.notes, list) or not all(isinstance(note, str) for note in self.notes):
            raise InputError('notes must be a list of texts: notes = ["...", "..."].')
        self.horizon = fields.real(spec["horizon"], "horizon")
        if self.horizon <= 0:
            raise InputError("horizon must be above 0.")
        self.spread = fields.real(spec.get("spread", 0), "spread")
        if not 0 <= self.spread <= 1:
            raise InputError(f"spread is {self.spread:g}, but must be from 0 to 1. Write ±25% as 0.25.")
        self.parameters = read_parameters(spec["parameters"], self.spread)
        self.correlations = read_correlations(spec.get("correlations", {}), self.parameters)
        self.controls = sections.read_controls(spec.get("controls", {}))

    def _read_dynamics(self) -> None:
        spec = self.spec
        declared: dict[str, str] = {}
        for section in ("parameters", "controls", "states", "definitions"):
            for name in fields.table(spec.get(section, {}), section):
                fields.check_name(name, section)
                if name in declared:
                    raise InputError(f'"{name}" is in both [{declared[name]}] and [{section}]. Rename one.')
                declared[name] = section
        states = spec["states"]
        if not states:
            raise InputError("[states] is empty. Give each state its initial value.")
        self.scope = scope = Scope(self.values, states)
        formulas = {k: written(v, f"definitions.{k}") for k, v in spec.get("definitions", {}).items()}
        self.definitions = scope.define(formulas)
        if "changes" in spec:
            self._apply_changes(spec["changes"])
            self.definitions = {name: scope.meaning[name] for name in formulas}
        self.states = sections.read_states(states, scope)
        equations = sections.by_state(spec["equations"], "equations", states)
        if missing := [name for name in states if name not in equations]:
            raise InputError(f'the state "{missing[0]}" has no equation. Add {missing[0]} = "..." to [equations].')
        self.equations = {name: scope.read(equations[name], f"equations.{name}") for name in states}
        limits.check(len(ordered(self.equations.values())), limits.OPERATIONS, "the equations are too large")
        self.events = sections.read_events(spec.get("events", {}), scope, states)

    def _apply_changes(self, changes: object) -> None:
        if not isinstance(changes, list):
            raise InputError("changes must be a list of tables, each headed [[changes]].")
        meaning = self.scope.meaning
        # The last change is outermost, so it goes in first and earlier ones rewrite its names.
        original = dict(meaning)
        for change in reversed(changes):
            self.scope.meaning = original
            settings = settings_of(change, "changes", self.values)
            new = {symbol(name): self.scope.read(given, f"changes.{name}") for name, given in settings.items()}
            meaning = dict(zip(meaning, substitute(list(meaning.values()), new), strict=True))
        self.scope.meaning = meaning

    def _read_questions(self) -> None:
        spec, scope, states = self.spec, self.scope, self.states
        infected = sections.by_state(spec.get("infected", {}), "infected", states)
        self.infected = {name: scope.read(infected[name], f"infected.{name}") for name in states if name in infected}
        if infected and "Rt" not in scope.meaning:
            scope.observed["Rt"] = symbol(f"{COMPUTED}Rt")
        by_hand = sections.by_state(spec.get("disease_free", {}), "disease_free", states)
        self.disease_free = {k: scope.read_constant(v, f"disease_free.{k}") for k, v in by_hand.items()}
        if by_hand and not infected:
            raise InputError("[disease_free] needs an [infected] table. Add one.")
        default = {f"{kind}_{name}": f"{kind}({name})" for name in states for kind in ("peak", "final")}
        self.outputs = sections.read_outputs(spec.get("outputs") or default, scope, self.infected)
        self.objective = sections.read_objective(spec["objective"], scope) if "objective" in spec else None
        self.evidence = sections.read_evidence(
            spec.get("evidence", {}), scope, self._summaries, self.reproduction_names
        )
        self.scenarios: dict[str, dict[str, Any]] = {}
        for name, given in fields.table(spec.get("scenarios", {}), "scenarios").items():
            if name == "baseline":
                raise InputError("scenarios.baseline takes the name of the unchanged model. Rename it.")
            self.scenarios[name] = self._checked(given, f"scenarios.{name}")

    def _checked(self, given: object, place: str) -> dict[str, Any]:
        if states := [name for name in fields.table(given, place) if name in self.states]:
            raise InputError(f'{place} sets the state "{states[0]}". Make its initial value a parameter, and set that.')
        settings = settings_of(given, place, self.values)
        for name, value in settings.items():
            if isinstance(value, Mapping):
                read_parameter({"value": 0} | dict(value) | {"limits": [-1e308, 1e308]}, 0, f"{place}.{name}")
            else:
                self.scope.read(value, f"{place}.{name}")
        return settings

    @cached_property
    def _summaries(self) -> dict[str, Expr]:
        outputs = {name: output.expression for name, output in self.outputs.items()}
        return sections.reproduction_symbols(self.infected, self.scope) | outputs

    @property
    def values(self) -> dict[str, float]:
        return super().values | {name: control.value for name, control in self.controls.items()}

    def doubts(self) -> list[Remark]:
        used = set(ordered([*self.equations.values(), *(state.expression for state in self.states.values())]))
        return super().doubts() + [
            Remark(
                Kind.RANGE,
                f"{name} can be drawn above 1, which makes 1 - {name} negative. If it is a share, add limits = [0, 1].",
                parameters=[name],
            )
            for name, distribution in self.uncertain.items()
            if 1 - symbol(name) in used and self.parameters[name].value <= 1 < distribution.ppf(0.9999)
        ]

    def idle_events(self) -> list[Remark]:
        times = Evaluator(event.time for event in self.events.values())(self.values)
        outside = [name for name, time in zip(self.events, times, strict=True) if not 0 <= time <= self.horizon]
        text = (
            f"At the nominal values, the event {listing(outside, 4)} never happens: it lies outside 0 to "
            f"{self.horizon:g}."
        )
        return [Remark(Kind.DECLARATION, text)] if outside else []

    @property
    def reproduction_names(self) -> list[str]:
        return ["R0", *(f"R0_{state}" for state in self.infected)] if self.infected else []

    @property
    def names_for_outputs(self) -> list[str]:
        return [*self._summaries, *self.reproduction_names]

    def better(self, output: str) -> str:
        """Which way an output is better, or "" if the model does not say."""
        return self.outputs[output].better if output in self.outputs else ""

    def summary(self, formula: str, place: str = "the output") -> Expr:
        """A formula in the outputs and parameters, which is one number for each run.

        Here R0 is the reproduction number even if a parameter has that name, as it is when asked for alone.
        """
        computed = {name: symbol(COMPUTED + name) for name in self.reproduction_names}
        return self.scope.summary(written(formula, place), place, self._summaries | computed)

    def series(self, names: Names = None) -> dict[str, Expr]:
        """Quantities to follow over time: states, definitions or formulas in them. By default the states."""
        return {
            name: self.scope.resolve(written(name, "the series"), "the series", observing=True)
            for name in listed(names) or self.states
        }

    def inputs_behind(self, expressions: Sequence[Expr]) -> list[str]:
        """The parameters that the dynamics or any of `expressions` use."""
        roots = [*expressions, *self.equations.values(), *self.infected.values(), *self.disease_free.values()]
        roots += [state.expression for state in self.states.values()]
        for event in self.events.values():
            roots += [event.time, *(value for _, value in event.assignments)]
        used = set(names_in(roots))
        return [name for name in self.parameters if name in used]

    def replace(
        self,
        *,
        params: str | os.PathLike | None = None,
        set: Mapping[str, Any] | None = None,
        scenario: str | Sequence[str] = (),
        scenarios: str | os.PathLike | Mapping[str, Mapping[str, Any]] | None = None,
        horizon: float | None = None,
        spread: float | None = None,
    ) -> Model:
        """A changed copy.

        `params` is a parameter table. `set` maps parameters and controls to a number (held there, no
        longer sampled), a formula such as "0.5*beta", or a new distribution. `scenarios` adds named
        scenarios, from a file or a mapping, and `scenario` then applies those named, in order.
        """
        spec: Spec = self.spec | {k: v for k, v in {"horizon": horizon, "spread": spread}.items() if v is not None}
        if isinstance(params, Mapping):
            raise InputError("params is the path of a parameter table. Give values by name with set.")
        if params is not None:
            spec = apply_parameter_table(spec, params)
        if set:
            spec = applied(spec, self._checked(set, "set"), "set")
        known = dict(self.scenarios)
        if scenarios is not None:
            given = scenarios if isinstance(scenarios, Mapping) else read_scenarios(scenarios)
            prefix = "" if isinstance(scenarios, Mapping) else f"{os.fspath(scenarios)}: "
            known |= {name: self._checked(given[name], f"{prefix}scenarios.{name}") for name in given}
            spec = spec | {"scenarios": spec.get("scenarios", {}) | dict(given)}
        changes = {"params": params, "set": set, "scenarios": scenarios, "horizon": horizon, "spread": spread}
        for name in listed(scenario):
            if name != "baseline":
                require_known(name, ["baseline", *known], f"a scenario of {self.name}")
                for key, value in known[name].items():
                    if key in (set or {}) and (
                        isinstance(value, Mapping) or key not in names_in([written(value, key)])
                    ):
                        warn(f'The scenario "{name}" replaces the value that was set for {key}.')
                spec = applied(spec, known[name], f"scenarios.{name}")
        changed = Model(spec, self.origin)
        if self._history[0] or scenario:
            changed._history = (self._history[0] or self, (*self._history[1], changes))
        return changed

    def under(self, scenario: str) -> Model:
        """With this scenario, or "baseline", in place of those that `replace` applied."""
        first, changes = self._history
        return reduce(lambda model, change: model.replace(**change), changes, first or self).replace(scenario=scenario)

    def to_toml(self) -> str:
        """The text of a model file that gives this model."""
        return self._text(self.spec)

    def identity(self) -> str:
        """What saved results are checked against. Saying which way is `better` changes no run."""
        outputs = {
            name: {key: value for key, value in entry.items() if key != "better"}
            if isinstance(entry, Mapping)
            else entry
            for name, entry in self.spec.get("outputs", {}).items()
        }
        return self._text(self.spec | ({"outputs": outputs} if outputs else {}))

    def _text(self, spec: Spec) -> str:
        spec = spec | {"name": self.name}
        return toml_text({key: spec[key] for key in (*_SETTINGS, *_SECTIONS) if key in spec})

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self.spec, self.origin)

    def __repr__(self) -> str:
        return (
            f"{self.name}: states {listing(self.states)}; {len(self.parameters)} parameters, "
            f"{len(self.uncertain)} of them uncertain; horizon {self.horizon:g} {self.time_unit}".rstrip()
        )

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>"


def takes_a_model(function: Callable[P, R]) -> Callable[P, R]:
    """For public functions, whose first argument a new user may well give as a file name."""

    @wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        model = args[0] if args else kwargs.get("model")
        if not isinstance(model, Model if function.__annotations__["model"] in (Model, "Model") else Inputs):
            remedy = "It needs a model's equations." if isinstance(model, Inputs) else "Get one from nipahsa.load."
            raise InputError(f"{function.__name__} cannot take {model!r} as its model. {remedy}")
        return function(*args, **kwargs)

    return checked
