"""Sums, products of matrices and other reductions."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from . import arrays
from .arrays import Array, Place
from .code import Code, Values
from .elementwise import FUNCTIONS
from .interpreter import aval, evaluate, rule
from .layout import padded
from .values import Index, Value, where

# So many sums grow side by side, as each addition waits for the last. Costly terms hide that wait.
SIDE_BY_SIDE, COSTLY = 4, 6
# A reduction of up to so many cheap terms in all gets no loops.
UNROLLED_TERMS = 32
# One of up to so many terms each is computed where it is read.
FUSED = 4

Join = Callable[[Values, Values], Values]

_JOINS = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}
_JOINS |= {name: name for name in ("and", "or", "xor")}


def neutral(join: str, dtype: np.dtype) -> float:
    """That of an operation of `FUNCTIONS`."""
    if join in ("max", "min"):
        limits = np.iinfo(dtype) if dtype.kind in "iu" else None
        ends = (limits.min, limits.max) if limits else (-np.inf, np.inf)
        return join == "min" if dtype.kind == "b" else ends[join == "min"]
    return (~np.zeros((), dtype)).item() if join == "and" else int(join == "mul")


def _reduce(
    code: Code, terms: Sequence[Array], axes: Sequence[int], firsts: Values, join: Join
) -> list[Array]:
    whole, count = terms[0].shape, len(terms)
    outer = [k for k in range(len(whole)) if k not in axes]
    shape, inner = tuple(whole[k] for k in outer), tuple(whole[k] for k in axes)
    order, size = np.argsort([*outer, *axes]), math.prod(shape)
    uniform = all(a.uniform for a in terms) and all(first.lanes == 1 for first in firsts)
    firsts = [first.spread(1 if uniform else code.lanes) for first in firsts]
    light = sum(a.cost for a in terms) < COSTLY

    def reduced(places: Sequence[Place], most: int | None) -> list[Values]:
        """At these places of the results, in one loop."""

        def add(at: Place, old: Values) -> Values:
            new = []
            for k, place in enumerate(places):
                full = [[*place, *at][axis] for axis in order]
                new += join(old[k * count : (k + 1) * count], [a.read(full) for a in terms])
            return new

        ends = arrays.fold(code, inner, add, [*firsts] * len(places), most)
        return [ends[k::count] for k in range(count)]

    if count == 1 and not arrays.is_small(shape) and math.prod(inner) <= FUSED:
        cost = math.prod(inner) * (terms[0].cost + 1) - terms[0].cost
        fused = arrays.view(lambda at: reduced([at], FUSED)[0][0], shape, *terms, cost=cost)
        return [fused._replace(dtype=firsts[0].dtype, uniform=uniform)]
    if arrays.is_small(shape) and (light or size <= SIDE_BY_SIDE):
        few = light and terms[0].size <= UNROLLED_TERMS
        most = UNROLLED_TERMS if few else None if size == 1 else 1
        found = reduced([*itertools.product(*map(range, shape))], most)
        pairs = zip(found, firsts, strict=True)
        return [arrays.in_registers(code, values, shape, first.dtype) for values, first in pairs]

    memories = [arrays.Scratch(code, size, first.dtype, uniform) for first in firsts]
    # With one lane, LLVM vectorizes the plain loop.
    tile = SIDE_BY_SIDE if light and code.lanes > 1 and math.prod(inner) > SIDE_BY_SIDE else 1

    def block(before: Place, start: Index, length: int) -> None:
        places = [(*before, start + k) for k in range(length)]
        found = reduced(places, 1 if tile > 1 else arrays.UNROLLED_AXIS)
        for memory, values in zip(memories, found, strict=True):
            for place, value in zip(places, values, strict=True):
                memory.store(arrays.flat(place, shape), value)

    def row(before: Place) -> None:
        tiles, rest = divmod(shape[-1], tile)
        arrays.each(code, (tiles,), lambda at: block(before, at[0] * tile, tile), 1)
        if rest:
            block(before, tiles * tile, rest)

    arrays.each(code, shape[:-1], row, 1)
    return [arrays.in_memory(memory, shape) for memory in memories]


def _plainly(code: Code, terms: Array, axes: Sequence[int], name: str) -> Array:
    def join(old: Values, new: Values) -> Values:
        if name == "add" and code.lanes == 1 and terms.dtype.kind == "f":
            return [old[0].binary("fadd reassoc contract", new[0])]  # So that it is vectorized.
        return [FUNCTIONS[name](old[0], new[0])]

    first = code.number(neutral(name, terms.dtype), terms.dtype)
    return _reduce(code, [terms], axes, [first], join)[0]


@rule(" ".join(f"reduce_{name}" for name in _JOINS))
def _named(code: Code, equation: JaxprEqn, terms: Array) -> Array:
    name = _JOINS[equation.primitive.name.removeprefix("reduce_")]
    return _plainly(code, terms, equation.params["axes"], name)


@rule("reduce", lambda e: len(e.invars) == 2 * len(e.outvars))
def _general(code: Code, equation: JaxprEqn, *operands: Array) -> list[Array]:
    def join(old: Values, new: Values) -> Values:
        results = evaluate(code, equation.params["jaxpr"], [*map(arrays.scalar, (*old, *new))])
        return [result.read(()) for result in results]

    count = len(equation.outvars)
    firsts = [first.read(()) for first in operands[count:]]
    return _reduce(code, operands[:count], equation.params["dimensions"], firsts, join)


@rule("argmax argmin")
def _extreme(code: Code, equation: JaxprEqn, x: Array) -> Array:
    """The first NaN, or else the first of the extremes."""
    name = equation.primitive.name[3:]
    (axis,) = equation.params["axes"]
    dtype = aval(equation).dtype
    places = Array(x.shape, dtype, lambda at: code.index(at[axis]).astype(dtype), True)

    def join(old: Values, new: Values) -> Values:
        beyond = ~(new[0] <= old[0]) if name == "max" else ~(new[0] >= old[0])
        better = beyond & old[0].eq(old[0])
        return [where(better, a, b) for a, b in zip(new, old, strict=True)]

    firsts = [code.number(neutral(name, x.dtype), x.dtype), code.number(0, dtype)]
    return _reduce(code, [x, places], [axis], firsts, join)[1]


def _is_exact(equation: JaxprEqn) -> bool:
    """An algorithm such as BF16_BF16_F32 rounds the factors."""
    usual = isinstance(equation.params["precision"], tuple | lax.Precision | None)
    return usual and aval(equation).dtype != bool


@rule("dot_general", _is_exact)
def _product(code: Code, equation: JaxprEqn, *factors: Array) -> Array:
    summed, batched = equation.params["dimension_numbers"]
    t, free = aval(equation), itertools.count(len(batched[0]))
    shape = *t.shape, *(factors[0].shape[k] for k in summed[0])
    factors = tuple(arrays.cheap(code, a) if a.size < math.prod(shape) else a for a in factors)
    # For each axis of each factor, that of the terms.
    axes = []
    for factor, sums, batch in zip(factors, summed, batched, strict=True):
        tied = {k: i for i, k in enumerate(batch)} | {k: i for i, k in enumerate(sums, t.ndim)}
        axes.append([tied[k] if k in tied else next(free) for k in range(len(factor.shape))])

    def read(at: Place) -> Value:
        a, b = (f.read([at[k] for k in own]) for f, own in zip(factors, axes, strict=True))
        return a.astype(t.dtype) * b.astype(t.dtype)

    terms = arrays.view(read, shape, *factors, cost=1)._replace(dtype=t.dtype)
    return _plainly(code, terms, range(t.ndim, len(shape)), "add")


def _is_plain_convolution(equation: JaxprEqn) -> bool:
    p = equation.params
    return _is_exact(equation) and p["feature_group_count"] == p["batch_group_count"] == 1


@rule("conv_general_dilated", _is_plain_convolution)
def _convolution(code: Code, equation: JaxprEqn, signal: Array, taps: Array) -> Array:
    p, t = equation.params, aval(equation)
    of_signal, of_taps, of_result = p[
        "dimension_numbers"
    ]  # Each: two kinds of channel, then space.
    widths = [(0, 0, 0)] * t.ndim
    for axis, ends, gap in zip(of_signal[2:], p["padding"], p["lhs_dilation"], strict=True):
        widths[axis] = (*ends, gap - 1)
    signal = padded(code, signal, arrays.constant(code, 0, signal.dtype), widths)
    taps, shape = arrays.cheap(code, taps), (*t.shape, *(taps.shape[k] for k in of_taps[1:]))

    def read(at: Place) -> Value:
        (batch, feature, *places), (channel, *shifts) = [at[k] for k in of_result], at[t.ndim :]
        steps = zip(places, p["window_strides"], shifts, p["rhs_dilation"], strict=True)
        source = [batch, channel, *(i * stride + j * gap for i, stride, j, gap in steps)]
        a = signal.read([source[k] for k in np.argsort(of_signal)])
        b = taps.read([[feature, channel, *shifts][k] for k in np.argsort(of_taps)])
        return a.astype(t.dtype) * b.astype(t.dtype)

    terms = arrays.view(read, shape, signal, taps, cost=1)._replace(dtype=t.dtype)
    return _plainly(code, terms, range(t.ndim, len(shape)), "add")
