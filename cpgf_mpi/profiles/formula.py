"""Formulas that a job gives as text, such as "0.2 * tanh((x - 50) / 2)".

The text is parsed into a tree of the operations in this file, and only that tree is ever evaluated.
A condition is a number too: 1 where it holds and 0 elsewhere. An undefined value is NaN, and stays
NaN through comparisons, so that it cannot pass for "false".
"""

import ast
import functools
import math
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.schema import format_value, suggest
from cpgf_mpi.profiles import intervals
from cpgf_mpi.profiles.intervals import Interval, monotonic, of_sizes

POSITION = ("x", "y", "z")
MAX_LENGTH = 2000
MAX_NESTING = 60
"""The most operations that may lie inside each other. A sum of n terms is n - 1 deep."""

Value = TypeVar("Value")


class _Operation(NamedTuple):
    """An operation: its value at points, its range over boxes, and its number of arguments."""

    at_points: Callable[..., Any]
    over_boxes: Callable[..., Interval]
    arguments: int = 1


def _monotonic(function: Callable[..., Any], arguments: int = 1) -> _Operation:
    return _Operation(function, monotonic(function), arguments)


def _where(condition: Any, a: Any, b: Any) -> Any:
    return np.where(condition, a, b) + 0 * condition


def _hypot(a: Any, b: Any) -> Any:
    return np.sqrt(a * a + b * b)  # several times faster than numpy's own


_FUNCTIONS = {
    "sin": _Operation(np.sin, intervals.sin),
    "cos": _Operation(np.cos, intervals.cos),
    "tan": _Operation(np.tan, intervals.tan),
    "exp": _monotonic(np.exp),
    "log": _monotonic(np.log),
    "sqrt": _monotonic(np.sqrt),
    "tanh": _monotonic(np.tanh),
    "abs": _Operation(np.abs, intervals.absolute),
    "hypot": _Operation(_hypot, of_sizes(_hypot), 2),
    "where": _Operation(_where, intervals.where, 3),
    "min": _monotonic(np.minimum, 2),
    "max": _monotonic(np.maximum, 2),
    "sign": _monotonic(np.sign),
    "floor": _monotonic(np.floor),
    "ceil": _monotonic(np.ceil),
    "round": _monotonic(np.rint),
    "atan2": _Operation(np.arctan2, intervals.atan2, 2),
    "asin": _monotonic(np.arcsin),
    "acos": _monotonic(np.arccos),
    "atan": _monotonic(np.arctan),
    "sinh": _monotonic(np.sinh),
    "cosh": _Operation(np.cosh, of_sizes(np.cosh)),
    "log10": _monotonic(np.log10),
}
_OPERATIONS = _FUNCTIONS | {
    "+": _Operation(np.add, intervals.add, 2),
    "-": _Operation(np.subtract, intervals.subtract, 2),
    "*": _Operation(np.multiply, intervals.multiply, 2),
    "/": _Operation(np.divide, intervals.divide, 2),
    "%": _Operation(np.mod, intervals.remainder, 2),
    "**": _Operation(np.power, intervals.power, 2),
    "> 0": _monotonic(lambda a: np.heaviside(a, 0.0)),
    ">= 0": _monotonic(lambda a: np.heaviside(a, 1.0)),
}
_NUMPY_NAMES = {
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "arctan2": "atan2",
    "minimum": "min",
    "maximum": "max",
}
_OF_ANY_NUMBER = ("min", "max", "hypot")
_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Mod: "%", ast.Pow: "**"}
_INSTEAD: dict[type, str] = {
    ast.BitXor: "write a power as **",
    ast.BitAnd: 'write "and"',
    ast.BitOr: 'write "or"',
    ast.Invert: 'write "not"',
    ast.IfExp: "write where(condition, a, b)",
    ast.Attribute: "write a function's bare name, as in sin(x)",
    ast.Tuple: "the decimal mark is a point",
}
_OTHER_NAMES = {
    "r": "write a distance as hypot(x - 50, y - 50)",
    "e": "write exp(a) for e**a",
    "ln": "the natural logarithm is log",
    "pow": "write a power as **",
    "mod": "write a remainder as %",
    **dict.fromkeys(("heaviside", "step", "theta"), "write a step as (x > 0), which is 1 or 0"),
}
_TYPESET = str.maketrans(
    dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{EM DASH}\N{HYPHEN}", "-")
    | dict.fromkeys("\N{MULTIPLICATION SIGN}\N{MIDDLE DOT}\N{DOT OPERATOR}", "*")
    | {"\N{DIVISION SIGN}": "/"}
)
"""The signs that a word processor puts in."""
_OTHER_SPELLINGS = {
    r"&&|\b(AND|And)\b": 'write "and"',
    r"\|\||\b(OR|Or)\b": 'write "or"',
    r"!(?!=)|\b(NOT|Not)\b": 'write "not"',
    r"\|": "write abs(a) for |a|",
    r"[≤≥]|=<|=>": "write <= or >=",
    r"(?<![<>=!])=(?!=)": "write == to compare, and give a formula without a name before it",
    r"[²³]": "write a power as **",
}
"""Patterns in a text that cannot be read, each with its remedy."""
_ALLOWED = "use numbers, + - * / % **, comparisons, and, or, not, and functions such as sin(x)"


