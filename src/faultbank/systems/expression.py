"""The text of one equation, read by a whitelist. Nothing in it is ever run as Python."""

import ast
import functools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass

from faultbank.core.errors import InputError, listing, suggestion
from faultbank.systems import program as ops
from faultbank.systems.graph import FUNCTIONS, Graph

_LONGEST = 2000  # characters
_DEEPEST = 100  # operations within each other; a sum of n terms is n deep

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|`(?P<quoted>[^`]+)`|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|[<>]=?|[-+*/^(),])|(?P<other>\S))"
)
_OPERATORS = {
    ast.Add: ops.ADD,
    ast.Sub: ops.SUBTRACT,
    ast.Mult: ops.MULTIPLY,
    ast.Div: ops.DIVIDE,
    ast.Pow: ops.POWER,
}
_ARGUMENTS = dict.fromkeys([*FUNCTIONS, "abs", "sign", "log10"], 1) | {
    "min": 2,
    "max": 2,
    "clip": 3,
    "where": 3,
}


@dataclass(frozen=True)
class Expression:
    """Names and numbers stand in the tree as placeholders, so `lambda` or `Δp` is a name too."""

    place: str  # such as derivatives.h
    tree: ast.expr
    words: dict[str, str | float]  # by placeholder
    names: tuple[str, ...]  # those that it reads, in order

    @classmethod
    def parse(cls, place: str, text: str) -> "Expression":
        if len(text) > _LONGEST:
            raise InputError(f"{place} is longer than {_LONGEST} characters. Split it into terms.")
        source, words = _tokens(place, text)
        try:
            tree = ast.parse(source, mode="eval").body
        except (SyntaxError, RecursionError, MemoryError) as error:
            raise InputError(
                f"{place} cannot be read: '{text[:80]}'. Check its brackets, write a product "
                "with *, and put a name that holds spaces between backticks."
            ) from error
        names: dict[str, None] = {}
        _check(place, tree, words, names, 0)
        return cls(place, tree, words, tuple(names))

    def build(self, graph: Graph, node_of: Callable[[str], int]) -> int:
        def built(tree: ast.expr) -> int:
            match tree:
                case ast.BinOp(left, operator, right):
                    return graph.apply(_OPERATORS[type(operator)], built(left), built(right))
                case ast.UnaryOp(ast.USub(), operand):
                    return graph.apply(ops.SUBTRACT, graph.zero, built(operand))
                case ast.UnaryOp(_, operand):
                    return built(operand)
                case ast.Compare(left, [relation], [right]):
                    return _compared(graph, relation, built(left), built(right))
                case ast.Call(ast.Name(function), arguments):
                    return _called(graph, str(self.words[function]), [*map(built, arguments)])
            assert isinstance(tree, ast.Name)
            word = self.words[tree.id]
            return node_of(word) if isinstance(word, str) else graph.number(word)

        return built(self.tree)


def quoted(name: str) -> str:
    """A name as an equation has to spell it."""
    return name if re.fullmatch(r"[^\W\d]\w*", name) else f"`{name}`"


def _tokens(place: str, text: str) -> tuple[str, dict[str, str | float]]:
    parts, words = list[str](), dict[str, str | float]()
    for token in _TOKEN.finditer(text):
        kind = str(token.lastgroup)
        word = token[kind]
        if kind == "other":
            raise InputError(
                f"{place}: '{word}' is not allowed. An equation has numbers, names, "
                "+ - * / ^ < >, brackets and functions."
            )
        if kind == "number" and math.isinf(float(word)):
            raise InputError(f"{place}: the number {word[:40]} is too large.")
        if kind != "sign":
            words[f"w{len(parts)}"] = float(word) if kind == "number" else word
        parts.append(word.replace("^", "**") if kind == "sign" else f"w{len(parts)}")
    return " ".join(parts), words


def _check(
    place: str, tree: ast.expr, words: dict[str, str | float], names: dict[str, None], depth: int
) -> None:
    if depth > _DEEPEST:
        raise InputError(f"{place} is nested more than {_DEEPEST} deep. Split it into terms.")
    parts: list[ast.expr] = []
    match tree:
        case ast.Name(placeholder):
            if isinstance(word := words[placeholder], str):
                names[word] = None
        case ast.BinOp(left, _, right) | ast.Compare(left, [_], [right]):
            parts = [left, right]
        case ast.UnaryOp(_, operand):
            parts = [operand]
        case ast.Call(ast.Name(placeholder), parts, []):
            _check_call(place, str(words[placeholder]), len(parts))
        case _:
            raise InputError(
                f"{place} is not arithmetic. Look for a stray comma or *, a product without *, "
                "or two comparisons in a row."
            )
    for part in parts:
        _check(place, part, words, names, depth + 1)


def _check_call(place: str, function: str, count: int) -> None:
    if function not in _ARGUMENTS:
        raise InputError(
            f"{place}: '{function}' is not a function.{suggestion(function, _ARGUMENTS)} "
            f"There are: {listing(sorted(_ARGUMENTS), 30)}."
        )
    wanted = _ARGUMENTS[function]
    if count != wanted and not (function in ("min", "max") and count > wanted):
        raise InputError(f"{place}: {function} has {count} arguments, and takes {wanted}.")


def _compared(graph: Graph, relation: ast.cmpop, left: int, right: int) -> int:
    """1 where it holds, and 0 elsewhere."""
    a, b = (left, right) if isinstance(relation, ast.Gt | ast.LtE) else (right, left)
    greater = graph.apply(ops.GREATER, a, b)
    strict = isinstance(relation, ast.Gt | ast.Lt)
    return greater if strict else graph.apply(ops.SUBTRACT, graph.one, greater)


def _called(graph: Graph, function: str, arguments: list[int]) -> int:
    apply, zero, first = graph.apply, graph.zero, arguments[0]
    match function:
        case "min" | "max":
            either = functools.partial(apply, ops.MIN if function == "min" else ops.MAX)
            return functools.reduce(either, arguments)
        case "clip":
            return apply(ops.MIN, apply(ops.MAX, first, arguments[1]), arguments[2])
        case "abs":
            return apply(ops.MAX, first, apply(ops.SUBTRACT, zero, first))
        case "sign":
            signs = apply(ops.GREATER, first, zero), apply(ops.GREATER, zero, first)
            return apply(ops.SUBTRACT, *signs)
        case "log10":
            return apply(ops.DIVIDE, apply(ops.LOG, first), graph.number(math.log(10)))
        case "where":
            holds = apply(ops.GREATER, _called(graph, "abs", [first]), zero)
            fails = apply(ops.SUBTRACT, graph.one, holds)
            cases = apply(ops.GATE, holds, arguments[1]), apply(ops.GATE, fails, arguments[2])
            return apply(ops.ADD, *cases)
    return apply(FUNCTIONS[function], first)
