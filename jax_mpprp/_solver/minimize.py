"""One minimization, from start to result."""

import functools
from collections.abc import Callable
from typing import Any, Unpack

import jax

from .._engine import kernel, loop
from .._engine.cache import get_entry
from .._method.run import Run, Tuning
from .._method.vectors import Vector
from .._objective.inputs import as_tuple, split_data, split_start
from .._objective.objective import Data, Objective
from . import derivatives
from .options import Options, parse
from .result import Result, precision_note, restore, unpack


def minimize(
    fun: Callable[..., Any], x0: Any, args: Any = (), **options: Unpack[Options]
) -> Result:
    """Minimizes `fun(x, *args)` from `x0`.

    Works under `jax.jit`, `jax.vmap` and `jax.grad`. A numerical failure never raises: it is a
    status, and the best point is kept.

    Args:
        fun: A smooth function written in JAX that returns a real scalar.
        x0: The start: a number, an array, a list of numbers or any pytree of arrays.
        args: Further arguments of `fun`. New values of the same shapes compile nothing.
        **options: `method`, `t`, `gtol`, `norm`, `maxiter`, `maxfev`, `has_aux`,
            `value_and_grad`, `memory`, `precondition`, `history`, `history_x`, `delta`, `rho`
            and `eps0`. See docs/reference.md.

    Returns:
        A `Result`.

    Examples:
        >>> def rosenbrock(x):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> result = mp.minimize(rosenbrock, [-1.2, 1.0])
        >>> bool(result.success), result.x.round(2).tolist()
        (True, [1.0, 1.0])
    """
    settings, numbers = parse(options)
    x, arguments = split_start(x0, "x0"), split_data(as_tuple(args))
    entry = get_entry(fun, options.get("precondition"), settings, x, arguments)
    objective = entry.objective
    inputs = x.variables, entry.data(x.data, arguments.data), objective.tuning(numbers)
    on_cpu = kernel.runs_on_cpu(inputs[:2])
    result = entry.call("minimize", on_cpu, functools.partial(_program, objective), *inputs)
    return restore(objective, result, x.data, precision_note(x.variables, numbers["gtol"]))


def _program(objective: Objective, use_kernel: bool) -> Callable[..., Result]:
    objective.check_history(1)

    def plain(x: Vector, data: Data, tuning: Tuning) -> Run[None]:
        return loop.solve(objective, x, objective.task(data, tuning))

    solve = kernel.unless_vmapped(kernel.as_kernel(plain), plain) if use_kernel else plain

    @jax.jit
    def program(variables: list[Any], data: Data, tuning: Tuning) -> Result:
        x = objective.layout.pack(variables)
        outcome = solve(*derivatives.detach((x, data, tuning)))
        return unpack(objective, derivatives.attach(objective, outcome, x, data))

    return program
