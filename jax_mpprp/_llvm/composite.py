"""Operations that are written in JAX, in terms of simpler ones. They suit small arrays."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from . import arrays
from .code import Code
from .interpreter import accepts, aval, evaluate, rule
from .reductions import neutral

# Beyond these lengths, a real sort and LAPACK are faster.
LONGEST_SORT, LARGEST_MATRIX = 64, 32

Composite = Callable[..., Any]
"""(an equation, its operands as JAX arrays) -> its results."""


def composite(
    names: str, only_if: Callable[[JaxprEqn], bool] = lambda _: True
) -> Callable[[Composite], Composite]:
    def register(function: Composite) -> Composite:
        @rule(names, only_if, plain=False)
        def _(code: Code, equation: JaxprEqn, *operands: arrays.Array) -> list[arrays.Array]:
            types = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in operands]
            with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
                closed = jax.make_jaxpr(functools.partial(function, equation))(*types)
            return evaluate(code, closed, operands)

        return function

    return register


@composite("tile")
def _tile(equation: JaxprEqn, x: Array) -> Array:
    shape = [n for pair in zip(equation.params["reps"], x.shape, strict=True) for n in pair]
    return lax.broadcast_in_dim(x, shape, range(1, len(shape), 2)).reshape(aval(equation).shape)


def _expanded(equation: JaxprEqn, *operands: Array) -> Any:
    """Newer JAX holds some functions, such as `searchsorted`, whole until it compiles them."""
    return equation.params["_prim"].expand(*operands)


def _expands_well(equation: JaxprEqn) -> bool:
    if not type(equation.params.get("_prim")).__module__.startswith("jax._src.numpy"):
        return False
    types = [atom.aval for atom in equation.invars]
    return all(map(accepts, jax.make_jaxpr(functools.partial(_expanded, equation))(*types).eqns))


composite("call_hi_primitive", _expands_well)(_expanded)


@composite("cumsum cumprod cummax cummin")
def _cumulative(equation: JaxprEqn, x: Array) -> Array:
    name, axis = equation.primitive.name[3:], equation.params["axis"]
    name, rows = {"sum": "add", "prod": "mul"}.get(name, name), jnp.moveaxis(x, axis, 0)
    first = lax.full(rows.shape[1:], neutral(name, x.dtype), x.dtype)
    _, totals = lax.scan(
        lambda *both: (getattr(lax, name)(*both),) * 2,
        first,
        rows,
        None,
        equation.params["reverse"],
    )
    return jnp.moveaxis(totals, 0, axis)


@composite("sort", lambda e: aval(e).shape[e.params["dimension"]] <= LONGEST_SORT)
def _sort(equation: JaxprEqn, *operands: Array) -> list[Array]:
    """An entry's place is the number of those before it. NaN is last, and ties keep their order."""
    axis = equation.params["dimension"]
    rows = [jnp.moveaxis(a, axis, -1) for a in operands]
    index = lax.iota(np.int32, rows[0].shape[-1])
    before = index < index[:, None]
    for key in rows[equation.params["num_keys"] - 1 :: -1]:
        own, other = key[..., None], key[..., None, :]
        less, more = ((a < b) | (a == a) & (b != b) for a, b in ((other, own), (own, other)))
        before = less | ~more & before
    places = before.sum(-1, np.int32)
    sources = lax.argmax(places[..., None, :] == index[:, None], places.ndim, np.int32)
    return [jnp.moveaxis(jnp.take_along_axis(a, sources, -1), -1, axis) for a in rows]


def _is_small(equation: JaxprEqn) -> bool:
    rows, columns = equation.invars[0].aval.shape[-2:]  # pyright: ignore
    return 0 < rows == columns <= LARGEST_MATRIX


def _steps(function: Callable[[Array, Any], Any], first: Any, order: np.ndarray) -> Any:
    return lax.scan(lambda state, j: (function(j, state), None), first, jnp.int32(order))[0]


def _row(matrix: Array, j: Array, axis: int = -2) -> Array:
    return lax.dynamic_index_in_dim(matrix, j, matrix.ndim + axis, allow_negative_indices=False)


@composite("cholesky", _is_small)
def _cholesky(equation: JaxprEqn, matrix: Array) -> Array:
    index = np.arange(matrix.shape[-1])

    def add_column(j: Array, factor: Array) -> Array:
        column = _row(matrix, j, -1) - (factor * _row(factor, j)).sum(-1, keepdims=True)
        column = jnp.where(index[:, None] >= j, column * lax.rsqrt(_row(column, j)), 0)
        return lax.dynamic_update_index_in_dim(factor, column, j, -1, allow_negative_indices=False)

    factor = _steps(add_column, jnp.zeros_like(matrix), index)
    return jnp.where(jnp.isnan(factor).any((-2, -1), keepdims=True), np.nan, factor)


@composite("triangular_solve", _is_small)
def _substitute(equation: JaxprEqn, matrix: Array, b: Array) -> Array:
    p, index = equation.params, np.arange(matrix.shape[-1])
    turned = p["transpose_a"] == p["left_side"]
    matrix, lower = (matrix.mT if turned else matrix), p["lower"] != turned
    b = b if p["left_side"] else b.mT

    def solve_row(j: Array, x: Array) -> Array:
        row = _row(matrix, j).mT
        known = index[:, None] < j if lower else index[:, None] > j
        rest = _row(x, j) - jnp.where(known, row * x, 0).sum(-2, keepdims=True)
        new = rest if p["unit_diagonal"] else rest / _row(row, j)
        return lax.dynamic_update_index_in_dim(x, new, j, -2, allow_negative_indices=False)

    x = _steps(solve_row, b, index if lower else index[::-1])
    return x if p["left_side"] else x.mT


@composite("lu", lambda e: _is_small(e) and aval(e).ndim == 2)
def _lu(equation: JaxprEqn, matrix: Array) -> tuple[Array, Array, Array]:
    """Gauss's elimination with partial pivoting: the factors, the pivots and the rows' order."""
    index = np.arange(len(matrix), dtype=np.int32)

    def eliminate(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        factors, pivots, order = state
        best = lax.argmax(jnp.where(index >= j, abs(factors[:, j]), -1), 0, np.int32)
        swapped = jnp.where(index == j, best, jnp.where(index == best, j, index))
        factors, below = factors[swapped], index[:, None] > j
        row, column = _row(factors, j), _row(factors, j, -1)
        ratios = jnp.where(column == 0, 0, column / row[0, j])
        rest = jnp.where(index > j, factors - ratios * row, jnp.where(index == j, ratios, factors))
        return jnp.where(below, rest, factors), jnp.where(index == j, best, pivots), order[swapped]

    return _steps(eliminate, (matrix, index, index), index)
