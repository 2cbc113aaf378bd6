"""One run in slices: the compiled programs that each take it a little further."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine import kernel, loop, switches
from .._engine.cache import Entry
from .._engine.kernel import Output
from .._method.run import PyTree, Question, Run, Task, Tuning, Verdict
from .._method.status import Status
from .._method.vectors import Vector
from .._method.verdict import judge
from .._method.verdict.judge import Examining, Inquiry, Measuring, Ruling
from .._objective.inputs import is_traced
from .._objective.limits import MAX_BUDGET
from .._objective.objective import Data, Objective
from .._objective.settings import MOST_VARIABLES
from .._xla import rewrite
from . import derivatives
from .result import Result, unpack


class Place(NamedTuple):
    """Where a run stands between two slices."""

    run: Run
    stage: Measuring | Examining | None = None  # Of a verdict under way.
    start: Vector = ()  # The caller's own arrays, if the run keeps no copy of them.
    donate: bool = False  # Each slice may overwrite the last.


def under_trace(*inputs: object) -> bool:
    # Under a caller's jit even a constant comes back traced.
    return is_traced((inputs, jax.device_put(np.int32(0))))


def start(entry: Entry, variables: list[Array]) -> Run:
    entry.objective.check_size(1)
    return _call(_start, entry, variables)


def start_own(entry: Entry, variables: list[Array]) -> Place:
    """A run that nobody else sees. If it is large, it keeps no second copy of anything."""
    objective = entry.objective
    # An error needs the last slice to go back to.
    if objective.layout.size <= MOST_VARIABLES or objective.may_raise:
        return Place(start(entry, variables))
    if objective.settings.published:
        return Place(start(entry, variables), donate=True)
    objective.check_size(1)
    kept = objective.layout.pack(variables) if objective.settings.automatic_gtol else ()
    return Place(_call(_start_lean, entry, variables), start=jax.device_put(kept), donate=True)


def iterate(entry: Entry, run: Run, data: Data, tuning: Tuning, iterations: int) -> Run:
    """Goes on for so many iterations, with their verdicts."""
    if under_trace(run, data, tuning):
        most = np.int32(iterations), np.int32(MAX_BUDGET)
        return _work(_whole, entry, False, run, data, tuning, *most)
    place, last = Place(run), int(run.nit) + iterations
    while True:
        place = proceed(entry, place, data, tuning, last - int(place.run.nit))
        run = _counts(place.run)
        if has_ended(run, tuning) or (run.nit >= last and not loop.awaits_verdict(run, tuning)):
            return place.run


def has_ended(run: Run, tuning: Tuning) -> bool:
    return not loop.unfinished(_counts(run), tuning)


def proceed(
    entry: Entry,
    place: Place,
    data: Data,
    tuning: Tuning,
    iterations: int,
    evaluations: int = MAX_BUDGET,
) -> Place:
    """One slice, of passes or of a verdict."""
    run, donate = place.run, place.donate
    if not loop.awaits_verdict(_counts(run), tuning):
        most = np.int32(iterations), np.int32(evaluations)
        return place._replace(run=_work(_passes, entry, donate, run, data, tuning, *most))

    return _inquire(entry, place, data, tuning, evaluations)


def _inquire(entry: Entry, place: Place, data: Data, tuning: Tuning, evaluations: int) -> Place:
    """Goes on with the verdict. Only if that sends the run on is there more to compile."""
    objective, (run, stage, start, donate) = entry.objective, place
    if donate and hasattr(run.state, "line"):  # It is over, and leaves its memory to the verdict.
        line = run.state.line
        for block in (*line.origin, *line.grad, *line.direction):
            block.delete()
        line = line._replace(origin=(), grad=(), direction=())
        run = run._replace(state=run.state._replace(line=line))
    used = 0 if stage is None else int(stage.evaluations)
    question = objective.method.question(_with_start(run, start) if start else run)
    question = question._replace(nfev=np.int32(int(run.nfev) - used))
    budget = np.int32(min(int(tuning.maxfev) - int(question.nfev), used + evaluations))

    def work(function: Callable[..., Output], stage: PyTree, *more: PyTree) -> Output:
        return _work(function, entry, donate, stage, data, tuning, question, *more)

    def counted(stage: Measuring | Examining) -> Run:
        return run._replace(nfev=np.int32(int(question.nfev) + int(stage.evaluations)))

    # Each stage is a program of its own, so that it can overwrite the vectors of the last.
    if not isinstance(stage, Examining):
        stage, complete = work(_measure, stage or work(_begin, None), budget)
        if not complete:
            return place._replace(run=counted(stage), stage=stage)
        stage = work(_report, stage)
        if donate:  # From conjugate gradients it is a copy of `flat`.
            stage = stage._replace(curvature=stage.curvature._replace(concave=()))
    stage, ruling = work(_examine, stage, budget)
    run, verdict = counted(stage), judge.verdict(stage, ruling)
    if int(verdict.status) == int(run.status):
        return place._replace(run=run, stage=stage)
    if int(verdict.status) == Status.RUNNING or objective.settings.published:
        run = _call(_conclude, entry, run, verdict, data, tuning)
    else:
        run = run._replace(status=verdict.status)
    return place._replace(run=run, stage=None)


def with_spread(entry: Entry, run: Run, data: Data, tuning: Tuning) -> Run:
    if run.spread is None or not loop.awaits_spread(run, entry.objective.settings):
        return run
    return _work(_with_spread, entry, False, run, data, tuning)


def result(entry: Entry, run: Run, origin: Vector, data: Data, tuning: Tuning) -> Result:
    """As `unpack` gives it, and differentiable. The run has come from `origin`."""
    return _call(_result, entry, run._replace(state=None), origin, data, tuning)


def _counts(run: Run) -> Run:
    return run._replace(nit=int(run.nit), nfev=int(run.nfev), status=int(run.status))


def _call(function: Callable[..., Output], entry: Entry, *inputs: PyTree) -> Output:
    """`function(objective, *inputs)`, compiled."""

    def build(_: bool) -> Callable[..., Output]:
        program = functools.partial(function, entry.objective)
        return jax.jit(switches.solver_code(entry.objective)(program))

    return entry.call(function, False, build, *inputs)


def _work(function: Callable[..., Output], entry: Entry, donate: bool, *inputs: PyTree) -> Output:
    """`function(objective, task, state, *more)` of (state, data, tuning, *more), as a kernel."""
    objective = entry.objective

    def work(state: PyTree, data: Data, tuning: Tuning, *more: PyTree) -> Output:
        task = objective.task(data, tuning, rewrite.form(objective))
        return function(objective, task, state, *more)

    def build(use_kernel: bool) -> Callable[..., Output]:
        @switches.solver_code(objective)
        def program(*inputs: PyTree) -> Output:
            return kernel.either(work, use_kernel)(*derivatives.detach(inputs))

        return jax.jit(program, donate_argnums=[0] * donate)

    # Only a loop gains by a kernel, and reads all its parameters, as JAX 0.10.2 demands.
    loops = not objective.settings.published and function not in (_begin, _report)
    return entry.call((function, donate), loops and kernel.runs_on_cpu(inputs), build, *inputs)


def _start(objective: Objective, variables: list[Array]) -> Run:
    return loop.start(objective, objective.layout.pack(variables))


def _start_lean(objective: Objective, variables: list[Array]) -> Run:
    return _with_start(_start(objective, variables), ())


def _passes(objective: Objective, task: Task, run: Run, *most: Array) -> Run:
    return loop.passes(objective, run, task, _limits(run, task, *most))


def _whole(objective: Objective, task: Task, run: Run, *most: Array) -> Run:
    return loop.iterate(objective, run, task, _limits(run, task, *most))


def _with_spread(objective: Objective, task: Task, run: Run) -> Run:
    return loop.with_spread(objective, run, task)


def _begin(_: Objective, task: Task, nothing: None, question: Question) -> Measuring:
    return Inquiry(question, task).begin()


def _measure(
    _: Objective, task: Task, stage: Measuring, question: Question, budget: Array
) -> tuple[Measuring, Array]:
    inquiry = Inquiry(question, task)
    stage = inquiry.measure(stage, budget)
    return stage, inquiry.is_complete(stage)


def _report(_: Objective, task: Task, stage: Measuring, question: Question) -> Examining:
    new = Inquiry(question, task).report(stage)
    inverse = new.curvature.inverse
    return new._replace(curvature=new.curvature._replace(inverse=inverse and inverse()))


def _examine(
    _: Objective, task: Task, stage: Examining, question: Question, budget: Array
) -> tuple[Examining, Ruling]:
    return Inquiry(question, task).examine(stage, budget)


def _conclude(objective: Objective, run: Run, verdict: Verdict, data: Data, tuning: Tuning) -> Run:
    inverse = verdict.inverse
    verdict = verdict._replace(inverse=None if inverse is None else lambda: inverse)
    return objective.method.conclude(run, verdict, objective.task(data, tuning))


def _with_start(run: Run, start: Vector) -> Run:
    evidence = run.state.evidence._replace(start=start)
    return run._replace(state=run.state._replace(evidence=evidence))


def _result(objective: Objective, run: Run, origin: Vector, data: Data, tuning: Tuning) -> Result:
    outcome = derivatives.attach(objective, loop.outcome(run, tuning), origin, data)
    return unpack(objective, outcome, data.box)


def _limits(run: Run, task: Task, nit: Array, nfev: Array) -> Tuning:
    return task.tuning._replace(
        maxiter=jnp.minimum(run.nit + nit, task.tuning.maxiter),
        maxfev=jnp.minimum(run.nfev + nfev, task.tuning.maxfev),
    )


def check_fit(entry: Entry, run: Run) -> None:
    def blank() -> Run:
        with switches.solver_code(entry.objective):
            return jax.eval_shape(functools.partial(loop.start, entry.objective), run.point.x)

    def shapes(tree: Run) -> object:
        return jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]

    if shapes(run) != entry.program("shapes", lambda: shapes(blank())):
        raise ValueError(
            "state comes from a solver with another method, memory, history, ftol or aux. "
            "Use the same ones, or call init(state.x)."
        )
