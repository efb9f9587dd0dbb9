"""A formula as LaTeX, with its terms in the order in which its author wrote them."""

from nipahsa import limits
from nipahsa.formulas.graph import Expr, ordered, written_size
from nipahsa.formulas.notation import VERBATIM
from nipahsa.formulas.symbols import latex_name, latex_number
from nipahsa.model.scope import written

_OR, _AND, _TEST, _SUM, _PRODUCT, _POWER, _ATOM = range(7)
# For each operation: its template, how tightly it binds, and how tightly each argument must.
_FORMS: dict[str, tuple[str, int, tuple[int, ...]]] = {
    "add": ("{0} + {1}", _SUM, (_SUM, _PRODUCT)),
    "sub": ("{0} - {1}", _SUM, (_SUM, _PRODUCT)),
    "neg": ("-{0}", _SUM, (_PRODUCT,)),
    "mul": (r"{0}\,{1}", _PRODUCT, (_PRODUCT, _PRODUCT)),
    "div": (r"\frac{{{0}}}{{{1}}}", _POWER, (_OR, _OR)),
    "pow": ("{{{0}}}^{{{1}}}", _POWER, (_ATOM, _OR)),
    "sqrt": (r"\sqrt{{{0}}}", _ATOM, (_OR,)),
    "abs": (r"\left|{0}\right|", _ATOM, (_OR,)),
    "lt": (r"{0} \lt {1}", _TEST, (_SUM, _SUM)),
    "le": (r"{0} \leq {1}", _TEST, (_SUM, _SUM)),
    "eq": ("{0} = {1}", _TEST, (_SUM, _SUM)),
    "and": (r"{0}\;\text{{and}}\;{1}", _AND, (_AND, _AND)),
    "or": (r"{0}\;\text{{or}}\;{1}", _OR, (_OR, _OR)),
    "where": (r"({1}\;\text{{if}}\;{0},\;\text{{else}}\;{2})", _ATOM, (_OR, _SUM, _SUM)),
}


def typeset(formula: object) -> str:
    if isinstance(formula, list):
        return rf"\left({', '.join(map(typeset, formula))}\right)"
    if not isinstance(formula, str | int | float):
        return r"\text{(see manifest.json)}"
    root = written(formula, "the formula", VERBATIM)
    if written_size([root]) > limits.PRINTED_OPERATIONS:
        return r"\text{(too long to print)}"
    known: dict[Expr, tuple[str, int]] = {}
    for node in ordered([root]):
        known[node] = _node(node, [known[arg] for arg in node.args])
    return known[root][0]


def _node(node: Expr, args: list[tuple[str, int]]) -> tuple[str, int]:
    if node.name:
        return latex_name(node.name), _ATOM
    if node.op == "sum":
        ranges = r",\,".join(
            latex_name(x.name.partition(" ")[0]) + r" \in " + latex_name(x.name.split()[-1]) for x in node.args[1:]
        )
        body = args[0][0] if args[0][1] >= _PRODUCT else rf"\left({args[0][0]}\right)"
        return rf"\left(\sum{f'_{{{ranges}}}' * bool(ranges)} {body}\right)", _ATOM
    if not args:
        text = latex_number(f"{node.value:.10g}")
        return text, _SUM if node.value < 0 else _PRODUCT if "times" in text else _ATOM
    if node.op not in _FORMS:
        return rf"\text{{{node.op}}}\left({', '.join(text for text, _ in args)}\right)", _ATOM
    template, binding, needs = _FORMS[node.op]
    if node.op == "mul" and node.args[0].op in ("neg", "number", "mul") and args[0][0].startswith("-"):
        binding, needs = _SUM, (_SUM, _PRODUCT)
    parts = [
        text if level >= need else rf"\left({text}\right)" for (text, level), need in zip(args, needs, strict=True)
    ]
    if node.op == "mul" and (parts[1][0].isdigit() or parts[1].startswith((r"\mathrm", r"\text"))):
        template = r"{0}\cdot {1}"
    return template.format(*parts), binding
