"""A user's program that calls every public name and argument of the first release. It must never be edited."""

import warnings

import pandas as pd

import nipahsa

SOLVER = {"rtol": 1e-8, "n_jobs": 1}


def models():
    model = nipahsa.load("seir.toml")
    yield "built-ins", [name for name in nipahsa.built_in_models() if name[-4:].isdigit() or name == "bangladesh"]
    yield "text", model.to_toml()
    yield "spec", model.spec
    yield "basics", [model.name, model.horizon, model.values, list(model.uncertain)]
    parts = (model.states, model.infected, model.outputs, model.controls, model.scenarios)
    yield "names", [list(part) for part in parts]
    for name, p in model.parameters.items():
        quantiles = p.distribution and [*p.distribution.ppf([0.1, 0.9]), *p.distribution.span]
        yield f"parameter {name}", [p.value, p.source, p.value_assumed, p.range_assumed, quantiles]
    changed = model.replace(
        params="values.csv",
        set={"mu": 0.001, "gamma": "1.1*gamma"},
        scenarios="more.toml",
        scenario=["distance", "masks"],
        horizon=50,
        spread=0.1,
    )
    yield "changed", changed.to_toml()
    yield "changed run", nipahsa.simulate(changed, series=["I", "incidence"], times=[0, 10, 50], rtol=1e-9)
    yield "mapping", nipahsa.simulate(nipahsa.load(model.spec).replace(scenarios={"a": {"u2": 0.01}}), times=3)
    yield "constructor", nipahsa.r0(nipahsa.Model(model.spec, origin="mine")).value
    yield "pulses", nipahsa.simulate(nipahsa.load("pulses.toml"), times=7)
    yield "sbml", nipahsa.r0(nipahsa.load("sir.xml", infected=["I"]))


def errors():
    kinds = (nipahsa.InputError, nipahsa.ComputationError)
    yield "bases", [issubclass(kind, nipahsa.NipahsaError) for kind in kinds]
    yield "standard bases", [issubclass(kinds[0], ValueError), issubclass(kinds[1], RuntimeError)]
    model = nipahsa.load("seir.toml")
    for name, call in {
        "unknown": lambda: nipahsa.load("nothing"),
        "no solution": lambda: nipahsa.simulate(model.replace(set={"beta": "sqrt(3 - t)"})),
    }.items():
        try:
            call()
        except nipahsa.NipahsaError as error:
            yield name, type(error).__name__
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        nipahsa.sample(model.replace(set={"mu": {"normal": {"mean": 0.002, "sd": 0.002}}}), n=2)
    yield "warning", any(issubclass(one.category, nipahsa.NipahsaWarning) for one in caught)
    runs = nipahsa.evaluate(model, {"beta": [0.3, 0.6]}, outputs="sqrt(0.5 - beta)")
    yield "failed run", runs
    said = [runs.failures, runs.warnings, runs.notes]
    yield "remarks", [isinstance(texts, list) and all(isinstance(text, str) for text in texts) for texts in said]
    yield "failure shown", len(runs.failures) == 1 and runs.failures[0] in repr(runs)


def theory():
    model = nipahsa.load("seir.toml")
    found = nipahsa.r0(model)
    yield "r0", found
    yield "r0 parts", [found.value, found.disease_free, {name: str(f) for name, f in found.formulas.items()}]
    yield "F", found.F
    yield "V", found.V
    yield "blocks", nipahsa.r0(nipahsa.load("loyinmi2024")).blocks
    points = nipahsa.equilibria(model, vary="beta", values=[0.1, 0.5])
    yield "equilibria", points.to_frame().drop(columns="eigenvalues")
    yield "eigenvalues", points.eigenvalues.real.tolist()
    grid = nipahsa.sweep(model, {"beta": [0.3, 0.5], "gamma": None}, outputs=["R0", "deaths"], **SOLVER)
    yield "sweep", grid
    crossings = nipahsa.thresholds(model, output="R0", level=1.8)
    yield "thresholds", crossings.to_frame().dropna(subset="threshold").iloc[:, :4]
    yield "figures", [len(result.plot().axes) > 0 for result in (found, points, grid, crossings)]


def designs():
    model = nipahsa.load("seir.toml")
    design = nipahsa.sample(model, "sobol", n=16, seed=2, groups=True, second_order=True)
    yield "sobol design", design
    yield "morris design", nipahsa.sample(model, method="morris", n=4, levels=6, candidates=6)
    design.to_csv(path="written.csv")
    runs = nipahsa.evaluate(model, samples=design, outputs=["R0", "deaths"], out="evaluated", **SOLVER)
    yield "runs", runs.to_frame(full=True)
    yield "runs parts", [runs.outputs, list(runs.samples), list(runs.status[:2])]
    problem, x, y = runs.to_salib(output="deaths")
    yield "salib", [problem, x[:2].tolist(), y[:4].tolist()]
    yield "loaded", nipahsa.load_runs(folder="evaluated")
    yield "of runs", nipahsa.analyze(runs, outputs="deaths")
    yield "of a design", nipahsa.analyze("written.csv", results=runs.to_frame())
    yield "of a table", nipahsa.analyze(pd.read_csv("sample.csv"), method="pawn", outputs=["y"], drop_failed=True)
    yield "figure", len(runs.plot("deaths").axes)


