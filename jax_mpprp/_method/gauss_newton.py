"""The Gauss–Newton run of a fit: direction (2.5) in the metric (MᵀM + λD²)⁻¹.

M is the Jacobian's factor R, and D holds the largest length that each column has had. Where large
residuals make R a poor guide, BFGS updates M instead.
"""

import functools
from typing import NamedTuple

import numpy as np

from .._backend import Array, xp
from . import box as boxes
from . import descent, direction, line_search, qr, stopping, vectors
from .curvature.hessian import value_noise
from .descent import Outcome, Trial
from .run import (
    Evidence,
    Linear,
    PyTree,
    Question,
    Run,
    Settings,
    Task,
    Verdict,
    make_point,
    unevaluated,
)
from .status import Detail, Status
from .stopping import doubts as doubts
from .vectors import Vector, where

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
    watch: stopping.Watch
    evidence: Evidence


GaussNewtonRun = Run[GaussNewtonState]


def start(x: Vector, aux: PyTree, settings: Settings) -> GaussNewtonRun:
    watch, n = stopping.new_watch(x), sum(block.size for block in x)
    zero, none, no = watch.size, vectors.ZERO, vectors.FALSE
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


def _evaluate(run: GaussNewtonRun, task: Task) -> tuple[GaussNewtonState, Trial]:
    assert task.linearize is not None
    state, x = run.state, boxes.walk(task.box, run.point.x, run.state.direction)
    value, grad, linear = task.linearize(x)
    trial = descent.trial_at(make_point(x, value, grad, linear.aux, task), run.point, None, task)
    return state, trial._replace(noise=state.noise, only_a_check=state.checking, more=linear)


def _aim(
    old: GaussNewtonState, trial: Trial, outcome: Outcome, task: Task
) -> tuple[GaussNewtonState, stopping.Signs]:
    """Where the step promises nothing, the next trial is the check, which ends the run."""
    s, y = vectors.flatten(trial.s, trial.size.ndim), vectors.subtract(trial.g_new, trial.g_old)
    state = _learn(old, trial.more, s, y, trial.move, trial.point.value, outcome.accepted)
    state = _resize(state, old, s, trial.move, outcome.accepted, task)
    state, negligible, bends_as_expected = _solve(state, outcome, y, task)
    fits = line_search.misfit(trial.move) <= trial.move.rise / 4 + old.noise
    decided = [
        (old.checking & bends_as_expected & fits, Status.CONVERGED | Detail.VERIFIED),
        (old.checking, Status.STALLED),
        (state.checking & (trial.point.value > -np.inf), Status.RUNNING),
    ]
    failed = outcome.failed | negligible & ~state.checking
    return state, stopping.Signs(xp.isfinite(state.noise), failed, decided=decided)


advance = functools.partial(descent.advance, descent.Model(_evaluate, _aim))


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
    bend = vectors.squared(image)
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
    length, predicted = xp.sqrt(vectors.squared(scaled)), -trial.slope - vectors.squared(image) / 2
    ratio = where(abs(trial.rise + predicted) <= old.noise, 1, -trial.rise / predicted)
    growth = xp.clip(EXACT / abs(1 - ratio), LEAST_GROWTH, MOST_GROWTH)
    longer = xp.maximum(old.radius, where(ratio > GOOD, growth * length, 0))
    share = descent.shrinkage(trial, old.noise, old.trials, task.tuning.rho)
    shorter = xp.maximum(share, LEAST_SHARE) * xp.minimum(length, old.radius)
    return new._replace(radius=where(accepted & (old.fresh | (ratio > POOR)), longer, shorter))


def _solve(
    state: GaussNewtonState, outcome: Outcome, y: Vector, task: Task
) -> tuple[GaussNewtonState, Array, Array]:
    """For h = (MᵀM + λD²)⁻¹g (Levenberg and Marquardt), and direction (2.5) from that.

    Also whether the step is negligible, and whether y is what the metric expects of a check.
    """
    x = outcome.point.x
    value = outcome.point.value
    g = outcome.g
    anew = outcome.first | outcome.failed
    settings, box, lanes = task.settings, task.box, value.ndim
    eps, scaled = max(settings.x_eps, settings.value_eps), state.scale * vectors.flatten(x, lanes)
    active = box and boxes.active_set(box, x, g)
    free = vectors.flatten(boxes.without(active, tuple(xp.full_like(b, 1) for b in x)), lanes)
    inverse = where(state.scale > 0, free / state.scale, 0)
    g, root = boxes.without(active, g), state.root * free[:, None]

    squares = qr.squared_lengths(state.root)
    pairs = [((scaled * squares,), (scaled,)), ((scaled,), (scaled,))]
    stiffness, extent = vectors.reduce(pairs, lane_axes=lanes)
    noise = xp.maximum(
        value_noise(value, stiffness, settings), stopping.value_noise(value, settings)
    )
    # At first a step may change the model as much as x does, or else as the residuals do.
    radius = where(anew, xp.sqrt(where(extent > 0, extent, 2 * value)), state.radius)
    least = min(eps, MOST_LEFT) * value + settings.x_eps**2 * stiffness
    least = least if settings.automatic_gtol else 0 * least
    solved = qr.damped(root, inverse * vectors.flatten(g, lanes), radius, least, eps)
    h = inverse * solved.h * xp.minimum(qr.SLACK * radius / solved.length, 1)
    previous = state.direction, state.descent
    curved = outcome.learns & ~(state.damped | solved.is_damped)
    d, slope = direction.in_a_metric(previous, x, g, vectors.unflatten(h, x), y, curved, task)

    # The check moves as far in each of the metric's directions, to well above the noise of f.
    factor, negligible = solved.factor, solved.reduction <= least
    shift = free * vectors.irregular(free, 0, lanes) * xp.sqrt(eps**0.5 * value + 100 * noise)
    resolved = ~xp.some((free > 0) & ~(factor.in_rank & (squares > eps**2)))
    checking = negligible & resolved & settings.automatic_gtol
    d = xp.select(negligible, vectors.unflatten(inverse * factor.colored(shift), x), d)
    bends = factor.whitened(inverse * vectors.flatten(y, lanes)) / shift
    as_expected = ~xp.some((free > 0) & ~((bends > LEAST_BEND) & (bends < MOST_BEND)))
    state = state._replace(
        direction=d,
        descent=slope,
        radius=radius,
        noise=noise,
        damped=solved.is_damped,
        checking=checking,
    )
    return state, negligible, as_expected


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
            radius=xp.sqrt(vectors.squared(scaled)),
            damped=no,
            checking=no,
            trials=none,
            failures=none,
            fresh=verdict.lower,
        ), None

    return stopping.conclude(run, verdict, resume)
