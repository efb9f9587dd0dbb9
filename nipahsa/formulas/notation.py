"""What indices and dates in a formula mean."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product

from nipahsa.errors import InputError, suggest

Bindings = Mapping[str, str]
TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "≤": "<=", "≥": ">="})


class Bound(str):
    """A formula's text as it stands for one element. There are `copies` such elements."""

    bindings: Bindings
    copies: int

    def __new__(cls, text: str, bindings: Bindings, copies: int = 1) -> "Bound":
        self = super().__new__(cls, text)
        self.bindings, self.copies = bindings, copies
        return self


def element_name(name: str, labels: Sequence[str]) -> str:
    return f"{name}[{','.join(labels)}]" if labels else name


def split_name(text: str) -> tuple[str, list[str]]:
    """A name and its indices, which keep their quotes."""
    found = re.fullmatch(r"\s*([^\[\]]*?)\s*\[([^\[\]]*)\]\s*", text)
    return (found[1], [index.strip() for index in found[2].split(",")]) if found else (text, [])


def by_dimension(names: Iterable[str]) -> dict[str, list[str]]:
    """The names that stand for several of these elements, with those elements."""
    members: dict[str, list[str]] = {}
    for name in names:
        if (parts := split_name(name))[1] and parts[0].isidentifier():
            members.setdefault(parts[0], []).append(name)
    return {base: own for base, own in members.items() if len(own) > 1}


def gathered(names: Iterable[str], among: Iterable[str]) -> list[str]:
    """With one name in place of its elements, where it has several `among` these."""
    members = by_dimension(among)
    return list(dict.fromkeys(base if (base := name.partition("[")[0]) in members else name for name in names))


def implied(dimensions: Sequence[str]) -> list[str]:
    """The indices that a name stands with where it is written without any. No user can write these."""
    return [f"{dimension}#{dimensions[:k].count(dimension)}" for k, dimension in enumerate(dimensions)]


@dataclass(eq=False)
class Notation:
    """`shapes` gives the dimensions of each name that has any. A `verbatim` formula is only for showing."""

    dimensions: Mapping[str, Sequence[str]] = field(default_factory=dict)
    shapes: dict[str, tuple[str, ...]] = field(default_factory=dict)
    time_of: Callable[[str], float] | None = None
    verbatim: bool = False

    def __post_init__(self) -> None:
        self._labels = {
            name: {label.translate(TYPOGRAPHY): k for k, label in enumerate(labels)}
            for name, labels in self.dimensions.items()
        }

    def position(self, dimension: str, label: str) -> int | None:
        return self._labels[dimension].get(label.strip("\"'").translate(TYPOGRAPHY))

    def label(self, dimension: str, index: str, bindings: Bindings) -> str | None:
        """None for an index such as age + 1 that falls off the end."""
        labels = self.dimensions[dimension]
        if index not in bindings and (place := self.position(dimension, index)) is not None:
            return labels[place]
        shifted = re.fullmatch(r"(\w+)\s*([-+])\s*(\d+)", index)
        variable, shift = (shifted[1], int(shifted[2] + shifted[3])) if shifted else (index, 0)
        if variable not in bindings:
            if variable in self.dimensions:
                raise InputError(
                    f'has the index "{variable}", which its key does not give once. Add it to the key, or sum over it.'
                )
            shown = index.strip("\"'")
            raise InputError(f'has "{shown}", which is no label of {dimension}. {suggest(shown, labels)}')
        own, _, label = bindings[variable].partition("=")
        if own != dimension and self.position(dimension, label) is None:
            raise InputError(f'has the index "{variable}", which runs over {own}, where {dimension} belongs.')
        place = int(self.position(dimension, label) or 0) + shift
        return labels[place] if 0 <= place < len(labels) else None

    def element(self, name: str, indices: Sequence[str], bindings: Bindings) -> str | None:
        """The name of one element, or None if it lies off the end. `bindings` maps each index to dimension=label."""
        if (shape := self.shapes.get(name)) is None:
            return element_name(name, [index.strip("\"'") for index in indices])
        if not indices and all(index in bindings for index in implied(shape)):
            indices = implied(shape)
        if len(indices) != len(shape):
            wanted = f"{name}[{', '.join(shape)}]"
            if not indices:
                raise InputError(f"uses {name} without an index. Write {wanted}, or sum({name}) for all together.")
            raise InputError(
                f"gives {name} {len(indices)} {'index' if len(indices) == 1 else 'indices'}, but it is {wanted}."
            )
        labels = [self.label(dimension, index, bindings) for dimension, index in zip(shape, indices, strict=True)]
        return None if None in labels else element_name(name, list(map(str, labels)))

    def loops(self, variables: Mapping[str, str]) -> Iterator[dict[str, str]]:
        """Every way to bind each variable to a label of its dimension."""
        for dimension in variables.values():
            if dimension not in self.dimensions:
                remedy = suggest(dimension, self.dimensions) if self.dimensions else "Add it to [dimensions]."
                raise InputError(f'runs over "{dimension}", which is no dimension. {remedy}')
        ranges = ([f"{dimension}={label}" for label in self.dimensions[dimension]] for dimension in variables.values())
        return (dict(zip(variables, labels, strict=True)) for labels in product(*ranges))

    def members(self, text: str) -> list[str]:
        """The elements that a name stands for outside a formula: I, I[age], I[old] or I[age, north]."""
        name, indices = split_name(text)
        if name not in self.shapes:
            return [text]
        shape = self.shapes[name]
        indices = indices or list(shape)
        free = {
            key: dimension
            for key, dimension, index in zip(implied(shape), shape, indices, strict=False)
            if index == dimension
        }
        indices = [
            key if key in free else index for key, index in zip(implied(shape), indices, strict=False)
        ] + indices[len(shape) :]
        return [str(self.element(name, indices, bindings)) for bindings in self.loops(free)]


PLAIN, VERBATIM = Notation(), Notation(verbatim=True)
