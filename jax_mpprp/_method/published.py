"""Algorithm 2.5 and its baseline, to the letter. Each pass is one iteration."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, xp
from . import stopping, vectors
from .direction import mpprp_direction, mprp_direction
from .run import (
    Evidence,
    Point,
    PyTree,
    Question,
    Run,
    Settings,
    Task,
    Verdict,
    first_case,
    make_point,
    unevaluated,
)
from .status import STATUS_BITS, Detail, Status
from .vectors import Vector, where

# At ρ = 0.5 this spans 60 decades of step. It matters where x = 0, as no step then rounds away.
MAX_BACKTRACKS = 200
# With gtol=None the gradient must also fall by this much, lest a tiny f pass at the start.
LEAST_REDUCTION = 1e-3


class Attempt(NamedTuple):
    """The last point tried along a direction."""

    step: Array
    point: Point
    accepted: Array
    trials: Array


def initial_step(point: Point, d: Vector, task: Task) -> Array:
    """τ = |gᵀd / dᵀz| of (2.7), where z = (∇f(x + ε₀·d) − g) / ε₀. One evaluation."""
    eps0 = task.tuning.eps0
    _, probed, _ = task.evaluate(vectors.add(point.x, eps0, d))
    z = vectors.scale(1 / eps0, vectors.subtract(probed, point.grad))
    gd, dz = vectors.reduce([(point.grad, d), (d, z)])
    return abs(gd / dz)


def backtrack(point: Point, d: Vector, tau: Array, task: Task, budget: Array) -> Attempt:
    """Tries τ as in (2.7), then 1, ρ, ρ², … until f(x + α·d) ≤ f(x) − δ·α²‖d‖² (2.6).

    Gives up once the step no longer moves x, or after `budget` evaluations.
    """
    dd = vectors.dot(d, d)
    budget = xp.minimum(budget, MAX_BACKTRACKS)

    def next_trial(last: Attempt) -> Attempt:
        first = last.trials == 0
        step = where(first, tau, where(last.trials == 1, 1, task.tuning.rho * last.step))
        step = where(xp.isfinite(step), step, 0)  # dᵀz = 0 leaves τ undefined.
        x = vectors.add(point.x, step, d)
        trial = make_point(x, *task.evaluate(x), task)
        bound = point.value - task.tuning.delta * step * (step * dd)
        accepted = where(first, trial.value < bound, trial.value <= bound)
        return Attempt(step, trial, accepted & ~vectors.equal(x, point.x), last.trials + 1)

    def searching(last: Attempt) -> Array:
        moves = (last.trials <= 1) | ~vectors.equal(last.point.x, point.x)
        return ~last.accepted & moves & (last.trials < budget)

    return xp.while_loop(searching, next_trial, Attempt(tau, point, vectors.FALSE, vectors.ZERO))


class PublishedState(NamedTuple):
    direction: Vector
    automatic_gtol: Array
    rejected_taus: Array  # The paper's count leaves out one evaluation for each.
    watch: stopping.Watch


def start(x: Vector, aux: PyTree, settings: Settings) -> Run[PublishedState]:
    watch = stopping.new_watch(x)
    state = PublishedState(vectors.zeros_like(x), watch.size, vectors.ZERO, watch)
    return unevaluated(x, aux, state)


def adopt(run: Run[PublishedState], point: Point, task: Task) -> Run[PublishedState]:
    return run


def precondition(run: Run[PublishedState], x: Vector, g: Vector, task: Task) -> Vector:
    return g


def redirect(
    run: Run[PublishedState], point: Point, move: Vector, task: Task
) -> Run[PublishedState]:
    watch = stopping.restart_watch(
        run.state.watch, point, vectors.max_norm(point.x), run.nit, task.settings
    )
    return run._replace(point=point, state=run.state._replace(direction=move, watch=watch))


def advance(run: Run[PublishedState], task: Task) -> Run[PublishedState]:
    return xp.cond(run.nfev == 0, lambda: _begin(run, task), lambda: _iterate(run, task))


def doubts(settings: Settings) -> tuple[Status, ...]:
    return (Status.LINE_SEARCH_FAILED, *[Status.STALLED] * settings.automatic_gtol)


def question(run: Run[PublishedState]) -> Question:
    point, evidence = run.point, Evidence.none(run.point.x, run.point.value)
    first_value = run.state.watch.first_value
    return Question(point, run.status, run.nit, run.nfev, first_value, None, evidence)


def conclude(run: Run[PublishedState], verdict: Verdict, task: Task) -> Run[PublishedState]:
    """The paper has no way to go on, so the verdict only names the end."""
    verified = Detail.VERIFIED * task.settings.automatic_gtol
    status = first_case(
        (verdict.status & Detail.DUE > 0, verdict.status),
        (verdict.tolerable, Status.PRECISION_LIMIT | verified),
        default=run.status & STATUS_BITS,
    )
    return run._replace(status=status)


def _begin(run: Run[PublishedState], task: Task) -> Run[PublishedState]:
    point = make_point(run.point.x, *task.evaluate(run.point.x), task)
    epsilon = 1e-6 if task.settings.double_precision else 1e-3
    state = run.state._replace(
        direction=vectors.scale(-1, point.grad),
        automatic_gtol=xp.minimum(epsilon, LEAST_REDUCTION * point.grad_norm),
    )
    run = run._replace(point=point, nfev=np.int32(1), state=state)
    return _judge(run, vectors.max_norm(point.x), task, (~_finite(point), Status.NONFINITE))


def _iterate(run: Run[PublishedState], task: Task) -> Run[PublishedState]:
    old, d = run.point, run.state.direction
    tau = initial_step(old, d, task)
    budget = task.tuning.maxfev - run.nfev - 1
    trial = backtrack(old, d, tau, task, budget)
    new = trial.point
    if task.settings.method == "mprp":
        direction = mprp_direction(new.grad, old.grad, d)
    else:
        s = vectors.subtract(new.x, old.x)
        direction = mpprp_direction(new.grad, old.grad, d, s, task.tuning.t)

    moved = trial.accepted & _finite(new)
    state = run.state._replace(
        direction=xp.select(moved, direction, d),
        rejected_taus=run.state.rejected_taus + (trial.trials > 1),
    )
    run = run._replace(
        point=xp.select(moved, new, old),
        nit=run.nit + moved,
        nfev=run.nfev + 1 + trial.trials,
        step=where(moved, trial.step, run.step),
        state=state,
    )
    return _judge(
        run,
        where(moved, vectors.max_norm(vectors.subtract(new.x, old.x)), 0),
        task,
        (trial.accepted & (new.value == -np.inf), Status.UNBOUNDED),
        (trial.accepted & ~moved, Status.NONFINITE),
        (~trial.accepted & (trial.trials < budget), Status.LINE_SEARCH_FAILED),
    )


def _finite(point: Point) -> Array:
    x_peak, grad_peak = vectors.reduce(peaks=[point.x, point.grad])
    return xp.isfinite(point.value) & xp.isfinite(x_peak) & xp.isfinite(grad_peak)


def _judge(
    run: Run[PublishedState], move: Array, task: Task, *failures: tuple[Array, Status]
) -> Run[PublishedState]:
    point = run.point
    watch = stopping.observe(run.state.watch, point, move, run.nit, run.nfev == 1, task.settings)
    gtol = run.state.automatic_gtol if task.settings.automatic_gtol else task.tuning.gtol
    status = first_case(
        *failures,
        (point.grad_norm <= gtol, Status.CONVERGED),
        (point.value < watch.floor, Status.UNBOUNDED),
        (stopping.has_stalled(watch, run.nit), Status.STALLED),
    )
    return run._replace(status=status, state=run.state._replace(watch=watch))
