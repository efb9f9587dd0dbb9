"""The parts that a report is made of, and the page that shows them."""

import base64
import multiprocessing
import os
import re
import signal
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

import jinja2
import joblib
import pandas as pd
from joblib.externals import loky
from latex2mathml.converter import convert_to_element
from markupsafe import Markup, escape
from matplotlib.figure import Figure

from nipahsa.figures import draw, style
from nipahsa.model.model import Model
from nipahsa.remarks import Remark
from nipahsa.report import exports
from nipahsa.result import Result
from nipahsa.runs.processes import follow

_MOST_ROWS = 1000
_HEADINGS = {"q025": "2.5%", "q975": "97.5%", "mc_error": "standard error", "p_major": "chance of a major outbreak"}


class _AtOnce(Executor):
    def submit(self, function: Any, /, *args: Any, **kwargs: Any) -> Future:
        done: Future = Future()
        done.set_result(function(*args, **kwargs))
        return done


def _start_drawing(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to answer
    follow(parent)


class _OwnProcess(Executor):
    def __init__(self) -> None:
        self._pool = loky.ProcessPoolExecutor(1, initializer=_start_drawing, initargs=(os.getpid(),))
        self._futures: list[Future] = []
        self.submit(style.plain, "")  # has it import the libraries while the first analysis runs

    def submit(self, function: Any, /, *args: Any, **kwargs: Any) -> Future:
        self._futures.append(self._pool.submit(function, *args, **kwargs))
        return self._futures[-1]

    def __exit__(self, *_: Any) -> None:
        for future in self._futures:
            future.cancel()
        self._pool.shutdown()


def renderer(n_jobs: int | None) -> Executor:
    """Drawing takes as long as the analyses and holds the GIL, so with a core to spare it gets a process."""
    alone = n_jobs == 1 or joblib.cpu_count() == 1 or multiprocessing.current_process().daemon
    return _AtOnce() if alone else _OwnProcess()


@dataclass
class Section:
    """`blocks` are pairs of a kind and its content, in the order of the page. `files` are the figures."""

    key: str
    title: str
    formats: Sequence[str]
    renderer: Executor
    blocks: list[tuple[str, Any]] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    verdict: str = ""  # a section that has one is folded behind it
    warnings: list[Remark] = field(default_factory=list)
    failures: list[Remark] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)
    _rendering: dict[str, tuple[dict[str, Any], Future]] = field(default_factory=dict)

    def text(self, *paragraphs: str) -> None:
        self.blocks += [("text", paragraph) for paragraph in paragraphs if paragraph]

    def heading(self, text: str) -> None:
        self.blocks.append(("heading", text))

    def items(self, texts: Iterable[str], kind: str = "list") -> None:
        if listed := list(texts):
            self.blocks.append((kind, listed))

    def remarks(self, result: Result) -> None:
        self.failures += result.failures
        self.warnings += result.warnings
        for kind in ("failures", "warnings", "notes"):
            shown = [text for block, texts in self.blocks if block == kind for text in texts]
            self.items((text for text in getattr(result, kind) if text not in shown), kind)

    def equations(self, latex: Iterable[str]) -> None:
        self.items(map(_mathml, latex), "equations")

    def table(
        self, name: str, table: pd.DataFrame, caption: str, folded: bool = False, whole: pd.DataFrame | None = None
    ) -> None:
        """Shown here, and exported under `name`; or the `whole` table is, of which this is a part."""
        if table.empty:
            return
        self.tables[name] = table if whole is None else whole
        shown = table.head(_MOST_ROWS)
        shown = shown.loc[
            :, [bool((column.notna() & (column.astype(object) != "")).any()) for _, column in shown.items()]
        ]
        numeric = exports.numeric_columns(shown)
        rows = [
            list(zip(map(exports.short, row), numeric, strict=True)) for row in shown.itertuples(index=False, name=None)
        ]
        head = [
            (_HEADINGS.get(column) or (str(column).replace("_", " ") if str(column).islower() else str(column)), number)
            for column, number in zip(shown.columns, numeric, strict=True)
        ]
        cut = f" The first {_MOST_ROWS} of {len(table):,} rows are shown." if len(table) > _MOST_ROWS else ""
        self.blocks.append(
            (
                "table",
                {
                    "name": name,
                    "caption": caption + cut,
                    "head": head,
                    "rows": rows,
                    "folded": folded or len(table) > 40,
                },
            )
        )

    def figures(
        self, stem: str, result: Result | Model, names: Sequence[str | None], caption: str, kind: str | None = None
    ) -> None:
        """A separate figure for each name, so that the page can lay them out to suit the screen.

        Without a caption they are only exported.
        """
        images = []
        for name in names:
            path = f"figures/{stem}" + ("" if name is None else "-" + re.sub(r"[^A-Za-z0-9_]+", "-", name)[:40])
            figure = draw(result, *([] if name is None else [name]), kind=kind)
            images.append(self.image(path, figure, f"{name}: {caption}" if name else caption))
        if images and caption:
            self.blocks.append(("figures", {"images": images, "caption": caption}))

    def image(self, path: str, figure: Figure, alt: str) -> dict[str, Any]:
        """Its data are filled in when the figures are collected."""
        while path.lower() in map(str.lower, self._rendering):  # some disks ignore case
            path += "_"
        image = {"alt": alt, "data": "", "inches": figure.get_figwidth()}
        self._rendering[path] = image, self.renderer.submit(style.rendered, figure, sorted({"png", *self.formats}))
        return image

    def collect_figures(self) -> None:
        for path, (image, rendering) in self._rendering.items():
            files = rendering.result()
            image["data"] = base64.b64encode(files["png"]).decode()
            self.files |= {f"{path}.{extension}": files[extension] for extension in self.formats}


def _mathml(latex: str) -> Markup:
    """The LaTeX comes from our own printer, and holds no text of the user's but checked names."""
    element = convert_to_element(latex.replace(r"\_", "＿"), display="block")
    for node in element.iter():
        if node.text:
            node.text = re.sub(r"&#x([0-9A-Fa-f]+);", lambda code: chr(int(code[1], 16)), node.text).replace("＿", "_")
    del element.attrib["xmlns"]
    return Markup(ElementTree.tostring(element, encoding="unicode"))


def _subscripts(text: str) -> Markup:
    return Markup(re.sub(r"(?<!\w)([^\W\d_])_([A-Za-z0-9]{1,4})\b", r"\1<sub>\2</sub>", str(escape(text))))


def render(**context: Any) -> str:
    loader = jinja2.PackageLoader("nipahsa.report", "templates")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["subscripts"] = _subscripts
    return exports.printable(environment.get_template("report.html").render(**context))
