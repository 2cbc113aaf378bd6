"""A robust loss without sigma: the fit and the scale of its residuals are found together.

As in R's `rlm`, the scale is the median of |residual| over that of a normal distribution. Each
round is a fit at a fixed scale, which starts where the last has ended.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._batch.feeding import Parts
from .._data.each import Each, batch_shape, module_for, parts
from .._data.inputs import is_float_array
from .._data.labels import Trees
from .._method.run import Leaf, PyTree
from .._method.status import Status
from .._objective.objective import Function
from .._solver.endings import cut_short
from .._solver.options import under_trace
from .._solver.result import Result
from . import model

# An outlier begins at this many standard deviations, which loses 5% of efficiency on normal noise.
TUNING = {"huber": 1.345, "cauchy": 2.385}
NORMAL_MEDIAN = 0.6744897501960817
# The scale is found once it changes by less than this share, in float32 and float64.
TOLERANCE, MOST_ROUNDS = (1e-3, 1e-5), 30
# Residuals of so many roundings of y tell nothing of the noise.
ROUNDINGS = 100

Run = Callable[[Trees, Trees], Result]


class _Round(NamedTuple):
    start: list[Leaf]
    scale: Leaf
    last: tuple[Leaf, Leaf]  # The scale before, and the one that its residuals gave.
    going: Leaf
    nfev: Leaf


def solve(fun: Function, trees: Trees, options: Trees, loss: str, run: Run, pooled: bool) -> Result:
    """`run` makes a fit with a given sigma. If `pooled`, all data sets have one scale."""
    shape, has_aux = batch_shape({}, **trees) or (), bool(options.get("has_aux"))
    traced, parts_of_call = under_trace(trees), Parts(options, "scale")
    xp: Any = jnp if traced else np
    quiet = {
        k: v
        for k, v in options.items()
        if k not in ("intervals", "profile", "history", "history_x")
    }
    if np.ndim(quiet.get("t")):
        quiet["t"] = quiet["t"][0]

    def median(sizes: Leaf) -> Leaf:
        return xp.broadcast_to(_median(sizes.ravel()), shape) if pooled else _median(sizes)

    def marked(array: Leaf) -> PyTree:
        return Each(array, len(shape)) if shape else array

    def at(start: list[Leaf], scale: Leaf) -> Trees:
        source = iter(start)
        p0 = jax.tree.map(lambda a: marked(next(source)) if is_float_array(a) else a, like)
        return trees | {"p0": p0, "sigma": marked(scale)}

    def implied(trees: Trees, otherwise: Leaf) -> Leaf:
        scale = median(abs(xp.asarray(model.residuals(fun, trees, has_aux)))) / NORMAL_MEDIAN
        usable = (scale > ROUNDINGS * np.finfo(scale.dtype).eps * height) & (scale < np.inf)
        return xp.where(usable, TUNING[loss] * scale, otherwise).astype(scale.dtype)

    def fitted(start: list[Leaf], scale: Leaf) -> tuple[Result, list[Leaf], Leaf]:
        result = run(at(start, scale), parts_of_call.next(quiet))
        ends = [xp.asarray(a) for a in jax.tree.leaves(result.x) if is_float_array(a)]
        return result, ends, implied(at(ends, scale), scale)

    def round_(old: _Round) -> tuple[_Round, Result]:
        result, ends, wanted = fitted(old.start, old.scale)
        going = old.going & (abs(wanted / old.scale - 1) > TOLERANCE[wanted.itemsize == 8])
        # The secant method for wanted = scale, within reach of the plain iteration.
        with np.errstate(all="ignore"):
            slope = xp.clip(
                xp.nan_to_num((wanted - old.last[1]) / (old.scale - old.last[0])), -1, 0.8
            )
        scale = xp.clip(old.scale + (wanted - old.scale) / (1 - slope), wanted / 2, 2 * wanted)
        # A run that has failed may be far off, and begins again.
        found = xp.asarray(result.success)
        start = [xp.where(_rows(found, a), a, b) for a, b in zip(ends, first.start, strict=True)]
        nfev = old.nfev + xp.where(old.going, result.nfev, 0)
        return _Round(
            start, xp.where(going, scale, old.scale), (old.scale, wanted), going, nfev
        ), result

    y, axes = parts(trees["y"])
    height = median(abs(xp.asarray(y)).reshape(*y.shape[:axes], -1))
    like, start = model.starts(trees)
    scale = implied(trees, xp.where(height > 0, height, 1))
    none = xp.zeros(shape, np.int32)
    first = _Round([*map(xp.asarray, start)], scale, (scale * np.nan,) * 2, none == 0, none)

    if traced:
        state = jax.lax.while_loop(
            lambda s: s[1].going.any() & (s[0] < MOST_ROUNDS),
            lambda s: (s[0] + 1, jax.lax.stop_gradient(round_(s[1])[0])),
            (0, jax.lax.stop_gradient(first)),
        )[1]
        state = jax.lax.stop_gradient(state)
        # The scale moves with the data too, by the implicit function theorem.
        scale = jax.lax.custom_root(
            lambda s: s - fitted(state.start, s)[2],
            state.scale,
            lambda _, s: s,
            lambda g, b: b / g(jnp.ones_like(b)),
        )
        state = state._replace(scale=scale)
    else:
        state = first
        for _ in range(MOST_ROUNDS):
            state, result = round_(state)
            for cause in Status.TIME_LIMIT, Status.STOPPED:
                if cause in np.asarray(result.status):
                    return cut_short(result, cause)
            if not state.going.any():
                break
    result = run(at(state.start, state.scale), parts_of_call.last(options))
    return dataclasses.replace(result, nfev=result.nfev + _rows(state.nfev, result.nfev))


def _rows(each: Leaf, like: Leaf) -> Leaf:
    return each[..., *[None] * (like.ndim - each.ndim)]


def _median(sizes: Leaf) -> Leaf:
    """Along the last axis, of what is not NaN. `nanmedian` warns if that is nothing."""
    xp = module_for(sizes)
    ordered, count = xp.sort(sizes), xp.sum(~xp.isnan(sizes), axis=-1, keepdims=True)
    middle = xp.concatenate([xp.maximum(count - 1, 0) // 2, count // 2], axis=-1)
    return xp.take_along_axis(ordered, middle, -1).mean(axis=-1)
