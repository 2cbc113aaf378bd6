"""exp, log, sin and the gamma functions, by reduction of the argument and a series.

Written out, they take a third of the time of a call, for which all vector registers are spilled.
The reductions are Cody and Waite's. All other functions come from the system's library.
"""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from .values import Value, aligned, where

# Stirling's series starts at this argument, where these Bernoulli numbers give it all its digits.
SHIFT = 10
BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510

PI = Fraction("3.14159265358979323846264338327950288419716939937510")
LOG_2 = Fraction("0.69314718055994530941723212145817656807550013436026")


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


def patched(holds: Value, rare: Callable[[], Value], usual: Value) -> Value:
    """A choice that computes the `rare` value only if some lane needs it."""
    return usual.code.when(holds.any(), lambda: [where(holds, rare(), usual)], [usual])[0]


def horner(x: Value, coefficients: Sequence[float]) -> Value:
    """Σ cₖxᵏ."""
    last = x.like(coefficients[-1])
    return functools.reduce(lambda total, c: total * x + c, coefficients[-2::-1], last)


def _series(x: Value, coefficient: Callable[[int], float], most: float) -> Value:
    """Σ cₖxᵏ for |x| ≤ `most`. Its even and odd terms make two chains, which run side by side."""
    terms, least = [], np.finfo(x.dtype).eps * abs(coefficient(0)) / 4
    while abs(c := coefficient(len(terms))) * most ** len(terms) > least:
        terms.append(c)
    return horner(x * x, terms[::2]) + x * horner(x * x, terms[1::2])


def _bits(x: Value) -> Value:
    return x.cast("bitcast", np.dtype(f"i{x.dtype.itemsize}"))


def _nearest(x: Value) -> tuple[Value, Value]:
    """The nearest integer: as a float, and in the lowest bits of an integer."""
    shift = 1.5 * 2.0 ** np.finfo(x.dtype).nmant
    return (x + shift) - shift, _bits(x + shift)


def _less_multiple(x: Value, k: Value, constant: Fraction, parts: int) -> Value:
    """x − k·constant. All parts of it but the last have half the digits, for exact products."""
    digits = np.finfo(x.dtype).nmant // 2
    for _ in range(parts - 1):
        unit = Fraction(2) ** (math.frexp(constant)[1] - digits)
        part = round(constant / unit) * unit
        x, constant = x - k * float(part), constant - part
    return x - k * float(constant)


def _clipped(x: Value, low: float, high: float) -> Value:
    """NaN stays."""
    x = where(x < low, low, x)
    return where(x > high, high, x)


def _exp_parts(x: Value, shift: Value | int) -> tuple[Value, Value]:
    """eʳ − 1 and 2ᵏ⁺ˢʰⁱᶠᵗ, where x = r + k·log 2."""
    info, (k, whole) = np.finfo(x.dtype), _nearest(x * float(1 / LOG_2))
    r = _less_multiple(x, k, LOG_2, 2)
    power = (whole + (shift + info.maxexp - 1)).binary("shl", info.nmant).cast("bitcast", x.dtype)
    return r + r * r * _series(r, lambda j: 1 / math.factorial(j + 2), 0.35), power


def exp(x: Value) -> Value:
    """At either end of the range, 2ᵏ alone would be out of it."""
    top = np.finfo(x.dtype).maxexp
    x, up = _clipped(x, (1 - top) * math.log(2), (top + 0.25) * math.log(2)), x > 0
    rest, power = _exp_parts(x, where(up, _bits(x).like(-1), 1))
    half = where(up, x.like(2), 0.5)
    return (rest * half + half) * power


def expm1(x: Value) -> Value:
    info = np.finfo(x.dtype)
    rest, power = _exp_parts(_clipped(x, -40, (info.maxexp + 0.25) * math.log(2)), -1)
    return where(abs(x) < info.eps / 2, x, 2 * (power * rest + (power - 0.5)))


def tanh(x: Value) -> Value:
    rest, power = _exp_parts(2 * where(abs(x) > 20, 20, abs(x)), 0)
    rise = power * rest + (power - 1)
    return (rise / (rise + 2)).intrinsic("copysign", x)


