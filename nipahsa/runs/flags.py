"""Runs that gave a value which may mislead: how they are marked, and what is said of them."""

from collections.abc import Callable, Mapping

import numpy as np

from nipahsa import limits
from nipahsa.errors import listing
from nipahsa.formulas.graph import Array
from nipahsa.remarks import Kind, Remark
from nipahsa.runs.design import Design

# Saved runs hold these keys, each with a colon and the state or output after it.
NEGATIVE, CUT_PEAK, GROWS, PERSISTS, LEAPT = "negative", "cut", "grows", "persists", "leapt"
_SAID = {
    LEAPT: (
        Kind.METHOD,
        "Counts were too large to follow each jump {when}. Those runs took leaps, each changing a count by about 3% "
        "or less.",
    ),
    NEGATIVE: (Kind.NEGATIVE, "{names} fell below zero {when}. If that is a count, check its flows and their ranges."),
    CUT_PEAK: (Kind.CUT_PEAK, "{names}: still rising at the horizon {when}. The true peak comes later."),
    GROWS: (Kind.R0_POPULATION, "{names} is below 1 but R_start is above it {when}, so an outbreak can still grow."),
    PERSISTS: (
        Kind.EQUILIBRIA,
        "{names} is below 1 but a stable endemic equilibrium exists {when}, so infection can persist.",
    ),
}


def flag(key: str, name: str) -> str:
    return f"{key}:{name}"


def _remarks(flags: Mapping[str, Array], when: Callable[[Array], tuple[str, list[str]]]) -> list[Remark]:
    remarks = []
    for key, (kind, text) in _SAID.items():
        own = {label.partition(":")[2]: runs for label, runs in flags.items() if label.startswith(f"{key}:")}
        # A negative state spoils every output, so those runs are counted together.
        groups: dict[bytes, list[str]] = {}
        for name, runs in own.items():
            groups.setdefault(b"" if key == NEGATIVE else runs.tobytes(), []).append(name)
        for names in groups.values():
            phrase, parameters = when(np.unique(np.concatenate([own[name] for name in names])))
            named = listing(names, 6).replace(" and ", " or ") if key == NEGATIVE else listing(names, 6)
            remarks.append(
                Remark(kind, text.format(names=named, when=phrase), () if key == NEGATIVE else names, parameters)
            )
    return remarks


def at_nominal_values(flags: Mapping[str, Array]) -> list[Remark]:
    return _remarks(flags, lambda runs: ("at the nominal values", []))


def among_runs(flags: Mapping[str, Array], design: Design) -> list[Remark]:
    """`flags` holds the numbers of the runs."""

    def when(runs: Array) -> tuple[str, list[str]]:
        if len(runs) == len(design):
            return f"in all {len(design):,} runs", []
        place, parameters = located(design, runs)
        return (
            f"in {len(runs):,} of {len(design):,} runs ({100 * len(runs) / len(design):.2g}%){place and f', {place}'}",
            parameters,
        )

    return _remarks(flags, when)


def located(design: Design, runs: Array) -> tuple[str, list[str]]:
    """Where in parameter space the runs with these numbers lie, and the parameters that mark them out."""
    if not 0 < len(design) * len(design.names) <= limits.STORED_NUMBERS:
        return "", []
    regions = []
    # The runs of a block are near copies, and no independent evidence.
    count = len(np.unique(runs // design.block)) if design.method == "sobol" else len(runs)
    for name, column in design.columns().items():
        low, high = column[runs].min(), column[runs].max()
        share = ((column >= low) & (column <= high)).mean()
        # So few runs would span so little of a parameter's range by chance once in a thousand times.
        if count * share ** (count - 1) < 1e-3 and share < 0.9:
            regions.append((share, name, f"{name} from {low:.4g} to {high:.4g}"))
    if regions := sorted(regions)[:3]:
        return f"which lie at {listing(text for *_, text in regions)}", [name for _, name, _ in regions]
    row, within = divmod(int(runs[0]), design.runs_per_row)
    first = design.columns(slice(row, row + 1))
    return f"the first at {listing((f'{name} = {x[within]:.4g}' for name, x in first.items()), 8)}", []
