"""Rankings from runs that exist already: saved ones, an outside simulator's, or a user's own sample."""

import os
from typing import Any

import numpy as np
import pandas as pd

from nipahsa.arguments import Names, listed
from nipahsa.errors import InputError, listing, require_known
from nipahsa.formulas.graph import Array
from nipahsa.runs.design import Design, Samples, as_table, given_design, has_record, numbers_runs, read_design
from nipahsa.runs.evaluation import load_runs
from nipahsa.runs.result import Runs
from nipahsa.sensitivity.analysis import Ranking, ranking_of


def analyze(
    source: Runs | Design | Samples,
    results: Samples | None = None,
    *,
    method: str | None = None,
    outputs: Names = None,
    drop_failed: bool = False,
    refine: bool = False,
) -> Ranking:
    """Rank parameters without solving anything.

    `source` is the result of `evaluate` or a folder of saved runs; or a design, or the file that it wrote,
    with the simulator's `results`; or any table of parameter values, with the outputs in `results` or in
    those of its own columns that `outputs` names. By default the method is the design's own, or else PRCC.
    `refine` narrows the intervals of Sobol indices, from the same runs.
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
    return ranking_of(runs.of_outputs(wanted) if wanted else runs, method, drop_failed, refine)


def _run_column(table: pd.DataFrame) -> str | None:
    found = list(filter(numbers_runs, table.columns))
    if len(found) > 1:
        raise InputError(f"Both {listing(found)} could number the runs. Keep one.")
    return found[0] if found else None


def _numbered(table: pd.DataFrame, what: str) -> tuple[pd.DataFrame, pd.Index | None]:
    """Without its run column and in the order of that, with the numbers."""
    if (column := _run_column(table)) is None:
        return table, None
    if not table[column].is_unique or table[column].isna().any():
        raise InputError(f'The "{column}" column of the {what} must give each row a number of its own.')
    table = table.set_index(column).sort_index()
    return table, table.index


def _with_index(table: Any) -> Any:
    """Run numbers may be pandas's index."""
    indexed = isinstance(table, pd.DataFrame | pd.Series) and numbers_runs(table.index.name)
    return table.reset_index(drop=table.index.name in pd.DataFrame(table)) if indexed else table


def _results_table(results: Samples | Array) -> pd.DataFrame:
    if isinstance(results, np.ndarray | list):
        y = np.asarray(results)
        if y.dtype.kind in "biuf" and y.ndim in (1, 2):
            results = pd.DataFrame(y, columns=["y"] if y.ndim == 1 else [f"y[{k}]" for k in range(y.shape[1])])
    elif isinstance(results, pd.Series) and not isinstance(results.name, str):
        results = results.rename("y")
    return as_table(_with_index(results), "results", missing=True)


def _assembled(source: Design | Samples, results: Samples | None, outputs: list[str]) -> Runs:
    if isinstance(source, str | os.PathLike) and has_record(source):
        source = read_design(source)
    if isinstance(source, Design):
        if results is None:
            raise InputError("A design needs the simulator's results beside it.")
        design, numbers = source, pd.RangeIndex(len(source))
    else:
        samples = as_table(_with_index(source), "samples", missing=results is None)
        # A column that repeats a number labels something else, such as the chain of a sampler.
        if results is None and (label := _run_column(samples)) and not samples[label].is_unique:
            samples = samples.drop(columns=label)
        inputs, numbers = _numbered(samples, "samples")
        if results is None:
            if not outputs:
                raise InputError("Name the columns that are outputs (--output), or give the results as a second table.")
            for name in outputs:
                require_known(name, inputs.columns, "a column")
            table, inputs = inputs[outputs], inputs.drop(columns=outputs)
        design = given_design(as_table(inputs, "samples"))
    if results is not None:
        table = _results_table(results)
        if _run_column(table) in (None, *design.names):
            if numbers is not None and not isinstance(source, Design) and len(table) == len(samples):
                # Results without numbers go with the samples as those were given.
                table = table.iloc[np.argsort(samples[_run_column(samples)].to_numpy())]
        else:
            table, given = _numbered(table, "results")
            assert given is not None
            if numbers is None:
                if given[0] > 0 and given[-1] < len(design):
                    raise InputError(
                        f'The runs could be numbered from 0 or from 1. Give the samples a "{given.name}" column too.'
                    )
                numbers = pd.RangeIndex(len(design)) + int(given[0] > 0)
            if not given.isin(numbers).all():
                raise InputError(
                    f'The "{given.name}" column must hold the numbers of the runs, {numbers[0]:g} to {numbers[-1]:g}, '
                    f"but has {given[~given.isin(numbers)][0]:g}."
                )
            table = table.reindex(numbers.astype(float))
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