def log(x: Value) -> Value:
    """With x = 2ᵏ(1 + f), the rest is 2·atanh s, where s = f/(2 + f)."""
    info = np.finfo(x.dtype)
    one, root = (x.dtype.type(a).view(_bits(x).dtype).item() for a in (1, 0.5**0.5))
    bits = _bits(x) + (one - root)
    k = (bits.binary("lshr", info.nmant).astype(np.dtype(np.int32)) - (info.maxexp - 1)).astype(
        x.dtype
    )
    f = ((bits & 2**info.nmant - 1) + root).cast("bitcast", x.dtype) - 1
    s = f / (2 + f)
    small = f - s * (f - s * s * _series(s * s, lambda j: 2 / (2 * j + 3), 0.03))
    edge = where(x.eq(0), -math.inf, where(x < 0, math.nan, x))
    return where((x > 0) & (x < math.inf), _less_multiple(small, k, -LOG_2, 1), edge)


def log1p(x: Value) -> Value:
    """With what the rounding of 1 + x has lost."""
    u = 1 + x
    lost = where((u > 0) & (u < math.inf), (x - (u - 1)) / u, 0)
    return where(u.eq(1), x, log(u) + lost)


def _sine(name: str, x: Value) -> Value:
    """cos x = ±sin(x − (k + ½)π). The library reduces arguments with too many digits in k."""
    info, turned = np.finfo(x.dtype), name == "cos"
    k, whole = _nearest(x * float(1 / PI) - 0.5 if turned else x * float(1 / PI))
    r = _less_multiple(x, k + 0.5 if turned else k, PI, 4)
    series = _series(r * r, lambda j: (-1) ** (j + 1) / math.factorial(2 * j + 3), 2.5)
    sign = (whole + int(turned)).binary("shl", info.bits - 1)
    found = _bits(r + r * (r * r * series)).binary("xor", sign).cast("bitcast", x.dtype)
    found = where(abs(x) < info.eps, 1 if turned else x, found)
    return patched(abs(x) > 2.0 ** (info.nmant // 2), lambda: library(name, x), found)


sin, cos = functools.partial(_sine, "sin"), functools.partial(_sine, "cos")


def _nearest_integer(x: Value) -> tuple[Value, Value]:
    """The distance from it, and −1 to its power."""
    whole = x.intrinsic("roundeven")
    return x - whole, where((whole / 2).intrinsic("floor").eq(whole / 2), x.like(1), -1)


def sinpi(x: Value) -> Value:
    rest, sign = _nearest_integer(x)
    return sign * sin(math.pi * rest)


def cospi(x: Value) -> Value:
    rest, sign = _nearest_integer(x)
    return sign * sin(math.pi * (0.5 - abs(rest)))


def _in_float64(function: Callable[[Value], Value]) -> Callable[..., Value]:
    """The terms of a shifted series cancel by two digits."""
    return lambda *x: function(x[-1].astype(np.dtype(np.float64))).astype(x[-1].dtype)


def _stirling(z: Value, coefficients: Sequence[float]) -> Value:
    """Σ cₖ/z²ᵏ, from k = 1."""
    return horner(1 / (z * z), [0, *coefficients])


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


@_in_float64
def lgamma(x: Value) -> Value:
    z, product, _, _ = _shifted(x)
    terms = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(BERNOULLI, 1)]
    plain = (z - 0.5) * (log(z) - 1) + (math.log(2 * math.pi) - 1) / 2
    plain = plain + z * _stirling(z, terms) - log(product)
    found = patched(x <= 0, lambda: log(math.pi / abs(sinpi(x))) - plain, plain)
    return where(abs(x).eq(math.inf), math.inf, where(x.eq(1) | x.eq(2), 0, found))


@_in_float64
def digamma(x: Value) -> Value:
    z, product, slope, _ = _shifted(x)
    terms = [b / (2 * k) for k, b in enumerate(BERNOULLI, 1)]
    plain = log(z) - 0.5 / z - _stirling(z, terms) - slope / product

    def reflected() -> Value:
        return where(sinpi(x).eq(0), math.nan, plain - math.pi * cospi(x) / sinpi(x))

    return patched(x <= 0, reflected, plain)


@_in_float64
def polygamma(x: Value) -> Value:
    """Of order 1."""
    z, product, slope, bend = _shifted(x)
    plain = (1 + 0.5 / z + _stirling(z, BERNOULLI)) / z
    plain = plain + (slope / product) * (slope / product) - bend / product
    return patched(x <= 0, lambda: math.pi**2 / (sinpi(x) * sinpi(x)) - plain, plain)
