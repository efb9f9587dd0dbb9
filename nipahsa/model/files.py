"""Reading and writing model files."""

import importlib.util
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from nipahsa import limits
from nipahsa.errors import InputError, listing, suggest
from nipahsa.model.model import Model
from nipahsa.model.scenarios import Spec
from nipahsa.readers import fields
from nipahsa.readers.text import decode, read_bytes

_CATALOG = resources.files("nipahsa") / "catalog"
_TOML_HINTS = {
    "Invalid value": 'Put formulas and text in straight quotes ("..."), and write 0.5 for .5.',
    "Expected newline": 'Put formulas in quotes ("1/14"), and write decimals with a point.',
    "Cannot overwrite": "This name is given twice. Remove one.",
    "Cannot declare": "This section is given twice. Join the two.",
    "Invalid statement": 'A name with letters outside a-z needs quotes: "β" = 0.5.',
    "Unclosed inline table": "Keep { ... } on one line, with commas between its entries and formulas in quotes.",
}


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
            if importlib.util.find_spec("libsbml") is None:
                raise InputError(f"{origin} is SBML, which needs the sbml extra. Run: pip install python-libsbml")
            from nipahsa.readers.sbml import read_sbml

            return read_sbml(text, origin, [infected] if isinstance(infected, str) else infected)
        spec = parse_toml(text, origin)
    if infected:
        raise InputError(f"{origin}: infected states are named this way only for SBML. Use an [infected] table.")
    return Model(spec, origin)


def parse_toml(text: str, origin: str) -> Spec:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{origin} is nested too deeply.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = "\n    " + text.split("\n")[int(place[1]) - 1].strip()[:200] if place else ""
        hints = (hint for start, hint in _TOML_HINTS.items() if str(error).startswith(start))
        remedy = next(hints, 'Write each entry as name = number or name = "text", and close all brackets.')
        raise InputError(f"{origin}: not valid TOML: {error}. {remedy}{line}") from None


def read_scenarios(path: str | os.PathLike) -> dict[str, Any]:
    """A file of [scenarios.NAME] tables."""
    origin = os.fspath(path)
    spec = parse_toml(decode(read_bytes(Path(path), limits.MODEL_FILE_BYTES), origin), origin)
    with fields.at(f"{origin}:"):
        if set(spec) != {"scenarios"}:
            raise InputError("a scenario file holds only tables headed [scenarios.NAME].")
        return fields.table(spec["scenarios"], "scenarios")


def toml_text(spec: Spec) -> str:
    """TOML in the customary layout of a model file: an entry a line."""
    import tomlkit

    def laid_out(value: Any, headed_levels: int) -> Any:
        if isinstance(value, Mapping):
            table = tomlkit.table() if headed_levels > 0 else tomlkit.inline_table()
            table.update({key: laid_out(inner, headed_levels - 1) for key, inner in value.items()})
            return table
        if isinstance(value, list | tuple):
            return [laid_out(inner, headed_levels) for inner in value]
        if isinstance(value, str):
            # tomlkit's own escape for this character is newer than the TOML that Python reads.
            return tomlkit.string(value) if "\x1b" not in value else value.replace("\x1b", "\ufffd")
        return value.item() if hasattr(value, "item") else value

    nested = ("scenarios", "evidence", "events")
    return tomlkit.dumps({key: laid_out(value, 2 if key in nested else 1) for key, value in spec.items()})
