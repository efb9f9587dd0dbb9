"""One look for every figure, and labels that are safe and typeset."""

import io
import re
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import matplotlib
import numpy as np
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from nipahsa.errors import require_known
from nipahsa.formulas.symbols import latex_symbol
from nipahsa.model.model import Model

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
BLUE, RED, GREY, PALE = COLOURS[0], COLOURS[1], "#666666", "#A8CFE8"
PANEL_WIDTH, MOST_PANELS, MOST_BARS = 4.2, 12, 15
DPI = 160
_RC: Any = {
    **sns.axes_style("whitegrid"),
    **dict.fromkeys(("font.size", "axes.labelsize", "xtick.labelsize", "ytick.labelsize"), 9.5),
    **dict.fromkeys(("axes.spines.top", "axes.spines.right", "legend.frameon", "text.usetex"), False),
    "font.sans-serif": ["DejaVu Sans"],
    "axes.titlesize": 10.5,
    "axes.titleweight": "bold",
    "axes.titley": 1.0,
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.useoffset": False,
    "legend.fontsize": 8.5,
    "grid.color": "#E8E8E8",
    "svg.hashsalt": "nipahsa",
    "pdf.fonttype": 42,
}
# Each parser has its own cache, so a shared one parses each symbol once and not for every figure.
_MATH_PARSER = FigureCanvasAgg(Figure()).get_renderer().mathtext_parser
_on_screen = ContextVar("on_screen", default=False)


@contextmanager
def applied(on_screen: bool = False) -> Iterator[None]:
    token = _on_screen.set(on_screen)
    try:
        with matplotlib.rc_context(_RC), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            yield
    finally:
        _on_screen.reset(token)


def panels(count: int, height: float = 3.0) -> tuple[Figure, list[Axes]]:
    columns = 1 if count < 2 else 2 if count in (2, 4) else 3
    rows = max(-(-count // columns), 1)
    options: dict[str, Any] = {"figsize": (PANEL_WIDTH * columns, height * rows), "layout": "constrained"}
    if _on_screen.get():
        from matplotlib import pyplot

        figure = pyplot.figure(**options)
    else:
        figure = Figure(**options)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(max(count, 1))]


def rendered(figure: Figure, extensions: Sequence[str] = ("png",)) -> dict[str, bytes]:
    """The figure in each format. The same figure gives the same bytes: no dates."""
    files = {}
    with applied():
        figure.set_dpi(DPI)
        FigureCanvasAgg(figure).get_renderer().mathtext_parser = _MATH_PARSER
        # Laid out once, and not again in a trial drawing for each format.
        if engine := figure.get_layout_engine():
            engine.execute(figure)
            figure.set_layout_engine(None)
        for extension in extensions:
            metadata = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(extension)
            figure.savefig(buffer := io.BytesIO(), format=extension, dpi=DPI, metadata=metadata)
            files[extension] = buffer.getvalue()
    return files


def chosen(names: Sequence[str], available: Iterable[str], what: str = "in this result") -> list[str]:
    known = list(dict.fromkeys(available))
    for name in names:
        require_known(name, known, what)
    return list(names) or known[:MOST_PANELS]


def plain(text: str, width: int = 40, lines: int = 2) -> str:
    """A user's text, never read as mathematics."""
    printable = "".join(character if character.isprintable() else " " for character in text)
    return "\n".join(textwrap.wrap(printable, width, max_lines=lines, placeholder="…")).replace("$", r"\$")


def symbol(name: str, width: int = 24) -> str:
    """A name with its Greek letter and subscript, if it has that form. Pairs are joined by a cross."""
    if name == "R0" or (name.startswith("R0_") and name.isidentifier()):
        return "$R_0$" + (f" ({symbol(name[3:])})" if name[3:] else "")
    if (element := re.fullmatch(r"(\w+)(\[[^:]*\])", name)) and latex_symbol(element[1]):
        return symbol(element[1]) + plain(element[2], width)
    parts = name.split(":")
    return " × ".join(f"${latex}$" if (latex := latex_symbol(part)) else plain(part, width) for part in parts)


def title(axes: Axes, name: str, model: Model | None = None) -> None:
    quantity = model and (model.dynamics.compartments.get(name) or model.outputs.get(name))
    axes.set_title(
        plain(f"{quantity.description} {''.join(name.partition('[')[1:])}", 38)
        if quantity and quantity.description
        else symbol(name, 38)
    )


def unit_of(model: Model, name: str) -> str:
    quantity = model.dynamics.compartments.get(name) or model.outputs.get(name) or model.parameters.get(name)
    return quantity.unit if quantity else ""


def labelled(model: Model, name: str) -> str:
    unit = unit_of(model, name)
    return symbol(name) + (f" ({plain(unit, 24, 1)})" if unit else "")


def time_label(unit: str) -> str:
    return f"Time ({plain(unit, 24, 1)})" if unit else "Time"


def line_style(position: int) -> dict[str, Any]:
    """Dashes as well as colours, for print."""
    return {
        "color": COLOURS[position % len(COLOURS)],
        "linestyle": ("-", "--", "-.", ":")[position % 4],
        "linewidth": 1.8,
    }


def legend_below(figure: Figure, handles: Sequence[Any], labels: Sequence[str]) -> None:
    longest = max((len(re.sub(r"\$.*?\$", "xx", label)) for label in labels), default=1)
    columns = max(1, int(figure.get_figwidth() * 13.5 // (longest + 7)))
    figure.legend(handles, labels, loc="outside lower center", ncols=min(columns, len(labels)), columnspacing=1.2)


def rows_axis(axes: Axes, labels: Sequence[str]) -> np.ndarray:
    """A row for each label, the first on top."""
    positions = np.arange(len(labels))
    axes.set_yticks(positions, labels)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.grid(axis="y", visible=False)
    axes.locator_params(axis="x", nbins=5)
    return positions


def say(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center", color=GREY, transform=axes.transAxes)
    axes.set_axis_off()
