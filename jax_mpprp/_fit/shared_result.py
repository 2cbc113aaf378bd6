"""From the outer fit of the shared variables to a result with a row for each data set."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._data.inputs import is_traced
from .._method.gauss_newton.covariance import robust_correction
from .._method.run import Leaf
from .._method.status import Status
from .._method.verdict.findings import MOST_NAMED
from .._objective.losses import ROBUST
from .._solver import derivatives
from .._solver.result import Result
from . import arrow
from .sets import Sets

_CUT_SHORT = np.array([Status.MAXITER, Status.MAXFEV, Status.TIME_LIMIT, Status.INTERRUPTED])


def by_row(sets: Sets, outer: Any, kind: str | None, count: Leaf) -> Result:
    """`count` is that of all the points."""
    traced, places, arrays = is_traced(outer), sets.places, sets.arrays
    xp: Any = jnp if traced else np
    outer = derivatives.detach(outer) if traced else jax.tree.map(np.asarray, outer)
    inside = outer.aux
    x, fun, aux = inside.x, outer.fun, inside.aux
    held, dof = (
        (x <= arrays.low) | (x >= arrays.high),
        outer.dof - inside.block.rank.sum(dtype=np.int32),
    )

    def gradients(x: Leaf) -> Leaf:
        return sets.flat(sets.map(sets.evaluate, x, arrays)[1])

    def by_set(leaf: Leaf) -> Leaf:
        return leaf.reshape(sets.shape + leaf.shape[1:])

    errors: dict[str, Any] = {}
    if kind is not None:
        with np.errstate(all="ignore"):
            stderr, root = _errors(sets, outer, kind, count, dof, held, xp)
            covariance = by_set(_covariance(stderr, root, xp))
        errors = {"stderr": sets.like_x(stderr), "covariance": covariance, "_root": by_set(root)}
    if outer.interval is not None:
        none = xp.full(x[:, places.own].shape, np.nan, x.dtype)
        errors["interval"] = tuple(
            sets.like_x(places.joined(none, end, xp)) for end in outer.interval
        )
    if traced:
        x = arrow.with_derivatives(gradients, x, arrays.low, arrays.high, places)
        values, _, linear = sets.map(sets.evaluate, x, arrays)
        fun, aux = values.sum(), linear.aux
        errors = jax.tree.map(functools.partial(derivatives.unknown_function_of, arrays), errors)

    codes, note = _ending(sets, outer, xp)
    whole = {"fun": fun, "dof": dof, **{k: getattr(outer, k) for k in ("grad_norm", "nit", "nfev")}}
    result = Result(
        x=sets.x.skeleton.fill(sets.leaves(x, sets.shape), [*map(by_set, sets.x.data)]),
        jac=sets.like_x(places.joined(inside.grad[:, places.own], outer.jac, xp)),
        aux=jax.tree.map(by_set, aux),
        history=None,
        at_bound=sets.like_x(held) if sets.bounded else None,
        _note=note,
        _shared=tuple(places.shared.tolist()),
        **{name: xp.broadcast_to(value, sets.shape) for name, value in (whole | codes).items()},
        **errors,
    )
    return jax.tree.map(lambda a: jax.device_put(a) if isinstance(a, np.ndarray) else a, result)


def _ending(sets: Sets, outer: Any, xp: Any) -> tuple[dict[str, Leaf], str]:
    """The whole is no minimum unless each part is one. The note says which are not."""
    failed, (own, shared) = outer.aux.failed, sets.places
    spoiled = failed.any() & ~xp.isin(outer.status, _CUT_SHORT)
    status, detail, named = (codes[failed.argmax()] for codes in outer.aux.codes)

    def among_all(bits: Leaf, places: np.ndarray) -> Leaf:
        known = enumerate(places.tolist() if len(own) + len(shared) <= MOST_NAMED else ())
        return sum(((bits >> k & 1) << place for k, place in known), 0 * bits)

    codes = {
        "status": xp.where(spoiled, status, outer.status),
        "success": outer.success & ~spoiled,
        "_detail": xp.where(spoiled, detail, outer._detail),
        "_named": xp.where(spoiled, among_all(named, own), among_all(outer._named, shared)),
    }
    if xp is jnp or not spoiled:
        return codes, ""
    places = np.argwhere(failed.reshape(sets.shape))
    some = (places[:5] if len(sets.shape) > 1 else places[:5, 0]).tolist()
    return (
        codes,
        f"The own variables have failed in {len(places):,} of the data sets, such as {some}.",
    )


def _errors(
    sets: Sets, outer: Any, kind: str, count: Leaf, dof: Leaf, held: Leaf, xp: Any
) -> tuple[Leaf, Leaf]:
    """With a root of the correlation.

    The outer fit's errors are those of a χ², and know nothing of the own degrees of freedom.
    """
    inside, real = outer.aux, outer.x.dtype
    sums = jax.tree.map(lambda a: a.sum(), inside.moments)
    factor, counted, scatter = 1, 1, sums[0] if sums else outer.fun
    if sets.loss in ROBUST:
        free = [(count - left).astype(real) for left in (outer.dof, dof)]
        (counted, _), (factor, scatter) = (robust_correction(sums, n) for n in free)
    if kind == "squares":
        factor = factor * xp.sqrt(xp.where(dof > 0, scatter / dof.astype(real), np.nan))
    block = inside.block._replace(roots=2**0.5 * inside.block.roots)
    stderr, root = arrow.spread(block, outer.stderr / counted, outer._root, sets.places, xp)
    stderr = xp.where((stderr > 0) & (stderr < np.inf), factor * stderr, stderr)
    stderr = xp.where(sets.arrays.low == sets.arrays.high, 0, xp.where(held, np.nan, stderr))
    return xp.where(outer.success & ~inside.failed.any(), stderr, np.nan).astype(real), root


def _covariance(stderr: Leaf, root: Leaf, xp: Any) -> Leaf:
    marks = 0 * stderr
    correlation = (
        xp.sum(root[..., None] * root[..., None, :], axis=1) + marks[..., None] * marks[:, None]
    )
    correlation = xp.where(np.eye(stderr.shape[1], dtype=bool)[None], 1, correlation)
    return correlation * stderr[..., None] * stderr[:, None]
