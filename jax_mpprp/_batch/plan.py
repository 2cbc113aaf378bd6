"""Choosing the engine and the number of lanes, from the size of the objective."""

import math
from typing import NamedTuple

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
    "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd "
    "triangular_solve tridiagonal tridiagonal_solve".split()
)


class Plan(NamedTuple):
    kernel: bool
    lanes: int


def choose(problem: Problem, *, on_cpu: bool, want_kernel: bool) -> Plan:
    """The plan does not depend on the batch size, so that a new one compiles nothing."""
    if want_kernel and (most := kernel.most_lanes(problem)):
        lanes = _power_of_two(min(most, KERNEL_LANES))
        wide = problem.layout.size >= KERNEL_VECTOR_SIZE or lanes < FEWEST_LANES
        return Plan(True, 1 if wide else lanes)
    elements = _elements(problem)
    if not on_cpu:
        return Plan(False, _power_of_two(min(ACCELERATOR_ELEMENTS // elements, ACCELERATOR_LANES)))
    lanes = _power_of_two(min(CPU_ELEMENTS // elements, CPU_LANES))
    return Plan(False, lanes if lanes >= FEWEST_LANES else 1)


def may_use_threads(problem: Problem, plan: Plan) -> bool:
    """A batched LAPACK call blocks XLA's threads as it waits for them: two at once can deadlock."""
    calls = [e for e in kernel.equations(problem) if e.primitive.name in _LAPACK]
    return not any(plan.lanes > 1 or call.invars[0].aval.ndim > 2 for call in calls)


def without_kernel(problem: Problem, plan: Plan) -> Plan:
    return choose(problem, on_cpu=True, want_kernel=False) if plan.kernel else plan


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
