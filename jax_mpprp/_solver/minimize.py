"""One minimization, from start to result."""

from collections.abc import Callable
from typing import Any, Unpack

import jax

from .._data.arrays import owned
from .._data.inputs import as_tuple, is_traced, split_data, split_start
from .._engine import devices
from .._engine.cache import constrained, get_entry
from .._method.run import PyTree
from .._objective.objective import Function, Objective
from . import programs
from .endings import conclude, entry_point, finishing
from .labels import with_labels
from .options import (
    Engine,
    Number,
    Options,
    aligned,
    check_engine,
    check_watching,
    parse,
    refuse_numpy,
    refuse_under_trace,
    under_trace,
)
from .result import Result
from .runner import Oversight, Runner, check_placement, finish, is_fused, needs_python
from .unpacking import (
    Errors,
    Kind,
    complete,
    for_intervals,
    parse_errors,
    precision_note,
    restore,
    with_errors,
)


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
    intervals: float | None = None,
    profile: PyTree = None,
    engine: Engine = "auto",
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
        intervals: With `errors`, a level such as 0.95. Asks for each variable's profile `interval`.
        profile: The variables that get `intervals`, as names or booleans like `x0`. By default all.
        engine: `"numpy"` compiles only `fun`, and answers soonest. `"kernel"` and `"lanes"` compile
            the solver too, and are fastest from then on. `"auto"` changes over when that pays.
        **options: `gtol`, `ftol`, `lower`, `upper`, `constraints`, `maxiter`, `maxfev`, `has_aux`,
            `autodiff`, `memory`, `history` and more. See docs/reference.md.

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
    trees, given, labels = aligned(options, x0=x0, args=as_tuple(args), profile=profile)
    scaling = parse_errors(errors, observations, intervals, trees["profile"])
    given |= {
        "callback": callback,
        "time_limit": time_limit,
        "progress": progress,
        "engine": engine,
    }
    return finishing(
        lambda: run_one(fun, trees["x0"], trees["args"], scaling, given),
        lambda result: with_labels(result, labels),
    )


def run_one(
    fun: Function,
    x0: PyTree,
    args: tuple[PyTree, ...],
    scaling: Errors | None,
    options: dict[str, Any],
    loss: str = "",
    accept: Callable[[Objective], None] = lambda _: None,
) -> Result:
    """With a `loss`, `fun` is a model, and the arguments are its x, y and σ.

    `accept` sees the traced objective, and may raise.
    """
    user, given = fun, (x0, args, dict(options))
    callback, progress = options.pop("callback", None), options.pop("progress", None)
    time_limit = check_watching(progress, options.pop("time_limit", None), callback)
    check_engine(engine := options.pop("engine", "auto"))
    settings, numbers = parse(options)
    x, arguments = split_start(x0, "x0"), split_data(args)
    settings = with_errors(settings, scaling, loss, x)
    x = x._replace(variables=owned(x.variables))
    fun, x = constrained(fun, x, numbers["constraints"])
    entry = get_entry(fun, options.get("precondition"), settings, x, arguments)
    accept(objective := entry.objective)
    light = engine == "auto" and objective.work <= devices.LIGHT_WORK
    cpu = devices.nearby_cpu(given[:2]) if light else None
    if cpu and not (
        under_trace(given) or devices.are_spread(given) or devices.home(entry.closures)
    ):
        device = devices.home(given) or devices.default_device()
        (*moved, own) = devices.moved(given, cpu)
        with jax.default_device(cpu):
            return finishing(
                lambda: run_one(user, moved[0], moved[1], scaling, own, loss, accept),
                lambda result: jax.device_put(result, device),
            )
    x = x._replace(variables=entry.with_sound_indices(x.variables, arguments.data))
    data = entry.data(x.data, arguments.data, objective.box(x, numbers))
    tuning = objective.tuning(numbers)
    if (count := for_intervals(scaling, objective.layout.dtype)) is not None:
        tuning = tuning._replace(observations=count)

    def restored(result: Result) -> Result:
        if scaling or settings.constraints:
            device = devices.home(result.fun)
            result = complete(result, scaling, (x.variables, data), bool(loss))
            result = result if is_traced(result) else jax.device_put(result, device)
        return restore(result, x.skeleton, data.fixed, precision_note(x.variables, numbers["gtol"]))

    asked = callback is not None or time_limit is not None or progress
    on_cpu = check_placement(objective, engine, x.variables, data)
    in_python = not is_traced(tuning) and (asked or needs_python(objective, tuning, engine, on_cpu))
    if in_python and not under_trace(x.variables, data):
        runner = Runner(entry, x.variables, data, tuning, engine, callback is not None)
        watch = None if callback is None else lambda r: callback(restored(r))
        end = finish(runner, Oversight(progress, time_limit, watch))
        return conclude(restored(runner.result()), runner.has_ended, *end)
    refuse_under_trace(callback=callback, time_limit=time_limit)
    refuse_numpy(engine)
    fused = is_fused(objective, engine, on_cpu)
    return restored(programs.solve(entry, x.variables, data, tuning, fused))
