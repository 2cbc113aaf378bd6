"""float64 sine and cosine in vector registers. In a kernel, XLA's own often stay scalar.

These solve objectives that are made of waves 1.3 to 2.4 times as fast, for 0.3 s of compiling.
"""

import math
from fractions import Fraction

import jax.numpy as jnp
from jax import Array, lax

from .._backend.hints import long_reduction

# Up to here, a multiple of π/2 times each of its parts below is exact.
LARGEST = 1e5

_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755")
_HEAD = Fraction(int(_HALF_PI * 2**32), 2**32)
_MIDDLE = Fraction(int((_HALF_PI - _HEAD) * 2**64), 2**64)
_PARTS = float(_HEAD), float(_MIDDLE), float(_HALF_PI - _HEAD - _MIDDLE)


def suits(x: Array) -> bool:
    return jnp.result_type(x) == "float64" and jnp.size(x) >= 8


def wave(name: str, x: Array) -> Array:
    """`name` is "sin" or "cos"."""
    exact, near = getattr(lax, name), _shifted_sine(x, quarters=int(name == "cos"))
    far = ~(jnp.abs(x) <= LARGEST)
    any_far = long_reduction(far.astype(x.dtype), lax.max, 0, range(x.ndim)) > 0
    return lax.cond(any_far, lambda: jnp.where(far, exact(x), near), lambda: near)


def _shifted_sine(x: Array, quarters: int) -> Array:
    """sin(x + quarters·π/2), by Taylor series around the nearest multiple of π/2."""
    turns = jnp.floor(x * (2 / math.pi) + 0.5)
    for part in _PARTS:
        x = x - turns * part

    def series(powers: range) -> Array:
        total = 0.0
        for power in reversed(powers):
            total = total * (x * x) + (-1) ** (power // 2) / math.factorial(power)
        return total * (x * x)

    quadrant = turns + quarters - 4 * jnp.floor((turns + quarters) / 4)
    odd = (quadrant == 1) | (quadrant == 3)
    value = jnp.where(odd, 1 + series(range(2, 18, 2)), x + x * series(range(3, 19, 2)))
    return jnp.where(quadrant >= 2, -value, value)