class _Call(NamedTuple):
    operation: str
    arguments: tuple["_Tree", ...]


_Tree = float | int | _Call
"""A number, the index of a variable, or an operation on other trees."""


@dataclass(frozen=True)
class Formula:
    """Arithmetic in some variables. Bad text raises `ValueError`, with the place and the remedy.

    Args:
        text: Numbers, `pi`, the variables, + - * / // % **, comparisons, `and`, `or`, `not`, and
            functions such as `sin`, `exp`, `tanh`, `hypot`, `abs` and `where`.
        variables: The names of the variables, in the order in which a call takes them.

    Example:
        Formula("-2.7 * exp(-(d - 0.142) / 0.045)", ("d",))(distances)
    """

    text: str
    variables: tuple[str, ...] = POSITION

    def __post_init__(self) -> None:
        self._tree  # noqa: B018 (bad text is refused at once)

    @functools.cached_property
    def _tree(self) -> _Tree:
        return _Parser(self.text, self.variables).tree()

    def __call__(self, *values: Any) -> Floats:
        """The values at points, given an array for each variable.

        They may hold NaN and infinities.
        """
        with np.errstate(all="ignore"):
            arrays = [np.asarray(value, float) for value in values]
            found = self.folded(arrays, np.asarray, _at_points)
        return np.broadcast_to(found, np.broadcast_shapes(*map(np.shape, values)))

    def finite(self, *values: Any) -> Floats:
        """The values at points. One that is not finite raises `ValueError` with its place."""
        found = self(*values)
        require_finite(found, values, self.variables)
        return found

    def over(self, *box: Interval) -> Interval:
        """A range that holds the values in each box, given an interval for each variable."""
        with np.errstate(all="ignore"):
            low, high = self.folded(box, intervals.exactly_number, over_boxes)
        shape = np.broadcast_shapes(*(np.shape(side.low) for side in box))
        return Interval(np.broadcast_to(low, shape), np.broadcast_to(high, shape))

    def folded(
        self,
        variables: Sequence[Value],
        number: Callable[[float], Value],
        operation: Callable[[str, list[Value]], Value],
    ) -> Value:
        """The formula's value in another arithmetic, which has its own numbers and operations."""

        def value_of(tree: _Tree) -> Value:
            if isinstance(tree, _Call):
                return operation(tree.operation, list(map(value_of, tree.arguments)))
            return variables[tree] if isinstance(tree, int) else number(tree)

        return value_of(self._tree)


def over_boxes(operation: str, arguments: Sequence[Interval]) -> Interval:
    """The range of one operation."""
    return _OPERATIONS[operation].over_boxes(*arguments)


def require_finite(
    found: Floats, values: Sequence[Any], variables: Sequence[str] = POSITION
) -> None:
    """Raise `ValueError` with the first place at which `found` is infinite or undefined."""
    is_finite = np.isfinite(found)
    if is_finite.all():
        return
    first = np.unravel_index(is_finite.argmin(), found.shape)
    there = (np.broadcast_to(value, found.shape)[first] for value in values)
    place = ", ".join(f"{name} = {value:.6g}" for name, value in zip(variables, there, strict=True))
    fault = "undefined" if np.isnan(found[first]) else "infinite"
    raise ValueError(
        f"is {fault} at {place}; keep it finite there, as with where(condition, value, 0)"
    )


def _at_points(operation: str, arguments: Sequence[Floats]) -> Floats:
    return np.asarray(_OPERATIONS[operation].at_points(*arguments))


def _call(operation: str, *arguments: _Tree) -> _Call:
    return _Call(operation, arguments)


def _truth(tree: _Tree) -> _Call:
    return _call("abs", _call("sign", tree))


def _not(tree: _Tree) -> _Call:
    return _call("-", 1.0, _truth(tree))


def _all(trees: Sequence[_Tree]) -> _Tree:
    """The logical "and" of some trees.

    Later ones may be undefined where an earlier one is false.
    """
    first, *others = trees
    return _call("where", first, _all(others), 0.0) if others else _truth(first)


def _any(trees: Sequence[_Tree]) -> _Tree:
    first, *others = trees
    return _call("where", first, 1.0, _any(others)) if others else _truth(first)


_COMPARISONS: dict[type, Callable[[_Tree, _Tree], _Tree]] = {
    ast.Lt: lambda a, b: _call("> 0", _call("-", b, a)),
    ast.LtE: lambda a, b: _call(">= 0", _call("-", b, a)),
    ast.Gt: lambda a, b: _call("> 0", _call("-", a, b)),
    ast.GtE: lambda a, b: _call(">= 0", _call("-", a, b)),
    ast.NotEq: lambda a, b: _truth(_call("-", a, b)),
    ast.Eq: lambda a, b: _not(_call("-", a, b)),
}
_TOO_DEEP = (
    f"has more than {MAX_NESTING} operations in a row or inside each other; put the terms of a "
    "long sum in brackets, a few at a time"
)


