"""From the outcome of a run to a `Result` in the user's structure, with its standard errors."""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._data.each import WHERE, as_rows, is_each
from .._data.inputs import Skeleton, Split, is_traced
from .._engine.loop import succeeded
from .._method.box import Box, touching
from .._method.run import Leaf, PyTree, Run, Settings
from .._method.status import STATUS_BITS, Detail, Status, split_code
from .._objective import bounds
from .._objective.layout import cast, conjugate
from .._objective.objective import Objective
from . import derivatives
from .result import History, Result


def unpack(objective: Objective, outcome: Run[None], box: Box | None) -> Result:
    """A result with lists of leaves for `x` and `jac`. Takes NumPy or JAX, one or a batch."""
    layout, point, record = objective.layout, outcome.point, outcome.record
    settings, status = objective.settings, outcome.status & STATUS_BITS
    if not settings.automatic_gtol:  # A stall short of gtol is no success, so it needs no verdict.
        excused = (status == Status.STALLED).astype(status.dtype)
        status = status + excused * (Status.PRECISION_LIMIT - Status.STALLED)
    learns = settings.memory != 0 or settings.published
    taken = Detail.DOUBLE * settings.double_precision | Detail.METRIC * learns
    history, duals = None, outcome.duals
    if settings.loss == "poisson":
        taken = taken | (status == Status.NONFINITE) * np.int32(Detail.NO_MEAN)
    if duals:
        taken = taken | duals.violated * np.int32(Detail.VIOLATED)
    if record is not None:
        iterates = record.x and layout.unpack(record.x)
        history = History(cast(record.value, objective.value_dtype), *record[1:3], iterates)
    return Result(
        x=layout.unpack(point.x),
        fun=cast(point.value, objective.value_dtype),
        jac=layout.unpack(conjugate(point.grad)),
        grad_norm=point.grad_norm,
        nit=outcome.nit,
        nfev=outcome.nfev,
        status=status,
        success=succeeded(status, settings),
        aux=point.aux,
        history=history,
        _named=outcome.named,
        _detail=split_code(outcome.status)[1] | taken,
        at_bound=box and layout.unpack(touching(box, point.x), dtype=bool),
        covariance=outcome.covariance,
        interval=outcome.interval,
        dof=duals and duals.held,
        multipliers=duals and _by_constraint(0 - duals.multipliers, objective.source.constraints),
        violation=duals and duals.violation,
    )


def _by_constraint(flat: Leaf, shapes: Sequence[tuple[int, ...]]) -> tuple[Leaf, ...]:
    ends = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    parts = zip(ends, shapes, strict=True)
    return tuple(flat[..., slice(*end)].reshape(flat.shape[:-1] + shape) for end, shape in parts)


def restore(result: Result, x: Skeleton, fixed: Sequence[Leaf], note: str = "") -> Result:
    """Gives `x` the user's structure. It may hold leaves that cannot pass through jit."""
    history = result.history
    if history is not None and history.x is not None:
        history = history._replace(x=x.gradient(history.x))
    restored = object.__new__(Result)  # A frozen class's __init__ would be a tenth of a small call.
    points = {"x": x.fill(result.x, fixed)}
    for name in ("jac", "stderr", "at_bound"):
        if (leaves := getattr(result, name)) is not None:
            points[name] = x.gradient(leaves)
    if result.interval is not None:
        points["interval"] = tuple(map(x.gradient, result.interval))
    vars(restored).update(vars(result), **points, history=history, _note=note)
    return restored


def precision_note(start: Sequence[Leaf], gtol: object) -> str:
    """A word on a float64 start and a tolerance to match, which JAX has cut to float32."""
    if isinstance(gtol, float) and 0 < gtol < 1e-7 and not jax.enable_x64.value:  # noqa: SIM102
        if any(isinstance(leaf, np.ndarray) and leaf.dtype == np.float64 for leaf in start):
            return "The start was float64, but the run was float32, because jax_enable_x64 is off."
    return ""


