"""The paper's step rule: the initial step (2.7) and Armijo backtracking (2.6)."""

from typing import NamedTuple

from ..._backend import Array, xp
from .. import vectors
from ..run import Point, Task, make_point
from ..vectors import Vector, where

# At ρ = 0.5 this spans 60 decades of step. It matters where x = 0, as no step then rounds away.
MAX_BACKTRACKS = 200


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
    gd, dz = vectors.measure([(point.grad, d), (d, z)])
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

    return xp.while_loop(searching, next_trial, Attempt(tau, point, vectors.FALSE, vectors.NONE))
