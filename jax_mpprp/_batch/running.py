"""Running a batch: as one computation under a trace, and else fed from the host."""

import functools
import math
import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._data.arrays import owned
from .._data.each import marks
from .._data.inputs import is_key
from .._data.rows import Problems
from .._engine import choice, devices, kernel, switches
from .._engine.batch import Batch, Job, job_data
from .._engine.cache import constrained, get_entry
from .._engine.choice import Plan
from .._engine.lanes import Lanes
from .._method.run import Leaf, PyTree, Run, Tuning
from .._method.vectors import Vector
from .._objective.objective import Data, Function, Objective
from .._objective.settings import MAX_BUDGET
from .._objective.tracing import is_live
from .._solver import derivatives
from .._solver.options import (
    Options,
    check_engine,
    check_watching,
    parse,
    refuse_numpy,
    refuse_under_trace,
    under_trace,
    warn_of_kernel,
    whole_number,
)
from .._solver.result import Result, with_starts
from .._solver.unpacking import (
    Errors,
    complete,
    for_intervals,
    precision_note,
    restore,
    unpack,
    with_errors,
)
from .feeding import Execution, feed
from .identity import Call

# A result keeps up to this many of its starts, and this many numbers.
SAMPLED_STARTS, SAMPLED_NUMBERS = 64, 2**16


def run_batch(
    fun: Function,
    problems: Problems,
    how: Execution,
    errors: Errors | None,
    options: Options,
    loss: str = "",
    accept: Callable[[Objective], None] = lambda _: None,
) -> Result:
    """`loss` and `accept` are as for `run_one`."""
    (settings, numbers), how = parse(options, many_t=True), _checked(how)
    settings = with_errors(settings, errors, loss, problems.x, 1)
    x = problems.x
    args = problems.args
    fun, x = constrained(fun, x, numbers["constraints"], problems.shape)
    shared, own = args.data[: problems.shared], args.data[problems.shared :]
    shape, mesh = (*problems.shape, *np.shape(numbers["t"])), how.mesh

    batched = [True] * len(x.variables + x.data) + [False] * len(shared) + [True] * len(own)
    with devices.tracing_for(mesh):
        entry = get_entry(fun, options.get("precondition"), settings, x, args, batched)
    accept(objective := entry.objective)
    x = x._replace(variables=entry.with_sound_indices(x.variables, shared, *own))
    objective.check_size(
        runs := whole_number("The number of runs", math.prod(shape), 1, MAX_BUDGET)
    )
    tuning = objective.tuning(numbers)
    own_box = (
        any(marks(lower=numbers["lower"], upper=numbers["upper"])) or numbers["fixed"] is not None
    )
    box = objective.box(x, numbers, problems.shape if own_box else ())
    inputs = x.variables, x.data, own, tuning.t.reshape(-1), box if own_box else None
    inputs += (for_intervals(errors, objective.layout.dtype, (math.prod(problems.shape),)),)
    common = entry.data([], shared, None if own_box else box), tuning._replace(t=None)

    in_one_piece = _needs_one_computation(inputs, common, mesh)
    if in_one_piece or (mesh is not None and mesh.is_multi_process):
        refuse_under_trace(time_limit=how.time_limit)
    if in_one_piece and how.checkpoint is not None:
        raise ValueError(
            "checkpoint needs Python between the runs, so it works only outside jit, vmap and "
            "grad, and with data that is not sharded. To use several devices, pass mesh."
        )
    if in_one_piece or mesh is not None:
        refuse_numpy(how.engine)
    home = None if mesh or in_one_piece else devices.home(problems.given, inputs, common)

    def finish(outcome: Run[None], variables: list[Leaf] | None = None) -> Result:
        outcome = jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), outcome)
        spread = functools.partial(_over_batch, starts=problems.shape, runs=shape)
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            result = unpack(objective, outcome, jax.tree.map(spread, box) if own_box else box)
            result = complete(result, errors, (inputs, common[0]), bool(loss))
        result = result if variables is None else devices.deliver(result, mesh, home)
        note = precision_note(x.variables, numbers["gtol"])
        result = restore(result, x.skeleton, [*map(spread, owned(x.data))], note)
        return with_starts(result, variables and _sample(variables, objective.layout.size))

    def choose(engine: str = how.engine) -> choice.Plan:
        return choice.choose(objective, engine, mesh, (inputs, common), problems.row_size, runs)

    with devices.at(home):
        if how.engine == "kernel" and not choose().kernel:
            warn_of_kernel(stacklevel=5)
        if in_one_piece:
            chosen = choose(), choose("lanes")
            build = functools.partial(_traced, objective, *chosen, mesh)
            return finish(entry.program(("traced", chosen, mesh), build)(owned(inputs), *common))
        # The data that are on an accelerator stay there.
        stay = not (mesh or how.engine == "numpy" or is_live() or devices.runs_on_cpu(()))
        (variables, fixed, rows), others = inputs[:3], jax.tree.map(devices.to_host, inputs[3:])
        if not stay:
            variables, fixed, rows = jax.tree.map(devices.to_host, inputs[:3])
        batch = Batch(objective.layout.pack(variables), fixed, rows, *others)
        call = Call(entry, problems, batch, common[0], settings, numbers, how.engine)
        return feed(call, common[1], how, lambda outcomes: finish(outcomes, variables))


