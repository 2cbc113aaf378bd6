"""From the inverse Hessian of a run to the standard errors and covariance of a fit."""

import dataclasses
import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._method.run import Leaf, PyTree
from .._objective.each import WHERE, as_rows, is_each
from .._objective.inputs import is_traced
from . import derivatives
from .result import Result

Kind = Literal["nll", "chi2", "squares"]
# The covariance is H⁻¹ times this, and for "squares" also times the variance of a residual.
FACTORS = {"nll": 1, "chi2": 2, "squares": 2}


class Errors(NamedTuple):
    kind: str
    observations: Leaf  # One number, or one for each run along a single axis.


def parse_errors(kind: object, observations: PyTree, in_batch: bool = False) -> Errors | None:
    if kind is not None and not (isinstance(kind, str) and kind in FACTORS):
        raise ValueError(
            'errors must say what fun is: "nll" (a negative log-likelihood), "chi2" (a sum of '
            f'squares in units of their σ) or "squares" (a plain sum of squares). Got {kind!r}.'
        )
    if kind == "squares" and observations is None:
        raise ValueError('errors="squares" needs observations=N, the number of terms in the sum.')
    if kind != "squares" and observations is not None:
        raise ValueError('observations is of use only with errors="squares".')
    if kind != "squares":
        return None if kind is None else Errors(kind, None)
    marked = is_each(observations)
    if marked and not in_batch:
        raise TypeError(f"observations cannot take a mark here. {WHERE}")
    count = as_rows(observations, "observations") if is_each(observations) else observations
    count = (jnp if is_traced(count) else np).array(count)
    if count.ndim != marked or count.dtype.kind not in "iuf":
        raise TypeError(
            "observations must be one number, or in a batch mp.each of one for each run. "
            f"Got {observations!r}."
        )
    # A run of a batch may have lost all of its data.
    if not is_traced(count) and not np.all((count >= 1 - marked) & (count < math.inf)):
        raise ValueError(f"observations must count the terms of the sum, got {count.min()}.")
    return Errors("squares", count)


def complete(result: Result, errors: Errors | None, inputs: PyTree) -> Result:
    """Scales a result from `unpack`, whose last two fields still hold a `Covariance`."""
    if errors is None:
        return result
    traced, batch = is_traced((result, errors)), result.fun.shape
    xp: Any = jnp if traced else np
    parts = result.stderr, result.covariance, result.fun, result.at_bound or [], errors.observations
    deviations, correlation, value, at_bound, count = jax.tree.map(
        xp.asarray, derivatives.detach(parts) if traced else parts
    )
    factor = xp.full(batch, FACTORS[errors.kind], deviations.dtype)
    with np.errstate(all="ignore"):
        if count is not None:
            if count.ndim:  # It has no axis for t.
                count = xp.repeat(count, math.prod(batch) // len(count)).reshape(batch)
            held = sum(leaf.reshape(*batch, -1).sum(axis=-1) for leaf in at_bound)
            spare = (count.astype(factor.dtype) - deviations.shape[-1] + held).astype(factor.dtype)
            factor = factor * xp.where(spare > 0, value.astype(factor.dtype) / spare, np.nan)
        known = (deviations > 0) & (deviations < np.inf)
        # A batch's own arrays are scaled in place, as they are most of its result.
        stderr, covariance = (
            a if traced or a.flags.writeable else a.copy() for a in (deviations, correlation)
        )
        stderr *= xp.where(known, xp.sqrt(factor)[..., None], 1)
        covariance *= stderr[..., None]
        covariance *= stderr[..., None, :]
    if traced:
        inputs = inputs, errors.observations
        stderr, covariance = (
            derivatives.unknown_function_of(inputs, a) for a in (stderr, covariance)
        )
    ends = np.cumsum([math.prod(leaf.shape[len(batch) :]) for leaf in result.x])
    leaves = [
        part.reshape(like.shape).astype(like.dtype, copy=False)
        for part, like in zip(xp.split(stderr, ends[:-1], axis=-1), result.x, strict=True)
    ]
    return dataclasses.replace(result, stderr=leaves, covariance=covariance)
