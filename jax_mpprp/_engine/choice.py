"""Choosing the engine and its lanes. "auto" compiles once NumPy has cost, or will cost, enough.

Costs are counted in nominal seconds and never timed, so that a script always gives the same digits.
"""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
from jax.extend.core import JaxprEqn
from jax.sharding import Mesh

from .. import _llvm
from .._backend import jaxprs
from .._backend.jaxprs import shapes
from .._method.run import PyTree, Tuning
from .._objective.inspection import LAPACK
from .._objective.objective import Objective
from . import devices, loop

# Outside a kernel each operation costs a dispatch, which arrays of this many elements outweigh.
CPU_ELEMENTS, CPU_LANES = 16_384, 256
# The lanes of a pool hold this much of their runs' own data at most.
CPU_ROW_ELEMENTS = 2**19
# The NumPy engine calls the objective for this many elements, operations and runs at most.
BLOCK_ELEMENTS, BLOCK_WORK, BLOCK_LANES = 2**16, 2e6, 1024
# Fewer lanes than this do not repay the selects that vmap adds.
FEWEST_LANES = 4
# An accelerator gets up to so many lanes. A smaller batch gets fewer, in steps of this factor.
ACCELERATOR_LANES, LANE_STEP = 2**18, 8
# For each lane it holds so many copies of a run and its data: rows of the table, old and new.
COPIES = 16
# Beyond so many numbers in an array, or operations in an evaluation, XLA's libraries are faster.
MOST_ELEMENTS, MOST_WORK = 2**16, 1e7
# A single run has scalar elementary functions, so there they win sooner. A variable counts as work.
MOST_WORK_ALONE, WORK_PER_VARIABLE = 2e5, 20
# The registers that a program may spill to the stack, and the time to compile it, grow with this.
MOST_WRITTEN = 40_000
# What compiling the solver takes XLA, and how much all earlier calls may lose on NumPy.
COMPILING, PATIENCE = 3.0, 0.4
# What a batch's kernel takes, beyond the objective alone.
KERNEL = 0.45
# What a pass on NumPy takes beyond a compiled one: in any case, for one run and for a chunk...
PASS, CHUNK_PASS = 2.2e-4, 1e-3
# ...and in each run: in any case, for each variable, for each number of its metric, and for each
# operation of the objective, which a batch compiles into its kernel.
RUN, VARIABLE, METRIC, OPERATION = 6e-7, 7e-8, 1e-8, 3e-10
# XLA runs the objective in its own loop little faster than outside, and gains this share of that.
LANES_SHARE = 0.05
# A typical run has this many evaluations, times its variables to this power.
EVALUATIONS, GROWTH = 35, 0.15
FIT_EVALUATIONS = 10
LONG_SHARE, LEAST_PATIENCE = 0.25, 300
# Beyond this many variables NumPy computes errors about as fast, and only it can pause in them.
MOST_FOR_ERRORS = 400


class Reach(NamedTuple):
    batch: bool
    alone: bool


@functools.lru_cache(64)
def kernel_reach(objective: Objective) -> Reach:
    """Whether a kernel takes a batch of it, and a single run."""
    takes = _kernel_takes(objective)
    work = objective.work + WORK_PER_VARIABLE * objective.layout.size
    return Reach(takes, takes and work <= MOST_WORK_ALONE)


def _kernel_takes(objective: Objective) -> bool:
    settings = objective.settings
    if objective.work > MOST_WORK or objective.varying or settings.errors and not settings.factored:
        return False
    if not (objective.layout.joined and objective.layout.size <= MOST_ELEMENTS and _llvm.host()):
        return False
    equations = list(objective.equations())
    state = jax.tree.leaves(loop.blank(objective))
    sizes = [math.prod(shape) for e in equations for shape in jaxprs.shapes(e.outvars)]
    return (
        all(map(_llvm.accepts, equations))
        and all(_llvm.is_known(leaf.dtype) for leaf in state)
        and max(sizes + [leaf.size for leaf in state]) <= MOST_ELEMENTS
        and sum(min(size, _llvm.UNROLLED) for size in sizes) <= MOST_WRITTEN
    )


class Plan(NamedTuple):
    kernel: bool
    lanes: int
    threaded: bool  # Several pools may run at once, each on a thread.


