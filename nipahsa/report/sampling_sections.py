"""The sections of a report that rank parameters or compare scenarios."""

from typing import Any

from nipahsa.remarks import Kind, of_kind
from nipahsa.report import chance_findings, findings, model_tables
from nipahsa.report.page import Section
from nipahsa.report.study import Study
from nipahsa.sensitivity.comparison import compare_ranges, side_by_side
from nipahsa.sensitivity.fixing import fixable
from nipahsa.sensitivity.methods import METHODS
from nipahsa.sensitivity.rank import rank

_MAIN_PANELS, _OTHER_PANELS, _MOST_DIFFERENCES = 9, 3, 24


def elasticities(study: Study, section: Section) -> None:
    result = study.ranking("local")
    outputs = study.leading_outputs(result, _MAIN_PANELS)
    section.figures(
        "elasticity",
        result,
        outputs,
        "The percentage change in each output for a 1% rise in a parameter, at the nominal values.",
    )
    section.table("elasticities", result.to_frame(), "All elasticities.", folded=True)
    section.remarks(result)
    if not study.model.uncertain or (study.settings.sections and "ranking" not in study.settings.sections):
        section.findings += findings.drivers(study.model, result, outputs[:6])
    study.methods.append(
        (
            "Normalized forward sensitivity indices came from the forward sensitivity equations and exact derivatives",
            (),
        )
    )


def ranking(study: Study, section: Section) -> None:
    result = study.best_ranking
    assert result.runs
    outputs, design = study.leading_outputs(result, _MAIN_PANELS), result.runs.design
    if study.main_method == "sobol":
        section.text(
            "All uncertain parameters vary together. S1 is the share of an output's variance that a parameter explains "
            "alone, and ST the share in which it has any part, interactions included."
        )
        study.methods.append(
            (
                f"First-order and total Sobol indices were estimated from {len(design):,} runs (a scrambled Sobol' "
                "sequence "
                f"with n = {design.n:,}), with a sparse polynomial as control variate and 95% intervals by the delta "
                f"method",
                ("Saltelli et al. 2010", "Jansen 1999"),
            )
        )
    elif study.main_method == "shapley":
        section.text(
            "The parameters are drawn together, and may be correlated. Each one's Shapley effect is its share of an "
            "output's variance, and the shares sum to 1."
        )
        study.methods.append(
            (f"Shapley effects were estimated by regression on {len(design):,} runs", ("Song et al. 2016",))
        )
    else:
        section.text(
            "Some parameters are correlated or constrained, which Sobol indices do not allow, so the ranking is by "
            "PRCC."
        )
        study.methods.append(
            (
                f"Partial rank correlation coefficients came from {len(design):,} runs, with jackknife intervals",
                ("Marino et al. 2008",),
            )
        )
    section.figures(study.main_method, result, outputs, f"{METHODS[study.main_method].title} indices of each output.")
    section.tables[study.main_method] = study.ranking(study.main_method).to_frame()
    name = "sobol_refined" if result.refined else study.main_method
    section.table(name, result.to_frame(), "All indices, with ranks and verdicts.", folded=True)
    section.remarks(result)
    s, idle = study.settings, findings.idle_parameters(result)
    checked = idle and study.main_method == "sobol" and not result.failures and not study.by_chance
    fixed = (
        fixable(study.model, study.outputs, idle, min(s.n, 1024), s.seed, s.rtol, study.n_jobs)
        if checked
        else ([], 0.0)
    )
    section.findings += [
        *findings.drivers(study.model, result, [name for name in outputs if not name.startswith("R0_")][:6]),
        *findings.unranked(result),
        *(() if study.by_chance else findings.fixable(study.model, result, *fixed)),
    ]


def other_methods(study: Study, section: Section) -> None:
    rankings = {
        method: study.ranking(method)
        for method in (
            ["local", "morris", "prcc", "sobol"]
            if study.main_method == "sobol"
            else ["local", "prcc", study.main_method]
        )
    }
    outputs = study.leading_outputs(rankings[study.main_method], _OTHER_PANELS)
    if study.main_method == "sobol":
        captions = {
            "morris": "Morris screening. Points far to the right matter; high ones act nonlinearly or with others."
        }
        captions["prcc"] = "Partial rank correlation: how steadily the output rises or falls with each parameter."
        for method, caption in captions.items():
            section.figures(method, rankings[method], outputs, caption)
            section.table(method, rankings[method].to_frame(), f"All {METHODS[method].title} indices.", folded=True)
            section.remarks(rankings[method])
        study.methods.append(
            (
                "The ranking was compared with Morris elementary effects (100 trajectories, by SALib) and with partial "
                "rank "
                "correlation coefficients (a Latin hypercube of 2,000 runs)",
                ("Morris 1991", "Campolongo et al. 2007", "Herman and Usher 2017", "Marino et al. 2008"),
            )
        )
    comparison = side_by_side("method", rankings)
    section.heading("Do the methods agree?")
    section.figures(
        "methods",
        comparison,
        outputs,
        "Ranks by each method. Elasticities ignore how uncertain a parameter is, so they may rightly differ.",
    )
    section.items(comparison.notes)
    section.table("method_agreement", comparison.agreement, "Spearman's correlation between the rankings.", folded=True)


