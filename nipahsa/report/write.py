"""The report: runs each section that applies, and writes the page with its exports and manifest."""

import json
import os
import platform
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from importlib import metadata
from pathlib import Path

import pandas as pd

from nipahsa import limits, progress
from nipahsa.arguments import Names, listed
from nipahsa.engine.solve import RTOL
from nipahsa.errors import InputError, NipahsaError, listing, require_known, warn
from nipahsa.model.model import Model, takes_a_model
from nipahsa.readers.toml import parse_toml
from nipahsa.remarks import Kind, Remark
from nipahsa.report import exports, fit_sections, model_sections, page, sampling_sections
from nipahsa.report.latex import to_latex
from nipahsa.report.output_folder import OutputFolder
from nipahsa.report.page import Section
from nipahsa.report.references import REFERENCES
from nipahsa.report.study import Settings, Study
from nipahsa.result import Result
from nipahsa.runs.folder import FORMAT, read_record
from nipahsa.runs.given_draws import Given, read_draws
from nipahsa.runs.lock import sole_writer
from nipahsa.runs.ode_plan import checked_rtol
from nipahsa.runs.readout import chosen_outputs
from nipahsa.version import __version__

# Each section's title, what it needs of the model, and what fills it.
SECTIONS: dict[str, tuple[str, str, Callable[[Study, Section], None]]] = {
    "model": ("The model", "states", model_sections.model),
    "fit": ("The fit", "observations", fit_sections.fit),
    "narrowing": ("What the data changed", "uncertain", fit_sections.narrowing),
    "evidence": ("Field evidence", "evidence", model_sections.evidence),
    "r0": ("Reproduction number", "infected", model_sections.reproduction),
    "trajectories": ("Trajectories", "states", model_sections.trajectories),
    "elasticities": ("Elasticities", "parameters", sampling_sections.elasticities),
    "ranking": ("Global ranking", "uncertain", sampling_sections.ranking),
    "other_methods": ("Other methods", "uncertain", sampling_sections.other_methods),
    "ranges": ("Other ranges", "uncertain", sampling_sections.ranges),
    "over_time": ("Indices over time", "uncertain", sampling_sections.over_time),
    "thresholds": ("Thresholds of R0", "infected", model_sections.surfaces),
    "ensemble": ("Scenario ensemble", "uncertain", sampling_sections.ensemble),
    "control": ("Control strategies", "objective", model_sections.control),
    "diagnostics": ("Diagnostics", "uncertain", sampling_sections.diagnostics),
}
_FINDINGS_ORDER = (
    "fit",
    "r0",
    "ranking",
    "narrowing",
    "elasticities",
    "ranges",
    "ensemble",
    "control",
    "evidence",
    "model",
)
_PACKAGES = ("numpy", "scipy", "pandas", "SALib", "sympy", "numba", "llvmlite")
_LATEX_ROWS, _WORKBOOK_ROWS = 1000, 4000


@dataclass(repr=False, eq=False, kw_only=True)
class Report(Result):
    """`path` is the page. `tables` are those exported beside it."""

    path: Path
    findings: list[str]
    tables: dict[str, pd.DataFrame]

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame({"finding": self.findings})

    def __repr__(self) -> str:
        return "\n".join([*self.findings, *self._remarks(), str(self.path)])