class _Parser:
    """A formula's parser.

    Python's grammar reads the text, and what is not named here is refused.
    """

    def __init__(self, text: str, variables: tuple[str, ...]) -> None:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"is longer than the limit of {MAX_LENGTH} characters; shorten it")
        self._text = " ".join(text.translate(_TYPESET).split())
        self._variables = variables

    def tree(self) -> _Tree:
        if not self._text:
            raise ValueError(f"is empty; write a formula in {', '.join(self._variables)}")
        if "#" in self._text:  # Python would drop the rest in silence
            raise ValueError(f'has "#" at character {self._text.index("#") + 1}; remove it')
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                expression = ast.parse(self._text, mode="eval")
        except (SyntaxError, ValueError) as error:
            column = getattr(error, "offset", None) or len(self._text)
            raise ValueError(f"cannot be read at character {column}; {self._remedy()}") from None
        except (RecursionError, MemoryError):
            raise ValueError(_TOO_DEEP) from None
        return self._read(expression.body, 0)

    def _remedy(self) -> str:
        for pattern, remedy in _OTHER_SPELLINGS.items():
            if re.search(pattern, self._text):
                return remedy
        return "check its brackets, write every product with *, and give numbers without units"

    def _read(self, node: ast.expr, depth: int) -> _Tree:
        if depth > MAX_NESTING:
            raise ValueError(_TOO_DEEP)

        def read(*nodes: ast.expr) -> list[_Tree]:
            # A list of n operands becomes n - 1 operations inside each other.
            return [self._read(inner, depth + max(len(nodes) - 1, 1)) for inner in nodes]

        match node:
            case ast.Constant(value=int() | float() as number):
                if abs(number) > 1e300:
                    raise self._refusal(node, "is too large; take a smaller number")
                return float(number)
            case ast.Name():
                return self._name(node)
            case ast.UnaryOp(op=ast.UAdd()):
                return read(node.operand)[0]
            case ast.UnaryOp(op=ast.USub()):
                return _call("-", 0.0, *read(node.operand))
            case ast.UnaryOp(op=ast.Not()):
                return _not(*read(node.operand))
            case ast.BinOp(op=ast.FloorDiv()):
                return _call("floor", _call("/", *read(node.left, node.right)))
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                return _call(_ARITHMETIC[type(node.op)], *read(node.left, node.right))
            case ast.BoolOp(op=ast.And()):
                return _all(read(*node.values))
            case ast.BoolOp(op=ast.Or()):
                return _any(read(*node.values))
            case ast.Compare() if all(type(sign) in _COMPARISONS for sign in node.ops):
                return self._comparison(node, read(node.left, *node.comparators))
            case ast.Call(func=ast.Name() as name, keywords=[]):
                return self._function(name, read(*node.args))
            case ast.Call(keywords=[]):
                node = node.func
        remedy = _INSTEAD.get(type(getattr(node, "op", node)), _ALLOWED)
        raise self._refusal(node, f"is not allowed; {remedy}")

    def _name(self, node: ast.Name) -> _Tree:
        name = node.id.lower()
        if name in self._variables:
            return self._variables.index(name)
        if name in ("pi", "\N{GREEK SMALL LETTER PI}"):
            return math.pi
        if name in _FUNCTIONS:
            raise self._refusal(node, f"is a function; write {name}(...)")
        remedy = _OTHER_NAMES.get(name) or suggest(name, [*self._variables, "pi"])
        raise self._refusal(node, f"is not known; {remedy}")

    def _comparison(self, node: ast.Compare, sides: list[_Tree]) -> _Tree:
        """A chain of comparisons. As in Python, a < b < c means a < b and b < c."""
        for middle in node.comparators[:-1]:
            # A middle term is evaluated twice, so nested chains would double the work each level.
            if any(isinstance(inner, ast.Compare) for inner in ast.walk(middle)):
                raise self._refusal(middle, 'compares inside a chain; split that with "and"')
        links = zip(node.ops, sides, sides[1:], strict=False)
        tests = [_COMPARISONS[type(sign)](left, right) for sign, left, right in links]
        return tests[0] if len(tests) == 1 else _all(tests)

    def _function(self, node: ast.Name, arguments: list[_Tree]) -> _Tree:
        name = _NUMPY_NAMES.get(node.id.lower(), node.id.lower())
        if name not in _FUNCTIONS:
            remedy = _OTHER_NAMES.get(name) or suggest(name, _FUNCTIONS)
            raise self._refusal(node, f"is not a known function; {remedy}")
        if name in _OF_ANY_NUMBER and len(arguments) > 2:
            return functools.reduce(functools.partial(_call, name), arguments)
        if len(arguments) != _FUNCTIONS[name].arguments:
            why = f"takes {_FUNCTIONS[name].arguments} argument(s), not {len(arguments)}"
            raise self._refusal(node, why)
        return _call(name, *arguments)

    def _refusal(self, node: ast.expr, why: str) -> ValueError:
        part = ast.get_source_segment(self._text, node) or ""
        column = len(self._text.encode()[: node.col_offset].decode()) + 1
        return ValueError(f"has {format_value(part)} at character {column}, which {why}")
