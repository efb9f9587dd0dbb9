"""A folder of results. It remembers which files are ours, so that no other is ever replaced."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from nipahsa.errors import InputError
from nipahsa.runs.folder import FORMAT, read_record, write_atomically
from nipahsa.runs.store import Store

LEDGER = ".nipahsa.json"


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


class OutputFolder:
    """`subject` is what the results are about. With `overwrite`, our results on another subject give way."""

    def __init__(
        self, path: str | os.PathLike, subject: str, overwrite: bool = False, names: Iterable[str] = ()
    ) -> None:
        self.path, self._subject = Path(path), _digest(subject.encode(errors="replace"))
        self._files: dict[str, list[str]] = {}
        self._replacing = overwrite
        if (self.path / LEDGER).exists():
            ledger = read_record(self.path / LEDGER, ("subject", "files"))
            if (
                ledger["subject"] != self._subject
                and not overwrite
                and (ledger["files"] or (self.path / "runs").exists())
            ):
                raise InputError(
                    f"{self.path} holds results for a different model or design. Choose another folder, or replace "
                    "them with --overwrite."
                )
            self._files = ledger["files"]
        self._require_ours(names)
        if overwrite:
            Store(self.path / "runs").clear()
        else:
            self._save_ledger()

    def _is_ours(self, name: str) -> bool:
        file = self.path / name
        inside = self.path.resolve() in file.resolve().parents
        return (
            inside
            and file.is_file()
            and not file.is_symlink()
            and _digest(file.read_bytes()) in self._files.get(name, ())
        )

    def _require_ours(self, names: Iterable[str]) -> None:
        for name in names:
            if os.path.lexists(self.path / name) and not self._is_ours(name):
                raise InputError(
                    f"{self.path / name} was not written by nipahsa, or was edited since. Move it, or choose another "
                    "folder."
                )

    def _save_ledger(self) -> None:
        ledger = {"format": FORMAT, "subject": self._subject, "files": self._files}
        write_atomically(self.path / LEDGER, json.dumps(ledger, indent=1).encode())

    def write(self, files: Mapping[str, bytes]) -> None:
        self._require_ours(files)
        for name in [name for name in self._files if self._replacing and name not in files]:
            if self._is_ours(name):
                (self.path / name).unlink()
            del self._files[name]
        # The ledger first knows both the old and the new contents, in case of an interruption in between.
        self._files |= {name: [*self._files.get(name, ()), _digest(data)] for name, data in files.items()}
        self._save_ledger()
        for name, data in files.items():
            write_atomically(self.path / name, data)
        self._files |= {name: self._files[name][-1:] for name in files}
        self._save_ledger()
