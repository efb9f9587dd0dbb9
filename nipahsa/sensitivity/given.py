"""Rankings from runs that exist already: saved ones, an outside simulator's, or a user's own sample."""

import os

import numpy as np

from nipahsa.arguments import Names, listed
from nipahsa.errors import InputError, require_known
from nipahsa.runs.design import RUN_COLUMN, Design, Samples, as_table, given_design, has_record, read_design
from nipahsa.runs.evaluation import Runs, load_runs
from nipahsa.sensitivity.analysis import Ranking, ranking_of


def analyze(
    source: Runs | Design | Samples,
    results: Samples | None = None,
    *,
    method: str | None = None,
    outputs: Names = None,
    drop_failed: bool = False,
) -> Ranking:
    """Rank parameters without solving anything.

    `source` is the result of `evaluate` or a folder of saved runs; or a design, or the file that it wrote,
    with the simulator's `results`; or any table of parameter values, with the outputs in `results` or in
    those of its own columns that `outputs` names. By default the method is the design's own, or else PRCC.
    """
    wanted = listed(outputs)
    if isinstance(source, str | os.PathLike) and os.path.isdir(source):
        source = load_runs(source)
    if isinstance(source, Runs):
        if results is not None:
            raise InputError("These runs hold their results already. Give no others.")
        runs = source
    else:
        runs = _assembled(source, results, wanted)
    for name in wanted:
        require_known(name, runs.outputs, "an output")
    columns = [runs.outputs.index(name) for name in wanted or runs.outputs]
    chosen = Runs(
        design=runs.design,
        outputs=wanted or runs.outputs,
        values=runs.values[:, columns] if wanted else runs.values,
        codes=runs.codes,
        reasons=runs.reasons,
        accuracy=None if runs.accuracy is None else runs.accuracy[:, :, columns],
        notes=runs.notes,
    )
    return ranking_of(chosen, method, drop_failed)


def _assembled(source: Design | Samples, results: Samples | None, outputs: list[str]) -> Runs:
    if isinstance(source, str | os.PathLike) and has_record(source):
        source = read_design(source)
    if results is not None:
        table = as_table(results, "results", missing=True)
        design = (
            source
            if isinstance(source, Design)
            else given_design(as_table(source, "samples").drop(columns=RUN_COLUMN, errors="ignore"))
        )
    elif isinstance(source, Design):
        raise InputError("A design needs the simulator's results beside it.")
    else:
        table = as_table(source, "samples", missing=True)
        if not outputs:
            raise InputError("Name the columns that are outputs (--output), or give the results as a second table.")
        for name in outputs:
            require_known(name, table.columns, "a column")
        design = given_design(as_table(table.drop(columns=[*outputs, RUN_COLUMN], errors="ignore"), "samples"))
        table = table[outputs]
    if RUN_COLUMN in table and RUN_COLUMN not in design.names:
        numbers = table.pop(RUN_COLUMN)
        if isinstance(source, Design):
            if not numbers.is_unique or not numbers.isin(range(len(design))).all():
                raise InputError(
                    f'The "{RUN_COLUMN}" column must hold the numbers of the design, 0 to {len(design) - 1}, each at '
                    "most once."
                )
            table = table.set_axis(numbers.astype(int)).reindex(range(len(design)))
    if len(table) != len(design):
        raise InputError(
            f"There are {len(design):,} runs but {len(table):,} rows of results. Give one row for each run."
        )
    for name, column in design.columns().items():
        # A simulator may echo its inputs, which shows whether the rows are still in order.
        if (
            name in table
            and (abs(table.pop(name).to_numpy() - column) > 1e-4 * np.maximum(abs(column), np.ptp(column))).any()
        ):
            raise InputError(
                f'The results hold other values of "{name}" than the design. Are the rows in another order?'
            )
    if table.columns.empty:
        raise InputError("The results hold no output column.")
    values = table.to_numpy()
    values = np.where(np.isfinite(values), values, np.nan)
    return Runs(design=design, outputs=list(table.columns), values=values, codes=np.zeros(len(values), np.int8))
