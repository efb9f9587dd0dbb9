"""Tables as LaTeX that compiles with any engine, and fits the width of an article's page."""

import re
import unicodedata
from dataclasses import dataclass

import pandas as pd

from nipahsa.formulas.symbols import GREEK, latex_number
from nipahsa.report.exports import numeric_columns, short

_MATHS = {letter: word for word, letter in GREEK.items()} | {
    **{"±": "pm", "≥": "geq", "≤": "leq", "≈": "approx", "≠": "neq", "×": "times", "·": "cdot", "∞": "infty"},
    **{"→": "rightarrow", "←": "leftarrow", "µ": "mu", "ϵ": "epsilon", "ϕ": "phi", "ϑ": "vartheta", "∼": "sim"},
}
_SPELLED = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},
    **{character: f"$\\{word}$" for character, word in _MATHS.items()},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", '"': "''", "°": r"$^\circ$", "ß": r"\ss{}", "ł": r"\l{}"},
    **{"ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "ı": r"\i{}", "£": r"\pounds{}", "§": r"\S{}"},
    **{"−": "-", "–": "--", "—": "---", "“": "``", "”": "''", "‘": "`", "’": "'", "\n": " ", "\t": " "},
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)
_HEAD = r"""% Needs the packages booktabs and longtable.
% With a font that has them, other scripts are shown by \newcommand{\unicodeletter}[1]{\symbol{"#1}}
\providecommand{\unicodeletter}[1]{[U+#1]}
\begingroup\scriptsize\setlength{\tabcolsep}{3pt}"""
# In points at that size: an article's line, the gap between columns, and a digit or an average letter.
_LINE, _GAP, _LETTER = 345, 6, 4.3
_LONGEST_WORD = 12


def _character(character: str) -> str:
    if character in _SPELLED or character.isascii():
        return _SPELLED.get(character, character)
    plain, form = unicodedata.normalize("NFKD", character), unicodedata.decomposition(character)
    if len(plain) == 2 and plain[0].isascii() and plain[1] in _ACCENTS:
        return f"\\{_ACCENTS[plain[1]]}{{{plain[0]}}}"
    if plain == character or not all(part.isascii() or part in _SPELLED for part in plain):
        return rf"\allowbreak\unicodeletter{{{ord(character):04X}}}"
    command = {"<super>": "textsuperscript", "<sub>": "textsubscript"}.get(form.split()[0])
    text = "".join(map(_character, plain))
    return f"\\{command}{{{text}}}" if command else text


def latex_text(text: str) -> str:
    """A long word, such as a formula or an address, may be broken anywhere."""
    words = re.split(r"( )", unicodedata.normalize("NFC", text))
    return "".join(
        (r"\allowbreak{}" if len(word) > _LONGEST_WORD else "").join(map(_character, word)) for word in words
    )


def _width(text: str) -> float:
    return _LETTER * sum(1.6 if c.isupper() or c in "mw%&+=<>" else 1 if c.isascii() else 2 for c in text)


@dataclass
class _Column:
    """`least` is the width that it needs, and `most` the width at which nothing wraps."""

    cells: list[str]  # the first is the head
    numeric: bool
    least: float
    most: float


def _column(name: str, values: pd.Series, numeric: bool) -> _Column:
    head, texts = short(name).replace("_", " ") if numeric else short(name), [short(value) for value in values]
    words = " ".join([head] if numeric else [head, *texts]).split()
    least = max((_width(word[:_LONGEST_WORD]) for word in words), default=_LETTER)
    if not numeric:
        most = max(map(_width, [head, *texts]))
        return _Column([*map(latex_text, [head, *texts])], False, max(least, min(most, 20 * _LETTER)), max(most, least))
    width = max([least, *(_LETTER * (len(text) + 3 * ("e" in text) + text.startswith("-")) for text in texts)])
    maths = [text and f"${latex_number(text).replace(',', '{,}')}$".replace("inf", r"\infty") for text in texts]
    return _Column([latex_text(head), *maths], True, width, width)


def _longtable(columns: list[_Column]) -> list[str]:
    spare = _LINE - sum(column.least + _GAP for column in columns)
    share = min(spare / max(sum(column.most - column.least for column in columns), 1), 1)
    widths = [column.least + share * (column.most - column.least) for column in columns]
    layout = "".join(rf"p{{{width / _LINE:.3f}\linewidth}}" for width in widths)
    starts = [r"\raggedleft " if column.numeric else r"\raggedright " for column in columns]
    head, *body = (
        " & ".join(start + cell for start, cell in zip(starts, row, strict=True)) + r" \tabularnewline"
        for row in zip(*(column.cells for column in columns), strict=True)
    )
    return [
        rf"\begin{{longtable}}{{@{{}}{layout}@{{}}}}",
        r"\toprule",
        head,
        r"\midrule",
        r"\endhead",
        *body,
        r"\bottomrule",
        r"\end{longtable}",
    ]


def to_latex(table: pd.DataFrame) -> str:
    """A table too wide for the page goes on in another, which repeats the columns that name the rows."""
    numeric = numeric_columns(table)
    columns = [_column(name, values, number) for (name, values), number in zip(table.items(), numeric, strict=True)]

    def fits(part: list[_Column], share: float = 1) -> bool:
        return sum(column.least + _GAP for column in part) <= share * _LINE

    named = 1
    while named < len(columns) and not numeric[named] and fits(columns[: named + 1], 0.6):
        named += 1
    parts = [columns[:named]]
    for column in columns[named:]:
        if not fits([*parts[-1], column]):
            parts.append(columns[:named])
        parts[-1].append(column)
    return "\n".join([_HEAD, *(line for part in parts for line in _longtable(part)), r"\endgroup", ""])
