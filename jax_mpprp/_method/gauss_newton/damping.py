"""The damping λ that keeps a step within a trust region (Moré, 1978), in variables scaled by D."""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, control, xp
from .. import vectors
from ..vectors import where
from . import qr

# A step may be this much longer than the radius, which takes a few rounds of Newton's method.
SLACK, MOST_ROUNDS = 1.25, 10


class Damped(NamedTuple):
    factor: qr.Conjugate
    h: Array  # (MᵀM + λ)⁻¹g
    length: Array  # Of h.
    reduction: Array  # The fall in f that the step without damping predicts.
    damping: Array  # For the next round.
    rounds: Array

    @property
    def is_damped(self) -> Array:
        return self.rounds > 1


def solve(root: Array, g: Array, radius: Array, negligible: Array, eps: float) -> Damped:
    """A step whose reduction is `negligible` is not damped, however long it is."""
    lanes = radius.ndim

    def norm(v: Array) -> Array:
        return xp.sqrt(vectors.dot((v,), (v,), lanes))

    def going(old: Damped) -> Array:
        too_long = ~(old.length <= SLACK * radius) & (old.reduction > negligible)
        return (old.rounds == 0) | too_long & (old.rounds < MOST_ROUNDS)

    def round_(old: Damped) -> Damped:
        factor = qr.conjugate(root, old.damping, eps)
        whitened = factor.whitened(g)
        h = factor.colored(whitened)
        length = norm(h)
        # Newton's method for 1/‖h‖ = 1/radius comes from below, and never passes ‖g‖/radius.
        damping = old.damping + (length / radius - 1) / norm(factor.whitened(h / length)) ** 2
        damping = where(damping < most, damping, most)
        reduction = where(old.rounds == 0, norm(whitened) ** 2 / 2, old.reduction)
        return Damped(factor, h, length, reduction, damping, old.rounds + 1)

    zero, most = xp.full_like(radius, 0), norm(g) / radius
    # The least damping keeps a step within the dtype's range.
    least = zero + float(np.finfo(g.dtype).tiny) ** 0.4
    first = Damped(qr.Conjugate(root, g, g), g, zero, zero, least, zero.astype(np.int32))
    return control.while_any(going, round_, first)