def rankings():
    model = nipahsa.load("seir.toml")
    ranking = nipahsa.sobol(model, outputs=["R0", "deaths"], n=256, seed=1, second_order=True, out="ranked", **SOLVER)
    yield "sobol", ranking
    yield "main rows", ranking.main_rows()
    yield "convergence", ranking.convergence()
    yield "parts", [ranking.level, ranking.runs.outputs, ranking.to_salib("deaths")[2][:3].tolist()]
    yield "figures", [len(ranking.plot("deaths", kind=kind).axes) > 0 for kind in ("bars", "scatter", "pairs")]
    yield "local", nipahsa.local(model)
    yield "morris", nipahsa.morris(model, outputs="deaths", n=20, levels=6, candidates=24)
    yield "prcc", nipahsa.prcc(nipahsa.load("pulses.toml"), outputs="final_S", n=200, drop_failed=True)
    yield "efast", nipahsa.efast(model, outputs="R0")
    yield "delta", nipahsa.delta(model, outputs="R0", n=200)
    yield "pawn", nipahsa.pawn(model, outputs="R0", n=200)
    groups = {"contact": ["beta", "mixing"]}
    yield "groups", nipahsa.rank(model, method="sobol", outputs="top", n=64, groups=groups)
    yield "tolerance", nipahsa.rank(model, outputs="R0", n=64, tolerance=0.05, max_runs=100_000)
    for method in ("local", "prcc", "sobol"):
        yield f"{method} over time", nipahsa.rank(model, method, over_time="I", times=[20, 40], n=128)
    compared = nipahsa.compare_methods(model, methods=["prcc", "sobol"], outputs="deaths", n=512)
    yield "methods", compared
    yield "agreement", compared.agreement
    yield "comparison parts", [list(compared.rankings), isinstance(compared.disagreements, list)]
    yield "ranges", nipahsa.compare_ranges(model, method="sobol", outputs="R0", n=512)


def growth(rate, start):
    return {"end": start * 2.718 ** (10 * rate)}


def functions():
    ranges = {"rate": {"uniform": [0.1, 0.2]}, "start": {"lognormal": {"median": 5, "gsd": 1.2}}}
    yield "plain", nipahsa.prcc(nipahsa.FunctionModel(growth, ranges), n=200, n_jobs=1)
    linked = nipahsa.FunctionModel(
        function=growth,
        parameters={"rate": 0.1, "start": 5},
        vectorized=True,
        spread=0.2,
        correlations={"rate": {"start": 0.5}},
    )
    yield "vectorized", nipahsa.evaluate(linked, nipahsa.sample(linked, "prcc", n=8), n_jobs=1)
    yield "from a table", nipahsa.sobol(nipahsa.FunctionModel(lambda a, b: a * b, "ranges.csv"), n=64, n_jobs=1)
    yield "no function", nipahsa.sample(nipahsa.FunctionModel(None, "ranges.csv"), "morris", n=2)


def ensembles():
    model, cost = nipahsa.load("seir.toml"), "deaths + 3*integral(u1)"
    result = nipahsa.run_ensemble(
        model,
        scenarios=["masks", "care"],
        outputs=["deaths", cost],
        conditions="deaths > 250",
        n=256,
        seed=3,
        sampler="lhs",
        series="I",
        times=5,
        out="ensemble",
        **SOLVER,
    )
    yield "ensemble", result
    yield "values", result.values(output="deaths")
    for name in ("probabilities", "averted", "best", "draws"):
        yield name, getattr(result, name)()
    yield "information", result.value_of_information(output=cost)
    yield "bands", result.bands
    yield "runs", result.runs["care"]
    yield "figures", [len(result.plot(kind=kind).axes) > 0 for kind in ("fans", "outcomes", "averted")]
    kept = nipahsa.run_ensemble(model, "masks", outputs="deaths", n=256, constrain=True, series=())
    yield "constrained", kept
    yield "constrained evidence", kept.evidence
    yield "narrowing", kept.narrowing
    yield "given draws", nipahsa.run_ensemble(model, draws=pd.read_csv("draws.csv"), series=())
    yield "evidence", nipahsa.check_evidence(model, n=128, seed=1, **SOLVER)


def control():
    model = nipahsa.load("seir.toml")
    result = nipahsa.optimal_control(model, strategies="all", outputs=["deaths"])
    yield "strategies", result
    yield "parts", [result.strategies, result.best, list(result.scenario(strategy="u1"))]
    yield "schedule", result.schedule(strategy="u1")
    yield "elasticities", result.elasticities(strategy="u1+u2")
    yield "followed", nipahsa.simulate(model.replace(set=result.scenario()), series="S", times=3)
    yield "figures", [len(result.plot(kind=kind).axes) > 0 for kind in ("controls", "states", "plane")]
    draws = nipahsa.control_uncertainty(
        model, strategies=["u1", "u2"], outputs="deaths", n=4, seed=1, willingness_to_pay=30, n_jobs=1
    )
    yield "uncertainty", draws
    yield "nominal", draws.nominal
    yield "draws", draws.draws
    yield "bands", draws.bands
    system = nipahsa.optimality_system(model)
    yield "system", [list(system.to_frame()["kind"]), system.to_latex()[:14]]


def reports():
    report = nipahsa.write_report(
        nipahsa.load("seir.toml").replace(scenarios={"care": {"gamma": "1.1*gamma"}}),
        out="written",
        sections=["ranking", "ensemble"],
        outputs="deaths",
        n=64,
        seed=1,
        constrain=True,
        drop_failed=True,
        figure_formats=["svg"],
        overwrite=True,
        **SOLVER,
    )
    again = nipahsa.repeat_report(manifest="written/manifest.json", out="again", overwrite=True, n_jobs=1)
    yield "parts", [report.path.as_posix(), list(report.to_frame()), all(isinstance(t, str) for t in report.findings)]
    for name in ("sobol", "ensemble"):
        yield name, report.tables[name]
        yield f"{name} again", again.tables[name]


PARTS = [models, errors, theory, designs, rankings, functions, ensembles, control, reports]
