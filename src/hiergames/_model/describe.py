"""Readable text for nodes and names, for messages."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Iterable, Iterator
from typing import cast

from hiergames._graph import operations as ops
from hiergames._graph.graph import Graph
from hiergames._model.expressions.named_graph import NamedGraph
from hiergames._model.spec import Model

# How tightly a piece of text binds. An argument that binds less than its place asks is bracketed.
_SUM, _PRODUCT, _POWER, _ATOM = range(4)
_INFIX = {
    ops.MULTIPLY: (" * ", _PRODUCT, _PRODUCT, _PRODUCT),
    ops.CHAIN: (" * ", _PRODUCT, _PRODUCT, _PRODUCT),
    ops.DIVIDE: (" / ", _PRODUCT, _PRODUCT, _POWER),
    ops.POWER: ("**", _POWER, _ATOM, _ATOM),
}
_Piece = str | tuple[int, int]  # Text, or an argument with the binding that its place asks.


def describe(model: Model, node: int, limit: int = 80) -> str:
    """A formula for `node`, cut to `limit` characters."""
    return formula(cast(NamedGraph, model.graph), node, limit)


def leaf_name(model: Model, node: int) -> str:
    """The user's name for a variable, parameter, random input or multiplier entry: `x[3]`."""
    graph = cast(NamedGraph, model.graph)
    return graph.declaration_of(node).entry_name(graph.data[node])


def unknown_name(name: object, known: Iterable[object], what: str) -> str:
    """The message for a name that is not among `known`; `what` is a noun such as "parameter"."""
    names = list(known)
    if not names:
        return f"There is no {what} named {name!r}; there are none at all."
    folded = {str(each).lower(): each for each in names}
    near = [repr(folded[key]) for key in difflib.get_close_matches(str(name).lower(), folded)]
    hint = f" Did you mean {' or '.join(near)}?" if near else ""
    listed = ", ".join(map(repr, names[:10])) + (", ..." if len(names) > 10 else "")
    return f"There is no {what} named {name!r}.{hint} The names are {listed}."


def formula(
    names: NamedGraph,
    node: int,
    limit: int = 80,
    name: Callable[[int], str | None] | None = None,
    fork: Graph | None = None,
) -> str:
    """`name` may give a node a text of its own. The node is of `fork`, if that is given."""
    text, graph = "", names if fork is None else fork
    stack: list[Iterator[_Piece]] = [iter([(int(node), _SUM)])]
    while stack and len(text) <= limit:
        piece = next(stack[-1], None)
        if piece is None:
            stack.pop()
        elif isinstance(piece, str):
            text += piece
        elif name is not None and (own := name(piece[0])) is not None:
            text += own
        else:
            stack.append(_pieces(graph, names, *piece))
    return text if len(text) <= limit else text[: max(limit - 3, 0)] + "..."


def _pieces(graph: Graph, names: NamedGraph, node: int, asked: int) -> Iterator[_Piece]:
    op, args, data = graph.op[node], graph.args[node], graph.data[node]
    is_square = op is ops.MULTIPLY and args[0] == args[1]
    if op is ops.LINEAR:
        binding = _PRODUCT if len(args) == 1 and data[0][0] > 0 and not data[1] else _SUM
    elif op is ops.CONSTANT:
        binding = _SUM if data < 0 else _ATOM
    else:
        binding = _POWER if is_square else _INFIX[op][1] if op in _INFIX else _ATOM
    if binding < asked:
        yield from ("(", (node, _SUM), ")")
    elif op is ops.CONSTANT:
        yield f"{data:g}"
    elif op in names.declarations:
        yield names.declaration_of(node).entry_name(data)
    elif op is ops.LINEAR:
        yield from _terms(args, *data)
    elif is_square:
        yield from ((args[0], _ATOM), "**2")
    elif op in _INFIX:
        symbol, _, left, right = _INFIX[op]
        yield from ((args[0], left), symbol, (args[1], right))
    elif op is ops.OUTPUT:
        yield args[0], _ATOM
        source = args[0]
        if (
            graph.op[source] is not ops.EXTERNAL
            or names.simulators[graph.data[source]].output_shape
        ):
            yield f"[{data}]"
    else:
        yield (names.simulators[data].name if op is ops.EXTERNAL else op.name.lower()) + "("
        for position, arg in enumerate(args):
            yield from (", " if position else "", (arg, _SUM))
        yield ")"


def _terms(args: tuple[int, ...], weights: tuple[float, ...], offset: float) -> Iterator[_Piece]:
    for position, (arg, weight) in enumerate(zip(args, weights, strict=True)):
        sign = (" - " if weight < 0 else " + ") if position else "-" if weight < 0 else ""
        yield sign + ("" if abs(weight) == 1 else f"{abs(weight):g} * ")
        yield arg, _SUM if weight == 1 else _PRODUCT
    if offset:
        yield f" {'-' if offset < 0 else '+'} {abs(offset):g}"
