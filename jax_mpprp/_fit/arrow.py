"""The algebra of a global fit. Its Jacobian is an arrow: a block for the variables that each data
set has to itself, and a few dense columns for those that all share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._method import qr
from .._method.curvature.factor import entangled
from .._method.run import Leaf, Linear


class Places(NamedTuple):
    """Of the two kinds of variables, among those of one data set."""

    own: np.ndarray
    shared: np.ndarray

    def joined(self, own: Leaf, shared: Leaf, xp: Any = jnp) -> Leaf:
        """Along the last axis."""
        shared = xp.broadcast_to(shared, own.shape[:-1] + shared.shape[-1:])
        return xp.concatenate([own, shared], axis=-1)[..., np.argsort(np.concatenate(self))]


class Block(NamedTuple):
    """What one data set says of its own variables."""

    lean: Array  # For each shared variable, how they follow it.
    felt: Array  # For each shared variable, whether they leave it any effect.
    roots: Array  # Of their (JᵀJ)⁻¹, with the shared ones held.
    open_: Array
    rank: Array


def eliminate(linear: Linear, held: Array, places: Places) -> Block:
    """By the QR factorization of the own columns. Those `held` by a bound take no part."""
    own, shared = (linear.columns[kind] for kind in places)
    units, shared_units = (linear.units[kind] for kind in places)
    if not len(own):
        nothing = jnp.zeros((len(shared), 0), own.dtype)
        return Block(nothing, jnp.ones(len(shared), bool), nothing[:0], held, jnp.int32(0))
    own, eps = jnp.where(held[:, None], 0, own), float(jnp.finfo(own.dtype).eps)
    solved = qr.conjugate(own, jnp.zeros((), own.dtype), eps)

    def project(column: Array) -> tuple[Array, Array]:
        weights, rest = jnp.zeros(len(own), own.dtype), column
        for _ in range(2):  # The second round regains the digits of the normal equations.
            weights += solved.colored(solved.whitened(jnp.sum(own * rest[None], axis=1)))
            rest = column - jnp.sum(weights[:, None] * own, axis=0)
        felt = jnp.sum(rest * rest) > (qr.BLURRED * eps) ** 2 * jnp.sum(column * column)
        return jnp.where(abs(weights) > qr.BLURRED * eps, -weights, 0), felt

    lean, felt = jax.vmap(project)(shared)
    return Block(
        lean * shared_units[:, None] / units[None],
        felt,
        solved.weights[:, None] * solved.directions / units[None],
        entangled(solved.directions, solved.pivots, solved.in_rank, solved.doubt),
        solved.in_rank.sum(dtype=np.int32),
    )


def spread(blocks: Block, errors: Leaf, root: Leaf, places: Places, xp: Any) -> tuple[Leaf, Leaf]:
    """For each data set, the errors of all its variables and a root of their correlation.

    The shared ones have these `errors`, and this `root`.
    """
    count, size = blocks.roots.shape[0], len(places.shared)
    known = xp.where(xp.isfinite(errors), errors, 0)
    root = xp.where(known[None] > 0, root * known[None], 0)
    follows = xp.sum(root[None, :, :, None] * blocks.lean[:, None], axis=2)
    alone = places.joined(blocks.roots, xp.zeros(size, root.dtype), xp)
    roots = xp.concatenate([alone, places.joined(follows, root, xp)], axis=1)
    unit = xp.max(abs(roots), axis=1, keepdims=True)
    roots = roots / xp.where(unit > 0, unit, 1)
    lengths = xp.sqrt(xp.sum(roots * roots, axis=1, keepdims=True))
    open_ = blocks.open_ | xp.any((blocks.lean != 0) & xp.isinf(errors)[None, :, None], axis=1)
    own = xp.where(open_, np.inf, (lengths * unit)[:, 0, places.own])
    return places.joined(own, errors, xp).reshape(count, -1), roots / xp.where(
        lengths > 0, lengths, 1
    )


def with_derivatives(
    gradients: Callable[[Array], Array], x: Array, low: Array, high: Array, places: Places
) -> Array:
    """The solution, with a row for each data set, as a function of all that `gradients` reads.

    By the implicit function theorem, with the Hessian's own blocks eliminated.
    """
    held = (x <= low) | (x >= high)

    def whole(z: tuple[Array, Array]) -> Array:
        return jnp.where(held, jnp.where(x <= low, low, high), places.joined(*z))

    def conditions(z: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = jnp.where(held, 0, gradients(whole(z)))
        return rows[:, places.own], rows[:, places.shared].sum(axis=0)

    def solve(product: Callable[..., Any], b: tuple[Array, Array]) -> tuple[Array, Array]:
        zeros = jax.tree.map(jnp.zeros_like, b)
        units = [jnp.eye(len(kind), dtype=x.dtype) for kind in places]
        own = jax.vmap(lambda u: product((zeros[0] + u[None], zeros[1]))[0], 0, -1)(units[0])
        coupling, corner = jax.vmap(lambda u: product((zeros[0], u)), 0, -1)(units[1])
        inverse = _pseudo_inverse(own)
        with jax.default_matmul_precision("highest"):
            lean = inverse @ coupling
            reduced = corner - jnp.einsum("nij,nik->jk", coupling, lean)
            shared = _pseudo_inverse(reduced) @ (b[1] - jnp.einsum("nij,ni->j", lean, b[0]))
            return jnp.einsum("nij,nj->ni", inverse, b[0]) - lean @ shared, shared

    found = x[:, places.own], x[0, places.shared]
    return whole(jax.lax.custom_root(conditions, found, lambda _, z: z, solve))


def _pseudo_inverse(matrix: Array) -> Array:
    if not matrix.shape[-1]:
        return matrix
    diagonal = abs(jnp.diagonal(matrix, 0, -2, -1))
    scale = jnp.where(diagonal > 0, jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1)), 0)
    both = scale[..., None] * scale[..., None, :]
    return jnp.linalg.pinv(matrix * both, hermitian=True) * both
