"""Results to standard output; progress, warnings and notes to standard error."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer
from rich.console import Console
from rich.text import Text

from nipahsa.errors import NipahsaWarning, require_known

if TYPE_CHECKING:
    import pandas as pd

    from nipahsa.model.model import Model
    from nipahsa.report.output_folder import OutputFolder
    from nipahsa.result import Result

Tables = Mapping[str, Callable[[], "pd.DataFrame"]]
_errors = Console(stderr=True, soft_wrap=True)
_COLOURS = {"Error": "red", "Failed": "red", "Warning": "yellow"}


def remark(kind: str, text: str) -> None:
    # A Text is never read as markup, and escape codes in a user's text are not passed on.
    safe = "".join(character if character.isprintable() or character == "\n" else "\ufffd" for character in text)
    _errors.print(Text.assemble((f"{kind}: ", _COLOURS.get(kind, "dim")), safe))


@contextmanager
def listening() -> Iterator[None]:
    """Show each of our warnings once."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            remark("Warning", str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", NipahsaWarning)
        warnings.showwarning = show
        yield


def print_table(table: pd.DataFrame) -> None:
    """Aligned columns that are never wrapped or cut, so that every number shows whole."""
    from nipahsa.report.exports import numeric_columns, short

    columns = []
    for position, number in enumerate(numeric_columns(table)):
        cells = [" ".join(short(cell, 6).split()) for cell in table.iloc[:, position]]
        if any(cells) or table.columns[position] in ("estimate", "value") or table.empty:
            cells = [short(table.columns[position]), *cells]
            width = max(map(len, cells))
            columns.append([cell.rjust(width) if number else cell.ljust(width) for cell in cells])
    print("\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True)))


def conclude(*results: Result, said: Sequence[str] = ()) -> None:
    for kind, attribute in (("Note", "notes"), ("Warning", "warnings"), ("Failed", "failures")):
        for text in dict.fromkeys(text for result in results for text in getattr(result, attribute)):
            if text not in said:
                remark(kind, text)
    if any(result.failures for result in results):
        raise typer.Exit(1)


@dataclass
class Printer:
    format: str
    table: str | None
    out: Path | None
    overwrite: bool
    stack: ExitStack  # which lasts as long as the command
    task: str
    sources: list[Path]
    _folder: OutputFolder | None = None

    def claim(self, model: Model | None) -> Path | None:
        """Before the work begins, so that a folder which cannot take the results wastes none of it."""
        from nipahsa.report.output_folder import OutputFolder
        from nipahsa.runs.lock import sole_writer

        if self.out is None:
            return None
        self.stack.enter_context(sole_writer(self.out))
        own = any(
            self.out.resolve() in (path, *path.parents) for path in map(Path.resolve, self.sources) if path.is_dir()
        )
        subject = model.identity() if model else None if own else ""
        self._folder = OutputFolder(self.out, subject, self.overwrite, task=self.task, sources=self.sources)
        return self._folder.for_runs

    def show(
        self,
        tables: Tables,
        *results: Result,
        also: Sequence[Any] = (),
        figures: Mapping[str, tuple[Result, str | None]] | None = None,
        files: Mapping[str, str] | None = None,
        text: str = "",
    ) -> None:
        """Print the first table, or the one asked for.

        A reader of plain tables `also` gets some others: each is a name, or a title with its table. Or else
        they get `text` in place of the first.
        """
        from nipahsa.report import exports

        name = self.table or next(iter(tables))
        require_known(name, tables, "a table of this command")
        caveats = list(dict.fromkeys(text for result in results for text in result.caveats))
        for caveat in caveats:
            remark("Warning", caveat)
        if self.format != "table":
            sys.stdout.write(
                exports.to_csv(tables[name]()) if self.format == "csv" else exports.to_json(tables[name]())
            )
        elif text and self.table is None:
            print(text)
        else:
            print_table(tables[name]())
            for other in also if self.table is None else ():
                title, table = (
                    other if isinstance(other, tuple) else (other, tables[other]() if other in tables else None)
                )
                if table is not None and not table.empty:
                    print(f"\n{title.capitalize()}")
                    print_table(table)
        sys.stdout.flush()
        if self._folder:
            from nipahsa.figures import draw, style

            saved = {f"{key}.csv": exports.to_csv(table()).encode() for key, table in tables.items()}
            saved |= {
                f"{key}.png": style.rendered(draw(result, kind=kind))["png"]
                for key, (result, kind) in (figures or {}).items()
            }
            for note in self._folder.write(saved | {key: content.encode() for key, content in (files or {}).items()}):
                remark("Note", note)
            remark("Note", f"Saved in {self.out}.")
        conclude(*results, said=caveats)

    def show_one(self, name: str, result: Result) -> None:
        self.show({name: result.to_frame}, result, figures={name: (result, None)})