@takes_a_model
def write_report(
    model: Model,
    out: str | os.PathLike,
    *,
    sections: Sequence[str] = (),
    outputs: Names = None,
    n: int = 4096,
    seed: int = 0,
    rtol: float = RTOL,
    draws: Given | None = None,
    stochastic: bool | None = None,
    replicates: int | None = None,
    constrain: bool = False,
    drop_failed: bool = False,
    figure_formats: Sequence[str] = ("png",),
    overwrite: bool = False,
    n_jobs: int | None = None,
) -> Report:
    """Write `out`/report.html with its tables, figures and manifest. By default it has every section that applies.

    A model with observations is fitted first, unless `draws` gives a table of parameter values or a fit.
    A section that fails says so in the page and in the result's `failures`, and the others are kept.
    """
    n, seed = limits.whole_number(n, "n", 16), limits.whole_number(seed, "The seed", 0)
    settings = Settings(
        listed(sections),
        listed(outputs),
        n,
        seed,
        checked_rtol(rtol),
        constrain,
        drop_failed,
        listed(figure_formats) or ["png"],
        stochastic=stochastic,
        replicates=replicates,
    )
    notes: list[Remark] = []
    if draws is not None:
        settings.draws = {name: x.tolist() for name, x in read_draws(model, draws, notes).items()}
    for key in settings.sections:
        require_known(key, SECTIONS, "a section of the report")
        if reason := _why_not(key, model, settings):
            raise InputError(f'The section "{key}" does not apply, since {reason}.')
    for extension in settings.figure_formats:
        require_known(extension, ("png", "svg", "pdf"), "a format for figures")
    if constrain and not model.evidence:
        raise InputError(f"{model.name} has no [evidence] entries to constrain the draws with.")
    limits.check((1 << (n - 1).bit_length()) * (len(model.uncertain) + 2), limits.RUNS, "The study has too many runs")
    chosen_outputs(model, settings.outputs)
    subject = json.dumps([model.identity(), settings.record() | {"figure_formats": None}])
    with sole_writer(Path(out)):
        folder = OutputFolder(out, subject, overwrite, ["report.html", "manifest.json", "tables.xlsx"])
        report = _write(Study(model, settings, n_jobs, folder.for_runs), folder)
    report.notes += notes
    return report


def _why_not(key: str, model: Model, settings: Settings) -> str:
    """Empty if the section applies."""
    needs, drawn = SECTIONS[key][1], bool(settings.draws or model.observations)
    if settings.by_chance(model):
        if key in ("other_methods", "over_time"):
            return "the runs are by chance"
        if needs == "uncertain" and not model.unknown and not settings.draws:
            return "" if key == "ensemble" else f"{model.name} has no uncertain parameters"
    if not getattr(model, needs) and not (needs == "uncertain" and settings.draws and key != "narrowing"):
        return f"{model.name} has no {'uncertain parameters' if needs == 'uncertain' else f'[{needs}] table'}"
    return {
        "fit": "draws were given" * bool(settings.draws),
        "narrowing": "there are no observations or draws" * (not drawn),
        "ranges": "the ranges come from a fit or from given draws" * drawn,
    }.get(key, "")


def _write(study: Study, folder: OutputFolder) -> Report:
    model, settings, n_jobs = study.model, study.settings, study.n_jobs
    # A fit is never used without its diagnosis.
    wanted = [*(settings.sections or SECTIONS), "fit"]
    keys = [key for key in SECTIONS if key in wanted and not _why_not(key, study.prior, settings)]
    with page.renderer(n_jobs) as renderer, progress.task("Writing the report", len(keys) + 1) as advance:
        parts = {key: Section(key, SECTIONS[key][0], settings.figure_formats, renderer) for key in keys}
        for key, section in parts.items():
            with _kept_apart(section):
                SECTIONS[key][2](study, section)
            advance(1)
        tables = {name: table for section in parts.values() for name, table in section.tables.items()}
        files = _table_files(tables)
        for section in parts.values():
            with _kept_apart(section):
                section.collect_figures()
            files |= section.files
    result = Report(
        path=folder.path / "report.html",
        findings=[text for key in _FINDINGS_ORDER if key in parts for text in parts[key].findings],
        tables=tables,
        warnings=_collected(parts, "warnings") + model.doubts(),
        failures=_collected(parts, "failures"),
    )
    html = page.render(
        model=model,
        sections=[*parts.values(), _methods(study, Section("methods", "Methods", (), renderer))],
        findings=result.findings,
        warnings=result.warnings,
        failures=result.failures,
        version=__version__,
        seed=settings.seed,
    )
    manifest = {
        "format": FORMAT,
        "model": model.to_toml(),
        "options": settings.record(),
        "versions": _versions(),
    }
    if model.joint:
        manifest |= {"baseline": study.prior.under("baseline").to_toml(), "replaced": sorted(model.replaced)}
    result.notes += folder.write(
        files | {"manifest.json": json.dumps(manifest, indent=1).encode(), "report.html": html.encode()}
    )
    return result


