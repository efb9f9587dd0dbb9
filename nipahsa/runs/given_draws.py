"""Draws that a user gives in place of sampling: a table, its file, or a fit."""

import difflib
from functools import partial
from typing import TypeAlias

import pandas as pd

from nipahsa.errors import InputError, listing, require_known, warn
from nipahsa.model.model import Model
from nipahsa.remarks import Kind, Remark
from nipahsa.result import Result
from nipahsa.runs.design import Samples, as_table

Given: TypeAlias = Samples | Result


def _parameter_columns(model: Model, notes: list[Remark], columns: list[str]) -> list[str]:
    """A sampler's own columns, such as chain or lp__, are passed over. What may be a misspelt parameter is not."""
    known = [name for name in columns if name in model.parameters]
    absent = [name for name in model.uncertain if name not in known]
    others = [name for name in columns if name not in known]
    for name in map(str, others):
        near = difflib.get_close_matches(name.lower(), [other.lower() for other in absent], 1, 0.7)
        if near or not known or name in getattr(model, "controls", ()):
            require_known(name, absent if near else model.parameters, f"a parameter of {model.name}")
    if others:
        notes.append(Remark(Kind.ADJUSTED, f"Not parameters, and so not read from the draws: {listing(others)}."))
    return known


def read_draws(model: Model, given: Given, notes: list[Remark]) -> pd.DataFrame:
    if isinstance(given, Result):
        if not hasattr(given, "posterior"):
            raise InputError("draws must be a table, its path, or the result of nipahsa.fit.")
        if given.failures:
            warn(f"These draws come from a fit that failed. {given.failures[0]}")
        given = given.posterior
    table = as_table(given, "draws", choose=partial(_parameter_columns, model, notes)).reset_index(drop=True)
    if split := [pair for pair in model.correlations if (pair[0] in table) != (pair[1] in table)]:
        raise InputError(
            f"{listing(split[0])} are correlated, but only one is in the table of draws. Give both or neither."
        )
    return table


def on_draws(model: object, given: Given) -> tuple[Model, list[Remark]]:
    """The model whose parameters come from these draws, and what to say of that."""
    if not isinstance(model, Model):
        raise InputError("draws needs a model of equations. For a function, give the table to evaluate, then analyze.")
    notes: list[Remark] = []
    table = read_draws(model, given, notes)
    if len(table) < 2:
        raise InputError("There must be at least two draws.")
    drawn = model.with_draws({name: table[name].to_numpy() for name in table})
    if others := [name for name in model.uncertain if name not in table]:
        text = f"{listing(others)} are not in the table of draws, and were drawn from their own distributions."
        notes.append(Remark(Kind.ADJUSTED, text, parameters=others))
    notes.append(
        Remark(
            Kind.METHOD,
            f"The parameters come from {len(table):,} given draws, and their nominal values are the medians.",
        )
    )
    return drawn, notes
