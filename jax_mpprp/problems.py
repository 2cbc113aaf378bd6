"""The paper's twelve test problems, and the Lennard-Jones cluster.

The twelve are sums of squares from Moré, Garbow and Hillstrom, ACM TOMS 7 (1981) 17–41, under the
numbers that they have there.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

__all__ = ["LJ13_MINIMUM", "NAMES", "Problem", "get", "lennard_jones"]

LJ13_MINIMUM = -44.326801
"""The published global minimum of `lennard_jones` for 13 atoms, an icosahedron."""


class Problem(NamedTuple):
    """A test problem.

    Attributes:
        name: Such as "P1".
        title: Such as "Rosenbrock".
        fun: The objective.
        x0: The standard start.
        minimum: The value at the minimum that the start leads to, or None if none is published.
            From its start the trigonometric problem often ends at a local minimum just above 0.

    Examples:
        >>> problem = mp.problems.get("P1")
        >>> problem.title, round(float(problem.fun(problem.x0)), 1)
        ('Rosenbrock', 24.2)
    """

    name: str
    title: str
    fun: Callable[[Array], Array]
    x0: np.ndarray
    minimum: float | None


def get(name: str, n: int | None = None) -> Problem:
    """The problem with one of `NAMES`, in `n` variables (by default, the paper's smallest size).

    Examples:
        >>> mp.problems.get("P21", 1000).x0.shape
        (1000,)
    """
    if name not in _FAMILIES:
        raise ValueError(f"name must be one of {NAMES}, got {name!r}.")
    family = _FAMILIES[name]
    n = family.n if n is None else n
    if family.block is None and n != family.n:
        raise ValueError(f"{name} has n = {family.n} only, got {n}.")
    if n < 1 or n % (family.block or 1):
        raise ValueError(f"For {name}, n must be a positive multiple of {family.block}, got {n}.")
    x0 = family.start(n) if callable(family.start) else np.resize(np.array(family.start, float), n)
    minimum = family.minimum.get(n) if isinstance(family.minimum, dict) else family.minimum
    return Problem(name, family.title, _OBJECTIVES[name], x0, minimum)


def lennard_jones(positions: Array) -> Array:
    """The energy 4·Σ(r⁻¹² − r⁻⁶) over all pairs of atoms, at positions of shape (N, 3) or (3N,).

    Examples:
        >>> pair = jnp.array([[0, 0, 0], [0, 0, 2 ** (1 / 6)]])
        >>> round(float(mp.problems.lennard_jones(pair)), 4)
        -1.0
    """
    atoms = jnp.reshape(positions, (-1, 3))
    same = jnp.eye(len(atoms), dtype=atoms.dtype)
    squares = jnp.sum((atoms[:, None] - atoms[None]) ** 2, axis=-1) + same
    sixth = (1 - same) / squares**3
    return 2 * jnp.sum(sixth * (sixth - 1))


def _rosenbrock(x: Array) -> list[Array]:
    a, b = x.reshape(-1, 2).T
    return [10 * (b - a**2), 1 - a]


def _freudenstein_roth(x: Array) -> list[Array]:
    a, b = x
    return [-13 + a + ((5 - b) * b - 2) * b, -29 + a + ((b + 1) * b - 14) * b]


def _brown_badly_scaled(x: Array) -> list[Array]:
    a, b = x
    return [a - 1e6, b - 2e-6, a * b - 2]


def _beale(x: Array) -> list[Array]:
    a, b = x
    return [c - a * (1 - b**i) for i, c in enumerate((1.5, 2.25, 2.625), start=1)]


def _wood(x: Array) -> list[Array]:
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, math.sqrt(90) * (d - c**2), 1 - c]
    return [*valleys, math.sqrt(10) * (b + d - 2), (b - d) / math.sqrt(10)]


def _kowalik_osborne(x: Array) -> list[Array]:
    y = [0.1957, 0.1947, 0.1735, 0.16, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246]
    u = jnp.array([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625], x.dtype)
    return [jnp.array(y, x.dtype) - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])]


def _powell_singular(x: Array) -> list[Array]:
    a, b, c, d = x.reshape(-1, 4).T
    return [a + 10 * b, math.sqrt(5) * (c - d), (b - 2 * c) ** 2, math.sqrt(10) * (a - d) ** 2]


def _penalty_2(x: Array) -> list[Array]:
    i, e, weight = _indices(x), jnp.exp(x / 10), math.sqrt(1e-5)
    targets = jnp.exp(i[1:] / 10) + jnp.exp(i[:-1] / 10)
    return [
        x[0] - 0.2,
        weight * (e[1:] + e[:-1] - targets),
        weight * (e[1:] - math.exp(-0.1)),
        jnp.sum(i[::-1] * x**2) - 1,
    ]


def _trigonometric(x: Array) -> list[Array]:
    return [len(x) - jnp.sum(jnp.cos(x)) + _indices(x) * (1 - jnp.cos(x)) - jnp.sin(x)]


def _boundary_value(x: Array) -> list[Array]:
    h, padded = 1 / (len(x) + 1), jnp.pad(x, 1)
    return [2 * x - padded[:-2] - padded[2:] + h**2 * (x + _indices(x) * h + 1) ** 3 / 2]


def _boundary_value_start(n: int) -> np.ndarray:
    grid = np.arange(1, n + 1) / (n + 1)
    return grid * (grid - 1)


def _broyden_tridiagonal(x: Array) -> list[Array]:
    padded = jnp.pad(x, 1)
    return [(3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1]


def _indices(x: Array) -> Array:
    return jnp.arange(1, len(x) + 1, dtype=x.dtype)


def _sum_of_squares(residuals: Callable[[Array], list[Array]]) -> Callable[[Array], Array]:
    def fun(x: Array) -> Array:
        first, *rest = (jnp.sum(part**2) for part in residuals(jnp.asarray(x)))
        return sum(rest, first)

    return fun


class _Family(NamedTuple):
    title: str
    residuals: Callable[[Array], list[Array]]
    start: tuple[float, ...] | Callable[[int], np.ndarray]  # A tuple is repeated.
    n: int
    block: int | None = None  # n may be any multiple of this.
    minimum: float | dict[int, float] = 0.0


_FAMILIES = {
    "P1": _Family("Rosenbrock", _rosenbrock, (-1.2, 1), 2),
    "P2": _Family("Freudenstein-Roth", _freudenstein_roth, (0.5, -2), 2, minimum=48.9842),
    "P4": _Family("Brown badly scaled", _brown_badly_scaled, (1,), 2),
    "P5": _Family("Beale", _beale, (1,), 2),
    "P14": _Family("Wood", _wood, (-3, -1), 4),
    "P15": _Family(
        "Kowalik-Osborne", _kowalik_osborne, (0.25, 0.39, 0.415, 0.39), 4, None, 3.07505e-4
    ),
    "P21": _Family("extended Rosenbrock", _rosenbrock, (-1.2, 1), 100, 2),
    "P22": _Family("extended Powell singular", _powell_singular, (3, -1, 0, 1), 100, 4),
    "P24": _Family("Penalty II", _penalty_2, (0.5,), 4, 1, {4: 9.37629e-6, 10: 2.93660e-4}),
    "P26": _Family("trigonometric", _trigonometric, lambda n: np.full(n, 1 / n), 100, 1),
    "P28": _Family("discrete boundary value", _boundary_value, _boundary_value_start, 6, 1),
    "P30": _Family("Broyden tridiagonal", _broyden_tridiagonal, (-1,), 100, 1),
}
_OBJECTIVES = {name: _sum_of_squares(family.residuals) for name, family in _FAMILIES.items()}

NAMES = tuple(_FAMILIES)
"""The names that `get` takes."""
