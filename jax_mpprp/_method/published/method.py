"""A run of a published method. Each pass is one iteration."""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, xp
from .. import vectors
from .. import watch as watching
from ..direction import mpprp_direction, mprp_direction
from ..run import (
    Evidence,
    Point,
    PyTree,
    Question,
    Run,
    Settings,
    Task,
    Verdict,
    first_status,
    make_point,
    unevaluated,
)
from ..status import STATUS_BITS, Detail, Status
from ..vectors import Vector, where
from . import armijo

# With gtol=None the gradient must also fall by this much, lest a tiny f pass at the start.
LEAST_REDUCTION = 1e-3


class PublishedState(NamedTuple):
    direction: Vector
    automatic_gtol: Array
    rejected_taus: Array  # The paper's count leaves out one evaluation for each.
    watch: watching.Watch


def start(x: Vector, aux: PyTree, settings: Settings) -> Run[PublishedState]:
    watch = watching.start(x)
    state = PublishedState(vectors.zeros_like(x), watch.size, vectors.NONE, watch)
    return unevaluated(x, aux, state)


def adopt(run: Run[PublishedState], point: Point, task: Task) -> Run[PublishedState]:
    return run


def precondition(run: Run[PublishedState], x: Vector, g: Vector, task: Task) -> Vector:
    return g


def redirect(
    run: Run[PublishedState], point: Point, move: Vector, task: Task
) -> Run[PublishedState]:
    watch = watching.restart(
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
    status = first_status(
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
    tau = armijo.initial_step(old, d, task)
    budget = task.tuning.maxfev - run.nfev - 1
    trial = armijo.backtrack(old, d, tau, task, budget)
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
    x_peak, grad_peak = vectors.measure(peaks=[point.x, point.grad])
    return xp.isfinite(point.value) & xp.isfinite(x_peak) & xp.isfinite(grad_peak)


def _judge(
    run: Run[PublishedState], move: Array, task: Task, *failures: tuple[Array, Status]
) -> Run[PublishedState]:
    point = run.point
    watch = watching.observe(run.state.watch, point, move, run.nit, run.nfev == 1, task.settings)
    gtol = run.state.automatic_gtol if task.settings.automatic_gtol else task.tuning.gtol
    status = first_status(
        *failures,
        (point.grad_norm <= gtol, Status.CONVERGED),
        (point.value < watch.floor, Status.UNBOUNDED),
        (watching.stalled(watch, run.nit), Status.STALLED),
    )
    return run._replace(status=status, state=run.state._replace(watch=watch))
