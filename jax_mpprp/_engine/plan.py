"""Choosing the engine and the number of lanes, from the size of the objective."""

import math
import weakref
from collections.abc import Iterable
from typing import NamedTuple

import jax
from jax.extend.core import JaxprEqn
from jax.sharding import Mesh

from .. import _llvm
from .._method.run import PyTree
from .._objective.cost import LAPACK, shapes
from .._objective.objective import Objective
from . import kernel, loop, placement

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


class Plan(NamedTuple):
    kernel: bool
    lanes: int
    threaded: bool  # Several pools may run at once, each on a thread.


_cpu_plans: weakref.WeakKeyDictionary[Objective, Plan] = weakref.WeakKeyDictionary()


def choose(
    objective: Objective, engine: str, mesh: Mesh | None, arrays: PyTree, row_size: int, runs: int
) -> Plan:
    """Each lane also holds the `row_size` numbers of its run's own data."""
    on_cpu = (
        placement.runs_on_cpu(arrays) if mesh is None else placement.is_cpu(mesh.devices.flat[0])
    )
    wanted = on_cpu and mesh is None and engine != "lanes" and row_size <= kernel.MOST_ELEMENTS
    if wanted and kernel.reach(objective).batch and (machine := _llvm.host()):
        # The lanes fill one vector register. Two are no faster, and take longer to compile.
        return Plan(True, machine.width // objective.layout.dtype.itemsize, threaded=True)
    device = mesh.devices.flat[0] if mesh else placement.home(arrays) or placement.default_device()
    if objective.function.live:
        return Plan(False, 1, threaded=False)
    if on_cpu:
        plan, most = _on_cpu(objective, mesh is None), CPU_ROW_ELEMENTS // max(row_size, 1)
    else:
        lanes = LANE_STEP ** math.ceil(math.log(max(runs, LANE_STEP), LANE_STEP))
        plan = Plan(False, min(lanes, ACCELERATOR_LANES), threaded=False)
        most = placement.memory(device) // _lane_bytes(objective, row_size)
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
    state = jax.tree.leaves(loop.start(objective, objective.layout.zeros()))
    arrays = [shape for equation in objective.equations() for shape in shapes(equation.outvars)]
    numbers = COPIES * (sum(leaf.size for leaf in state) + row_size) + sum(map(math.prod, arrays))
    return numbers * objective.layout.dtype.itemsize


def _on_cpu(objective: Objective, threaded: bool) -> Plan:
    if objective not in _cpu_plans:
        lanes = _power_of_two(min(CPU_ELEMENTS // _elements(objective), CPU_LANES))
        lanes = lanes if lanes >= FEWEST_LANES else 1
        _cpu_plans[objective] = Plan(False, lanes, _may_share_threads(objective, lanes))
    plan = _cpu_plans[objective]
    # The CPU devices of a mesh share XLA's threads, and always run at once.
    return plan if threaded else Plan(False, plan.lanes if plan.threaded else 1, threaded=False)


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
