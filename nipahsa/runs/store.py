"""Finished chunks on disk, so that a study can carry on, grow, or be analysed again."""

import io
import json
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nipahsa.errors import InputError
from nipahsa.formulas.graph import Array
from nipahsa.runs.design import Design
from nipahsa.runs.folder import FORMAT, PARTIAL, read_record, write_atomically

Arrays = dict[str, Array]
RECORD = "runs.json"
_CHUNK = re.compile(r"chunk-(\d+)-(\d+)\.npz")
_OURS = re.compile(rf"{_CHUNK.pattern}|design\.npz|accuracy\.npz|{re.escape(PARTIAL)}\w+")


class Store:
    """A folder for the runs of one model and one design. Chunks are named by the rows of the design they cover."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def claim(self, question: Mapping[str, Any], design: Design) -> None:
        """Take an empty folder, or one that holds the same question on the same design or on a part of it."""
        record = json.loads(json.dumps({"format": FORMAT, "question": question, "design": design.record()}))
        if (self.folder / RECORD).exists():
            old, saved = self.record(), self.load("design")
            differing = [key for key, value in record["question"].items() if old["question"].get(key) != value]
            same_kind = all(
                old["design"][key] == record["design"][key] for key in ("method", "names", "seed", "factors", "options")
            )
            rows = 0 if saved is None else min(len(saved["base"]), len(design.base))
            if not same_kind or (saved is not None and not np.array_equal(saved["base"][:rows], design.base[:rows])):
                differing.append("design")
            if differing:
                raise InputError(
                    f"{self.folder} holds runs with a different {differing[0]}. Choose another folder, or remove that "
                    "one."
                )
            if rows == len(design.base):
                return
        elif self.folder.is_dir() and any(not file.name.startswith(PARTIAL) for file in self.folder.iterdir()):
            raise InputError(f"{self.folder} holds files that are not saved runs. Choose another folder.")
        write_atomically(self.folder / RECORD, json.dumps(record, indent=1).encode())
        self.save("design", {"base": design.base})

    def record(self) -> dict[str, Any]:
        return read_record(self.folder / RECORD, ("question", "design"))

    def save(self, name: str, arrays: Arrays) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **arrays)
        write_atomically(self.folder / f"{name}.npz", buffer.getvalue())

    def load(self, name: str) -> Arrays | None:
        """None for a file that is missing or fails its checksum, which is then made again."""
        try:
            with (
                (self.folder / f"{name}.npz").open("rb") as file,
                np.load(file, allow_pickle=False) as arrays,
            ):
                return dict(arrays)
        except (OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile):
            return None

    def chunks(self) -> dict[int, int]:
        """The first row of each saved chunk, with the row after its last."""
        names = (_CHUNK.fullmatch(file.name) for file in sorted(self.folder.iterdir()))
        return {int(name[1]): int(name[2]) for name in names if name}

    def clear(self) -> None:
        """Remove saved runs here and below, and nothing else."""
        for record in sorted(self.folder.rglob(RECORD), reverse=True):
            Store(record.parent).record()
            for file in record.parent.iterdir():
                if _OURS.fullmatch(file.name):
                    file.unlink()
            record.unlink()
            if not any(record.parent.iterdir()):
                record.parent.rmdir()


def chunk_name(start: int, stop: int) -> str:
    return f"chunk-{start:09d}-{stop:09d}"
