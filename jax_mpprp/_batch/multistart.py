"""Minimizing from many starts, or with many values of t."""

import math
import time
import warnings
from collections.abc import Callable
from typing import Any, Literal, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._engine import devices, kernel, loop, plan, stream, switches
from .._engine.batch import Batch
from .._engine.cache import Entry, get_entry, spans_devices
from .._engine.pool import Pool, job_data
from .._method.run import PyTree, Run, Tuning
from .._method.status import Status
from .._objective.data import check_alignment
from .._objective.inputs import (
    Split,
    as_tuple,
    is_key,
    is_traced,
    join,
    lists_to_arrays,
    split_data,
    split_start,
)
from .._objective.limits import MAX_BUDGET
from .._objective.objective import Data, Function
from .._solver import watching
from .._solver.endings import Interrupted, with_result
from .._solver.options import (
    Options,
    check_t,
    check_watching,
    parse,
    refuse_under_trace,
    whole_number,
)
from .._solver.result import Result, precision_note, restore, unpack
from . import traced

ENGINES = ("auto", "lanes", "kernel")


@switches.with_own_nans
def multistart(
    fun: Callable[..., Any],
    starts: Any,
    args: Any = (),
    batched_args: Any = (),
    engine: Literal["auto", "lanes", "kernel"] = "auto",
    mesh: Mesh | None = None,
    progress: bool | None = None,
    threads: int | None = None,
    *,
    time_limit: float | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimizes `fun(x, *args, *one_row_of_batched_args)` from each of B starts.

    Args:
        fun: The objective.
        starts: An array or pytree whose leaves have a leading axis B.
        args: Arguments of `fun` that all runs share.
        batched_args: Arguments of `fun` with a leading axis B, a row for each start.
        engine: `"kernel"` compiles the whole loop into one CPU function; `"lanes"` runs on any
            backend. `"auto"` takes the kernel where it can.
        mesh: Spreads the runs over these devices, of one process or of many.
        progress: Forces the bar on or off. By default long runs in a terminal or notebook show it.
        threads: How many CPU threads to use at most. By default, one per available core.
        time_limit: The most seconds to take, compile time apart. Runs under way keep their best
            points.
        **options: As for `minimize`, except that `t` may be a list of T values.

    Returns:
        A `Result` with the leading axes (B,), or (B, T) for a list of t-values.

    Raises:
        Interrupted: At Ctrl-C, with the finished runs.

    Examples:
        >>> result = mp.multistart(lambda x: (x**2 - 1) ** 2 + x / 10, [-2.0, 0.5, 2.0])
        >>> round(float(result.best().x), 2)
        -1.01
    """
    check_alignment(starts=starts, args=as_tuple(args), batched_args=as_tuple(batched_args))
    x = split_start(_stack_rows(starts), "starts")
    return _run(
        fun,
        x,
        args,
        batched_args,
        engine,
        mesh,
        progress,
        threads,
        time_limit=time_limit,
        **options,
    )


def _run(
    fun: Function,
    x: Split,
    args: PyTree = (),
    batched_args: PyTree = (),
    engine: str = "auto",
    mesh: Mesh | None = None,
    progress: bool | None = None,
    threads: int | None = None,
    *,
    time_limit: float | None = None,
    **options: Unpack[Options],
) -> Result:
    settings, numbers = parse(options, many_t=True)
    _check_execution(engine, mesh, threads)
    time_limit = check_watching(progress, time_limit)
    count = _count_starts(x)
    arguments, per_start = split_data(as_tuple(args)), _split_rows(as_tuple(batched_args), count)
    shared, rows = arguments.data, per_start.data
    shape = (count, *np.shape(numbers["t"]))

    batched = [True] * len(x.variables + x.data) + [False] * len(shared) + [True] * len(rows)
    entry = get_entry(
        fun,
        options.get("precondition"),
        settings,
        x,
        join(arguments, per_start),
        batched,
    )
    objective = entry.objective
    objective.check_history(whole_number("The number of runs", math.prod(shape), 1, MAX_BUDGET))
    tuning = objective.tuning(numbers)
    inputs = (x.variables, x.data, rows, tuning.t.reshape(-1))
    common = (entry.data([], shared, objective.box(x.skeleton, numbers)), tuning._replace(t=None))

    in_one_piece = _needs_one_computation(inputs, common, mesh)
    if in_one_piece or (mesh is not None and mesh.is_multi_process):
        refuse_under_trace(time_limit=time_limit)
    chosen = plan.choose(objective, engine, mesh, (inputs, common) if in_one_piece else common)
    if engine == "kernel" and not chosen.kernel:
        warnings.warn(
            'engine="kernel" cannot take this objective or device, so "lanes" runs it. '
            'With engine="auto" that happens without a warning.',
            stacklevel=2,
        )

    def finish(outcome: Run[None]) -> Result:
        result = unpack(objective, jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), outcome))
        fixed = [_repeat_for_t(leaf, shape) for leaf in x.data]
        note = precision_note(x.variables, numbers["gtol"])
        return restore(
            result if in_one_piece else devices.deliver(result, mesh), x.skeleton, fixed, note
        )

    if in_one_piece:
        key = ("traced", chosen, mesh)
        if key not in entry.programs:
            entry.programs[key] = traced.program(objective, chosen, mesh)
        return finish(entry.programs[key](inputs, *common))

    variables, *others = jax.tree.map(devices.to_host, inputs)
    batch = Batch(objective.layout.pack(variables), *others)
    flow = stream.Stream(_compiled(entry, chosen, mesh, batch, *common), batch, *common)
    threads = min(stream.available_cores(), threads or MAX_BUDGET) if chosen.threaded else 1
    deadline, errors = time.perf_counter() + (math.inf if time_limit is None else time_limit), {}
    try:
        try:
            flow.run(threads, progress, time_limit)
        except Exception:
            if not objective.may_raise:
                raise
            errors = _one_by_one(entry, flow, *common, deadline)
    except KeyboardInterrupt:
        flow.outcomes.status[flow.unfinished()] = Status.INTERRUPTED
        raise Interrupted(finish(flow.outcomes)) from None
    if errors:
        failed = sorted({number // len(batch.t) for number in errors})
        others = f" (and {len(failed) - 1:,} more, such as {failed[1:6]})" if failed[1:] else ""
        note = f"fun raised this error for start {failed[0]}{others}. The whole batch"
        raise with_result(errors[min(errors)], finish(flow.outcomes), note)
    return finish(flow.outcomes)


def _one_by_one(
    entry: Entry, flow: stream.Stream, shared: Data, tuning: Tuning, deadline: float
) -> dict[int, Exception]:
    """After an error, which takes all lanes with it: runs the rest singly. Returns their errors."""
    errors = {}
    for number in flow.unfinished():
        if (left := deadline - time.perf_counter()) <= 0:
            break
        x, job = flow.batch.jobs(number)
        run, own = watching.start(entry, entry.objective.layout.unpack(x)), tuning._replace(t=job.t)
        watcher = watching.Watcher(progress=False, time_limit=left)
        end = watching.finish(entry, run, job_data(shared, job), own, watcher, own=False)
        outcome = loop.outcome(end.run, own)
        outcome = outcome._replace(status=end.cut_short or outcome.status)
        flow.store(np.array([number]), jax.tree.map(lambda leaf: np.asarray(leaf)[None], outcome))
        if end.error is not None:
            errors[int(number)] = end.error
        elif end.cut_short == Status.INTERRUPTED:
            raise KeyboardInterrupt
    return errors


@switches.with_own_nans
def sweep_t(
    fun: Callable[..., Any],
    x0: Any,
    t: Any = (0, 0.2, 0.4, 0.6, 0.8),
    args: Any = (),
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
    check_alignment(x0=x0, args=as_tuple(args))
    x = split_start(x0, "x0")
    start = Split(x.skeleton, *([leaf[None] for leaf in leaves] for leaves in x[1:]))

    try:
        return _run(fun, start, args, t=t, **options)[0]
    except Interrupted as interrupt:
        raise Interrupted(interrupt.result[0]) from None
    except Exception as error:
        if isinstance(batch := getattr(error, "result", None), Result):
            error.result = batch[0]  # pyright: ignore[reportAttributeAccessIssue]
        raise


def _check_execution(engine: Any, mesh: Any, threads: Any) -> None:
    if threads is not None:
        whole_number("threads", threads, 1, MAX_BUDGET)
    if engine not in ENGINES:
        raise ValueError(f"engine must be one of {ENGINES}, got {engine!r}.")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}.")
    if mesh is not None and engine == "kernel":
        raise ValueError('A mesh runs the "lanes" engine. Leave out mesh or engine="kernel".')


def _stack_rows(starts: Any) -> Any:
    """A list of vectors of one length is a list of starts. Other lists are pytrees of batches."""
    if type(starts) is list and len(shapes := {getattr(row, "shape", None) for row in starts}) == 1:
        shape = shapes.pop()
        if shape is not None and len(shape) <= 1:
            return (jnp if is_traced(starts) else np).stack(starts)
    return starts


def _count_starts(x: Split) -> int:
    shapes = [np.shape(leaf) for leaf in x.variables + x.data]
    if not all(shapes):
        raise ValueError(
            "starts needs a leading axis, a row per start. For one start, use minimize."
        )
    count = shapes[0][0]
    if any(shape[0] != count for shape in shapes):
        raise ValueError(f"starts is ragged: its leaves must share a leading axis, got {shapes}.")
    return count


def _split_rows(batched_args: tuple[PyTree, ...], count: int) -> Split:
    """A list of one array for each start is a list of rows, unless it could be a list of batches."""

    def is_rows(node: PyTree) -> bool:
        shapes = {getattr(row, "shape", None) for row in node} if type(node) is list else set()
        return len(shapes) == 1 and None not in shapes and len(node) == count

    def stack(path: tuple[Any, ...], node: PyTree) -> PyTree:
        if not is_rows(node):
            return node
        if node[0].shape[:1] == (count,):
            raise ValueError(
                f"batched_args{jax.tree_util.keystr(path)} is ambiguous: this list of {count} arrays "
                "could hold a row for each start, or several arrays that each do. For rows, pass "
                "np.stack(rows). For several arrays, use a tuple."
            )
        return (jnp if is_traced(node) else np).stack(split_data(node, "batched_args").data)

    tree = tuple(lists_to_arrays(arg, "batched_args") for arg in batched_args)
    rows = split_data(jax.tree.map_with_path(stack, tree, is_leaf=is_rows), "batched_args")
    for leaf in rows.data:
        if np.shape(leaf)[:1] != (count,):
            raise ValueError(
                f"batched_args needs a row for each of the {count} starts, got shape "
                f"{np.shape(leaf)}. Pass what all starts share in args."
            )
    return rows


def _needs_one_computation(inputs: Any, common: Any, mesh: Mesh | None) -> bool:
    """Whether the host cannot feed the batch in chunks: under a trace, or with sharded data."""
    if jax.config.jax_disable_jit or watching.under_trace(inputs, common):
        return True
    if mesh is not None:  # Random keys cannot pass through NumPy.
        return any(map(is_key, jax.tree.leaves((inputs, common))))
    return devices.in_mesh_context() or any(map(spans_devices, jax.tree.leaves(common)))


def _compiled(
    entry: Entry, chosen: plan.Plan, mesh: Mesh | None, batch: Batch, data: Data, tuning: Tuning
) -> stream.Program:
    def build(use_kernel: bool) -> stream.Program:
        pool = Pool(
            entry.objective, chosen if use_kernel else plan.without_kernel(entry.objective, chosen)
        )
        return stream.Program(pool, mesh and devices.automatic(mesh), batch, data, tuning)

    placement = [getattr(leaf, "sharding", None) for leaf in jax.tree.leaves(data)]
    key = ("stream", chosen, mesh, len(batch.rows), jax.default_device.value, *placement)
    if key not in entry.programs:
        entry.programs[key] = kernel.attempt(build, chosen.kernel)
    return entry.programs[key]


def _repeat_for_t(leaf: Any, shape: tuple[int, ...]) -> Any:
    return leaf if len(shape) == 1 else jnp.broadcast_to(leaf[:, None], shape + leaf.shape[1:])
