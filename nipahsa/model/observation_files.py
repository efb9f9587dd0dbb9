"""Puts the contents of an observation's file in place of the file's name, so that the model stands alone."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nipahsa.errors import InputError, suggest
from nipahsa.formulas.notation import Notation, split_name
from nipahsa.model.calendar import Calendar
from nipahsa.readers import fields
from nipahsa.readers.data_files import label_key
from nipahsa.readers.series_files import Records

_OF_FILES = ("file", "time", "column", "sheet")
# Each may name a column of the file.
PER_ROW = ("weights", "trials", "sd", "size")


class Source(str):
    """An entry's source, which remembers for messages where in the `file` each value stood."""

    file: str
    rows: np.ndarray  # by label and time


def with_numbers(key: str, entry: Any, notation: Notation, calendar: Calendar | None, folder: Path) -> Any:
    if not isinstance(entry, Mapping) or "file" not in entry:
        return entry
    place, (name, indices) = f'observations."{key}"' if "[" in key else f"observations.{key}", split_name(key)
    file, time, column, sheet = (fields.text(entry, word, place) for word in _OF_FILES)
    shape = zip(notation.shapes.get(name, ()), indices, strict=True)
    dimensions = [dimension for dimension, index in shape if index.split()[-1] == dimension]
    with fields.at(f"{place}:"):
        if "times" in entry or "values" in entry:
            raise InputError("give a file, or else times and values, and not both.")
        if bool(time) == ("output" in entry):
            raise InputError('a file needs time = "..." for a level or a count, and none for an output.')
        if len(dimensions) > 1:
            raise InputError("a file can hold one dimension. Give the others by label, in an entry each.")
        labels = notation.dimensions[dimensions[0]] if dimensions else []
        wide = labels if labels and not column else []
        records = Records(folder / file, time or (wide or [column or name])[0], sheet, 1 + bool(time))
        groups = _groups(records, dimensions[0], labels) if labels and column else [0] * len(records.rows)
        times = records.times(time, calendar.time_of if calendar else None, groups) if time else range(len(groups))
        moments, position = np.unique(times, return_inverse=True)

        def laid_out(values: np.ndarray) -> np.ndarray:
            table = np.full((max(len(labels), 1), len(moments)), np.nan)
            if wide:
                table[:, position] = values.T
            else:
                table[groups, position] = values[:, 0]
            return table

        columns = {word: [entry[word]] for word in PER_ROW if isinstance(entry.get(word), str)}
        columns = {word: names for word, names in columns.items() if word == "weights" or names[0] in records}
        found = {
            word: laid_out(records.numbers(names))
            for word, names in ({"values": wide or [column or name]} | columns).items()
        }
    source = Source(fields.text(entry, "source", place) or Path(file).name)
    source.file, source.rows = records.grid.origin, laid_out(np.array([[row.number] for row in records.rows]))
    kept = {word: value for word, value in entry.items() if word not in _OF_FILES} | {"source": source}
    numbers = {word: (table if labels else table[0]).tolist() for word, table in found.items()}
    return kept | ({"times": moments.tolist()} if time else {}) | numbers


def _groups(records: Records, dimension: str, labels: Sequence[str]) -> list[int]:
    """For a file with a row for each label and time."""
    k, known = records.place(dimension), [label_key(label) for label in labels]
    for row in records.rows:
        if label_key(row[k]) not in known:
            raise records.grid.error(row, f'"{row[k]}" is no label of {dimension}. {suggest(str(row[k]), labels)}')
    return [known.index(label_key(row[k])) for row in records.rows]