def _checked(how: Execution) -> Execution:
    if how.threads is not None:
        whole_number("threads", how.threads, 1, MAX_BUDGET)
    check_engine(how.engine)
    if how.mesh is not None and not isinstance(how.mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(how.mesh).__name__}.")
    if how.checkpoint is not None and not isinstance(how.checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file, got {how.checkpoint!r}.")
    return how._replace(time_limit=check_watching(how.progress, how.time_limit))


def _needs_one_computation(inputs: PyTree, common: PyTree, mesh: Mesh | None) -> bool:
    """Whether the host cannot feed the batch in chunks: under a trace, or with sharded data."""
    if under_trace(inputs, common):
        return True
    if mesh is not None:  # Random keys cannot pass through NumPy.
        return any(map(is_key, jax.tree.leaves((inputs, common))))
    return devices.are_spread(common)


def _over_batch(leaf: Leaf, starts: tuple[int, ...], runs: tuple[int, ...]) -> Leaf:
    """From a row for each start to the axes of the result."""
    if len(runs) == 1:
        return leaf
    xp = np if isinstance(leaf, np.ndarray) else jnp
    leaf = leaf.reshape(starts + (1,) * (len(runs) - len(starts)) + leaf.shape[1:])
    return xp.broadcast_to(leaf, runs + leaf.shape[len(runs) :])


def _sample(variables: list[Leaf], size: int) -> list[np.ndarray]:
    count = min(max(SAMPLED_NUMBERS // size, 1), SAMPLED_STARTS, len(variables[0]))
    rows = np.linspace(0, len(variables[0]) - 1, count).astype(int)
    return [np.asarray(leaf[rows]) for leaf in variables]


def _traced(
    objective: Objective, plan: Plan, plain: Plan, mesh: Mesh | None
) -> Callable[..., Run[None]]:
    """A function of ((variables, fixed, rows, t, box, observations), shared data, tuning).

    Under a caller's vmap it follows the `plain` plan.
    """

    def in_lanes(starts: Vector, jobs: Job, data: Data, tuning: Tuning) -> Run[None]:
        count = len(jobs.t)
        share = -(-count // (1 if mesh is None else mesh.size))
        pool = Lanes(objective, plain._replace(lanes=min(plain.lanes, share)))
        if mesh is None:
            return pool.solve_all(starts, jobs, count, data, tuning)
        return _over_mesh(pool, devices.automatic(mesh), starts, jobs, data, tuning)

    native = functools.partial(kernel.solve_all, objective, plan.lanes)
    run = kernel.unless_vmapped(native, in_lanes) if plan.kernel else in_lanes

    @switches.solver_code(objective)
    def solve(inputs: PyTree, data: Data, tuning: Tuning) -> Run[None]:
        def attach(outcome: Run[None], start: Vector, job: Job) -> Run[None]:
            return derivatives.attach(objective, outcome, start, job_data(data, job))

        batch = Batch(objective.layout.pack(inputs[0]), *inputs[1:])
        starts, jobs = batch.all_jobs()
        return jax.vmap(attach)(
            run(*derivatives.detach((starts, jobs, data, tuning))), starts, jobs
        )

    return jax.jit(_with_auto_axes(solve))


def _over_mesh(
    pool: Lanes, mesh: Mesh, starts: Vector, jobs: Job, shared: Data, tuning: Tuning
) -> Run[None]:
    """Each device solves its share."""
    count = len(jobs.t)
    share = -(-count // mesh.size)
    ends = np.clip(count - share * np.arange(mesh.size), 0, share).astype(np.int32)
    dealt = np.minimum(np.arange(share * mesh.size), count - 1).reshape(mesh.size, share)

    solve = devices.on_each_device(lambda own, shared: pool.solve_all(*own, *shared), mesh)
    outcome = solve(
        (*jax.tree.map(lambda rows: rows[dealt], (starts, jobs)), ends), (shared, tuning)
    )
    return jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:])[:count], outcome)


def _with_auto_axes(function: Callable[..., Run[None]]) -> Callable[..., Run[None]]:
    """Explicitly sharded types would want a placement spelled out for every index."""

    def call(*args: PyTree) -> PyTree:
        for leaf in jax.tree.leaves(args):
            mesh = jax.typeof(leaf).sharding.mesh
            if mesh.explicit_axes:
                everywhere = NamedSharding(mesh, PartitionSpec())
                return jax.sharding.auto_axes(function, out_sharding=everywhere)(*args)
        return function(*args)

    return call
