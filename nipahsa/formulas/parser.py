"""Text to expression graph. Only the syntax listed here is accepted, and nothing is executed."""

import math
import re
from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import pairwise

from nipahsa import limits
from nipahsa.errors import InputError, listing, suggest
from nipahsa.formulas.graph import LOGICAL, REDUCTIONS, Expr, apply, number, symbol, total

RESERVED = frozenset({"t", "and", "or", "not"})
# The least and the most arguments of each function.
FUNCTIONS: dict[str, tuple[int, float]] = {
    **dict.fromkeys(("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", *sorted(REDUCTIONS)), (1, 1)),
    "min": (2, math.inf),
    "max": (2, math.inf),
    "where": (3, 3),
    "interpolate": (5, math.inf),
}
_NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{_NAME}|\*\*|[<>=!]=|\S")
# 1/7/2000 may well be a rate, so that form counts as a date only where it is compared with t.
_SLASHED = r"\d\d?[/.-]\d\d?[/.-](?:19|20)\d\d|(?:19|20)\d\d/\d\d?/\d\d?"
_DATE = re.compile(
    rf"(?<![\w.])\d{{4}}-\d\d?-\d\d?(?![\w.])|(?<=\bt) *[<>]=? *(?:{_SLASHED})\b|\b(?:{_SLASHED}) *[<>]=? *(?=t\b)"
)
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "≤": "<=", "≥": ">="})
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_BINARY = {"or": ("or", 1), "and": ("and", 2), "+": ("add", 5), "-": ("sub", 5), "*": ("mul", 6)}
_BINARY |= {"/": ("div", 6), "^": ("pow", 8), "**": ("pow", 8)}
_NOT, _COMPARISON, _SIGN = 3, 4, 7
_HINTS = {
    "=": 'Compare with "==".',
    "&": 'Write "and".',
    "|": 'Write "or".',
    "%": "Write 5% as 0.05. There is no remainder.",
}
_HINTS |= {",": "Write decimals with a point.", "[": "Use round brackets.", "{": "Use round brackets."}


def is_name(text: str) -> bool:
    return re.fullmatch(_NAME, text) is not None


@lru_cache(maxsize=8192)
def parse(text: str) -> Expr:
    """Every name becomes a symbol. An error's message continues a sentence that names the place."""
    parser = _Parser(text)
    result = parser.expression(0)
    if parser.next:
        raise parser.unexpected()
    return result


def constant(value: object) -> float:
    """A finite number, or arithmetic on numbers such as "1/14"."""
    if isinstance(value, str):
        node = parse(value)
        if node.op != "number":
            raise InputError(f'must be a number, not "{value}". A formula in other names belongs in [definitions].')
        return node.value
    if isinstance(value, bool) or not hasattr(value, "__float__"):
        raise InputError(f"must be a number, not {value!r}.")
    try:
        result = float(value)
    except (OverflowError, TypeError):
        result = math.nan
    if not math.isfinite(result):
        raise InputError("must be one finite number.")
    return result


def _condition(node: Expr) -> Expr:
    """Conditions are always comparisons, which is how the engine finds every switch."""
    return node if node.op in LOGICAL else apply("not", apply("eq", node, 0))


def _compare(sign: str, a: Expr, b: Expr) -> Expr:
    if sign in ("==", "!="):
        return apply("eq", a, b) if sign == "==" else apply("not", apply("eq", a, b))
    return apply("le" if "=" in sign else "lt", *((a, b) if "<" in sign else (b, a)))


def _interpolate(x: Expr, points: Sequence[Expr]) -> Expr:
    knots, values = points[::2], points[1::2]
    if len(knots) != len(values) or any(k.op != "number" for k in knots):
        raise InputError("must call interpolate(x, x1, y1, x2, y2, ...) with numbers for x1, x2, ...")
    if any(a.value >= b.value for a, b in pairwise(knots)):
        raise InputError("must give interpolate its points in increasing order.")
    # A tie goes to the second argument of min and max, so at a knot exactly one piece has a slope.
    return values[0] + total(
        (y1 - y0) / (x1 - x0) * (apply("min", apply("max", x0, x), x1) - x0)
        for (x0, y0), (x1, y1) in pairwise(zip(knots, values, strict=True))
    )


