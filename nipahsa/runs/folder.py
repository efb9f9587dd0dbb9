"""Writing files so that an interruption loses nothing, and no one else's file is touched."""

import json
import os
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from nipahsa import limits
from nipahsa.errors import ComputationError, InputError
from nipahsa.readers.text import decode, read_bytes

FORMAT = 1
PARTIAL = ".nipahsa-partial-"


def write_atomically(path: Path, data: bytes) -> None:
    """The file appears whole or not at all."""
    partial = path.parent / f"{PARTIAL}{uuid.uuid4().hex}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except (NotADirectoryError, FileExistsError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another place.") from None
    except OSError as error:
        raise ComputationError(
            f"{path} cannot be written: {error.strerror}. What was saved is kept; run the same command to carry on."
        ) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def write_new(files: Mapping[Path, bytes]) -> None:
    for path, data in files.items():
        if path.exists() and not (path.is_file() and path.read_bytes() == data):
            raise InputError(f"{path} exists already. Choose another name, or remove it first.")
    for path, data in files.items():
        write_atomically(path, data)


def read_record(path: Path, needs: Iterable[str]) -> dict[str, Any]:
    """One of our JSON files."""
    text = decode(read_bytes(path, limits.TABLE_FILE_BYTES), str(path))
    try:
        record = json.loads(text)
        version = record["format"]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path} is damaged, or was not written by nipahsa.") from None
    if version != FORMAT:
        raise InputError(f"{path} has format {version!r}, but this version reads {FORMAT}. Upgrade nipahsa.")
    if any(key not in record for key in needs):
        raise InputError(f"{path} is damaged, or is another kind of nipahsa file.")
    return dict(record)
