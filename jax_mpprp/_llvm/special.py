"""Elementary functions from the system's library, and the gamma functions from their series."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from .values import Value, aligned, where

# Stirling's series starts at this argument, where these Bernoulli numbers give it all its digits.
SHIFT = 10
BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510


def library(name: str, *operands: Value) -> Value:
    """In as few calls as the machine's vector functions allow, and else in one for each lane."""
    first, *_ = operands = tuple(aligned(*operands))
    code, lanes = first.code, first.lanes
    if symbol := code.machine.function(name, first.dtype, lanes, len(operands)):
        return code.call(symbol, first, *operands)
    if lanes > 2:
        halves = range(lanes // 2), range(lanes // 2, lanes)
        low, high = (library(name, *(a.shuffled(a, half) for a in operands)) for half in halves)
        return low.shuffled(high, range(lanes))
    low, high = (library(name, *(a.lane(k) for a in operands)) for k in (0, 1))
    return low.spread(2).shuffled(high.spread(2), range(1, 3))


def _nearest_integer(x: Value) -> tuple[Value, Value]:
    """The distance from it, and −1 to its power."""
    whole = x.intrinsic("roundeven")
    return x - whole, where((whole / 2).intrinsic("floor").eq(whole / 2), x.like(1), -1)


def sinpi(x: Value) -> Value:
    rest, sign = _nearest_integer(x)
    return sign * library("sin", math.pi * rest)


def cospi(x: Value) -> Value:
    rest, sign = _nearest_integer(x)
    return sign * library("sin", math.pi * (0.5 - abs(rest)))


def _in_float64(function: Callable[[Value], Value]) -> Callable[..., Value]:
    """The terms of a shifted series cancel by two digits."""
    return lambda *x: function(x[-1].astype(np.dtype(np.float64))).astype(x[-1].dtype)


def _series(z: Value, coefficients: Sequence[float]) -> Value:
    """Σ cₖ/z²ᵏ, from k = 1."""
    u = 1 / (z * z)
    return functools.reduce(lambda total, c: (total + c) * u, coefficients[::-1], z.like(0))


def _shifted(x: Value) -> tuple[Value, Value, Value, Value]:
    """z = y + SHIFT if y is small, and P = y(y + 1)···(z − 1) with P′ and P″. y is x or 1 − x."""
    y = where(x <= 0, 1 - x, x)
    product, slope, bend = y, y.like(1), y.like(0)
    for k in range(1, SHIFT):
        factor = y + k
        product, slope, bend = product * factor, slope * factor + product, bend * factor + 2 * slope
    small = y < SHIFT
    return (
        where(small, y + SHIFT, y),
        where(small, product, 1),
        where(small, slope, 0),
        where(small, bend, 0),
    )


def _if_reflected(x: Value, plain: Value, reflected: Callable[[], Value]) -> Value:
    left = x <= 0
    return x.code.when(left.any(), lambda: [where(left, reflected(), plain)], [plain])[0]


@_in_float64
def lgamma(x: Value) -> Value:
    z, product, _, _ = _shifted(x)
    terms = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(BERNOULLI, 1)]
    plain = (z - 0.5) * (library("log", z) - 1) + (math.log(2 * math.pi) - 1) / 2
    plain = plain + z * _series(z, terms) - library("log", product)
    found = _if_reflected(x, plain, lambda: library("log", math.pi / abs(sinpi(x))) - plain)
    return where(abs(x).eq(math.inf), math.inf, where(x.eq(1) | x.eq(2), 0, found))


@_in_float64
def digamma(x: Value) -> Value:
    z, product, slope, _ = _shifted(x)
    terms = [b / (2 * k) for k, b in enumerate(BERNOULLI, 1)]
    plain = library("log", z) - 0.5 / z - _series(z, terms) - slope / product

    def reflected() -> Value:
        return where(sinpi(x).eq(0), math.nan, plain - math.pi * cospi(x) / sinpi(x))

    return _if_reflected(x, plain, reflected)


@_in_float64
def polygamma(x: Value) -> Value:
    """Of order 1."""
    z, product, slope, bend = _shifted(x)
    plain = (1 + 0.5 / z + _series(z, BERNOULLI)) / z
    plain = plain + (slope / product) * (slope / product) - bend / product
    return _if_reflected(x, plain, lambda: math.pi**2 / (sinpi(x) * sinpi(x)) - plain)
