"""Minimizing from many starts, for many data sets, or with many values of t."""

import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from .._data import rows
from .._data.inputs import Split, as_tuple, split_start
from .._method.run import PyTree
from .._objective.constraints import as_list
from .._objective.explaining import explaining_marks
from .._objective.objective import Function
from .._solver.endings import entry_point, finishing
from .._solver.labels import with_labels
from .._solver.options import Engine, Options, aligned, check_t
from .._solver.result import Result
from .._solver.unpacking import Errors, Kind, parse_errors
from .feeding import Execution
from .running import run_batch
from .starts import best_of


@entry_point
def multistart(
    fun: Function,
    starts: PyTree,
    args: PyTree = (),
    batched_args: PyTree = (),
    engine: Engine = "auto",
    mesh: Mesh | None = None,
    progress: bool | None = None,
    threads: int | None = None,
    *,
    time_limit: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    errors: Kind | None = None,
    observations: PyTree = None,
    intervals: float | None = None,
    profile: PyTree = None,
    **options: Unpack[Options],
) -> Result:
    """Minimizes `fun(x, *args, *one_row_of_batched_args)` from each of B starts.

    Args:
        fun: The objective.
        starts: An array or pytree whose leaves have a leading axis B.
        args: Arguments of `fun` that all runs share.
        batched_args: Arguments of `fun` with a leading axis B, a row for each start.
        engine: `"numpy"` compiles only `fun`, and answers soonest. `"kernel"` compiles the whole
            loop into one CPU function; `"lanes"` runs on any backend. `"auto"` compiles the loop
            when that pays, as a kernel where it can.
        mesh: Spreads the runs over these devices, of one process or of many.
        progress: Forces the bar on or off. By default long runs in a terminal or notebook show it.
        threads: How many CPU threads to use at most. By default, one per available core.
        time_limit: The most seconds to take, compile time apart. Runs under way keep their best
            points.
        checkpoint: A file that finished runs are written to. The same call goes on from there.
        errors: As for `minimize`.
        observations: As for `minimize`, or `each` of a number for each start.
        profile: As for `minimize`.
        intervals: As for `minimize`.
        **options: As for `minimize`, except that `t` may be a list of T values, and that the
            bounds may hold `each`.

    Returns:
        A `Result` with the leading axes (B,), or (B, T) for a list of t-values.

    Raises:
        Interrupted: At Ctrl-C, with the finished runs.

    Examples:
        >>> result = mp.multistart(lambda x: (x**2 - 1) ** 2 + x / 10, [-2.0, 0.5, 2.0])
        >>> round(float(result.best().x), 2)
        -1.01
    """
    data = {"args": as_tuple(args), "batched_args": as_tuple(batched_args)}
    trees, options, labels = aligned(
        options, starts=starts, **data, observations=observations, profile=profile
    )
    marked = _may_be_marked(trees["observations"], options)
    starts = rows.split_starts(trees["starts"])
    problems = rows.from_starts(starts, trees["args"], trees["batched_args"], **marked)
    how = Execution(engine, mesh, progress, threads, time_limit, checkpoint)
    scaling = parse_errors(
        errors, trees["observations"], intervals, trees["profile"], problems.shape
    )
    return finishing(
        lambda: run_batch(fun, problems, how, scaling, options),
        lambda result: with_labels(result, labels, problems.shape),
    )


@entry_point
def minimize_each(
    fun: Function,
    x0: PyTree,
    args: PyTree = (),
    *,
    errors: Kind | None = None,
    observations: PyTree = None,
    intervals: float | None = None,
    profile: PyTree = None,
    starts: int | None = None,
    engine: Engine = "auto",
    mesh: Mesh | None = None,
    progress: bool | None = None,
    threads: int | None = None,
    time_limit: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimizes `fun(x, *args)` for many data sets at once.

    What `each` marks differs from run to run, and the rest is shared. It may mark any leaf of
    `x0`, `args`, `lower`, `upper` and `observations`. The keywords are those of `multistart`, and
    `starts`: so many for each data set, of which the best is kept.

    Returns:
        A `Result` whose leading axes are those of the marks, and T for a list of t-values.

    Raises:
        Interrupted: At Ctrl-C, with the finished runs.

    Examples:
        >>> samples = jnp.array([[1.0, 2.0, 3.0], [2.0, 4.0, 6.0]])
        >>> fits = mp.minimize_each(
        ...     lambda mean, y: jnp.sum((y - mean) ** 2), 0.0, (mp.each(samples),),
        ...     errors="squares", observations=3,
        ... )
        >>> print(fits.x.round(2), fits.stderr.round(2))
        [2. 4.] [0.58 1.15]
    """
    if "batched_args" in options:
        raise TypeError("minimize_each takes no batched_args. Pass mp.each(array) in args.")
    trees, options, labels = aligned(
        options, x0=x0, args=as_tuple(args), observations=observations, profile=profile
    )
    x0, args, observations, profile = trees.values()
    marked = _may_be_marked(observations, options)
    problems = rows.from_marks(x0, args, marked)
    scaling = parse_errors(errors, observations, intervals, profile, problems.shape)
    how = Execution(engine, mesh, progress, threads, time_limit, checkpoint)

    def run(errors: Errors | None, start: PyTree, given: Any) -> Result:
        execution = Execution(*map(given.pop, Execution._fields))
        own = problems if start is x0 else rows.from_marks(start, args, marked)
        return run_batch(fun, own, execution, errors, given)

    def solve() -> Result:
        given, last = options | how._asdict(), functools.partial(run, scaling)
        if starts is None:
            return last(x0, given)
        return best_of(starts, problems, dict(options), given, functools.partial(run, None), last)

    with explaining_marks(x0, args):
        return finishing(solve, lambda result: with_labels(result, labels, problems.shape))


@entry_point
def sweep_t(
    fun: Function,
    x0: PyTree,
    t: ArrayLike | Sequence[float] = (0, 0.2, 0.4, 0.6, 0.8),
    args: PyTree = (),
    **options: Any,
) -> Result:
    """Minimizes from one start with each value of t.

    Args:
        fun: The objective, `fun(x, *args)`.
        x0: The start.
        t: T values in [0, 1).
        args: Further arguments of `fun`.
        **options: As for `multistart`.

    Returns:
        A `Result` with the leading axis (T,).

    Examples:
        >>> mp.sweep_t(lambda x: jnp.sum(jnp.cosh(x)), [1.0, 2.0], t=[0, 0.4]).success.tolist()
        [True, True]
    """
    if np.ndim(check_t(t, many=True)) != 1:
        raise ValueError("t must be a list of values. For one value, use minimize.")
    trees, options, labels = aligned(options, x0=x0, args=as_tuple(args))
    x, args = split_start(trees["x0"], "x0"), trees["args"]
    start = Split(x.skeleton, *([leaf[None] for leaf in leaves] for leaves in x[1:]))
    how = Execution(**{name: options.pop(name) for name in Execution._fields if name in options})
    errors = parse_errors(
        *(options.pop(k, None) for k in ("errors", "observations", "intervals", "profile"))
    )
    marked = _may_be_marked(None, options)
    problems = rows.from_starts(start, args, options.pop("batched_args", ()), **marked)
    return finishing(
        lambda: run_batch(fun, problems, how, errors, Options(t=t, **options)),
        lambda result: with_labels(result[0], labels),
    )


def _may_be_marked(observations: PyTree, options: Mapping[str, Any]) -> dict[str, PyTree]:
    return {
        "lower": options.get("lower"),
        "upper": options.get("upper"),
        "constraints": as_list(options.get("constraints")),
        "observations": observations,
    }