Kind = Literal["nll", "chi2", "squares"]
# The covariance is H⁻¹ times this, and for "squares" also times the variance of a residual.
FACTORS = {"nll": 1, "chi2": 2, "squares": 2}


class Errors(NamedTuple):
    kind: str | None  # None if only the degrees of freedom are asked for.
    observations: Leaf  # One number, or one for each start along a single axis.
    level: float | None = None  # Of the intervals...
    profile: PyTree = None  # ...and the selection of the variables that get them.


def with_errors(
    settings: Settings, errors: Errors | None, loss: str, x: Split, axes: int = 0
) -> Settings:
    """The leaves of x have so many `axes` for the runs."""
    if errors is None:
        return settings
    if errors.level is not None and settings.published:
        raise ValueError(f"intervals needs bounds, which method={settings.method!r} does not take.")
    intervals: Any = errors.level and errors.kind and (errors.level, errors.kind)
    if intervals and errors.profile is not None:
        shapes = [leaf.shape[axes:] for leaf in x.variables]
        marks = bounds.flat_marks(bounds.selected(errors.profile, "profile", x.skeleton, shapes))
        intervals += tuple(np.flatnonzero(~marks).tolist())
    return settings._replace(errors=bool(errors.kind), intervals=intervals or None, loss=loss)


def for_intervals(errors: Errors | None, dtype: np.dtype, shape: tuple[int, ...] = ()) -> Leaf:
    """The observations, if the runs need them."""
    if errors is None or errors.level is None or errors.kind != "squares":
        return None
    xp = jnp if is_traced(errors.observations) else np
    return xp.full(shape, errors.observations, dtype)[()]


def check_level(level: Any, kind: str | None, profile: PyTree = None) -> float | None:
    if level is None:
        if profile is not None:
            raise ValueError("profile chooses the variables for intervals=, so pass that too.")
        return None
    if isinstance(level, bool) or not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"intervals must be a level between 0 and 1, such as 0.95, got {level!r}.")
    if kind is None:
        raise ValueError("intervals needs errors=, which says what kind of function fun is.")
    return float(level)


def check_kind(kind: object) -> None:
    if kind is not None and not (isinstance(kind, str) and kind in FACTORS):
        raise ValueError(
            'errors must say what fun is: "nll" (a negative log-likelihood), "chi2" (a sum of '
            f'squares in units of their σ) or "squares" (a plain sum of squares). Got {kind!r}.'
        )


def parse_errors(
    kind: Any,
    observations: PyTree,
    intervals: Any,
    profile: PyTree = None,
    batch: tuple[int, ...] = (),
) -> Errors | None:
    check_kind(kind)
    level = check_level(intervals, kind, profile)
    if kind == "squares" and observations is None:
        raise ValueError('errors="squares" needs observations=N, the number of terms in the sum.')
    if kind != "squares" and observations is not None:
        raise ValueError('observations is of use only with errors="squares".')
    if kind != "squares":
        return None if kind is None else Errors(kind, None, level, profile)
    marked = is_each(observations)
    if marked and not batch:
        raise TypeError(f"observations cannot take a mark here. {WHERE}")
    count = as_rows(observations, "observations", batch) if is_each(observations) else observations
    count = (jnp if is_traced(count) else np).array(count)
    if count.ndim != marked or count.dtype.kind not in "iuf":
        raise TypeError(
            "observations must be one number, or in a batch mp.each of one for each run. "
            f"Got {observations!r}."
        )
    # A run of a batch may have lost all of its data.
    if not is_traced(count) and not np.all((count >= 1 - marked) & (count < math.inf)):
        raise ValueError(f"observations must count the terms of the sum, got {count.min()}.")
    return Errors("squares", count, level, profile)