def ranges(study: Study, section: Section) -> None:
    result = compare_ranges(study.model, study.main_method, **study.options() | {"n": study.side_study_n(45_000)})
    outputs = study.leading_outputs(result.rankings["stated"], 2 * _OTHER_PANELS)
    section.figures("ranges", result, outputs, "Ranks under the stated ranges and three other choices.")
    section.table("ranges", result.to_frame(), "Indices under each choice of ranges.", folded=True)
    section.items(result.notes, "notes")
    section.items(result.warnings, "warnings")
    section.warnings += of_kind(result.warnings, Kind.RANGE)
    section.findings += findings.robustness(result)
    study.methods.append(("The ranking was repeated with halved, doubled and log-uniform ranges", ()))


def over_time(study: Study, section: Section) -> None:
    options: Any = study.options() | {"outputs": None, "over_time": study.series[:_OTHER_PANELS], "times": 41}
    method = "sobol" if study.main_method == "sobol" else "prcc"
    result = rank(study.model, method, **options | {"n": study.side_study_n(60_000)})
    section.figures(
        "over_time",
        result,
        study.leading_outputs(result, _OTHER_PANELS),
        "The leading parameters of each state, at each time.",
    )
    section.table(
        "over_time_summary",
        result.main_rows().drop(columns="time"),
        "Indices averaged over the horizon, weighted by variance.",
        folded=True,
    )
    section.tables["over_time"] = result.to_frame()
    section.remarks(result)
    study.methods.append(
        ("Indices over time were averaged with the output's variance as the weight", ("Lamboni et al. 2011",))
    )


def ensemble(study: Study, section: Section) -> None:
    result = study.ensemble
    summary = result.to_frame()
    varying = summary.groupby("output", sort=False)["q975"].max() > summary.groupby("output", sort=False)["q025"].min()
    outputs = [name for name in varying.index[varying] if not name.startswith("R0_")][:6]
    section.table("scenarios", model_tables.scenarios(study.model), "Scenarios. All run on the same draws.")
    section.figures("fan", result, study.series[:_OTHER_PANELS], "Trajectories across the draws.", kind="fans")
    outputs = [name for name in outputs if not (result.replicates and chance_findings.is_test(study.model, name))]
    section.figures("outcome", result, outputs, "The distribution of each output.", kind="outcomes")
    if result.replicates:
        amounts = [name for name in outputs if name != "R0"]
        section.figures("risk", result, amounts, "The chance of exceeding each level.", kind="risks")
        section.table(
            "variance",
            result.variance(),
            "Shares of each output's variance. Research can narrow the part from the parameters, but not that from "
            "chance.",
        )
    elif len(result.runs) > 1:
        compared = [name for name in result.outputs if study.model.better(name)] or result.outputs[:_MOST_DIFFERENCES]
        caption = "What each scenario changes, draw by draw. The dashed line is the baseline."
        section.figures("averted", result, compared, caption, kind="averted")
    section.table("ensemble", summary, "Outputs under each scenario.")
    section.table(
        "probabilities",
        result.probabilities(),
        "Probabilities, with 95% intervals for the Monte Carlo error.",
    )
    for title, table in result._comparisons().items() if len(result.runs) > 1 else ():
        name, whole = ("averted", result.averted()) if "mean" in table else ("best_scenario", result.best())
        section.table(name, table, f"{title}.", folded=True, whole=whole)
    if result.narrowing is not None:
        section.table(
            "narrowing",
            result.narrowing,
            "How the evidence narrowed the central 95% of each parameter. This applies to this section alone.",
        )
    section.remarks(result)
    section.findings += chance_findings.of_ensemble(result) if result.replicates else findings.scenarios(result)
    kept = ", keeping those that met the field evidence" if study.settings.constrain else ""
    count = min([study.settings.n, *map(len, study.model.joint.values())])
    count = len(result.runs["baseline"].values) // result.replicates if result.replicates else count
    kept += f", with {result.replicates:,} replicates of each" * bool(result.replicates)
    kind = "" if study.model.joint else " quasi-random"
    study.methods.append((f"Scenarios were compared on {count:,} shared{kind} draws{kept}", ()))


def diagnostics(study: Study, section: Section) -> None:
    result = study.ranking(study.main_method)
    assert result.runs
    curve = result.convergence()
    section.figures(
        "convergence",
        curve,
        study.leading_outputs(result, _OTHER_PANELS),
        "The leading indices as runs accumulate, before any refining. Flat lines and narrow bands mean that there are "
        "enough.",
    )
    section.tables["convergence"] = curve.to_frame()
    counts = result.runs.status.value_counts()
    section.table(
        "run_status",
        counts[counts > 0].rename("runs").reset_index().astype({"status": str}),
        "How the runs of the ranking ended.",
    )
