"""Commands that sample, optimise or report."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import nipahsa
from nipahsa.cli.app import (
    RTOL,
    Candidates,
    Constrain,
    Count,
    DropFailed,
    Groups,
    Levels,
    Names,
    OutputNames,
    Overwrite,
    Rtol,
    SecondOrder,
    Seed,
    Series,
    Times,
    command,
    option,
)
from nipahsa.errors import InputError

if TYPE_CHECKING:
    from nipahsa.cli.source import Source
    from nipahsa.cli.terminal import Printer
    from nipahsa.report.write import Report
    from nipahsa.sensitivity.analysis import Ranking

_METHOD_HELP = "local, morris, sobol (the default), prcc, efast, delta or pawn"
ReportFolder = Annotated[Path, option("--out", metavar="DIR", help="The folder for report.html and its exports.")]


def _show_ranking(printer: "Printer", result: "Ranking") -> None:
    from functools import cache

    tables: dict[str, Any] = {"ranking": result.to_frame}
    figures: dict[str, Any] = {"ranking": (result, None)}
    if "time" in result.table and printer.format == "table":
        tables = {"summary": result.main_rows} | tables
    if result.runs is not None:
        curve = cache(result.convergence)
        # Delta and PAWN are slow enough that their curve is drawn only on request.
        if printer.table == "convergence" or result.method not in ("delta", "pawn"):
            tables["convergence"] = lambda: curve().to_frame()
            figures |= {"convergence": (curve(), None)} if printer.out else {}
        figures |= {"scatter": (result, "scatter")} if result.method == "prcc" else {}
        figures |= {"pairs": (result, "pairs")} if "S2" in set(result.table["index"]) else {}
    printer.show(tables, result, figures=figures)


@command
def rank(
    source: "Source",
    printer: "Printer",
    jobs: int | None,
    methods: Annotated[
        Names, option("--method", metavar="M", help=f"{_METHOD_HELP}. Repeat it to compare methods.")
    ] = None,
    outputs: OutputNames = None,
    n: Count = None,
    seed: Seed = 0,
    tolerance: Annotated[
        float | None, option("--tolerance", help="Double n until no interval is wider than ± this.")
    ] = None,
    max_runs: Annotated[int, typer.Option("--max-runs", help="The budget for --tolerance.")] = 10_000_000,
    ranges: Annotated[bool, option("--ranges", help="Repeat with narrower, wider and log-uniform ranges.")] = False,
    over_time: Annotated[
        Names,
        option("--over-time", metavar="NAME", help="Rank a state or definition at each time. Repeatable."),
    ] = None,
    times: Times = 51,
    groups: Groups = False,
    second_order: SecondOrder = False,
    levels: Levels = 4,
    candidates: Candidates = None,
    drop_failed: DropFailed = False,
    rtol: Rtol = RTOL,
) -> None:
    """Rank the parameters by their effect on each output.

    Tables: ranking, convergence; and when comparing, comparison, agreement.
    """
    model, chosen = source.changed, list(dict.fromkeys(methods or ["sobol"]))
    options: Any = {
        "outputs": outputs,
        "n": n,
        "seed": seed,
        "tolerance": tolerance,
        "max_runs": max_runs,
        "over_time": over_time,
    }
    options |= {
        "times": times,
        "groups": groups,
        "second_order": second_order,
        "levels": levels,
        "candidates": candidates,
    }
    options |= {"drop_failed": drop_failed, "rtol": rtol, "n_jobs": jobs}
    if ranges and len(chosen) > 1:
        raise InputError("--ranges takes one method.")
    out = printer.claim(model)
    if not ranges and len(chosen) == 1:
        _show_ranking(printer, nipahsa.rank(model, chosen[0], out=out, **options))
        return
    result = (
        nipahsa.compare_ranges(model, chosen[0], **options)
        if ranges
        else nipahsa.compare_methods(model, chosen, **options)
    )
    tables = {"comparison": result.to_frame, "agreement": result.agreement.copy}
    printer.show(tables, result, also=["agreement"], figures={"comparison": (result, None)})


@command
def design(
    source: "Source",
    out: Annotated[Path, option("--out", metavar="FILE", help="The CSV file to write. FILE.json goes beside it.")],
    method: Annotated[
        str, typer.Option("--method", metavar="M", help="morris, sobol, prcc, efast, delta or pawn.")
    ] = "sobol",
    n: Count = None,
    seed: Seed = 0,
    groups: Groups = False,
    second_order: SecondOrder = False,
    levels: Levels = 4,
    candidates: Candidates = None,
) -> None:
    """Write the runs for a simulator outside Python.

    MODEL may be just a parameter table (.csv, .tsv, .txt or .xlsx).
    """
    from nipahsa.cli.terminal import remark

    model: Any
    if Path(source.model).suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx"):
        if source.settings or source.scenario or source.params:
            raise InputError("--set, --scenario and --params change a model file. Edit the parameter table itself.")
        model = nipahsa.FunctionModel(None, source.model, spread=source.spread or 0)
    else:
        model = source.changed
        if "changes" in model.spec:
            raise InputError(
                "A design holds plain values, so it cannot carry a change by a formula. Give a distribution."
            )
    result = nipahsa.sample(
        model,
        method,
        n=n,
        seed=seed,
        groups=groups,
        second_order=second_order,
        levels=levels,
        candidates=candidates,
    )
    result.to_csv(out)
    for note in result.notes:
        remark("Note", note)
    print(f"Wrote {out}: {result!r}")


@command
def analyze(
    printer: "Printer",
    runs: Annotated[
        Path,
        typer.Argument(metavar="RUNS", help="A folder of saved runs, a design file, or any table of runs."),
    ],
    results: Annotated[
        Path | None, typer.Argument(metavar="[RESULTS]", help="A table with a row of outputs for each run.")
    ] = None,
    method: Annotated[
        str | None, option("--method", metavar="M", help="By default the design's own, or else prcc.")
    ] = None,
    outputs: Annotated[
        Names, option("--output", metavar="NAME", help="A column that is an output. Repeatable.")
    ] = None,
    drop_failed: DropFailed = False,
) -> None:
    """Rank parameters from runs that exist already."""
    printer.claim(None)
    _show_ranking(printer, nipahsa.analyze(runs, results, method=method, outputs=outputs, drop_failed=drop_failed))


@command
def ensemble(
    source: "Source",
    printer: "Printer",
    jobs: int | None,
    outputs: OutputNames = None,
    conditions: Annotated[
        Names,
        option("--condition", metavar="TEST", help="Give the probability of, say, 'deaths > 100'. Repeatable."),
    ] = None,
    minimise: Annotated[
        str | None,
        option("--minimise", metavar="OUTPUT", help="Give the value of information for minimising this."),
    ] = None,
    n: Count = None,
    seed: Seed = 0,
    sampler: Annotated[str, typer.Option("--sampler", help="sobol, lhs or random.")] = "sobol",
    draws: Annotated[
        Path | None, option("--draws", metavar="FILE", help="A table of draws, such as a posterior sample.")
    ] = None,
    constrain: Constrain = False,
    series: Series = None,
    rtol: Rtol = RTOL,
) -> None:
    """Monte Carlo over the baseline and the scenarios.

    By default all the model's scenarios run. Tables: ensemble, probabilities, averted, best, draws, bands;
    evidence and narrowing with --constrain; information with --minimise.
    """
    from nipahsa.runs.plan import chosen_outputs

    model = source.baseline
    wanted = list(dict.fromkeys([*chosen_outputs(model, outputs), *([minimise] if minimise else [])]))
    result = nipahsa.run_ensemble(
        model,
        source.scenario_names or None,
        outputs=wanted,
        conditions=conditions or (),
        n=n,
        seed=seed,
        sampler=sampler,
        draws=draws,
        constrain=constrain,
        series=series if printer.out or printer.table == "bands" else (),
        rtol=rtol,
        n_jobs=jobs,
        out=printer.claim(model),
    )
    tables: dict[str, Any] = {
        "ensemble": result.to_frame,
        "probabilities": result.probabilities,
        "averted": result.averted,
    }
    tables |= {"best": result.best, "draws": result.draws, "bands": result.bands.copy}
    figures: dict[str, Any] = {
        kind: (result, kind) for kind in ("fans", "outcomes", "averted")[: 2 + (len(result.runs) > 1)]
    }
    results: list[Any] = [result]
    if result.evidence and result.narrowing is not None:
        tables |= {"evidence": result.evidence.to_frame, "narrowing": result.narrowing.copy}
    if minimise:
        results.append(result.value_of_information(minimise))
        tables["information"], figures["information"] = results[-1].to_frame, (results[-1], None)
    also = [
        "probabilities",
        *(["averted", "best"] if len(result.runs) > 1 else []),
        "evidence",
        "narrowing",
        "information",
    ]
    printer.show(tables, *results, also=also, figures=figures)


@command
def control(
    source: "Source",
    printer: "Printer",
    jobs: int | None,
    strategies: Annotated[
        Names,
        option("--strategy", metavar="u1+u2", help="A set of controls, or 'all' for every set. Repeatable."),
    ] = None,
    outputs: Annotated[
        Names, option("--output", metavar="NAME", help="An outcome to count as averted. Repeatable.")
    ] = None,
    equations: Annotated[
        str | None,
        option(
            "--equations",
            metavar="text|latex",
            help="Print the Hamiltonian, adjoints and control law, and stop.",
        ),
    ] = None,
    n: Annotated[int | None, option("-n", help="Solve again for this many draws of the parameters.")] = None,
    seed: Seed = 0,
    willingness_to_pay: Annotated[
        float | None, option("--willingness-to-pay", help="With -n: the worth of one unit averted.")
    ] = None,
) -> None:
    """Optimal controls, all of them on unless told otherwise.

    Tables: strategies, schedule, elasticities; with -n also uncertainty, draws, bands. With --out, each
    schedule is saved in optimal.toml, as a scenario for --scenarios.
    """
    from nipahsa.cli.terminal import conclude
    from nipahsa.errors import require_known
    from nipahsa.model.files import toml_text

    model, chosen = source.changed, "all" if strategies == ["all"] else strategies
    if equations:
        require_known(equations, ("text", "latex"), "a form for equations")
        system = nipahsa.optimality_system(model)
        print(system.to_latex() if equations == "latex" else "\n".join(system.to_frame()["text"]))
        conclude(system)
        return
    if willingness_to_pay is not None and n is None:
        raise InputError("--willingness-to-pay applies to draws. Add -n.")
    printer.claim(model)
    tables: dict[str, Any] = {}
    figures: dict[str, Any] = {}
    results: list[Any] = []
    if n is not None:
        draws = nipahsa.control_uncertainty(
            model, chosen, outputs=outputs, n=n, seed=seed, willingness_to_pay=willingness_to_pay, n_jobs=jobs
        )
        tables, results = (
            {"uncertainty": draws.to_frame, "draws": draws.draws.copy, "bands": draws.bands.copy},
            [draws],
        )
        figures = {"bands": (draws, None)} if draws.nominal.strategies else {}
    result = results[0].nominal if results else nipahsa.optimal_control(model, chosen, outputs=outputs)
    tables |= {
        "strategies": result.to_frame,
        "schedule": result.schedule,
        "elasticities": result.elasticities,
    }
    figures |= {kind: (result, kind) for kind in ("controls", "states", "plane")}
    scenarios = {
        f"optimal_{name.replace('+', '_')}": result.scenario(name) for name in result.strategies if printer.out
    }
    printer.show(
        tables,
        *results,
        result,
        also=["strategies"] if n else [],
        figures=figures,
        files={"optimal.toml": toml_text({"scenarios": scenarios})},
    )


def _announce(result: "Report") -> None:
    from nipahsa.cli.terminal import conclude
    from nipahsa.report.exports import printable

    print(printable("\n".join([*(f"- {text}" for text in result.findings), f"Wrote {result.path}"])), flush=True)
    conclude(result)


@command
def report(
    source: "Source",
    jobs: int | None,
    out: ReportFolder,
    sections: Annotated[
        Names,
        option(
            "--section",
            metavar="NAME",
            help="Only these: model, evidence, r0, trajectories, elasticities, ranking, other_methods, ranges, "
            "over_time, thresholds, ensemble, control, diagnostics. Repeatable.",
        ),
    ] = None,
    outputs: OutputNames = None,
    n: Annotated[int, typer.Option("-n", help="The sample size of the ranking and the ensemble.")] = 4096,
    seed: Seed = 0,
    figures: Annotated[
        Names, option("--figures", metavar="png|svg|pdf", help="The format of exported figures. Repeatable.")
    ] = None,
    constrain: Constrain = False,
    drop_failed: DropFailed = False,
    rtol: Rtol = RTOL,
    overwrite: Overwrite = False,
) -> None:
    """The main job: one HTML report, with tables and figures."""
    options: Any = {
        "sections": sections or (),
        "outputs": outputs,
        "n": n,
        "seed": seed,
        "rtol": rtol,
        "constrain": constrain,
    }
    options |= {
        "drop_failed": drop_failed,
        "figure_formats": figures or ("png",),
        "overwrite": overwrite,
        "n_jobs": jobs,
    }
    _announce(nipahsa.write_report(source.changed, out, **options))


@command
def repeat(
    manifest: Annotated[Path, typer.Argument(metavar="MANIFEST", help="A report's manifest.json.")],
    jobs: int | None,
    out: ReportFolder,
    overwrite: Overwrite = False,
) -> None:
    """Compute a report again from its manifest."""
    _announce(nipahsa.repeat_report(manifest, out, overwrite=overwrite, n_jobs=jobs))
