"""One minimization, from start to result."""

import functools
from collections.abc import Callable
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine import kernel, loop, switches
from .._engine.cache import get_entry
from .._method.run import Leaf, PyTree, Run, Tuning
from .._method.vectors import Vector
from .._objective.data import owned
from .._objective.inputs import as_tuple, is_traced, split_data, split_start
from .._objective.labels import check_alignment
from .._objective.objective import Data, Function, Objective
from .._xla import rewrite
from . import derivatives, overseeing, slices
from .endings import conclude, entry_point
from .errors import Kind, complete, parse_errors
from .options import Number, Options, check_watching, parse, refuse_under_trace
from .result import Result, precision_note, restore, unpack


@entry_point
def minimize(
    fun: Function,
    x0: PyTree,
    args: PyTree = (),
    *,
    callback: Callable[[Result], object] | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    errors: Kind | None = None,
    observations: Number = None,
    **options: Unpack[Options],
) -> Result:
    """Minimizes `fun(x, *args)` from `x0`.

    Works under `jax.jit`, `jax.vmap` and `jax.grad`. A numerical failure never raises: it is a
    status, and the best point is kept.

    Args:
        fun: A smooth function written in JAX that returns a real scalar.
        x0: The start: a number, an array, a list of numbers or any pytree of arrays.
        args: Further arguments of `fun`. New values of the same shapes compile nothing.
        callback: Gets a `Result` after each iteration. Returning true or raising `StopIteration`
            stops the run.
        time_limit: The most seconds to take, compile time apart.
        progress: Forces the progress line on or off. By default a long run in a terminal shows it.
        errors: Asks for `stderr` and `covariance`, by saying what `fun` is. `"nll"`: a negative
            log-likelihood. `"chi2"`: a sum of squares in units of their σ. `"squares"`: a plain
            sum of squares, whose σ is estimated from the fit.
        observations: For `"squares"`, the number of terms in the sum.
        **options: `gtol`, `ftol`, `lower`, `upper`, `maxiter`, `maxfev`, `has_aux`, `autodiff`,
            `memory`, `history` and more. See docs/reference.md.

    Returns:
        A `Result`.

    Raises:
        Interrupted: At Ctrl-C, with the best point.

    Examples:
        >>> def rosenbrock(x):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> result = mp.minimize(rosenbrock, [-1.2, 1.0])
        >>> bool(result.success), result.x.round(2).tolist()
        (True, [1.0, 1.0])
    """
    (settings, numbers), scaling = parse(options), parse_errors(errors, observations)
    settings = settings._replace(errors=True) if scaling else settings
    time_limit = check_watching(progress, time_limit, callback)
    check_alignment(options, x0=x0, args=as_tuple(args))
    x, arguments = split_start(x0, "x0"), split_data(as_tuple(args))
    x = x._replace(variables=owned(x.variables))
    entry = get_entry(fun, options.get("precondition"), settings, x, arguments)
    objective = entry.objective
    data = entry.data(x.data, arguments.data, objective.box(x.skeleton, numbers))
    tuning = objective.tuning(numbers)
    traced = is_traced(tuning)

    def restored(result: Result) -> Result:
        if scaling:
            result = jax.tree.map(jnp.asarray, complete(result, scaling, (x.variables, data)))
        return restore(result, x.skeleton, data.fixed, precision_note(x.variables, numbers["gtol"]))

    asked = callback is not None or time_limit is not None or progress
    if asked or (not traced and overseeing.may_be_long(objective, tuning)):
        if not slices.under_trace(x.variables, data, tuning):
            watch = None if callback is None else lambda r: callback(restored(r))
            oversight = overseeing.Oversight(progress, time_limit, watch)
            place = slices.start_own(entry, x.variables)
            result, _, cut_short, error = overseeing.finish(entry, place, data, tuning, oversight)
            return conclude(restored(result), cut_short, error)
        refuse_under_trace(callback=callback, time_limit=time_limit)
    # Each argument costs the call 7 µs, so the numbers travel as two arrays.
    packed = [(jnp if traced else np).array(part) for part in (tuning[:-2], tuning[-2:])]
    on_cpu, build = kernel.runs_on_cpu((x.variables, data)), functools.partial(_program, objective)
    return restored(entry.call("minimize", on_cpu, build, x.variables, data, *packed))


def _program(objective: Objective, use_kernel: bool) -> Callable[..., Result]:
    objective.check_size(1)

    def solve(x: Vector, data: Data, tuning: Tuning) -> Run[None]:
        return loop.solve(objective, x, objective.task(data, tuning, rewrite.form(objective)))

    solve = kernel.either(solve, use_kernel)

    @jax.jit
    @switches.solver_code(objective)
    def program(variables: list[Leaf], data: Data, reals: Array, budgets: Array) -> Result:
        x, tuning = objective.layout.pack(variables), Tuning(*reals, *budgets)
        outcome = solve(*derivatives.detach((x, data, tuning)))
        return unpack(objective, derivatives.attach(objective, outcome, x, data), data.box)

    return program
