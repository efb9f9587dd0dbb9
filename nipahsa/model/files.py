"""A model from a built-in name, a file or a mapping."""

import importlib.util
import os
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

from nipahsa import limits
from nipahsa.arguments import listed
from nipahsa.errors import InputError, listing, suggest
from nipahsa.model.model import Model
from nipahsa.readers.text import decode, read_bytes
from nipahsa.readers.toml import parse_toml

_CATALOG = resources.files("nipahsa") / "catalog"


def built_in_models() -> list[str]:
    """The names of the models that come with nipahsa."""
    return sorted(file.name.removesuffix(".toml") for file in _CATALOG.iterdir() if file.name.endswith(".toml"))


def built_in_text(name: str) -> str:
    return (_CATALOG / f"{name}.toml").read_text(encoding="utf-8")


def load(source: str | os.PathLike | Mapping[str, Any], *, infected: Sequence[str] = ()) -> Model:
    """A model from a built-in name, a TOML or SBML file, or the tables of a model file as a mapping.

    `infected` names the infected species of an SBML model, which gives it an R0.
    """
    if isinstance(source, Mapping):
        origin, spec = "model", dict(source)
    elif isinstance(source, str) and source in built_in_models():
        origin, spec = source, parse_toml(built_in_text(source), source)
    else:
        origin = os.fspath(source)
        if not os.path.exists(origin):
            remedy = suggest(origin, built_in_models(), f"The built-in models are {listing(built_in_models())}.")
            raise InputError(f'"{origin}" is neither a file nor a built-in model. {remedy}')
        text = decode(read_bytes(origin, limits.MODEL_FILE_BYTES), origin)
        if not text.strip():
            raise InputError(f"{origin} is empty.")
        if text.lstrip().startswith("<"):
            return _from_sbml(text, origin, listed(infected))
        spec = parse_toml(text, origin)
    if infected:
        raise InputError(f"{origin}: infected states are named this way only for SBML. Use an [infected] table.")
    return Model(spec, origin)


def _from_sbml(text: str, origin: str, infected: Sequence[str]) -> Model:
    if importlib.util.find_spec("libsbml") is None:
        raise InputError(f"{origin} is SBML, which needs the sbml extra. Run: pip install python-libsbml")
    from nipahsa.readers.sbml import read_sbml

    return Model(read_sbml(text, origin, infected), origin)
