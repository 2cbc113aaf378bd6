"""A whole batch as one JAX computation, for use under a caller's jit, vmap or grad."""

import functools
from collections.abc import Callable

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._engine import devices, kernel, kernel_pool, switches
from .._engine.batch import Batch, Job, job_data
from .._engine.plan import Plan
from .._engine.pool import Pool
from .._method.run import PyTree, Run, Tuning
from .._method.vectors import Vector
from .._objective.objective import Data, Objective
from .._solver import derivatives


def program(
    objective: Objective, plan: Plan, plain: Plan, mesh: Mesh | None
) -> Callable[..., Run[None]]:
    """A function of ((variables, fixed, rows, t, box, observations), shared data, tuning).

    Under a caller's vmap it follows the `plain` plan.
    """

    def in_lanes(starts: Vector, jobs: Job, data: Data, tuning: Tuning) -> Run[None]:
        count = len(jobs.t)
        share = -(-count // (1 if mesh is None else mesh.size))
        pool = Pool(objective, plain._replace(lanes=min(plain.lanes, share)))
        if mesh is None:
            return pool.solve_all(starts, jobs, count, data, tuning)
        return devices.solve_all(pool, devices.automatic(mesh), starts, jobs, data, tuning)

    native = functools.partial(kernel_pool.solve_all, objective, plan.lanes)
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