def choose(
    objective: Objective, engine: str, mesh: Mesh | None, arrays: PyTree, row_size: int, runs: int
) -> Plan:
    """Each lane also holds the `row_size` numbers of its run's own data."""
    on_cpu = devices.runs_on_cpu(arrays) if mesh is None else devices.is_cpu(mesh.devices.flat[0])
    wanted = on_cpu and mesh is None and engine != "lanes" and row_size <= MOST_ELEMENTS
    if wanted and kernel_reach(objective).batch and (machine := _llvm.host()):
        # The lanes fill one vector register. Two are no faster, and take longer to compile.
        return Plan(True, machine.width // objective.layout.dtype.itemsize, threaded=True)
    device = mesh.devices.flat[0] if mesh else devices.home(arrays) or devices.default_device()
    if objective.function.live:
        return Plan(False, 1, threaded=False)
    if on_cpu:
        plan, most = _on_cpu(objective, mesh is None), CPU_ROW_ELEMENTS // max(row_size, 1)
    else:
        lanes = LANE_STEP ** math.ceil(math.log(max(runs, LANE_STEP), LANE_STEP))
        plan = Plan(False, min(lanes, ACCELERATOR_LANES), threaded=False)
        most = devices.memory(device) // _lane_bytes(objective, row_size)
    if not objective.batchable or most < FEWEST_LANES:
        return plan._replace(lanes=1)
    return plan._replace(lanes=min(plan.lanes, _power_of_two(most)))


def for_numpy(objective: Objective, row_size: int) -> Plan:
    """The lanes are those of one call of the objective."""
    elements = max(_objective_elements(objective.equations(products=False)), row_size)
    by_work = max(int(BLOCK_WORK / (objective.visible_work + 1)), 2 * FEWEST_LANES)
    lanes = min(
        BLOCK_ELEMENTS // elements, by_work, CPU_LANES if objective.open_ended else BLOCK_LANES
    )
    lanes = _power_of_two(lanes) if objective.batchable and lanes >= FEWEST_LANES else 1
    return Plan(
        False, lanes, threaded=_may_share_threads(objective, lanes) and not objective.function.live
    )


def _lane_bytes(objective: Objective, row_size: int) -> int:
    """At most: as if every array of the objective were in memory at once."""
    state = jax.tree.leaves(loop.blank(objective))
    arrays = [shape for equation in objective.equations() for shape in shapes(equation.outvars)]
    numbers = COPIES * (sum(leaf.size for leaf in state) + row_size) + sum(map(math.prod, arrays))
    return numbers * objective.layout.dtype.itemsize


@functools.lru_cache(64)
def _on_cpu(objective: Objective, threaded: bool) -> Plan:
    lanes = _power_of_two(min(CPU_ELEMENTS // _elements(objective), CPU_LANES))
    lanes = lanes if lanes >= FEWEST_LANES else 1
    shares = _may_share_threads(objective, lanes)
    # The CPU devices of a mesh share XLA's threads, and always run at once.
    return Plan(False, lanes if threaded or shares else 1, threaded and shares)


def _may_share_threads(objective: Objective, lanes: int) -> bool:
    """A batched LAPACK call blocks XLA's threads as it waits for them: two at once can deadlock."""
    calls = [e for e in objective.equations(products=False) if e.primitive.name in LAPACK]
    return not any(lanes > 1 or len(shapes(call.invars)[0]) > 2 for call in calls)


def _elements(objective: Objective) -> int:
    """The largest array that a lane computes or carries."""
    settings, size = objective.settings, objective.layout.size
    rows = size if settings.has_matrix or settings.errors else max(1, settings.pairs)
    recorded = settings.history * (size if settings.history_x else 1)
    return max(size * rows, recorded, _objective_elements(objective.equations()))


def _objective_elements(equations: Iterable[JaxprEqn]) -> int:
    sizes = [1]
    for equation in equations:
        # LAPACK factors one matrix at a time, so lanes only add idle work.
        weight = 16 if equation.primitive.name in LAPACK else 1
        sizes += [weight * math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars]
    return max(sizes)


def _power_of_two(limit: int) -> int:
    return 1 << max(limit.bit_length() - 1, 0)


class Account:
    """What the calls of one kind have lost on NumPy, for one objective."""

    def __init__(self) -> None:
        self.lost = 0.0

    def compiles(self, cost: float) -> bool:
        """Whether a call that would lose this much is compiled. All later ones then are."""
        if cost > COMPILING or self.lost + min(cost, self.lost) > PATIENCE:
            self.lost = math.inf
        return self.lost == math.inf


@functools.lru_cache(256)
def account(objective: Objective, kind: str) -> Account:
    return Account()


def compiles_batch(objective: Objective, cost: float) -> bool:
    soon = cost > KERNEL and kernel_reach(objective).batch
    return account(objective, "batch").compiles(math.inf if soon else cost)


def typical_evaluations(objective: Objective, tuning: Tuning) -> float:
    most = min(2 * int(tuning.maxiter) + 1, int(tuning.maxfev))
    settings = objective.settings
    typical = FIT_EVALUATIONS if settings.memory == "jacobian" else EVALUATIONS
    return min(typical * settings.size**GROWTH, most)


def patience(objective: Objective, runs: int) -> float:
    """The evaluations after which a run of a batch starts over, compiled.

    By then NumPy has lost what compiling takes, if a good part of the runs are as long. No run's
    fate depends on the others, so that a resumed batch ends as one that never stopped.
    """
    if has_long_errors(objective):
        return math.inf
    return max(COMPILING / of_batch(objective, LONG_SHARE * runs, 1), LEAST_PATIENCE)


def has_long_errors(objective: Objective) -> bool:
    return objective.settings.errors and objective.layout.size > MOST_FOR_ERRORS


def of_one(objective: Objective, evaluations: float, stepwise: bool = False) -> float:
    """A compiled run that returns to Python at each iteration has the fixed cost too."""
    return evaluations * (PASS * (not stepwise) + _in_each_run(objective))


def of_batch(objective: Objective, evaluations: float, longest: float) -> float:
    """For so many `evaluations` in all, of which the `longest` run has so many."""
    if objective.settings.published:
        return of_one(objective, evaluations)
    work = OPERATION * objective.visible_work
    if evaluations * work > KERNEL and not kernel_reach(objective).batch:
        work *= LANES_SHARE
    each = _in_each_run(objective) + work
    each += METRIC * objective.jacobian_size * (objective.settings.memory == "jacobian")
    # The search for each end of an interval takes about as long as the run.
    searches = 2 * objective.layout.size * bool(objective.settings.intervals)
    return longest * CHUNK_PASS + evaluations * each * (1 + searches)


def _in_each_run(objective: Objective) -> float:
    settings, n = objective.settings, objective.layout.size
    metric = n * n if settings.has_matrix else 2 * settings.pairs * n
    return RUN + VARIABLE * n + METRIC * metric
