"""Operations on each number alone, with XLA's answers at the edges of their types."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from . import functions
from .arrays import Array, Place, cheap, scalar
from .code import Code
from .functions import library
from .interpreter import aval, rule
from .values import Value, where

# A call counts as so many operations.
CALL_COST = 8
_OF_THE_LIBRARY = """
acos acosh asin asinh atan atan2 atanh cbrt cosh erf erfc exp2 log2 sinh tan
""".split()  # noqa: SIM905
_ELEMENTARY = "cos", "exp", "expm1", "log", "log1p", "sin", "tanh"
_SPECIAL = "cospi", "digamma", "lgamma", "polygamma", "sinpi"


def _extreme(a: Value, b: Value, beyond: Callable[[Value, Value], Value]) -> Value:
    """NaN wins."""
    found = where(beyond(a, b), a, b)
    return where(a.ne(a), a, found) if a.is_real else found


def _divide(a: Value, b: Value, name: str) -> Value:
    """A processor would stop at an integer's division by 0, or of the least by −1."""
    if a.is_real:
        return a / b if name == "div" else library("fmod", a, b)
    signed = a.dtype.kind == "i"
    stops = b.eq(0) | a.eq(np.iinfo(a.dtype).min) & b.eq(-1) if signed else b.eq(0)
    found = a.binary("us"[signed] + name, where(stops, 1, b))
    return where(b.eq(0), ~a.like(0) if name == "div" else a, found)


def _shift(instruction: str, a: Value, b: Value) -> Value:
    last = 8 * a.dtype.itemsize - 1
    within = (b >= 0) & (b <= last)
    found = a.binary(instruction, where(within, b, last))
    return found if instruction == "ashr" else where(within, found, 0)


def _power(x: Value, y: int) -> Value:
    if y < 0:
        return 1 / _power(x, -y)
    if y < 2:
        return x if y else x.like(1)
    half = _power(x, y // 2)
    return half * half * x if y % 2 else half * half


def _select(which: Value, *cases: Value) -> Value:
    found = cases[0]
    for k, case in enumerate(cases[1:], 1):
        found = where(which if which.dtype == bool else which >= k, case, found)
    return found


def _sorts_before(a: Value, b: Value) -> Value:
    """In the total order of floats, in which −0 is below 0, and NaN has a sign too."""

    def key(x: Value) -> Value:
        bits = x.cast("bitcast", np.dtype(f"i{x.dtype.itemsize}"))
        return where(bits < 0, bits.binary("xor", np.iinfo(bits.dtype).max), bits)

    return key(a) < key(b) if a.is_real else a < b


def _sign(x: Value) -> Value:
    return where(x > 0, 1, x if x.dtype.kind == "u" else where(x < 0, -1, x))


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")},
    **{name: functools.partial(library, name) for name in _OF_THE_LIBRARY},
    **{name: getattr(functions, name) for name in _ELEMENTARY},
    **{name: getattr(functions, name) for name in _SPECIAL},
    **{name: lambda x, name=name: x.intrinsic(name) for name in ("sqrt", "floor", "ceil")},
    "add_any": operator.add,
    "lt_to": _sorts_before,
    "le_to": lambda a, b: ~_sorts_before(b, a),
    "eq": Value.eq,
    "ne": Value.ne,
    "and": operator.and_,
    "or": operator.or_,
    "xor": lambda a, b: a.binary("xor", b),
    "not": operator.invert,
    "div": lambda a, b: _divide(a, b, "div"),
    "rem": lambda a, b: _divide(a, b, "rem"),
    "max": lambda a, b: _extreme(a, b, operator.gt),
    "min": lambda a, b: _extreme(a, b, operator.lt),
    "clamp": lambda low, x, high: _extreme(_extreme(x, low, operator.gt), high, operator.lt),
    "shift_left": functools.partial(_shift, "shl"),
    "shift_right_logical": functools.partial(_shift, "lshr"),
    "shift_right_arithmetic": functools.partial(_shift, "ashr"),
    "select_n": _select,
    "sign": _sign,
    "is_finite": lambda x: abs(x) < math.inf,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "rsqrt": lambda x: 1 / x.intrinsic("sqrt"),
    "pow": lambda x, y: library("pow", x, y.astype(x.dtype)),
    "polynomial": lambda x, *c: functools.reduce(lambda total, a: total * x + a, c[::-1]),
    "logistic": lambda x: 1 / (1 + functions.exp(-x)),
}
_CALLS = {*_OF_THE_LIBRARY, *_ELEMENTARY, *_SPECIAL, "logistic", "pow"}


def _function(equation: JaxprEqn) -> Callable[..., Value]:
    p, dtype = equation.params, aval(equation).dtype
    match equation.primitive.name:
        case "convert_element_type":
            return lambda x: x.astype(dtype)
        case "bitcast_convert_type":
            return lambda x: x.cast("bitcast", dtype)
        case "integer_pow":
            return lambda x: _power(x, p["y"])
        case "round":
            away = p["rounding_method"] == lax.RoundingMethod.AWAY_FROM_ZERO
            return lambda x: x.intrinsic("round" if away else "roundeven")
        case name:
            return FUNCTIONS[name]


def _is_usual(equation: JaxprEqn) -> bool:
    name, first = equation.primitive.name, equation.invars[0]
    if name == "polygamma":  # Only the first, which a Hessian of lgamma needs.
        return np.all(getattr(first, "val", None) == 1).item()
    same_shape = name != "bitcast_convert_type" or first.aval.shape == aval(equation).shape  # pyright: ignore
    return same_shape and equation.params.get("out_dtype") is None


@rule(
    " ".join(FUNCTIONS) + " convert_element_type bitcast_convert_type integer_pow round", _is_usual
)
def _elementwise(code: Code, equation: JaxprEqn, *operands: Array) -> Array:
    function, t = _function(equation), aval(equation)
    if not t.shape:
        return scalar(function(*(a.read(()) for a in operands)))
    parts = [a if a.shape == t.shape else cheap(code, a) for a in operands]

    def read(at: Place) -> Value:
        places = ([0 if n == 1 else i for i, n in zip(at, a.shape, strict=False)] for a in parts)
        return function(*(a.read(place) for a, place in zip(parts, places, strict=True)))

    return Array(
        t.shape,
        t.dtype,
        read,
        uniform=all(a.uniform for a in parts),
        cost=sum(a.cost for a in parts) + (CALL_COST if equation.primitive.name in _CALLS else 1),
        sources=frozenset().union(*(a.sources for a in parts)),
        shifted=frozenset().union(*(a.shifted if a.shape == t.shape else a.sources for a in parts)),
    )
