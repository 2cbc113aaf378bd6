"""A global fit, by variable projection (Golub and Pereyra, with Kaufman's Jacobian).

It is one outer fit, of the shared variables to all the points. Each evaluation of its model fits
the own variables of every data set, as one batch.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._batch.feeding import Execution
from .._batch.running import run_batch
from .._data import rows
from .._data.each import Each, module_for
from .._data.inputs import is_traced
from .._data.labels import Trees
from .._method.curvature.covariance import robust_correction
from .._method.run import Leaf, PyTree
from .._method.status import Detail, Status
from .._method.verdict.findings import MOST_NAMED
from .._objective.fitting import ROBUST
from .._objective.tracing import slots
from .._solver import derivatives
from .._solver.endings import finishing
from .._solver.minimize import run_one
from .._solver.options import check_engine, under_trace
from .._solver.result import Result
from .._solver.unpacking import Errors
from . import arrow, precision
from .sets import Arrays, Sets

_REFUSED = "checkpoint", "mesh", "callback", "history", "precondition"

# A jitted function is traced once.
_models = slots()


class Inside(NamedTuple):
    """What an evaluation has found for each data set. It is the outer fit's aux."""

    x: Leaf
    grad: Leaf
    block: arrow.Block
    moments: PyTree
    aux: PyTree
    failed: Leaf
    codes: tuple[Leaf, ...]  # Of its own fit: the status, the detail and the names.


def check(trees: Trees, options: Trees) -> None:
    for name in _REFUSED:
        if options.pop(name, None):
            raise ValueError(f"A fit with shared variables takes no {name}.")
    if trees["constraints"] or np.ndim(options.get("t")):
        raise ValueError("A fit with shared variables takes no constraints, and only one t.")
    check_engine(options.get("engine", "auto"))


def solve(
    sets: Sets,
    errors: Errors,
    options: Trees,
    accept: precision.Accept,
    with_time_left: Callable[[Trees], Trees],
) -> Result:
    shared, traced = sets.places.shared, under_trace(sets.arrays)
    arrays = derivatives.detach(sets.arrays) if traced else sets.arrays
    profile = None if errors.profile is None else sets.selected(errors.profile, "profile")
    if profile is not None and profile[sets.places.own].any():
        raise ValueError("With shared variables, only those have intervals. profile names others.")
    options = {name: value for name, value in options.items() if name != "threads"}  # It takes one.
    engine = "auto" if options.get("engine") in (None, "numpy") else options["engine"]
    reduced = functools.partial(_reduced, sets.without_arrays(), engine, options["autodiff"])
    if not (slot := _models((sets.identity, engine))):
        slot.append(jax.jit(reduced))
    options |= {"has_aux": True, "engine": "auto" if traced else "numpy"}
    if sets.bounded:
        options |= {"lower": arrays.low[0, shared], "upper": arrays.high[0, shared]}

    def run(start: Leaf, errors: Errors) -> Result:
        data = arrays, arrays.y, arrays.sigma
        return run_one(slot[0], start, data, errors, with_time_left(options), sets.loss, accept)

    xp = module_for(arrays)
    count = xp.sum(~xp.isnan(arrays.y), dtype=np.int32)

    def outer() -> Result:
        found = run(
            xp.median(arrays.start[:, shared], axis=0), Errors(errors.kind and "chi2", count)
        )
        if errors.level is None or not (is_traced(found) or found.success):
            return found

        def with_ends(ends: Result) -> Result:
            fields = "interval", "status", "success", "_detail"
            return dataclasses.replace(found, **{name: getattr(ends, name) for name in fields})

        # Only now is it known how many degrees of freedom the own variables take.
        left = count - module_for(found).sum(found.aux.block.rank, dtype=np.int32)
        again = errors._replace(
            observations=left, profile=None if profile is None else profile[shared]
        )
        return finishing(lambda: run(found.x, again), with_ends)

    return finishing(outer, lambda found: by_row(sets, found, errors.kind, count))


