"""Running a batch: as one computation under a trace, and else fed from the host."""

import functools
import math
import os
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._engine import devices, kernel, loop, plan, stream
from .._engine.batch import Batch
from .._engine.cache import Entry, get_entry, spans_devices
from .._engine.cores import available_cores
from .._engine.ledger import Ledger
from .._engine.pool import Pool, job_data
from .._engine.program import Program
from .._method.run import Leaf, PyTree, Run, Tuning
from .._method.status import Status
from .._objective.data import owned
from .._objective.each import marks
from .._objective.inputs import is_key
from .._objective.limits import MAX_BUDGET
from .._objective.objective import Data, Function
from .._objective.tracing import current_context, is_live
from .._solver import overseeing, slices
from .._solver.endings import Interrupted, with_result
from .._solver.errors import Errors, complete
from .._solver.options import Options, check_watching, parse, refuse_under_trace, whole_number
from .._solver.result import Result, precision_note, restore, unpack, with_starts
from . import traced
from .checkpoint import Checkpoint, CheckpointError
from .identity import Call
from .rows import Problems

ENGINES = ("auto", "lanes", "kernel")
# A result keeps up to this many of its starts, and this many numbers.
SAMPLED_STARTS, SAMPLED_NUMBERS = 64, 2**16


class Execution(NamedTuple):
    """The arguments of `multistart` that say how, and not what, to compute."""

    engine: str = "auto"
    mesh: Mesh | None = None
    progress: bool | None = None
    threads: int | None = None
    time_limit: float | None = None
    checkpoint: str | os.PathLike[str] | None = None


def run_batch(
    fun: Function, problems: Problems, how: Execution, errors: Errors | None, options: Options
) -> Result:
    (settings, numbers), how = parse(options, many_t=True), _checked(how)
    settings, x, args = settings._replace(errors=errors is not None), problems.x, problems.args
    shared, own = args.data[: problems.shared], args.data[problems.shared :]
    shape, mesh = (*problems.shape, *np.shape(numbers["t"])), how.mesh

    batched = [True] * len(x.variables + x.data) + [False] * len(shared) + [True] * len(own)
    with devices.tracing_for(mesh):
        entry = get_entry(fun, options.get("precondition"), settings, x, args, batched)
    objective = entry.objective
    objective.check_size(whole_number("The number of runs", math.prod(shape), 1, MAX_BUDGET))
    tuning = objective.tuning(numbers)
    own_box = any(marks(lower=numbers["lower"], upper=numbers["upper"]))
    box = objective.box(x.skeleton, numbers, problems.shape if own_box else ())
    inputs = x.variables, x.data, own, tuning.t.reshape(-1), box if own_box else None
    common = entry.data([], shared, None if own_box else box), tuning._replace(t=None)

    in_one_piece = _needs_one_computation(inputs, common, mesh)
    if in_one_piece or (mesh is not None and mesh.is_multi_process):
        refuse_under_trace(time_limit=how.time_limit)
    if in_one_piece and how.checkpoint is not None:
        raise ValueError(
            "checkpoint needs Python between the runs, so it works only outside jit, vmap and "
            "grad, and with data that is not sharded. To use several devices, pass mesh."
        )
    home = None if mesh or in_one_piece else problems.device or devices.home(inputs, common)
    placed = (inputs, common) if in_one_piece else common
    row_size = sum(math.prod(leaf.shape[1:]) for leaf in (*x.data, *own))
    with devices.at(home):
        chosen = plan.choose(objective, how.engine, mesh, placed, row_size)
    if how.engine == "kernel" and not chosen.kernel:
        warnings.warn(
            'engine="kernel" cannot take this objective or device, so "lanes" runs it. '
            'With engine="auto" that happens without a warning.',
            stacklevel=4,
        )

    def finish(outcome: Run[None], variables: list[Leaf] | None = None) -> Result:
        outcome = jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), outcome)
        spread = functools.partial(_over_batch, starts=problems.shape, runs=shape)
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            result = unpack(objective, outcome, jax.tree.map(spread, box) if own_box else box)
            result = complete(result, errors, (inputs, common[0]))
        result = result if variables is None else devices.deliver(result, mesh, home)
        note = precision_note(x.variables, numbers["gtol"])
        result = restore(result, x.skeleton, [*map(spread, owned(x.data))], note)
        return with_starts(result, variables and _sample(variables, objective.layout.size))

    if in_one_piece:
        build = functools.partial(traced.program, objective, chosen, mesh)
        return finish(entry.program(("traced", chosen, mesh), build)(owned(inputs), *common))
    variables, *others = jax.tree.map(devices.to_host, inputs)
    batch = Batch(objective.layout.pack(variables), *others)
    call = Call(entry, problems, batch, common[0], settings, numbers, how.engine)
    with devices.at(home):
        return _feed(entry, chosen, call, common[1], how, lambda end: finish(end, variables))


