"""One look for every figure, and labels that are safe and typeset."""

import base64
import io
import re
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import Any

import matplotlib
import numpy as np
import seaborn as sns
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from nipahsa.errors import require_known
from nipahsa.formulas.symbols import latex_symbol
from nipahsa.model.wording import label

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
    if on_screen:
        from matplotlib import pyplot

        pyplot.draw_if_interactive()  # starts the backend, whose settings the context below would otherwise undo
    token = _on_screen.set(on_screen)
    try:
        with matplotlib.rc_context(_RC), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            yield
    finally:
        _on_screen.reset(token)


class _ShownOnce(Figure):
    """A notebook shows the value of a cell, and then every figure that is still open."""

    def _ipython_display_(self) -> None:
        from IPython.display import publish_display_data
        from matplotlib import pyplot

        self.savefig(buffer := io.BytesIO(), format="png")
        publish_display_data({"image/png": base64.b64encode(buffer.getvalue()).decode(), "text/plain": repr(self)})
        pyplot.close(self)


def blank(width: float, height: float) -> Figure:
    options: dict[str, Any] = {"figsize": (width, height), "layout": "constrained"}
    if not _on_screen.get():
        return Figure(**options)
    from matplotlib import pyplot

    return pyplot.figure(FigureClass=_ShownOnce if "inline" in pyplot.get_backend() else Figure, **options)


def panels(count: int, height: float = 3.0) -> tuple[Figure, list[Axes]]:
    columns = 1 if count < 2 else 2 if count in (2, 4) else 3
    rows = max(-(-count // columns), 1)
    figure = blank(PANEL_WIDTH * columns, height * rows)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(max(count, 1))]


def without_offsets(figure: Figure) -> Figure:
    """Matplotlib would put the power of ten of very large or small numbers where the title is."""
    for axes in figure.axes:
        if (
            isinstance(axes.yaxis.get_major_formatter(), ScalarFormatter)
            and not 1e-3 <= max(map(abs, axes.get_ylim())) < 1e6
        ):
            axes.yaxis.set_major_formatter(lambda y, _: f"{y:,.0f}" if 1e3 <= abs(y) < 1e9 else f"{y:g}")
    return figure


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


def title(axes: Axes, name: str, model: object = None) -> None:
    description = label(model, name).description
    axes.set_title(plain(description, 38) if description else symbol(name, 38))


def labelled(model: object, name: str) -> str:
    unit = plain(label(model, name).unit, 24, 1)
    # A formula is too long for an axis, and the title says what it is.
    if unit and not re.fullmatch(r"\w+(\[[^][]*\])?", name):
        return unit
    return symbol(name) + (f" ({unit})" if unit else "")


def time_axis(axes: Axes, source: Any) -> None:
    """After the data are drawn. `source` has a `time_unit`, and a `calendar` if its times are dates."""
    calendar, unit = source.calendar, source.time_unit
    if not calendar or not calendar.date_of(axes.get_xlim()[1]) or not calendar.date_of(axes.get_xlim()[0]):
        axes.set_xlabel(f"Time ({plain(unit, 24, 1)})" if unit else "Time")
        return
    ends = [calendar.start + timedelta(days=time * calendar.days) for time in axes.get_xlim()]
    locator = dates.AutoDateLocator(minticks=2, maxticks=5)
    ticks = [x for x in locator.tick_values(*ends) if dates.date2num(ends[0]) <= x <= dates.date2num(ends[1])]
    formatter = dates.ConciseDateFormatter(locator)
    axes.set_xticks((np.array(ticks) - dates.date2num(calendar.start)) / calendar.days, formatter.format_ticks(ticks))
    axes.set_xlabel(f"Date, from {calendar.date_of(max(axes.get_xlim()[0], 0))}")


def line_style(position: int) -> dict[str, Any]:
    """Dashes as well as colours, for print."""
    return {
        "color": COLOURS[position % len(COLOURS)],
        "linestyle": ("-", "--", "-.", ":")[position % 4],
        "linewidth": 1.8,
    }


def ordered_colours(count: int) -> list[Any]:
    """For the labels of a dimension."""
    return COLOURS[:count] if count <= 4 else list(matplotlib.colormaps["viridis"](np.linspace(0, 0.92, count)))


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
