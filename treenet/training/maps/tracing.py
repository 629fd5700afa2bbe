"""Turn NumPy code into a `Circuit`, by running it on an array of symbols that record what is done to them."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import numpy as np

from treenet.inputs import Array
from treenet.training.maps.circuit import CODES, Circuit

_Node = tuple[int, tuple[int, ...], tuple[float, ...]]  # a code, its operands and their weights
_MOST_NODES = 2**21


class _Tape:
    """The nodes so far, numbered as in a `Circuit`. A repeated operation is recorded once."""

    def __init__(self, n_inputs: int) -> None:
        self.first = 1 + n_inputs
        self.numbers: dict[_Node, int] = {}

    def add(self, name: str, operands: Iterable[int], weights: Iterable[float] = ()) -> Symbol:
        if len(self.numbers) > _MOST_NODES:
            raise OverflowError(f"the formula has more than {_MOST_NODES:,} operations")
        node = CODES[name], tuple(operands), tuple(weights)
        return Symbol(self, self.numbers.setdefault(node, self.first + len(self.numbers)))

    def node(self, value: Any) -> int:
        return value.node if isinstance(value, Symbol) else self.add("linear", [0], [float(value)]).node


def combine(values: Iterable[Any], weights: Iterable[float]) -> Any:
    """The weighted sum of symbols and numbers."""
    pairs = [(value, float(weight)) for value, weight in zip(values, weights, strict=True) if weight]
    constant = sum(float(value) * weight for value, weight in pairs if not isinstance(value, Symbol))
    terms = [(value, weight) for value, weight in pairs if isinstance(value, Symbol)]
    if not terms:
        return constant
    nodes = [(value.node, weight) for value, weight in terms] + [(0, constant)] * bool(constant)
    return terms[0][0].tape.add("linear", *zip(*nodes, strict=True))


def _apply(name: str, *values: Any) -> Any:
    tape = next((value.tape for value in values if isinstance(value, Symbol)), None)
    if tape is None:
        return (values[1] if values[0] > 0 else values[2]) if name == "select" else getattr(np, name)(*values)
    return tape.add(name, map(tape.node, values))


def _multiply(a: Any, b: Any) -> Any:
    if isinstance(a, Symbol) and isinstance(b, Symbol):
        return _apply("multiply", a, b)
    return combine([a], [b]) if isinstance(a, Symbol) else combine([b], [a])


def _power(a: Any, b: Any) -> Any:
    if isinstance(b, Symbol) or 2 * b != round(2 * b) or abs(b) > 32:
        return _apply("exp", _multiply(b, _apply("log", a)))
    if b < 0:
        return _apply("reciprocal", _power(a, -b))
    factors = [a] * int(b) + [_apply("sqrt", a)] * (b != int(b))
    return reduce(_multiply, factors) if factors else 1.0


def _minimum(a: Any, b: Any) -> Any:
    return -_apply("maximum", -a, -b)


def _named(name: str) -> Callable[..., Any]:
    return lambda *values: _apply(name, *values)


# NumPy's and SciPy's element-wise functions by name, on symbols and numbers. Truth values are 0 and 1.
_RULES: dict[str, Callable[..., Any]] = {
    **{name: _named(name) for name in CODES if name not in ("linear", "select")},
    "add": lambda a, b: combine([a, b], [1, 1]),
    "subtract": lambda a, b: combine([a, b], [1, -1]),
    "negative": lambda a: combine([a], [-1]),
    "multiply": _multiply,
    "divide": lambda a, b: _multiply(a, _apply("reciprocal", b if isinstance(b, Symbol) else float(b))),
    "remainder": lambda a, b: a - b * _apply("floor", a / b),
    "power": _power,
    "minimum": _minimum,
    "clip": lambda a, low, high: _minimum(_apply("maximum", a, low), high),
    "absolute": lambda a: _apply("maximum", a, -a),
    "sign": lambda a: _apply("select", a, 1.0, _apply("select", -a, -1.0, 0.0)),
    "greater": lambda a, b: _apply("select", a - b, 1.0, 0.0),
    "less": lambda a, b: _apply("select", b - a, 1.0, 0.0),
    "greater_equal": lambda a, b: _apply("select", b - a, 0.0, 1.0),
    "less_equal": lambda a, b: _apply("select", a - b, 0.0, 1.0),
    "bitwise_and": _multiply,
    "bitwise_or": _named("maximum"),
    "rint": lambda a: _apply("floor", a + 0.5),
    "hypot": lambda a, b: _apply("sqrt", a * a + b * b),
    "tan": lambda a: _apply("sin", a) / _apply("cos", a),
    "arctan": lambda a: _apply("arctan2", a, 1.0),
    "sinh": lambda a: (_apply("exp", a) - _apply("exp", -a)) / 2,
    "cosh": lambda a: (_apply("exp", a) + _apply("exp", -a)) / 2,
    "expm1": lambda a: _apply("exp", a) - 1,
    "log1p": lambda a: _apply("log", a + 1),
    "expit": lambda a: (1 + _apply("tanh", a / 2)) / 2,
    "conjugate": lambda a: a,
}
_OPERATORS = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "mod": "remainder"}
_OPERATORS |= {"pow": "power", "gt": "greater", "lt": "less", "ge": "greater_equal", "le": "less_equal"}


class Symbol:
    """A number that is not known yet. Asking for its value or its truth is a `TypeError`."""

    __slots__ = ("node", "tape")

    def __init__(self, tape: _Tape, node: int) -> None:
        self.tape, self.node = tape, node

    def __bool__(self) -> bool:
        raise TypeError("a formula that branches on a value cannot be traced")

    def __neg__(self) -> Any:
        return combine([self], [-1])

    def __abs__(self) -> Any:
        return _RULES["absolute"](self)

    def __getattr__(self, name: str) -> Any:  # NumPy calls the method of this name on each entry of a plain array
        if name not in _RULES:
            raise AttributeError(name)
        return lambda *others: _RULES[name](self, *others)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return _through_rules(ufunc, method, inputs, options)


def _operator(rule: Callable[..., Any], order: int) -> Callable[[Symbol, Any], Any]:
    def method(self: Symbol, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return _symbols(np.frompyfunc(rule, 2, 1)(*(_plain(self), _plain(other))[::order]))
        return rule(*(self, other)[::order])

    return method


for _short, _name in _OPERATORS.items():
    setattr(Symbol, f"__{_short}__", _operator(_RULES[_name], 1))
    setattr(Symbol, f"__r{_short}__", _operator(_RULES[_name], -1))


class _Symbols(np.ndarray):  # type: ignore[type-arg]
    """An array of symbols, on which comparisons and choices are recorded too."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return _through_rules(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.where:
            return _symbols(np.frompyfunc(_named("select"), 3, 1)(*map(_plain, arguments)))
        if function is np.linalg.norm:
            return np.sqrt(np.sum(np.square(arguments[0]), *arguments[2:], **options))
        return _symbols(super().__array_function__(function, types, arguments, options))

    def __pow__(self, exponent: Any) -> Any:  # type: ignore[override]
        return np.power(self, exponent)

    def astype(self, *_: Any, **__: Any) -> Any:
        return self.copy()


