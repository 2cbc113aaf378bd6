"""Choosing the engine and the number of lanes, from the size of the objective."""

import math
from typing import Any, NamedTuple

from jax.sharding import Mesh

from .._solver import kernel
from .._solver.problem import Problem

# The best of 16 to 128 on the workloads of bench/: more lanes overflow the first-level cache.
KERNEL_LANES = 32
# With this many variables or more, one run fills the vector registers itself.
KERNEL_VECTOR_SIZE = 32
# Outside a kernel each operation costs a dispatch, which arrays of this many elements outweigh.
CPU_ELEMENTS, CPU_LANES = 16_384, 256
# Fewer lanes than this do not repay the selects that vmap adds.
FEWEST_LANES = 4
# An accelerator wants as many lanes as its memory holds with ease. Not measured.
ACCELERATOR_ELEMENTS, ACCELERATOR_LANES = 2**24, 16_384
# LAPACK factors one matrix at a time, so lanes only add idle work.
_LAPACK = frozenset(
    [
        "cholesky",
        "eig",
        "eigh",
        "geqp3",
        "geqrf",
        "hessenberg",
        "householder_product",
        "lu",
        "ormqr",
        "qr",
        "schur",
        "svd",
        "triangular_solve",
        "tridiagonal",
        "tridiagonal_solve",
    ]
)


class Plan(NamedTuple):
    kernel: bool
    lanes: int
    threaded: bool  # Several pools may run at once, each on a thread.


def choose(problem: Problem, engine: str, mesh: Mesh | None, arrays: Any) -> Plan:
    """The plan does not depend on the batch size, so that a new one compiles nothing."""
    on_cpu = kernel.runs_on_cpu(arrays) if mesh is None else mesh.devices.flat[0].platform == "cpu"
    if not on_cpu:
        lanes = min(ACCELERATOR_ELEMENTS // _elements(problem), ACCELERATOR_LANES)
        return Plan(False, _power_of_two(lanes), threaded=False)
    if engine != "lanes" and mesh is None and (most := kernel.most_lanes(problem)):
        lanes = _power_of_two(min(most, KERNEL_LANES))
        wide = problem.layout.size >= KERNEL_VECTOR_SIZE or lanes < FEWEST_LANES
        return Plan(True, 1 if wide else lanes, threaded=True)
    plan = _cpu_lanes(problem)
    if mesh is None:
        return plan
    # The CPU devices of a mesh share XLA's threads, and always run at once.
    return Plan(False, plan.lanes if plan.threaded else 1, threaded=False)


def without_kernel(problem: Problem, plan: Plan) -> Plan:
    return _cpu_lanes(problem) if plan.kernel else plan


@kernel.per_problem
def _cpu_lanes(problem: Problem) -> Plan:
    lanes = _power_of_two(min(CPU_ELEMENTS // _elements(problem), CPU_LANES))
    lanes = lanes if lanes >= FEWEST_LANES else 1
    # A batched LAPACK call blocks XLA's threads as it waits for them: two at once can deadlock.
    calls = [e for e in kernel.equations(problem) if e.primitive.name in _LAPACK]
    batched = any(lanes > 1 or call.invars[0].aval.ndim > 2 for call in calls)
    return Plan(False, lanes, threaded=not batched)


def _elements(problem: Problem) -> int:
    """The largest array that a lane computes or carries."""
    settings, size = problem.settings, problem.layout.size
    sizes = [size * max(1, settings.memory), settings.history * (size if settings.history_x else 1)]
    for equation in kernel.equations(problem):
        weight = 16 if equation.primitive.name in _LAPACK else 1
        sizes += [weight * math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars]
    return max(sizes)


def _power_of_two(limit: int) -> int:
    return 1 << max(limit.bit_length() - 1, 0)