class _Parser:
    """Precedence climbing over a list of tokens."""

    def __init__(self, text: str) -> None:
        self.quoted = '"' + " ".join((text if len(text) <= 80 else text[:77] + "...").split()) + '"'
        if date := _DATE.search(text.translate(_TYPOGRAPHY)):
            raise InputError(f"holds the date {date[0].strip('<>= ')}. Write the time since t = 0 as a number.")
        self.tokens = [*_TOKEN.findall(text.translate(_TYPOGRAPHY)), ""]
        limits.check(len(self.tokens), 4 * limits.OPERATIONS, "has too many terms")
        self.position = self.depth = 0

    @property
    def next(self) -> str:
        return self.tokens[self.position]

    def take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1]

    def unexpected(self) -> InputError:
        token = self.next
        if not token:
            return InputError(f"ends too early: {self.quoted}. Complete it, and close every bracket.")
        starts_operand = token == "(" or token[0].isalnum()
        hint = 'Is a "*" missing?' if starts_operand else "Use numbers, names, + - * / ^ and functions."
        return InputError(f'has an unexpected "{token}" in {self.quoted}. {_HINTS.get(token, hint)}')

    def close(self) -> None:
        if self.next != ")":
            raise self.unexpected()
        self.take()

    def finite(self, node: Expr) -> Expr:
        if not math.isfinite(node.value):
            raise InputError(f"holds a constant that is too large or undefined: {self.quoted}.")
        return node

    def expression(self, least: int) -> Expr:
        self.depth += 1
        limits.check(self.depth, limits.NESTING, "is nested too deeply")
        left = self.operand()
        while True:
            if self.next in _COMPARISONS and least <= _COMPARISON:
                left = self.comparisons(left)
            elif self.next in _BINARY and _BINARY[self.next][1] >= least:
                op, level = _BINARY[self.take()]
                right = self.expression(_SIGN if op == "pow" else level + 1)
                if op in LOGICAL:
                    left, right = _condition(left), _condition(right)
                left = self.finite(apply(op, left, right))
            else:
                self.depth -= 1
                return left

    def comparisons(self, left: Expr) -> Expr:
        """A chain such as 10 <= t < 20."""
        tests = []
        while self.next in _COMPARISONS:
            sign, right = self.take(), self.expression(_COMPARISON + 1)
            tests.append(_compare(sign, left, right))
            left = right
        return reduce(Expr.__and__, tests)

    def operand(self) -> Expr:
        token = self.next
        if token in ("+", "-"):
            self.take()
            inner = self.expression(_SIGN)
            return -inner if token == "-" else inner
        if token == "not":
            self.take()
            return apply("not", _condition(self.expression(_NOT)))
        if token == "(":
            self.take()
            inner = self.expression(0)
            self.close()
            return inner
        if re.match(r"\.?[0-9]", token):
            return self.finite(number(float(self.take())))
        if not is_name(token) or token in _BINARY:
            raise self.unexpected()
        self.take()
        return self.finite(self.call(token)) if self.next == "(" else symbol(token)

    def call(self, function: str) -> Expr:
        if function not in FUNCTIONS:
            inside = self.tokens[self.position + 1 : self.position + 4]
            if inside[:2] == ["t", "-"]:
                hint = "If that is a delay, replace it with a chain of states that people pass through."
            elif inside[1:2] == [")"] and inside[0][0].isdigit():
                hint = f"For the value at that time, end the run there and take final({function})."
            else:
                plain = f'Write "{function}" alone for its value, and "{function}*(...)" for a product.'
                plain = f"The functions are {listing(FUNCTIONS, 30)}." if len(function) > 2 else plain
                hint = 'Did you mean "log"?' if function == "ln" else suggest(function, FUNCTIONS, plain)
            raise InputError(f'calls "{function}", which is not a function. {hint}')
        args: list[Expr] = []
        while self.next == ("," if args else "("):
            self.take()
            args.append(self.expression(0))
        self.close()
        least, most = FUNCTIONS[function]
        if not least <= len(args) <= most:
            wanted = least if least == most else f"at least {least}"
            raise InputError(f"gives {function} {len(args)} argument(s), but it takes {wanted}.")
        if function == "interpolate":
            return _interpolate(args[0], args[1:])
        if function == "where":
            args[0] = _condition(args[0])
        if function in ("min", "max"):
            return reduce(lambda a, b: apply(function, a, b), args)
        return apply(function, *args)
