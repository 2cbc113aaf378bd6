"""The loop around a method: budgets, the history, and the verdict on a doubtful end."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from .._backend import Array, control, xp
from .._method import kkt, lagrangian, vectors
from .._method.box import project
from .._method.curvature import covariance
from .._method.quasi_newton import QuasiNewtonState
from .._method.run import (
    Covariance,
    Interval,
    Leaf,
    Record,
    Run,
    Settings,
    Task,
    Tuning,
    first_case,
)
from .._method.status import STATUS_BITS, Detail, Status
from .._method.vectors import Vector, where
from .._method.verdict.judge import judge
from .._objective.objective import Objective

# ftol is about the fall over this many iterations: a single short step means little.
FTOL_ITERATIONS = 5
# NumPy takes forty times as long to compare with the member itself.
_RUNNING = int(Status.RUNNING)


class Slice(NamedTuple):
    """How far a run may go before it returns to its caller."""

    iterations: Leaf
    evaluations: Leaf
    in_a_verdict: Leaf  # Evaluations. A verdict that needs more stays due.


def start(objective: Objective, x: Vector) -> Run:
    """Of NumPy arrays it is made of NumPy arrays, and compiles nothing."""
    aux = jax.tree.map(lambda spec: xp.full(x[0], spec.shape, 0, spec.dtype), objective.aux)
    settings = objective.settings
    run = objective.method.start(x, aux, settings)._replace(named=vectors.ZERO)
    if settings.constraints:
        run = lagrangian.begin(run)
    if settings.has_ftol:
        run = run._replace(mark=(run.point.value, run.nit))
    if settings.errors:
        n, real = objective.layout.size, objective.layout.dtype
        nan, row, matrix = (xp.full(x[0], shape, np.nan, real) for shape in ((), (n,), (n, n)))
        scatter = None if settings.loss in ("", "squares") else nan
        run = run._replace(covariance=Covariance(row, matrix, vectors.FALSE, matrix, scatter))
        if settings.intervals:
            run = run._replace(interval=Interval(row, row, vectors.ZERO))
    if not settings.history:
        return run
    row, rows = _row(run, settings.history_x), settings.history + 1
    return run._replace(record=jax.tree.map(lambda v: xp.repeated(v * np.nan, rows), row))


@functools.lru_cache(64)
def blank(objective: Objective) -> Run:
    """A run at 0 that has not begun. Each of its arrays holds one number throughout."""
    return start(objective, objective.layout.zeros())


def starts_in(run: Run) -> list[Vector]:
    """The places of a run that has not begun which hold its start."""
    evidence = getattr(run.state, "evidence", None)
    return [run.point.x, *([evidence.start] if evidence else [])]


def advance(objective: Objective, run: Run, task: Task) -> Run:
    task = lagrangian.task_of(run, task).only_where(
        lambda tuning=task.tuning: (active(run, tuning), project(task.box, run.point.x))
    )
    old = lagrangian.inside(run)
    new = objective.method.advance(old, task)
    if run.mark is not None:
        new = _apply_ftol(new, run.mark, old.nfev == 0, task.tuning.ftol)
    if run.rounds:
        new = lagrangian.after_pass(lagrangian.outside(new))
    else:
        doubts = objective.method.doubts(task.settings)
        cases = [(new.status == int(s), s | Detail.DUE) for s in doubts]
        new = new._replace(status=first_case(*cases, default=new.status))
    return _recorded(new, (new.nit > run.nit) | (run.nfev == 0))


def _recorded(run: Run, iterated: Array) -> Run:
    if run.record is None:
        return run
    due = iterated & (run.nit < len(run.record.value))

    def write(rows: Array, row: Array) -> Array:
        if run.nit.ndim:  # Each lane is at a row of its own.
            return where(due & (xp.iota(rows.shape, 0) == run.nit), row, rows)
        return xp.overwrite_row(rows, where(due, row, xp.row(rows, run.nit)), run.nit)

    return run._replace(record=jax.tree.map(write, run.record, _row(run, run.record.x is not None)))


def active(run: Run, tuning: Tuning) -> Array:
    """Whether the run wants another pass, and may have it."""
    affordable = (run.nit < tuning.maxiter) & (run.nfev < tuning.maxfev)
    return (run.nfev == 0) | ((run.status == _RUNNING) & affordable)


def awaits_verdict(run: Run, tuning: Tuning) -> Array:
    return (run.status & Detail.DUE > 0) & (run.nfev < tuning.maxfev)


def unfinished(run: Run, tuning: Tuning) -> Array:
    return active(run, tuning) | awaits_verdict(run, tuning)


def settle(objective: Objective, run: Run, task: Task, most: Leaf = None) -> Run:
    """Passes the verdict in at `most` so many evaluations. A lane with none comes back garbled."""
    budget = task.tuning.maxfev - run.nfev
    budget = budget if most is None else xp.minimum(budget, most)
    return (_end_round if run.rounds else _judged)(objective, run, task, budget)


def _judged(objective: Objective, run: Run, task: Task, budget: Array) -> Run:
    task, run = lagrangian.task_of(run, task), lagrangian.inside(run)
    verdict, evaluations = judge(objective.method.question(run), budget, task)
    run = lagrangian.outside(objective.method.conclude(run, verdict, task))
    nit, step = run.nit + verdict.stepped, where(verdict.stepped, 1, run.step)
    run = run._replace(point=verdict.point, nit=nit, nfev=run.nfev + evaluations, step=step)
    return _recorded(run._replace(named=verdict.named), verdict.stepped)


def _end_round(objective: Objective, run: Run, task: Task, budget: Array) -> Run:
    """Of the augmented Lagrangian. A verdict may send the round on, or leave it due."""
    settings, room = task.settings, where(budget > 0, task.tuning.maxfev - run.nfev, 0)
    found = lagrangian.survey(run, lagrangian.task_of(run, task), room)
    run, over = run._replace(nfev=run.nfev + found.evaluations), room > found.evaluations
    if objective.method.doubts(settings):
        due = lagrangian.needs_verdict(run, found, settings) & over
        budget = where(due, xp.minimum(budget, room - found.evaluations), 0)
        run = control.cond_any(due, lambda run: _judged(objective, run, task, budget), run)
        over &= ~due | (run.status & Detail.DUE == 0) & (run.status != _RUNNING)

    def next_round(run: Run) -> Run:
        ended = succeeded(run.status & ~Detail.DUE, settings)
        new, smooth = lagrangian.conclude(run, found, ended, task)
        state = restarted(objective, lagrangian.origin(run), run.nit).state
        state = state._replace(watch=state.watch._replace(size=run.state.watch.size))
        if isinstance(state, QuasiNewtonState):
            state = state._replace(metric=run.state.metric.forget(~smooth), scale=run.state.scale)
        new = new._replace(state=xp.select(new.status == _RUNNING, state, run.state))
        return _recorded(new, new.status != _RUNNING)  # Its end has moved onto the constraints.

    return control.cond_any(over, next_round, run)


def succeeded(code: Leaf, settings: Settings) -> Leaf:
    """Whether a run has ended in success."""
    status = code & (STATUS_BITS | Detail.DUE)
    resolved = (status == Status.PRECISION_LIMIT) & settings.automatic_gtol
    return (status == Status.CONVERGED) | (status == Status.SMALL_DECREASE) | resolved


def awaits_covariance(run: Run, settings: Settings) -> Array:
    assert run.covariance is not None
    return succeeded(run.status, settings) & ~run.covariance.measured


def awaits_interval(run: Run, settings: Settings) -> Array:
    assert run.covariance is not None and run.interval is not None
    return run.covariance.measured & (run.interval.searches < 2 * settings.size)


def with_covariance(
    objective: Objective, run: Run, task: Task, wanted: Array = vectors.TRUE
) -> Run:
    """With H⁻¹, where it is `wanted` and the run has succeeded."""
    if run.covariance is None:
        return run
    wanted = awaits_covariance(run, task.settings) & wanted
    question = objective.method.question(run)
    measure = covariance.of_a_jacobian if task.settings.loss else covariance.of_a_hessian
    found, open_ = measure(question, run.covariance, wanted, lagrangian.task_of(run, task))
    if run.rounds:
        found, rank = kkt.restricted(found, run, wanted, task)
        run = run._replace(rounds=run.rounds._replace(held=where(wanted, rank, run.rounds.held)))
    found = covariance.completed(found, open_, run.point.x, task.box)
    return run._replace(covariance=xp.select(wanted, found, run.covariance))


def iterate(objective: Objective, run: Run, task: Task, most: Slice | None = None) -> Run:
    """Passes, and every verdict that falls due, until the run or its slice ends."""
    tuning = limits = task.tuning
    if most is not None:
        limits = tuning._replace(
            maxiter=xp.minimum(run.nit + most.iterations, tuning.maxiter),
            maxfev=xp.minimum(run.nfev + most.evaluations, tuning.maxfev),
        )

    def passes(run: Run) -> Run:
        return xp.while_loop(
            lambda r: active(r, limits), lambda r: advance(objective, r, task), run
        )

    def passes_and_verdict(state: tuple[Run, Array]) -> tuple[Run, Array]:
        run = passes(state[0])
        due = awaits_verdict(run, tuning)
        new = control.when(
            due, lambda r: settle(objective, r, task, most and most.in_a_verdict), run
        )
        return new, active(new, limits) | awaits_verdict(new, tuning) & (new.status != run.status)

    if not objective.judged:
        return passes(run)
    return xp.while_loop(lambda state: state[1], passes_and_verdict, (run, vectors.TRUE))[0]


def outcome(run: Run, tuning: Tuning) -> Run[None]:
    """What a run reports. It keeps its own status at a budget, so that a larger one resumes it."""
    spent = first_case(
        (run.nit >= tuning.maxiter, Status.MAXITER), (run.nfev >= tuning.maxfev, Status.MAXFEV)
    )
    status = xp.select(run.status == Status.RUNNING, spent, run.status)
    status = first_case(
        (awaits_verdict(run, tuning), Status.RUNNING),
        (status & Detail.DUE > 0, Status.MAXFEV),
        default=status,
    )
    return reported(run._replace(status=status))


def reported(run: Run) -> Run[None]:
    return lagrangian.reported(run)._replace(step=None, state=None, mark=None)


def restarted(objective: Objective, x: Vector, like: Array) -> Run:
    """A run that has not begun and keeps no records, in each lane of `like`."""
    bare = blank(objective)._replace(record=None, covariance=None, interval=None)
    run = jax.tree.map(
        lambda a: xp.full(like, a.shape + like.shape, a.flat[0] if a.size else 0, a.dtype), bare
    )
    state = run.state._replace(evidence=run.state.evidence._replace(start=x))
    return run._replace(point=run.point._replace(x=x), state=state)


def solve_anew(objective: Objective, x: Vector, task: Task, wanted: Array) -> Run:
    """The `wanted` lanes, each from x to its end."""
    run, tuning = restarted(objective, x, wanted), task.tuning
    run = run._replace(nfev=where(wanted, run.nfev, tuning.maxfev))

    def passes_and_verdict(run: Run) -> Run:
        run = control.while_any(
            lambda r: active(r, tuning), lambda r: advance(objective, r, task), run
        )
        due = awaits_verdict(run, tuning)
        most = where(due, tuning.maxfev, 0)
        return control.cond_any(due, lambda r: settle(objective, r, task, most), run)

    return xp.while_loop(lambda r: xp.anywhere(unfinished(r, tuning)), passes_and_verdict, run)


def _apply_ftol(run: Run, mark: tuple[Array, Array], first: Array, ftol: Array) -> Run:
    value = run.point.value
    fell = first | (mark[0] - value > ftol * abs(value))
    mark = xp.select(fell, (value, run.nit), mark)
    slow = (run.status == Status.RUNNING) & (run.nit - mark[1] >= FTOL_ITERATIONS)
    return run._replace(
        mark=mark, status=first_case((slow, Status.SMALL_DECREASE), default=run.status)
    )


def _row(run: Run, with_x: bool) -> Record:
    x = run.point.x if with_x else None
    return Record(lagrangian.value_of(run), run.point.grad_norm, run.step, x)