def _reduced(
    sets: Sets, engine: str, autodiff: str, shared: Leaf, arrays: Arrays
) -> tuple[Leaf, Inside]:
    """The predictions, with the own variables at their best, and following to first order."""
    still, data = jax.lax.stop_gradient((shared, arrays))
    inside = jax.lax.stop_gradient(_inside(sets, engine, autodiff, still, data))
    move = jnp.where(inside.block.felt, (shared - still)[None], 0)
    following = jnp.sum(move[..., None] * inside.block.lean, axis=1)
    return sets.map(sets.predict, inside.x + sets.places.joined(following, move), arrays)[0], inside


def _inside(sets: Sets, engine: str, autodiff: str, shared: Leaf, arrays: Arrays) -> Inside:
    places, count = sets.places, len(arrays.y)
    own, low, high = (a[:, places.own] for a in arrays[:3])
    failed, codes = jnp.zeros(count, bool), (jnp.zeros(count, np.int32),) * 3

    def model(own: Leaf, given: PyTree) -> Leaf:
        return sets.predict(sets.leaves(places.joined(own, given[0])), *given[1:])[0]

    if len(places.own):
        marked = (
            own,
            arrays.fixed,
            arrays.own,
            arrays.y,
            arrays.sigma,
            {"lower": low, "upper": high},
        )
        start, fixed, data, y, sigma, limits = jax.tree.map(lambda a: Each(a, 1), marked)
        given, limits = (shared, fixed, [*arrays.common, *data]), limits if sets.bounded else {}
        problems = rows.from_marks(start, (given, y, sigma), limits)
        options: Any = limits | {"autodiff": autodiff}
        fits: Any = run_batch(
            model, problems, Execution(engine), Errors(None, None), options, sets.loss
        )
        own, failed, codes = fits.x, ~fits.success, (fits.status, fits._detail, fits._named)
    x = places.joined(own, shared)
    _, grad, linear = sets.map(sets.evaluate, x, arrays)
    eliminate = functools.partial(arrow.eliminate, places=places)
    block = jax.vmap(eliminate)(linear._replace(aux=None), (own <= low) | (own >= high))
    # A data set may say nothing of its own variables.
    failed &= (block.rank > 0) | (codes[0] == Status.NONFINITE) | (codes[1] & Detail.SATURATED > 0)
    return Inside(x, sets.flat(grad), block, linear.moments, linear.aux, failed, codes)


def best_start(sets: Sets, apart: Callable[[Trees], Result]) -> Leaf:
    """Of the given shared values and the median of free fits, each with its best own values.

    `apart` fits each data set from many starts, with some trees replaced.
    """
    start, low, high = sets.arrays[:3]
    held = np.isin(range(start.shape[1]), sets.places.shared)[None]

    def ends(result: Result) -> tuple[Leaf, Leaf]:
        result = derivatives.detach(result) if is_traced(result) else result
        xp = module_for(result)
        return sets.flat(sets.x.skeleton.variables(result.x)), xp.nansum(xp.asarray(result.fun))

    def holding(x: Leaf) -> tuple[Leaf, Leaf]:
        xp = module_for((x, low, high))
        value = xp.clip(xp.nanmedian(x, axis=0)[None], low, high)
        sides = [sets.like_x(xp.where(held, value, side)) for side in (low, high)]
        lower, upper = jax.tree.map(lambda a: Each(a, len(sets.shape)), sides)
        return ends(apart({"lower": lower, "upper": upper, "fixed": None}))

    (given, first), (found, second) = holding(start), holding(ends(apart({}))[0])
    return module_for((given, found)).where(second < first, found, given)


_CUT_SHORT = np.array([Status.MAXITER, Status.MAXFEV, Status.TIME_LIMIT, Status.INTERRUPTED])


def by_row(sets: Sets, outer: Any, kind: str | None, count: Leaf) -> Result:
    """`count` is that of all the points."""
    traced, places, arrays = is_traced(outer), sets.places, sets.arrays
    xp: Any = jnp if traced else np
    outer = derivatives.detach(outer) if traced else jax.tree.map(np.asarray, outer)
    inside = outer.aux
    x, fun, aux = inside.x, outer.fun, inside.aux
    held = (x <= arrays.low) | (x >= arrays.high)
    dof = outer.dof - inside.block.rank.sum(dtype=np.int32)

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
