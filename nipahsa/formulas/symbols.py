"""How a name is typeset: beta_H with a Greek letter and a subscript."""

import re
import unicodedata

_LETTERS = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "
    "omega"
)
_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
GREEK = {
    name: unicodedata.lookup(
        f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.upper().replace('MBD', 'MD')}"
    )
    for name in f"{_LETTERS} {_CAPITALS}".split()
}
_COMMANDS = {
    **{name: name for name in GREEK},
    **{letter: name for name, letter in GREEK.items()},
    "eps": "epsilon",
}


def _symbol(word: str) -> str | None:
    if word in _COMMANDS:
        return "\\" + _COMMANDS[word]
    return word if re.fullmatch("[A-Za-z]", word) else None


def latex_symbol(name: str) -> str | None:
    """LaTeX for a name that is one letter with an optional subscript, and otherwise None."""
    parts = re.fullmatch(r"([^\W\d_]+)(?:_?([0-9]+)|_([A-Za-z0-9]{1,4}))?", name)
    stem = _symbol(parts[1]) if parts else None
    if parts is None or stem is None:
        return None
    subscript = parts[2] or parts[3]
    return f"{stem}_{{{subscript}}}" if subscript else stem


def plain_symbol(name: str) -> str:
    """In running text: beta_H as β_H, and a longer name as words."""
    base, bracket, rest = name.partition("[")
    if base == "R0" or base.startswith("R0_"):
        return "R₀" + (f" of {plain_symbol(name[3:])}" if name[3:] else "")
    if not (latex := latex_symbol(base)):
        return (base.replace("_", " ") if base.isidentifier() and base.islower() else base) + bracket + rest
    stem, _, subscript = latex.lstrip("\\").partition("_")
    return GREEK.get(stem, stem) + (f"_{subscript[1:-1]}" if subscript else "") + bracket + rest


def _text(text: str) -> str:
    return r"\text{" + re.sub(r"[^\w +\-.,<>/()≥≤]", "", text).replace("_", r"\_") + "}"


def latex_name(name: str) -> str:
    """LaTeX for any name, in maths mode. Whatever could be markup is escaped or dropped."""
    if name.endswith("*"):
        return f"{{{latex_name(name[:-1])}}}^{{*}}"
    if (
        not name.startswith("R0_")
        and (parts := re.fullmatch(r"(\w+)(?:\[(.*)\])?(?:#(\d+))?", name))
        and parts[1] != name
    ):
        labels = ",".join(part for part in parts.groups()[1:] if part)
        return rf"{{{latex_name(parts[1])}}}_{{{_text(labels)}}}"
    if name.startswith("R0_"):
        return f"R_0({latex_name(name[3:])})"
    return latex_symbol(name) or _text(name)


def latex_number(text: str) -> str:
    """A formatted number with any exponent as a power of ten."""
    return re.sub(r"e\+?(-?)0*(\d+)", r"\\times 10^{\1\2}", text)
