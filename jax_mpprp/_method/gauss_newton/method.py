"""A pass of a fit: evaluate one trial with its Jacobian, and aim anew from the better point.

The metric is (MᵀM + λD²)⁻¹, where M is the Jacobian's factor R and D holds the largest length that
each column has had. Where large residuals make R a poor guide, BFGS updates M instead.
"""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, xp
from .. import box as boxes
from .. import direction, line_search, stopping, vectors
from .. import watch as watching
from ..curvature.site import value_noise
from ..quasi_newton import backtracking
from ..run import (
    Evidence,
    Linear,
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
from ..status import Detail, Status
from ..stopping import doubts
from ..vectors import Vector, where
from . import damping, qr

__all__ = ["advance", "conclude", "doubts", "question", "start"]

# The radius shrinks where f falls by less than the first share of the prediction, and grows where
# it falls by more than the second: the more, the better the prediction was.
POOR, GOOD = 0.25, 0.75
LEAST_GROWTH, MOST_GROWTH, EXACT = 1.5, 100, 0.01
LEAST_SHARE = 0.25
# BFGS takes over where f falls by less than this share (Fletcher and Xu, 1987), and R has
# misjudged the curvature by this one.
SLOW_FALL, MISJUDGED = 0.2, 0.2
# Damped steps may be in a curved valley, where R is the better guide. They teach only if f is a
# parabola along them to this share, and this many times as stiff as the metric.
PARABOLA, STIFFER = 0.01, 4
# A run ends where the step promises less than eps of f, and less than this share.
MOST_LEFT = 1e-9
# In each direction, the check must find between these shares of the metric's curvature.
LEAST_BEND, MOST_BEND = 0.25, 4


class GaussNewtonState(NamedTuple):
    direction: Vector  # The move to the next trial.
    descent: Array
    root: Array  # M·D⁻¹
    scale: Array  # D
    radius: Array  # Of the trust region, in the norm ‖D·s‖.
    noise: Array  # Of f.
    damped: Array
    learned: Array  # M has come from BFGS.
    checking: Array  # The next trial only tests the metric, at what seems to be a minimum.
    trials: Array  # Rejected in a row.
    failures: Array
    fresh: Array  # The next trial is accepted whatever it is.
    rate: Array  # The last trial's rise, over the fall that its slope promised.
    watch: watching.Watch
    evidence: Evidence


GaussNewtonRun = Run[GaussNewtonState]


def start(x: Vector, aux: PyTree, settings: Settings) -> GaussNewtonRun:
    watch, n = watching.start(x), sum(block.size for block in x)
    zero, none, no = watch.size, vectors.NONE, vectors.FALSE
    state = GaussNewtonState(
        direction=vectors.zeros_like(x),
        descent=zero,
        root=xp.full(x[0], (n, n), 0),
        scale=xp.full(x[0], (n,), 0),
        radius=zero,
        noise=zero,
        damped=no,
        learned=no,
        checking=no,
        trials=none,
        failures=none,
        fresh=vectors.TRUE,
        rate=zero,
        watch=watch,
        evidence=Evidence.none(x, zero),
    )
    return unevaluated(x, aux, state)


def advance(run: GaussNewtonRun, task: Task) -> GaussNewtonRun:
    assert task.linearize is not None
    state, old, box, first = run.state, run.point, task.box, run.nfev == 0
    settings, lanes, fresh = task.settings, run.nfev.ndim, state.fresh

    # Evaluate the trial.
    x = boxes.walk(box, old.x, state.direction)
    value, grad, linear = task.linearize(x)
    new = make_point(x, value, grad, linear.aux, task)
    g_old, g_new = (boxes.tamed(box, point.x, point.grad) for point in (old, new))
    s, y = vectors.subtract(x, old.x), vectors.subtract(g_new, g_old)
    slope, end_slope, move, size = vectors.measure([(g_old, s), (g_new, s)], [s, x], lanes)
    trial = line_search.Move(new.value - old.value, slope, end_slope)

    # Accept it, or not.
    lower = backtracking.accepts(trial, state.noise, state.trials == 0, False, task.tuning.delta)
    lower &= new.value <= watching.ceiling(state.watch, state.noise, settings)
    accepted = xp.once(lower & ~state.checking | fresh)
    failed = ~accepted & ((move == 0) | (state.trials >= backtracking.MAX_TRIALS))
    point, g = xp.select(accepted, (new, g_new), (old, g_old))
    rate = where(move > 0, trial.rise / -slope, state.rate)
    contradicts = line_search.contradicts(trial, state.noise, state.rate) & (state.trials > 0)

    # Update the metric and the radius, and aim.
    step = vectors.flatten(s, lanes)
    new_state = _learn(state, linear, step, y, trial, new.value, accepted)
    new_state = _resize(new_state, state, step, trial, accepted, task)
    curved = accepted & ~(fresh | state.damped)
    new_state, said = _aim(new_state, point.x, point.value, g, y, curved, first | failed, task)

    # Keep the records.
    moved = accepted & (move > 0) & ~first
    nit = run.nit + moved
    watch = watching.observe(
        state.watch, point, where(first, size, where(moved, move, 0)), nit, first, settings
    )
    unchanged = watch.lowest_value == state.watch.lowest_value
    contradicted = state.evidence.contradicted & unchanged | contradicts
    new_state = new_state._replace(
        trials=where(accepted | failed, 0, state.trials + 1),
        failures=where(moved, 0, state.failures) + failed,
        fresh=fresh & vectors.FALSE,
        rate=rate,
        watch=watch,
        evidence=state.evidence._replace(contradicted=contradicted),
    )
    alpha = where(moved, 1, run.step)
    run = run._replace(point=point, nit=nit, nfev=run.nfev + 1, step=alpha, state=new_state)
    finite = xp.isfinite(new.value + size + new_state.noise) & ~xp.isnan(end_slope)
    failed |= said.negligible & ~new_state.checking
    signs = stopping.Signs(finite, new.value == -np.inf, failed, at_edge=~xp.isfinite(rate))
    status = stopping.status(run, signs, task)
    if not settings.automatic_gtol:
        return run._replace(status=status)
    confirmed = said.bends_as_expected & (line_search.misfit(trial) <= trial.rise / 4 + state.noise)
    status = first_status(
        (state.checking & confirmed, Status.CONVERGED | Detail.VERIFIED),
        (state.checking, Status.STALLED),
        (new_state.checking & finite, Status.RUNNING),
        default=status,
    )
    return run._replace(status=status)


def _learn(
    state: GaussNewtonState,
    linear: Linear,
    s: Array,
    y: Vector,
    trial: line_search.Move,
    value: Array,
    accepted: Array,
) -> GaussNewtonState:
    """Takes the trial's R, or else corrects M by the product form of BFGS."""
    lanes, root, units = value.ndim, qr.triangular(linear.columns), linear.units
    scale = xp.maximum(state.scale, units * xp.sqrt(qr.squared_lengths(root)))
    inverse = where(scale > 0, 1 / scale, 0)
    root = root * (units * inverse)[:, None]
    base = where(state.learned, state.root * (state.scale * inverse)[:, None], root)
    image, sy = xp.combine(s * scale, base), trial.end_slope - trial.slope
    bend = vectors.dot((image,), (image,), lanes)
    stiff = (line_search.misfit(trial) <= PARABOLA * sy + state.noise) & (sy > STIFFER * bend)
    learned = ~state.fresh & (stiff | ~state.damped) & (-trial.rise < SLOW_FALL * value)
    learned &= (state.learned | (abs(sy - bend) > MISJUDGED * bend)) & (sy > 0) & (bend > 0)
    image = image * xp.rsqrt(bend)
    change = vectors.flatten(y, lanes) * inverse * xp.rsqrt(sy) - xp.times(base, image)
    root = where(learned, base + xp.outer(change, image), root)
    root, scale = xp.select(accepted, (root, scale), (state.root, state.scale))
    return state._replace(root=root, scale=scale, learned=accepted & learned)


def _resize(
    new: GaussNewtonState,
    old: GaussNewtonState,
    s: Array,
    trial: line_search.Move,
    accepted: Array,
    task: Task,
) -> GaussNewtonState:
    """The radius follows how well the old metric has predicted the trial."""
    scaled = s * old.scale
    image = xp.combine(scaled, old.root)
    squares, bend = vectors.measure(
        [((scaled,), (scaled,)), ((image,), (image,))], (), accepted.ndim
    )
    length, predicted = xp.sqrt(squares), -trial.slope - bend / 2
    ratio = where(abs(trial.rise + predicted) <= old.noise, 1, -trial.rise / predicted)
    growth = xp.clip(EXACT / abs(1 - ratio), LEAST_GROWTH, MOST_GROWTH)
    longer = xp.maximum(old.radius, where(ratio > GOOD, growth * length, 0))
    share = backtracking.shrinkage(trial, old.noise, old.trials, task.tuning.rho)
    shorter = xp.maximum(share, LEAST_SHARE) * xp.minimum(length, old.radius)
    return new._replace(radius=where(accepted & (old.fresh | (ratio > POOR)), longer, shorter))


class _Said(NamedTuple):
    negligible: Array  # The step is.
    bends_as_expected: Array  # If the trial was the check.


def _aim(
    state: GaussNewtonState,
    x: Vector,
    value: Array,
    g: Vector,
    y: Vector,
    curved: Array,
    anew: Array,
    task: Task,
) -> tuple[GaussNewtonState, _Said]:
    """Along direction (2.5). Where that promises nothing, the next trial is the check."""
    settings, box, lanes = task.settings, task.box, value.ndim
    eps, scaled = max(settings.x_eps, settings.value_eps), state.scale * vectors.flatten(x, lanes)
    active = box and boxes.active_set(box, x, g)
    free = vectors.flatten(boxes.without(active, tuple(xp.full_like(b, 1) for b in x)), lanes)
    inverse = where(state.scale > 0, free / state.scale, 0)
    g, root = boxes.without(active, g), state.root * free[:, None]

    squares = qr.squared_lengths(state.root)
    pairs = [((scaled * squares,), (scaled,)), ((scaled,), (scaled,))]
    stiffness, extent = vectors.measure(pairs, lane_axes=lanes)
    noise = xp.maximum(
        value_noise(value, stiffness, settings), watching.value_noise(value, settings)
    )
    # At first a step may change the model as much as x does, or else as the residuals do.
    radius = where(anew, xp.sqrt(where(extent > 0, extent, 2 * value)), state.radius)
    least = min(eps, MOST_LEFT) * value + settings.x_eps**2 * stiffness
    least = least if settings.automatic_gtol else 0 * least
    solved = damping.solve(root, inverse * vectors.flatten(g, lanes), radius, least, eps)
    h = inverse * solved.h * xp.minimum(damping.SLACK * radius / solved.length, 1)
    previous = state.direction, state.descent
    d, descent = direction.in_a_metric(
        previous, x, g, vectors.unflatten(h, x), y, curved & ~solved.is_damped, task
    )

    # The check moves as far in each of the metric's directions, to well above the noise of f.
    factor, negligible = solved.factor, solved.reduction <= least
    shift = free * vectors.irregular(free, 0, lanes) * xp.sqrt(eps**0.5 * value + 100 * noise)
    resolved = ~xp.some((free > 0) & ~(factor.real & (squares > eps**2)))
    checking = negligible & resolved & settings.automatic_gtol
    d = xp.select(negligible, vectors.unflatten(inverse * factor.colored(shift), x), d)
    bends = factor.whitened(inverse * vectors.flatten(y, lanes)) / shift
    as_expected = ~xp.some((free > 0) & ~((bends > LEAST_BEND) & (bends < MOST_BEND)))
    state = state._replace(
        direction=d,
        descent=descent,
        radius=radius,
        noise=noise,
        damped=solved.is_damped,
        checking=checking,
    )
    return state, _Said(negligible, as_expected)


def question(run: GaussNewtonRun) -> Question:
    return stopping.question(run, None)


def conclude(run: GaussNewtonRun, verdict: Verdict, task: Task) -> GaussNewtonRun:
    def resume(state: GaussNewtonState) -> tuple[GaussNewtonState, None]:
        """The verdict's move is next, and the trust region holds it."""
        scaled = state.scale * vectors.flatten(verdict.move, run.nit.ndim)
        none, no = xp.full_like(state.trials, 0), state.trials < 0
        return state._replace(
            direction=verdict.move,
            descent=2 * verdict.reduction,
            radius=xp.sqrt(vectors.dot((scaled,), (scaled,), run.nit.ndim)),
            damped=no,
            checking=no,
            trials=none,
            failures=none,
            fresh=verdict.lower,
        ), None

    return stopping.conclude(run, verdict, resume)
