"""What every result offers: a table, a figure, and what must be said beside them."""

from __future__ import annotations

import html
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from nipahsa.remarks import Kind, Remark, of_kind

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The columns of every table of bands over time.
BANDS = {"q025": 0.025, "q25": 0.25, "median": 0.5, "q75": 0.75, "q975": 0.975}


def figure_of(subject: Any, *names: str, kind: str | None = None) -> Figure:
    # Late, so that computing never pays for importing the plotting libraries.
    from nipahsa.figures import draw

    return draw(subject, *names, kind=kind, on_screen=True)


@dataclass(repr=False, eq=False, kw_only=True)
class Result:
    """`notes` say how to read the numbers, `warnings` why to doubt them, `failures` what is missing."""

    notes: list[Remark] = field(default_factory=list)
    warnings: list[Remark] = field(default_factory=list)
    failures: list[Remark] = field(default_factory=list)

    def to_frame(self) -> pd.DataFrame:
        """The result as one tidy table. An undefined number is NaN."""
        raise NotImplementedError

    def plot(self, *names: str, kind: str | None = None) -> Figure:
        """The customary figure, for the named outputs or series, or else for all.

        Rankings, ensembles and optimal controls have several kinds, which docs/python.md lists.
        """
        return figure_of(self, *names, kind=kind)

    @property
    def caveats(self) -> list[Remark]:
        """Those warnings that a reader must see before the table, since R0 would mislead without them."""
        return of_kind((text for text in self.warnings if isinstance(text, Remark)), Kind.R0_POPULATION, Kind.R0_TIME)

    def _remarks(self) -> list[str]:
        kinds = {"Failed": self.failures, "Warning": self.warnings, "Note": self.notes}
        return [f"{kind}: {text}" for kind, texts in kinds.items() for text in texts if text not in self.caveats]

    def __repr__(self) -> str:
        table = self.to_frame().to_string(index=False, max_rows=60, na_rep="", float_format="{:.5g}".format)
        return "\n".join([*(f"Warning: {text}" for text in self.caveats), table, *self._remarks()])

    def _repr_html_(self) -> str:
        table = self.to_frame().to_html(index=False, max_rows=60, na_rep="", float_format="{:.5g}".format)
        first = "".join(f"<p>Warning: {html.escape(text)}</p>" for text in self.caveats)
        return first + table + "".join(f"<p>{html.escape(text)}</p>" for text in self._remarks())


@dataclass(repr=False, eq=False, kw_only=True)
class TableResult(Result):
    """A result that holds its table ready."""

    table: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """The result as one tidy table, which its class describes. An undefined number is NaN."""
        return self.table.copy()