def _plain(value: Any) -> Array:
    return np.asarray(value, dtype=object)


def _symbols(value: Any) -> Any:
    return value.view(_Symbols) if isinstance(value, np.ndarray) and value.dtype == object else value


def _through_rules(ufunc: Any, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    rule = (lambda a: operator.mul(a, a)) if ufunc is np.square else _RULES.get(ufunc.__name__)
    if "out" in options:
        options["out"] = tuple(map(_plain, options["out"]))
    options = {name: value for name, value in options.items() if name not in ("dtype", "casting")}
    if rule is not None and not (method == "reduce" and ufunc in (np.add, np.multiply)):
        ufunc = np.frompyfunc(rule, ufunc.nin, 1)
    arguments = inputs if method in ("at", "reduceat") else map(_plain, inputs)
    return _symbols(
        getattr(ufunc, method)(*(a.view(np.ndarray) if type(a) is _Symbols else a for a in arguments), **options)
    )


def trace(function: Callable[[Any], Any], n_inputs: int) -> Circuit:
    """The circuit of ``function``, from an array ``(n_inputs,)`` to any array or list, which is flattened.

    Code that needs the values themselves, or that uses a function with no rule here, raises whatever it raises.
    """
    tape = _Tape(n_inputs)
    with np.errstate(all="ignore"):
        result = function(_symbols(_plain([Symbol(tape, 1 + j) for j in range(n_inputs)])))
    outputs = [tape.node(value) for value in _plain(result).ravel()]
    return _ordered(tape.first, _fused(dict(enumerate(tape.numbers, tape.first)), outputs), outputs)


def _fused(nodes: dict[int, _Node], outputs: list[int]) -> dict[int, _Node]:
    """The nodes that the outputs need, with each sum that is used once written into the sum that uses it."""
    readers: dict[int, list[int]] = {node: [-1] for node in outputs}
    for number in reversed(nodes):
        for operand in nodes[number][1] if number in readers else ():
            readers.setdefault(operand, []).append(number)
    fused: dict[int, _Node] = {}
    sums: dict[int, dict[int, float]] = {}
    for number, (code, operands, weights) in nodes.items():
        if number not in readers or code != CODES["linear"]:
            fused |= {number: nodes[number]} if number in readers else {}
            continue
        terms: dict[int, float] = {}
        for operand, weight in zip(operands, weights, strict=True):
            inner = sums.pop(operand, {operand: 1.0})
            if weight == 1 and not terms:
                terms = inner  # not copied, so that a long chain of additions takes linear time
                continue
            for source, factor in inner.items():
                terms[source] = terms.get(source, 0.0) + weight * factor
        reader = readers[number][0]
        if len(readers[number]) == 1 and reader >= 0 and nodes[reader][0] == code:
            sums[number] = terms
        else:
            fused[number] = code, tuple(terms), tuple(terms.values())
    return fused


def _ordered(first: int, nodes: dict[int, _Node], outputs: list[int]) -> Circuit:
    """The circuit with its nodes by depth and then by code, so that NumPy can take many at once."""
    depth = dict.fromkeys(range(first), 0)
    for number, (_, operands, _) in nodes.items():
        depth[number] = 1 + max(depth[operand] for operand in operands)
    order = sorted(nodes, key=lambda number: (depth[number], nodes[number][0]))
    place = {number: i for i, number in enumerate([*range(first), *order])}
    listed = [nodes[number] for number in order]
    return Circuit(
        first - 1,
        np.array([code for code, _, _ in listed]),
        np.cumsum([0, *(len(operands) for _, operands, _ in listed)]),
        np.array([place[operand] for _, operands, _ in listed for operand in operands]),
        np.array([weight for _, operands, weights in listed for weight in weights or [1.0] * len(operands)]),
        np.array([place[node] for node in outputs]),
    )