def complete(result: Result, errors: Errors | None, inputs: PyTree, is_fit: bool) -> Result:
    """Fills in a result from `unpack`, whose `covariance` still holds a `Covariance`.

    Its `dof` is how many directions the constraints hold.
    """
    constrained = 0 if result.dof is None else result.dof
    result = result if result.dof is None else dataclasses.replace(result, dof=None)
    if errors is None:
        return result
    traced, batch = is_traced((result, errors.observations)), result.fun.shape
    xp: Any = jnp if traced else np
    parts = result.covariance, result.fun, result.at_bound or [], errors.observations
    found, value, at_bound, count = jax.tree.map(
        xp.asarray, derivatives.detach(parts) if traced else parts
    )
    sizes = [math.prod(leaf.shape[len(batch) :]) for leaf in result.x]
    dof = None
    if count is not None:
        if count.ndim:  # It has no axis for t.
            count = xp.repeat(count, math.prod(batch) // len(count)).reshape(batch)
        held = sum(leaf.reshape(*batch, -1).sum(axis=-1, dtype=np.int32) for leaf in at_bound)
        free = xp.maximum(sum(sizes) - held - xp.asarray(constrained), 0)
        few = xp.broadcast_to(count < free, batch)
        rank = xp.where(few, free, xp.maximum(free - getattr(found, "nullity", 0), 0))
        dof = xp.broadcast_to(count - rank, batch)
        result = dataclasses.replace(
            result, dof=dof.astype(np.int32) if count.dtype.kind in "iu" else dof
        )
        result = _without_too_few(result, xp) if is_fit else result
    if errors.kind is None:
        return result

    factor = xp.full(batch, FACTORS[errors.kind], found.deviations.dtype)
    with np.errstate(all="ignore"):
        if dof is not None and errors.kind == "squares":
            scatter = value if found.scatter is None else found.scatter
            # Counts from a checkpoint of format 2 have only their deviance.
            scatter = xp.where(xp.isnan(scatter), value, scatter).astype(factor.dtype)
            factor = factor * xp.where(dof > 0, scatter / dof.astype(factor.dtype), np.nan)
        known = (found.deviations > 0) & (found.deviations < np.inf)
        # A batch's own arrays are scaled in place, as they are most of its result.
        stderr, covariance = (a if traced or a.flags.writeable else a.copy() for a in found[:2])
        stderr *= xp.where(known, xp.sqrt(factor)[..., None], 1)
        if is_fit:
            stderr *= xp.where(result.dof < 0, np.nan, 1).astype(stderr.dtype)[..., None]
        covariance *= stderr[..., None]
        covariance *= stderr[..., None, :]
    vectors = [stderr, *(result.interval[:2] if result.interval else ())]
    if traced:
        inputs = inputs, errors.observations
        covariance, *vectors = (
            derivatives.unknown_function_of(inputs, a) for a in (covariance, *vectors)
        )

    def like_x(flat: Leaf) -> list[Leaf]:
        parts = zip(
            xp.split(xp.asarray(flat), np.cumsum(sizes)[:-1], axis=-1), result.x, strict=True
        )
        return [part.reshape(like.shape).astype(like.dtype, copy=False) for part, like in parts]

    stderr, *ends = map(like_x, vectors)
    fields = {"covariance": covariance, "interval": tuple(ends) or None, "_root": found.root}
    return dataclasses.replace(result, stderr=stderr, **fields)


def _without_too_few(result: Result, xp: Any) -> Result:
    """A fit with fewer points than free variables is no success, whatever it has found."""
    status = xp.asarray(result.status)  # On the host, JAX would compile each comparison.
    few = (result.dof < 0) & (status != Status.NONFINITE) & (status != Status.INTERRUPTED)
    status = xp.where(few, np.int32(Status.STALLED), status)
    detail = xp.where(few, np.int32(Detail.FEW), result._detail)
    return dataclasses.replace(
        result, status=status, success=xp.asarray(result.success) & ~few, _detail=detail
    )