def _feed(
    entry: Entry,
    chosen: plan.Plan,
    call: Call,
    tuning: Tuning,
    how: Execution,
    finish: Callable[[Run[None]], Result],
) -> Result:
    batch, data = call.batch, call.data
    ledger, errors = Ledger(entry.objective, batch), {}
    threads = min(available_cores(), how.threads or MAX_BUDGET) if chosen.threaded else 1

    def run_the_rest(checkpoint: Checkpoint) -> dict[int, Exception]:
        program = _compiled(entry, chosen, how.mesh, batch, data, tuning)
        deadline = time.perf_counter() + (math.inf if how.time_limit is None else how.time_limit)
        try:
            flow = stream.Stream(program, batch, ledger, data, tuning)
            flow.run(threads, how.progress, how.time_limit, checkpoint.save_if_due)
        except Exception as error:
            if isinstance(error, CheckpointError) or not entry.objective.may_raise:
                raise
            return _one_by_one(entry, call, ledger, tuning, deadline, checkpoint.save_if_due)
        return {}

    try:
        with Checkpoint(how.checkpoint, call, ledger, how.mesh) as checkpoint:
            errors = run_the_rest(checkpoint) if ledger.count < batch.runs else {}
    except (KeyboardInterrupt, CheckpointError) as error:
        ledger.mark_unfinished(Status.INTERRUPTED)
        if isinstance(error, KeyboardInterrupt):
            raise Interrupted(finish(ledger.close())) from None
        raise with_result(error, finish(ledger.close()), "What is finished") from error.__cause__
    if errors:
        failed = sorted({number // len(batch.t) for number in errors})
        if len(shape := call.problems.shape) > 1:
            failed = [tuple(map(int, np.unravel_index(number, shape))) for number in failed]
        others = f" (and {len(failed) - 1:,} more, such as {failed[1:6]})" if failed[1:] else ""
        note = f"fun raised this error for start {failed[0]}{others}. The whole batch"
        raise with_result(errors[min(errors)], finish(ledger.close()), note)
    return finish(ledger.close())


def _checked(how: Execution) -> Execution:
    if how.threads is not None:
        whole_number("threads", how.threads, 1, MAX_BUDGET)
    if how.engine not in ENGINES:
        raise ValueError(f"engine must be one of {ENGINES}, got {how.engine!r}.")
    if how.mesh is not None and not isinstance(how.mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(how.mesh).__name__}.")
    if how.checkpoint is not None and not isinstance(how.checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file, got {how.checkpoint!r}.")
    return how._replace(time_limit=check_watching(how.progress, how.time_limit))


def _one_by_one(
    entry: Entry,
    call: Call,
    ledger: Ledger,
    tuning: Tuning,
    deadline: float,
    between: Callable[[], None],
) -> dict[int, Exception]:
    """After an error, which takes all lanes with it: runs the rest singly. Returns their errors."""
    errors = {}
    for number in ledger.unfinished():
        if (left := deadline - time.perf_counter()) <= 0:
            break
        x, job = call.batch.jobs(number)
        run, own = slices.start(entry, entry.objective.layout.unpack(x)), tuning._replace(t=job.t)
        oversight = overseeing.Oversight(progress=False, time_limit=left)
        end = overseeing.finish(entry, slices.Place(run), job_data(call.data, job), own, oversight)
        outcome = loop.outcome(end.run, own)
        outcome = outcome._replace(status=end.cut_short or outcome.status)
        ledger.store(np.array([number]), jax.tree.map(lambda a: np.asarray(a)[None], outcome))
        between()
        if end.error is not None:
            errors[int(number)] = end.error
        elif end.cut_short == Status.INTERRUPTED:
            raise KeyboardInterrupt
    return errors


def _needs_one_computation(inputs: PyTree, common: PyTree, mesh: Mesh | None) -> bool:
    """Whether the host cannot feed the batch in chunks: under a trace, or with sharded data."""
    if is_live() or slices.under_trace(inputs, common):
        return True
    if mesh is not None:  # Random keys cannot pass through NumPy.
        return any(map(is_key, jax.tree.leaves((inputs, common))))
    return devices.in_mesh_context() or any(map(spans_devices, jax.tree.leaves(common)))


def _compiled(
    entry: Entry, chosen: plan.Plan, mesh: Mesh | None, batch: Batch, data: Data, tuning: Tuning
) -> Program:
    def build(use_kernel: bool) -> Program:
        pool = Pool(
            entry.objective, chosen if use_kernel else plan.without_kernel(entry.objective, chosen)
        )
        with jax.set_mesh(None):  # The caller's may have other types of axes.
            return Program(pool, mesh and devices.automatic(mesh), batch, data, tuning)

    placement = [getattr(leaf, "sharding", None) for leaf in jax.tree.leaves(data)]
    key = (
        "stream",
        chosen,
        mesh,
        len(batch.rows),
        batch.box is None,
        jax.default_device.value,
        current_context(),
        *placement,
    )
    return entry.program(key, lambda: kernel.attempt(build, chosen.kernel))


def _over_batch(leaf: Leaf, starts: tuple[int, ...], runs: tuple[int, ...]) -> Leaf:
    """From a row for each start to the axes of the result."""
    if len(runs) == 1:
        return leaf
    xp = np if isinstance(leaf, np.ndarray) else jnp
    leaf = leaf.reshape(starts + (1,) * (len(runs) - len(starts)) + leaf.shape[1:])
    return xp.broadcast_to(leaf, runs + leaf.shape[len(runs) :])


def _sample(variables: list[np.ndarray], size: int) -> list[np.ndarray]:
    count = min(max(SAMPLED_NUMBERS // size, 1), SAMPLED_STARTS, len(variables[0]))
    rows = np.linspace(0, len(variables[0]) - 1, count).astype(int)
    return [leaf[rows] for leaf in variables]
