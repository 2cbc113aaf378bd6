"""The BFGS estimate of the inverse Hessian, as a whole matrix."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import vectors
from ..compiler import once, stored
from ..vectors import Vector
from .pairs import Initial

# Up to this many variables, what the steps have measured is kept apart from what is still a guess.
# That doubles the work, and saves a tenth of the evaluations.
MOST_APART = 16
# BFGS is quick to shrink a guess that is too large, and slow to grow one. So the guess grows by the
# factor that the whole estimate fell short by, or by the one that would have sufficed, up to these.
MOST_GROWTH, MOST_SUFFICIENT_GROWTH = 1e3, 4


class Dense(NamedTuple):
    """H = guess + measured. It has the methods of `Pairs`, but always starts from the identity."""

    guess: Array  # What is left of the first estimate. Lanes, if any, are on the trailing axes.
    measured: Array | None  # None: it is in `guess` too.
    stored: Array  # Steps learned since the last reset. At 0, the matrices are not read.

    @classmethod
    def empty(cls, x: Vector) -> "Dense":
        flat = vectors.flatten(x)
        zeros = jnp.zeros(flat.shape * 2, flat.dtype)
        return cls(zeros, zeros if len(flat) <= MOST_APART else None, jnp.int32(0))

    def holding(self, matrix: Array) -> "Dense":
        measured = None if self.measured is None else jnp.zeros_like(matrix)
        return Dense(matrix, measured, jnp.int32(1))

    def forget(self, condition: Array) -> "Dense":
        return self._replace(stored=jnp.where(condition, 0, self.stored))

    def learn(
        self, s: Vector, y: Vector, g: Vector, initial: Initial, *, step: Array, reset: Array
    ) -> tuple["Dense", Vector]:
        """The estimate after a `step` s or a `reset`, and its product with g."""
        lanes, count = self.stored.ndim, self.forget(reset).stored
        sf, yf, gf = (vectors.flatten(v, lanes) for v in (s, y, g))
        blank = once(count == 0)
        parts = self._parts(blank)
        products = [vectors.matrix_products(part, yf, gf) for part in parts]
        pairs = [(sf, yf), (sf, gf), *((my, v) for my, _ in products for v in (yf, gf))]
        sy, sg, *forms = vectors.measure([((u,), (v,)) for u, v in pairs], lane_axes=lanes)

        guessed, known = forms[0], sum(forms[2::2])
        ratio = sy / (guessed + known)
        keep = once(step & (sy > 0) & (ratio > 0) & jnp.isfinite(ratio / sy))
        sufficient = jnp.minimum((sy - known) / guessed, MOST_SUFFICIENT_GROWTH)
        growth = jnp.clip(jnp.fmax(ratio, sufficient), 1, MOST_GROWTH)
        growth = jnp.where(keep, jnp.where(blank, ratio, growth), 1)
        rho, sf, sg = vectors.only_if(keep, 1 / sy, sf, sg)
        sf = stored(sf)

        # M ← (I − ρsyᵀ)·γM·(I − ρysᵀ) = γM + s·wᵀ + w·sᵀ, and the last part gains ρssᵀ.
        h, updated = jnp.zeros_like(gf), []
        for i, (part, (my, mg)) in enumerate(zip(parts, products, strict=True)):
            gamma, (ymy, ymg) = growth if i == 0 else 1, forms[2 * i : 2 * i + 2]
            along = (gamma * rho * ymy + (i == len(parts) - 1)) / 2
            w, wg = vectors.only_if(
                keep, rho * (along * sf - gamma * my), rho * (along * sg - gamma * ymg)
            )
            w = stored(w)
            updated.append(gamma * part + (vectors.outer(sf, w) + vectors.outer(w, sf)))
            h = h + gamma * mg + sf * wg + w * sg
        measured = None if self.measured is None else updated[1]
        return Dense(updated[0], measured, count + keep.astype(jnp.int32)), vectors.unflatten(h, g)

    def apply(self, g: Vector, initial: Initial) -> Vector:
        flat, whole = vectors.flatten(g), functools.reduce(jnp.add, self._parts(self.stored == 0))
        return vectors.unflatten(vectors.matrix_product(whole, flat), g)

    def _parts(self, blank: Array) -> list[Array]:
        row, column = (lax.broadcasted_iota(jnp.int32, self.guess.shape, axis) for axis in (0, 1))
        guess = jnp.where(blank, (row == column).astype(self.guess.dtype), self.guess)
        return [guess] if self.measured is None else [guess, jnp.where(blank, 0, self.measured)]
