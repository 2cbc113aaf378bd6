"""One minimization, from start to result."""

from collections.abc import Callable
from typing import Any, Unpack

import jax

from .._method.run import Tuning
from .._method.vectors import Vector
from . import derivatives, kernel, loop
from .cache import get_entry
from .inputs import as_tuple, split_data, split_start
from .options import Options, parse
from .problem import Data, Problem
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
    parsed = parse(options)
    x, arguments = split_start(x0, "x0"), split_data(as_tuple(args))
    entry = get_entry(fun, parsed, x, arguments)
    problem, programs = entry.problem, entry.programs
    inputs = x.variables, entry.data(x.data, arguments.data), problem.tuning(parsed.tuning)
    on_cpu = kernel.runs_on_cpu(inputs[:2])
    key = ("minimize", on_cpu)
    if key in programs:
        result = programs[key](*inputs)
    else:
        problem.check_history(1)

        def first_call(use_kernel: bool) -> tuple[Callable[..., Result], Result]:
            program = _program(problem, use_kernel)
            return program, program(*inputs)

        programs[key], result = kernel.attempt(
            first_call, on_cpu and kernel.most_lanes(problem) > 0
        )
    return restore(problem, result, x.data, precision_note(x.variables, parsed.tuning.gtol))


def _program(problem: Problem, use_kernel: bool) -> Callable[..., Result]:
    def plain(x: Vector, data: Data, tuning: Tuning) -> loop.Outcome:
        return loop.solve(problem, x, problem.task(data, tuning))

    solve = kernel.unless_vmapped(kernel.as_kernel(plain), plain) if use_kernel else plain

    @jax.jit
    def program(variables: list[Any], data: Data, tuning: Tuning) -> Result:
        x = problem.layout.pack(variables)
        outcome = solve(*derivatives.detach((x, data, tuning)))
        return unpack(problem, derivatives.attach(problem, outcome, x, data))

    return program
