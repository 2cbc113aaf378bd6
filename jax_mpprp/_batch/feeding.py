"""A batch outside a trace: choosing its engine, and feeding it to that from the host."""

import math
import os
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from .._data.labels import Trees
from .._engine import choice, devices, pacing, stream
from .._engine.batch import Ledger
from .._engine.host_pool import HostPool
from .._engine.kernel import KernelPool
from .._engine.lanes import LanePool
from .._engine.pool import Pool
from .._engine.switches import available_cores
from .._method.run import Run, Tuning
from .._method.status import Detail, Status
from .._objective.settings import MAX_BUDGET
from .._objective.tracing import current_context
from .._solver.endings import Interrupted, with_result
from .._solver.options import check_watching
from .._solver.result import Result
from .checkpoint import Checkpoint, CheckpointError
from .identity import Call


class Execution(NamedTuple):
    """The arguments of `multistart` that say how, and not what, to compute."""

    engine: str = "auto"
    mesh: Mesh | None = None
    progress: bool | None = None
    threads: int | None = None
    time_limit: float | None = None
    checkpoint: str | os.PathLike[str] | None = None


def feed(
    call: Call, tuning: Tuning, how: Execution, finish: Callable[[Run[None]], Result]
) -> Result:
    ledger, error = Ledger(call.entry.objective, call.batch), None
    on_cpu = how.mesh is None and devices.runs_on_cpu(call.data)
    on_numpy = _prefers_numpy(call, tuning, on_cpu)
    try:
        with Checkpoint(how.checkpoint, call, ledger, how.mesh, on_numpy) as checkpoint:
            if how.engine == "auto" and on_cpu:  # A batch ends on the engine that it began on.
                on_numpy = checkpoint.on_numpy
            if ledger.count < call.batch.runs:
                error = _run_the_rest(call, tuning, how, on_numpy, ledger, checkpoint.save_if_due)
    except (KeyboardInterrupt, CheckpointError) as end:
        ledger.mark_unfinished(Status.INTERRUPTED)
        if isinstance(end, KeyboardInterrupt):
            raise Interrupted(finish(ledger.close())) from None
        raise with_result(end, finish(ledger.close()), "What is finished") from end.__cause__
    outcomes = ledger.close()
    if on_numpy and how.engine == "auto":
        cost = choice.of_batch(
            call.entry.objective, int(outcomes.nfev.sum()), int(outcomes.nfev.max())
        )
        choice.account(call.entry.objective, "batch").lost += cost
    if error is not None:
        raise with_result(error, finish(outcomes), _blame(call, outcomes))
    return finish(outcomes)


def _prefers_numpy(call: Call, tuning: Tuning, on_cpu: bool) -> bool:
    objective = call.entry.objective
    if objective.function.live or call.engine != "auto" or not on_cpu:
        return bool(objective.function.live) or call.engine == "numpy"
    if choice.has_long_errors(objective):
        return True
    each = choice.typical_evaluations(objective, tuning)
    cost = choice.of_batch(objective, call.batch.runs * each, 2 * each)
    return not choice.compiles_batch(objective, cost)


def _run_the_rest(
    call: Call,
    tuning: Tuning,
    how: Execution,
    on_numpy: bool,
    ledger: Ledger,
    between: Callable[[], None],
) -> Exception | None:
    """Returns the first error that `fun` has raised."""
    objective, deadline = call.entry.objective, math.inf
    threads = min(available_cores(), how.threads or MAX_BUDGET)

    def run(pool: Pool, patience: float = math.inf) -> None:
        nonlocal deadline
        if how.time_limit is not None:
            pool.wait(for_all=True)
            deadline = min(deadline, pacing.running_time() + how.time_limit)
        flow = stream.Stream(pool, call.batch, ledger, (call.data, tuning), patience)
        seconds = None if how.time_limit is None else deadline - pacing.running_time()
        flow.run(threads if pool.plan.threaded else 1, how.progress, seconds, between)
        pool.wait()

    def with_numpy(alone: bool) -> Pool:
        chosen = choice.for_numpy(objective, call.problems.row_size)
        return HostPool(call.entry, chosen, call.batch, call.data, alone, threads)

    pool = with_numpy(objective.settings.published) if on_numpy else _compiled(call, tuning, how)
    try:
        if on_numpy and how.engine == "auto" and not objective.function.live:
            run(pool, choice.patience(objective, call.batch.runs))
            if ledger.count < call.batch.runs and pacing.running_time() < deadline:
                choice.account(objective, "batch").lost = math.inf
                run(_compiled(call, tuning, how))
        else:
            run(pool)
    except Exception as error:
        if isinstance(error, CheckpointError) or not objective.may_raise:
            raise
        run(pool := with_numpy(alone=True))  # An error takes all lanes with it.
    return pool.error


def _compiled(call: Call, tuning: Tuning, how: Execution) -> Pool:
    objective, batch, data, mesh = call.entry.objective, call.batch, call.data, how.mesh
    chosen = choice.choose(objective, how.engine, mesh, data, call.problems.row_size, batch.runs)

    def build() -> Pool:
        if chosen.kernel:
            return KernelPool(objective, chosen, batch, (data, tuning))
        with jax.set_mesh(None):  # The caller's may have other types of axes.
            return LanePool(
                objective, chosen, batch, (data, tuning), mesh and devices.automatic(mesh)
            )

    shardings = [getattr(leaf, "sharding", None) for leaf in jax.tree.leaves(data)]
    context = jax.default_device.value, current_context(), *shardings
    key = "stream", chosen, mesh, len(batch.rows), batch.box is None, context
    return call.entry.program(key, build)


def _blame(call: Call, outcomes: Run[None]) -> str:
    failed = np.unique(np.flatnonzero(outcomes.status & Detail.ERROR) // len(call.batch.t)).tolist()
    if len(shape := call.problems.shape) > 1:
        failed = [tuple(map(int, np.unravel_index(number, shape))) for number in failed]
    others = f" (and {len(failed) - 1:,} more, such as {failed[1:6]})" if failed[1:] else ""
    return f"fun raised this error for start {failed[0]}{others}. The whole batch"


class Parts:
    """The options of the batches that one call is made of: a file for each, and one clock."""

    def __init__(self, options: Trees, infix: str = "") -> None:
        self._path, self._infix, self._count = options.get("checkpoint"), infix, 0
        self._began = pacing.running_time()

    def next(self, options: Trees) -> Trees:
        """The first has the user's own file, unless there is an infix."""
        self._count += 1
        own = self.last(options)
        if isinstance(self._path, str | os.PathLike) and (self._infix or self._count > 1):
            own["checkpoint"] = f"{os.fspath(self._path)}.{self._infix}{self._count}"
        return own

    def last(self, options: Trees) -> Trees:
        if (limit := check_watching(options.get("progress"), options.get("time_limit"))) is None:
            return dict(options)
        return options | {"time_limit": max(limit - (pacing.running_time() - self._began), 0)}
