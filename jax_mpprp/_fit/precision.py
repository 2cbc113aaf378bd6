"""A fit computes in the precision of its data, whatever `jax_enable_x64` says."""

import functools
from collections.abc import Callable

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from .._backend import jaxprs
from .._objective.objective import Objective
from .._solver.endings import finishing
from .._solver.result import Result, keeping_digits

Accept = Callable[[Objective], None]


class _NeedsFloat32(TypeError):
    pass


def within(dtype: np.dtype, solve: Callable[[np.dtype, Accept], Result]) -> Result:
    """`solve` in this precision; or in float32, if the model cannot be traced in float64."""
    was_on = jax.enable_x64.value

    def attempt(dtype: np.dtype) -> Result:
        accept = functools.partial(_accept, was_on) if dtype == np.float64 else lambda _: None
        with jax.enable_x64(dtype == np.float64):
            return solve(dtype, accept)

    def either() -> Result:
        try:
            return attempt(dtype)
        except (TypeError, ValueError) as error:
            about_types = isinstance(error, _NeedsFloat32) or "32" in str(error)
            if dtype != np.float64 or hasattr(error, "result") or not about_types:
                raise
        return attempt(np.dtype(np.float32))

    return finishing(either, lambda result: result if was_on else keeping_digits(result))


def for_the_user(callback: Callable[[Result], object]) -> Callable[[Result], object]:
    """A callback that runs under the switch as it is now."""
    was_on = jax.enable_x64.value

    def call(result: Result) -> object:
        with jax.enable_x64(was_on):
            return callback(result if was_on else keeping_digits(result))

    return call


@functools.lru_cache(64)
def _accept(was_on: bool, objective: Objective) -> None:
    # XLA calls back on threads of its own, which see only the process's switch.
    if _rounds(objective.source.jaxpr) or not was_on and _calls_back(objective.source.jaxpr):
        raise _NeedsFloat32


def _rounds(jaxpr: Jaxpr) -> bool:
    """Whether the model itself narrows a float64."""

    def is_wide(aval: jax.core.ShapedArray) -> bool:
        return aval.dtype in (np.float64, np.complex128)

    return any(
        is_wide(given := e.invars[0].aval)  # pyright: ignore
        and not given.weak_type  # pyright: ignore
        and jnp.issubdtype(e.params["new_dtype"], np.inexact)
        and not is_wide(e.outvars[0].aval)  # pyright: ignore
        for e in jaxprs.equations(jaxpr)
        if e.primitive.name == "convert_element_type"
    )


def _calls_back(jaxpr: Jaxpr) -> bool:
    """In a branch, as Equinox has them, a callback only reports an error."""
    return any(
        e.primitive.name in ("pure_callback", "io_callback")
        or any(map(_calls_back, jaxprs_in_params(e.params)))
        for e in jaxpr.eqns
        if e.primitive.name != "cond"
    )
