"""One run in slices, so that it can be watched, stopped, and rescued from an error."""

import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine import kernel, loop, pacing, rewrite, switches
from .._engine.cache import Entry
from .._method.run import Run, Tuning
from .._method.status import Detail, Status
from .._objective.inputs import is_traced
from .._objective.limits import MAX_BUDGET
from .._objective.objective import Data, Objective
from .._objective.settings import MOST_VARIABLES
from . import derivatives
from .result import Result, unpack

# A run whose whole budget is less work than this is over within about a second.
BRIEF_WORK = 4e9
# The work of a pass besides the objective: for each variable, and in any case.
PASS_WORK, LEAST_WORK = 40, 1000


class Oversight(NamedTuple):
    progress: bool | None = None
    time_limit: float | None = None
    callback: Callable[[Result], object] | None = None


class End(NamedTuple):
    result: Result  # As `unpack` gives it.
    run: Run
    cut_short: int | None = None  # The status, if the run did not end by itself.
    error: Exception | None = None


def may_be_long(objective: Objective, tuning: Tuning) -> bool:
    """Judged without a clock, so that a short call pays nothing."""
    evaluations = min(3 * int(tuning.maxiter), int(tuning.maxfev))
    work = objective.work + PASS_WORK * objective.layout.size + LEAST_WORK
    # A smaller budget than the default must not call for another program.
    return objective.open_ended or work * max(evaluations, 30_000) > BRIEF_WORK


def under_trace(*inputs: object) -> bool:
    # Under a caller's jit even a constant comes back traced.
    return is_traced((inputs, jax.device_put(np.int32(0))))


def start(entry: Entry, variables: list[Array]) -> Run:
    return entry.call("start", False, lambda _: _starter(entry.objective), variables)


def proceed(
    entry: Entry,
    run: Run,
    data: Data,
    tuning: Tuning,
    iterations: int,
    evaluations: int = MAX_BUDGET,
    donate: bool = False,
) -> tuple[Result, Run]:
    """Goes on for so many iterations or evaluations, whichever come first."""
    build = functools.partial(_program, entry.objective, donate)
    on_cpu = kernel.runs_on_cpu((run.point.x, data)) and not entry.objective.settings.published
    limits = np.int32(iterations), np.int32(evaluations)
    return entry.call(f"proceed {donate}", on_cpu, build, run, data, tuning, *limits)


def finish(
    entry: Entry, run: Run, data: Data, tuning: Tuning, oversight: Oversight, own: bool
) -> End:
    """Runs to the end, unless something intervenes. A run that is our `own` may be overwritten."""
    objective, passes, deadline = entry.objective, 1.0, None
    # A second copy of a large run might not fit. But an error needs the last one to go back to.
    donate = own and objective.layout.size > MOST_VARIABLES and not objective.may_raise
    iterations, result, nit, nfev = 1 if oversight.callback else MAX_BUDGET, None, *_counts(run)
    error = None
    with pacing.deferred_interrupt() as pressed, pacing.bar(oversight.progress) as show:
        while True:
            began, result = time.perf_counter(), None if donate else result
            try:
                inputs = entry, run, data, tuning, iterations, int(passes), donate
                result, run = jax.block_until_ready(proceed(*inputs))
            except KeyboardInterrupt:
                if result is None:
                    raise
                return End(result, run, Status.INTERRUPTED)
            except Exception as raised:
                if not objective.may_raise:
                    raise
                if passes > 1:  # Close in on the last point before it.
                    error, passes = raised, passes // 2
                    continue
                result = result or unpack(objective, loop.outcome(run, tuning))
                return End(result, run, Status.INTERRUPTED | Detail.ERROR, raised)
            now, (last_nit, last_nfev), (nit, nfev) = time.perf_counter(), (nit, nfev), _counts(run)
            # The clock starts after the first evaluation, which compiles.
            deadline = deadline or now + (
                math.inf if oversight.time_limit is None else oversight.time_limit
            )
            show(nit, f"fun={float(result.fun):.8g}, grad_norm={float(result.grad_norm):.2g}")

            if oversight.callback and nit > last_nit and _asks_to_stop(oversight.callback, result):
                return End(result, run, Status.STOPPED)
            if int(result.status) != Status.RUNNING:
                return End(result, run, Status.INTERRUPTED if pressed else None)
            if pressed or now >= deadline:
                return End(result, run, Status.INTERRUPTED if pressed else Status.TIME_LIMIT)
            if error is None:
                # The last slice before the deadline is a shorter one.
                seconds = (now - began) * max(1, pacing.SLICE_SECONDS / (deadline - now))
                passes = pacing.next_slice(passes, nfev - last_nfev, seconds)


def _counts(run: Run) -> tuple[int, int]:
    return int(run.nit), int(run.nfev)


def _asks_to_stop(callback: Callable[[Result], object], result: Result) -> bool:
    try:
        return bool(callback(result))
    except StopIteration:
        return True


def _starter(objective: Objective) -> Callable[..., Run]:
    objective.check_history(1)

    @jax.jit
    @switches.solver_code(objective)
    def start(variables: list[Array]) -> Run:
        return loop.start(objective, objective.layout.pack(variables))

    return start


def _program(
    objective: Objective, donate: bool, use_kernel: bool
) -> Callable[..., tuple[Result, Run]]:
    def iterate(run: Run, data: Data, tuning: Tuning, *limits: Array) -> Run:
        task = objective.task(data, tuning, rewrite.function(objective))
        return loop.iterate(objective, run, task, run.nit + limits[0], run.nfev + limits[1])

    @switches.solver_code(objective)
    def proceed(run: Run, data: Data, tuning: Tuning, *limits: Array) -> tuple[Result, Run]:
        x = run.point.x
        _check_fit(run, jax.eval_shape(lambda x: loop.start(objective, x), x))
        run = kernel.either(iterate, use_kernel)(*derivatives.detach((run, data, tuning)), *limits)
        outcome = derivatives.attach(objective, loop.outcome(run, tuning), x, data)
        return unpack(objective, outcome), run

    return jax.jit(proceed, donate_argnums=[0] * donate)


def _check_fit(run: Run, expected: Run) -> None:
    def shapes(tree: Run) -> object:
        return jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]

    if shapes(run) != shapes(expected):
        raise ValueError(
            "state comes from a solver with another method, memory, history, ftol or aux. "
            "Use the same ones, or call init(state.x)."
        )
