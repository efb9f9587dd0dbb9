"""Dimensions, and the elements that a key such as "contacts[age, age]" stands for."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from nipahsa import limits
from nipahsa.errors import InputError, listing, suggest
from nipahsa.formulas.notation import Bindings, Bound, Notation, element_name, implied, split_name
from nipahsa.readers import fields
from nipahsa.readers.keys import TEXT_KEYS

# Keys whose value is a list even for one element.
_LISTS = (
    "uniform",
    "loguniform",
    "ci95",
    "limits",
    "integers",
    "choice",
    "weights",
    "bounds",
    "interval",
    "at",
    "values",
)
_LABEL = re.compile(r"[\w+\-–.<>/≥≤() ]+")


def read_dimensions(given: object) -> dict[str, list[str]]:
    dimensions = {}
    for name, labels in (entries := fields.table(given, "dimensions")).items():
        place = f"dimensions.{name}"
        fields.check_name(name, "dimensions", indexed=False)
        if not isinstance(labels := fields.plain(labels), list | tuple) or not labels:
            raise InputError(f'{place} must be a list of labels, such as ["young", "old"].')
        limits.check(len(labels), limits.STATES, f"{place} has too many labels")
        dimensions[name] = [str(label).strip() for label in labels]
        for k, label in enumerate(dimensions[name]):
            if not isinstance(labels[k], str | int) or not _LABEL.fullmatch(label):
                raise InputError(
                    f'{place} has the label "{label}". A label may hold letters, digits, spaces and _ + - . < > / ( ).'
                )
            if label in dimensions[name][:k] or label in entries:
                raise InputError(
                    f'{place} has "{label}", which is already a {"dimension" if label in entries else "label"}. '
                    "Rename it."
                )
    return dimensions


@dataclass
class Element:
    """One of those that a key stands for, at `position` along the `free` dimensions that the key runs over."""

    name: str
    key: str
    bindings: Bindings
    free: tuple[str, ...]
    position: tuple[int, ...]
    copies: int


def _loop(index: str, notation: Notation) -> tuple[str, str] | None:
    """The variable and the dimension of "age" or "j in age"."""
    words = index.split()
    if len(words) == 3 and words[1] == "in" and words[2] in notation.dimensions:
        return words[0], words[2]
    return (index, index) if index in notation.dimensions else None


def declare(table: Mapping[str, Any], section: str, notation: Notation) -> None:
    """Note the dimensions of each name. A key for one element takes them from the others, or its labels."""
    indexed = [(key, *split_name(key)) for key in table if isinstance(key, str) and split_name(key)[1]]
    for key, name, indices in sorted(indexed, key=lambda item: -sum(bool(_loop(i, notation)) for i in item[2])):
        known = notation.shapes.get(name, ())
        shape = tuple(
            _dimension(f'{section}."{key}"', index, known[k : k + 1], notation) for k, index in enumerate(indices)
        )
        if notation.shapes.setdefault(name, shape) != shape:
            raise InputError(f'{section}."{key}" has other dimensions than {name}[{", ".join(known)}]. Rename one.')
        if name in table:
            raise InputError(f'{section} has both "{name}" and "{key}". Keep one.')


def _dimension(place: str, index: str, known: tuple[str, ...], notation: Notation) -> str:
    if loop := _loop(index, notation):
        return loop[1]
    having = known or [name for name in notation.dimensions if notation.position(name, index) is not None]
    if len(having) == 1:
        return having[0]
    if having:
        raise InputError(f'{place} has "{index}", which is a label of {listing(having)}. Declare the whole name first.')
    remedy = suggest(index, notation.dimensions) if notation.dimensions else "Add it to [dimensions]."
    raise InputError(f'{place} has "{index}", which is no dimension. {remedy}')


def elements(key: str, section: str, notation: Notation, outer: Bindings, most: int) -> Iterator[Element]:
    """A dimensioned name without indices stands for all its elements."""
    name, indices = split_name(key) if isinstance(key, str) else (key, [])
    if (shape := notation.shapes.get(name)) is None:
        yield Element(element_name(name, indices), key, outer, (), (), 1)
        return
    place, indices = f'{section}."{key}"', indices or list(shape)
    loops = {k: loop for k, index in enumerate(indices) if (loop := _loop(index, notation)) and index not in outer}
    free = tuple(dimension for _, dimension in loops.values())
    copies = math.prod(len(notation.dimensions[dimension]) for dimension in free)
    limits.check(copies, most, f"{place} has too many elements")
    variables = [variable for variable, _ in loops.values()]
    slots = {f"#{k}": dimension for k, (_, dimension) in loops.items()}
    for chosen in notation.loops(slots):
        # In contacts[age, age], "age" alone could mean either.
        named = {v: label for v, label in zip(variables, chosen.values(), strict=True) if variables.count(v) == 1}
        with fields.at(place):
            found = notation.element(
                name, [f"#{k}" if k in loops else i for k, i in enumerate(indices)], {**outer, **chosen}
            )
        if found is not None:
            position = tuple(int(notation.position(*label.split("=", 1)) or 0) for label in chosen.values())
            yield Element(found, key, {**outer, **named}, free, position, copies)


def with_own_indices(element: Element, notation: Notation) -> Element:
    """In a value or a scenario, a name of the same dimensions needs no indices, as in severity = "2*severity"."""
    name, labels = split_name(element.name)
    shape = notation.shapes.get(name, ())
    own = {index: f"{d}={label}" for index, d, label in zip(implied(shape), shape, labels, strict=False)}
    return Element(
        element.name, element.key, {**element.bindings, **own}, element.free, element.position, element.copies
    )


def _depth(value: Any) -> int:
    return 1 + max(map(_depth, value), default=0) if isinstance(value, list | tuple) else 0


def _check_shape(value: Any, free: tuple[str, ...], notation: Notation, place: str) -> None:
    level = [value]
    for k, dimension in enumerate(free):
        size = len(notation.dimensions[dimension])
        for part in level:
            if not isinstance(part, list | tuple) or len(part) != size:
                found = f"{len(part)} entries" if isinstance(part, list | tuple) else "a single value"
                raise InputError(f"{place} has {'a row with ' * bool(k)}{found}, but {dimension} has {size} labels.")
        level = [inner for part in level for inner in part]


def share_of(value: Any, element: Element, notation: Notation, place: str, key: str = "") -> Any:
    """The part of an entry that is for one element: its item of each list, and each formula with its indices."""
    if not element.bindings and not element.free:
        return value
    value = fields.plain(value)
    if isinstance(value, Mapping):
        return {k: share_of(inner, element, notation, place, k) for k, inner in value.items()}
    if isinstance(value, list | tuple) and element.free and key != "times" and _depth(value[:1]) > (key in _LISTS):
        if not any(element.position):
            _check_shape(value, element.free, notation, f"{place}{'.' * bool(key)}{key}")
        for k in element.position:
            value = value[k]
    if isinstance(value, list | tuple):
        return [Bound(item, element.bindings, element.copies) if isinstance(item, str) else item for item in value]
    return Bound(value, element.bindings, element.copies) if isinstance(value, str) and key not in TEXT_KEYS else value