def _table_files(tables: dict[str, pd.DataFrame]) -> dict[str, bytes]:
    files = {f"{name}.csv": exports.to_csv(table).encode() for name, table in tables.items()}
    files |= {f"latex/{k}.tex": to_latex(table).encode() for k, table in tables.items() if len(table) <= _LATEX_ROWS}
    if small := {name: table for name, table in tables.items() if len(table) <= _WORKBOOK_ROWS}:
        files["tables.xlsx"] = exports.to_workbook(small)
    return files


@contextmanager
def _kept_apart(section: Section) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # whatever went wrong here, the other sections are still worth having
        cause = str(error) if isinstance(error, NipahsaError) else f"{type(error).__name__}: {error}"
        section.remarks(Result(failures=[Remark(Kind.SECTION_FAILED, f"This section failed. {cause}")]))


def _collected(parts: dict[str, Section], kind: str) -> list[Remark]:
    """Each remark once, under the first section that made it. A failure names every section that it ended."""
    titles: dict[Remark, list[str]] = {}
    for section in parts.values():
        for remark in getattr(section, kind):
            if remark not in titles or remark.kind is Kind.SECTION_FAILED:
                titles.setdefault(remark, []).append(section.title)
    return [remark.worded(f"{listing(names, len(SECTIONS))}: {remark}") for remark, names in titles.items()]


def _versions() -> dict[str, str]:
    return {
        "nipahsa": __version__,
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in _PACKAGES},
    }


def _methods(study: Study, section: Section) -> Section:
    model = study.model
    solver = (
        f"The model was analysed with nipahsa {__version__} (seed {study.settings.seed}). Its equations were "
        "solved "
        f"over a horizon of {model.horizon:g} by an adaptive Runge-Kutta method at a relative tolerance of "
        f"{study.settings.rtol:g}, with a Rosenbrock method for any stiff run"
    )
    clauses: list[tuple[str, tuple[str, ...]]] = [(solver, ("Tsitouras 2011", "Hairer and Wanner 1996"))]
    if study.by_chance:
        text = (
            "For rankings and ensembles, its flows were run as a Markov jump process, by the modified next reaction "
            "method"
        )
        clauses.append((text, ("Anderson 2007",)))
    if model.joint:
        source = "the posterior" if study.fit else "a given table of draws"
        clauses.append((f"{len(model.joint)} parameters were drawn together from {source}", ()))
    elif model.uncertain:
        ties = listing(
            ["rank correlations"] * bool(model.correlations) + ["constraints"] * bool(model.binding_constraints)
        )
        linked = f"with the stated {ties}" if study.main_method != "sobol" else "independently"
        clauses.append(
            (
                f"{len(model.uncertain)} parameters were drawn {linked} from the distributions in the table of "
                "parameters",
                (),
            )
        )
    clauses += study.methods
    section.text(" ".join(f"{text} ({'; '.join(works)})." if works else f"{text}." for text, works in clauses))
    section.heading("References")
    cited = sorted({work for _, works in clauses for work in works}, key=str.lower)
    section.items(
        [*(f"{work}. {REFERENCES[work]}" for work in cited), *([model.citation] if model.citation else [])],
        "references",
    )
    return section


def repeat_report(
    manifest: str | os.PathLike, out: str | os.PathLike, *, overwrite: bool = False, n_jobs: int | None = None
) -> Report:
    """Compute a report again from its manifest.json, which holds the whole model."""
    path = Path(manifest, "manifest.json") if os.path.isdir(manifest) else Path(manifest)
    record = read_record(path, ("model", "options", "versions"))
    try:
        model = Model(parse_toml(record["model"], str(path)), str(path))
        if "baseline" in record:
            model._history = Model(parse_toml(record["baseline"], str(path)), str(path)), ()
            model.replaced = frozenset(record["replaced"])
        options = asdict(Settings(**record["options"]))
        changed = [
            f"{name} {record['versions'].get(name)} (now {now})"
            for name, now in _versions().items()
            if record["versions"].get(name) != now
        ]
    except (TypeError, AttributeError, KeyError):
        raise InputError(f"{path} is damaged: its model or options are not as nipahsa writes them.") from None
    if changed:
        warn(f"The report was made with {', '.join(changed)}, so the numbers may differ a little.")
    return write_report(model, out, overwrite=overwrite, n_jobs=n_jobs, **options)
