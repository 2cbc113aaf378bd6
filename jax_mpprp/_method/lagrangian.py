"""Constraints, by the augmented Lagrangian of Powell, Hestenes and Rockafellar.

Each round is a run of the method on f + Σ w²/2μ, where w = λ + μ·gap. Then λ becomes w, and the
penalty μ grows where the gap has not fallen enough. Trailing axes may hold many runs.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._backend import Array, control, xp
from . import box as boxes
from . import kkt, vectors
from .curvature.hessian import ZERO_SHARE
from .kkt import weighted
from .run import Duals, Point, PyTree, Run, Settings, Task, first_case
from .status import STATUS_BITS, Detail, Status
from .stopping import step_tolerance
from .vectors import Vector, blockwise, where

# At first a gap of a constraint's whole scale costs this many times the scale of f.
FIRST_PENALTY = 10
# A penalty grows by this factor where its gap is not that one below the last round's largest.
GROWTH, FALL = 10, 50
# A round is cut short if a gap grows to this many times its scale. It is taken back, unless x has
# grown so that the gap is below this share of the new scale.
BLOWN, KEPT = 100, 1e-2
# A penalty beyond eps to this power would hide the curvature of f along the constraints.
STIFFEST = -0.6
# The end is tried once each gap is within this share of its scale, or so many of its roundings.
CLOSE, ROUNDINGS = 1e-8, 64
# After so many rounds in a row that keep this share of the gap, one minimizes the violation alone.
PATIENCE, STUCK = 2, 0.9
# If that leaves only this share of the gap, the constraints may yet be met.
TRACE = 1e-3
MOST_ROUNDS = 60
# The scales come from differences over this share of x, once x has moved by that one.
PROBE_SHARE, MOVED = 1e-3, 0.3
# A scale that drops to this share of the last may be that of variables on their way to 0.
DROPPED = 1e-2
# A span, by which the penalty is limited, keeps this share from round to round.
SHRINKAGE = 0.3
# A round of no more iterations than this may not have minimized anything.
BRIEF = 3


class Measured(NamedTuple):
    """What an evaluation of the augmented Lagrangian has for its aux."""

    aux: PyTree  # This and the next two are the user's function's.
    value: Array
    grad: Vector
    constraints: Array
    violation: Array
    gap: Array  # To the limit where the constraint acts, and else its violation.
    multipliers: Array  # w
    active: Array


class Rounds(NamedTuple):
    """What a run carries from one round to the next."""

    multipliers: Array  # λ
    penalties: Array  # μ, which is 0 until the start has been measured.
    scales: Array  # What c changes by when x changes by its own size.
    spans: Array  # The same, but at least the widest gap, and never 0.
    allowed: Array  # The violation that counts as none.
    peaks: Array  # The widest gap that a round has ended with.
    anchor: Point  # Where the round began.
    offset: Array  # Is added to the value, whose rounding it makes that of the constraints too.
    fall: Array  # The change of f in the first round, or its largest rise in a later one.
    height: Array  # The scale of f.
    floor: Array  # Below this value, f counts as unbounded.
    count: Array  # pyright: ignore
    stuck: Array  # Rounds in a row. At `PATIENCE`, this one minimizes the violation alone.
    nit: Array  # Before this round.
    nfev: Array
    held: Array  # See `Duals`.


def begin(run: Run) -> Run:
    zeros, zero, none = run.point.aux.gap, run.point.aux.value, vectors.ZERO
    return run._replace(rounds=Rounds._make([*[zeros] * 6, run.point, *[zero] * 4, *[none] * 5]))


def reported(run: Run) -> Run:
    """With the point of the user's function. It takes runs along leading axes."""
    rounds, here = run.rounds, run.point.aux
    if rounds is None:
        return run
    numpy: Any = np if isinstance(here.gap, np.ndarray) else jnp
    violated = here.violation > rounds.allowed
    # The minimum has no slope in a limit that cannot be met.
    multipliers = numpy.where(violated, np.nan, 0 * here.multipliers)
    multipliers = numpy.where((rounds.stuck < PATIENCE)[..., None], here.multipliers, multipliers)
    duals = Duals(
        multipliers, rounds.penalties, here.violation.max(-1), violated.any(-1), rounds.held
    )
    point = run.point._replace(value=here.value, grad=here.grad, aux=here.aux)
    return run._replace(point=point, rounds=None, duals=duals)


def value_of(run: Run) -> Array:
    """That of the user's function."""
    return run.point.value if run.rounds is None else run.point.aux.value


def split_weights(weights: Array) -> tuple[Array, Array, Array]:
    """The share of f, λ and μ."""
    count = len(weights) // 2
    return weights[0], weights[1 : 1 + count], weights[1 + count :]


def task_of(run: Run, task: Task) -> Task:
    """That of the run's round."""
    if run.rounds is None:
        return task
    rounds, tuning = run.rounds, task.tuning
    restoring = rounds.stuck >= PATIENCE
    share = where(restoring, 0, xp.full_like(run.point.value, 1))
    penalties = where(restoring, rounds.spans**-2, rounds.penalties)
    task = weighted(task, share, share * rounds.multipliers, penalties)
    task = task.raised(rounds.offset)
    limits = {"gtol": share * tuning.gtol, "maxiter": tuning.maxiter - rounds.nit}
    return task._replace(tuning=tuning._replace(maxfev=tuning.maxfev - rounds.nfev, **limits))


def inside(run: Run) -> Run:
    """With the counts of its round."""
    rounds = run.rounds
    return run._replace(nit=run.nit - rounds.nit, nfev=run.nfev - rounds.nfev) if rounds else run


def outside(run: Run) -> Run:
    rounds = run.rounds
    return run._replace(nit=run.nit + rounds.nit, nfev=run.nfev + rounds.nfev) if rounds else run


def after_pass(run: Run) -> Run:
    """Any end of a round is only proposed. The first ends with the evaluation of the start."""
    rounds, gap = run.rounds, abs(run.point.aux.gap)
    cut = (rounds.count == 0) | xp.some(gap > BLOWN * rounds.spans)
    status = first_case(
        ((run.status == Status.NONFINITE) & (rounds.count == 0), Status.NONFINITE),
        (run.status != Status.RUNNING, run.status | Detail.DUE),
        (cut, Status.STALLED | Detail.DUE),
    )
    return run._replace(status=status)


class Survey(NamedTuple):
    """The scales at the end of a round."""

    scales: Array
    height: Array  # That of f.
    evaluations: Array


def survey(run: Run, task: Task, budget: Array) -> Survey:
    """By differences along irregular moves, which take no Jacobian."""
    rounds, x, here, lanes = run.rounds, run.point.x, run.point.aux, run.nit.ndim
    first, start = rounds.count == 0, boxes.project(task.box, run.state.evidence.start)
    own = vectors.magnitudes(x)
    # At the start a variable at 0 is taken to be like the others.
    known = tuple((size > 0).astype(size.dtype) for size in own)
    total, count = vectors.reduce([(own, known), (known, known)], (), lanes)
    guess = where(first, where(count > 0, total / count, 1), 0)
    own = tuple(where(size > 0, size, guess) for size in own)
    sizes = blockwise(lambda s, x, x0: xp.maximum(s, ZERO_SHARE * abs(x - x0)), own, x, start)
    way = vectors.magnitudes(vectors.subtract(x, rounds.anchor.x))
    moved = vectors.max_norm(
        blockwise(lambda a, b: xp.maximum(a - MOVED * b, 0), way, sizes), lanes
    )
    wanted = first | (moved > 0) | xp.some((rounds.scales == 0) & (here.gap != 0))
    # Among many constraints, some would happen to be nearly level along a few moves.
    probes = max(len(here.gap).bit_length(), 2)
    most = where(wanted, xp.minimum(budget, 2 * probes), 0)

    def going(old: Survey) -> Array:
        dropped = xp.some(old.scales < DROPPED * rounds.scales)
        return (old.evaluations < most) & (dropped | (old.evaluations < probes))

    def probe(old: Survey) -> Survey:
        # The way that a variable has come can keep a scale from dropping, but never raises it.
        draw, again = old.evaluations + probes * rounds.count, old.evaluations >= probes
        lengths = xp.select(again, sizes, own)
        move = tuple(PROBE_SHARE * s * vectors.irregular(s, draw, lanes) for s in lengths)
        at = boxes.project(task.box, vectors.add(x, 1.0, boxes.inward(task.box, x, move)))
        there = task.only_where(lambda: (going(old), x)).evaluate(at)[2]

        def larger(size: Array, change: Array) -> Array:
            change = abs(change) / PROBE_SHARE
            return where((change > size) & (change < np.inf), change, size)

        scales = larger(old.scales, there.constraints - here.constraints)
        scales = where(again, xp.minimum(scales, xp.maximum(old.scales, rounds.scales)), scales)
        return Survey(scales, larger(old.height, there.value - here.value), old.evaluations + 1)

    slopes = vectors.magnitudes(boxes.clipped_gradient(task.box, x, here.grad))
    height = where(wanted, vectors.dot(slopes, sizes, lanes), rounds.height)
    blank = Survey(where(wanted, 0, rounds.scales), height, 0 * most)
    return control.while_any(going, probe, blank)


class _Progress(NamedTuple):
    slow: Array  # This and the next two are for each constraint.
    near: Array
    spans: Array
    height: Array
    cut: Array
    blown: Array
    stuck: Array
    unmet: Array  # A gap is left, and the round has not cut it to a trace.
    over: Array  # The round may be the last.


def _progress(run: Run, found: Survey, settings: Settings) -> _Progress:
    rounds, here, scales, begun = run.rounds, run.point.aux, found.scales, run.rounds.count > 0
    gap, last = abs(here.gap), abs(rounds.anchor.aux.gap)
    # The widest estimate of the rounding holds only once the gap has stopped falling.
    finest = _rounding(run._replace(rounds=rounds._replace(peaks=0 * gap)), scales, settings)
    near = gap <= where(GROWTH * gap < last, finest, _rounding(run, scales, settings))
    close = near | (gap <= CLOSE * _extent(rounds, scales))
    spans = xp.maximum(xp.maximum(scales, gap), rounds.peaks)
    spans = xp.maximum(spans, SHRINKAGE * rounds.spans)
    spans = where(spans > 0, spans, 1)
    height = where(found.height > 0, found.height, where(here.value == 0, 1, abs(here.value)))

    cut = xp.some(gap > BLOWN * rounds.spans) | (run.status & STATUS_BITS == Status.UNBOUNDED)
    peaks = [(where(near, 0, g) / rounds.spans,) for g in (gap, last)]
    now, before, widest = vectors.reduce((), [*peaks, (last / rounds.spans,)], run.nit.ndim)
    stiff = here.active & (rounds.penalties > GROWTH * _stiffest(rounds, height, spans, settings))
    # An f that has fallen to 0 has lost its scale, which is no fault of the penalty.
    stiff &= abs(here.value) > settings.value_eps * abs(rounds.anchor.aux.value)
    # Without multipliers the offset was a guess, which may have blurred the round.
    guessed = (rounds.offset > 0) & ~xp.some(rounds.multipliers != 0)
    return _Progress(
        ~near & (FALL * gap > before * rounds.spans) & (rounds.count > 1),
        near,
        spans,
        height,
        cut=cut & begun,
        blown=cut & begun & xp.some(gap > KEPT * scales),
        stuck=(now > STUCK * before) & (rounds.count > 1) & ~cut,
        unmet=xp.some(~near) & (now > TRACE * widest),
        over=~(xp.some(~close | stiff) | cut | guessed) & begun & (rounds.stuck < PATIENCE),
    )


def _stiffest(rounds: Rounds, height: Array, spans: Array, settings: Settings) -> Array:
    """More than it can have grown to comes from a wrong scale, as that of x² at a start of 0."""
    grown = xp.exp(math.log(GROWTH) * xp.minimum(rounds.count + 3, 20).astype(height.dtype))
    most = xp.minimum(grown, max(settings.x_eps, settings.value_eps) ** STIFFEST)
    return most * height / spans**2


def _extent(rounds: Rounds, scales: Array) -> Array:
    """A scale that does not vanish where x is 0. The first gaps are a small part of it."""
    return xp.maximum(scales, FIRST_PENALTY**2 * rounds.peaks)


def _rounding(run: Run, scales: Array, settings: Settings) -> Array:
    terms = _extent(run.rounds, scales) + abs(run.point.aux.constraints)
    return ROUNDINGS * max(settings.x_eps, settings.value_eps) * terms


def needs_verdict(run: Run, found: Survey, settings: Settings) -> Array:
    """Only a round that may be the last, or that has led nowhere, is worth the check."""
    progress, proposed = _progress(run, found, settings), run.status & STATUS_BITS == Status.STALLED
    restoring = run.rounds.stuck >= PATIENCE
    # A gap that falls slowly may only show that the round has ended too soon.
    small = ~xp.some(abs(run.point.aux.gap) > CLOSE**0.5 * _extent(run.rounds, found.scales))
    brief = run.nit - run.rounds.nit <= BRIEF
    late = progress.over | progress.stuck | (small | brief) & xp.some(progress.slow)
    fall = run.state.watch.first_value - run.point.value
    late |= (run.rounds.count == 1) & (fall < PROBE_SHARE * run.rounds.height)
    doubt = where(restoring, progress.unmet, late)
    return proposed & doubt & ~progress.cut


def origin(run: Run) -> Vector:
    """Of the start and the end of the round before, what is farther from x in each variable.

    A variable that starts and ends at 0 takes its size from there.
    """
    return blockwise(
        lambda x, start, last: where(abs(last - x) > abs(start - x), last, start),
        run.point.x,
        run.state.evidence.start,
        run.rounds.anchor.x,
    )


def _polished(run: Run, wanted: Array, task: Task) -> tuple[Run, Array]:
    """The run at its end, where that is `wanted` and the conditions hold; and whether they do."""
    rounds, here, lanes = run.rounds, run.point.aux, run.nit.ndim
    if len(here.gap) * task.settings.size > kkt.MOST_ENTRIES:
        return run, ~xp.some(abs(here.gap) > xp.maximum(rounds.allowed, CLOSE * rounds.peaks))
    active = vectors.count(here.active)
    affordable = active < task.tuning.maxfev - run.nfev

    def polish(state: tuple[Run, Array]) -> tuple[Run, Array]:
        journey = vectors.subtract(run.point.x, run.state.evidence.start)
        pull = vectors.dot((abs(here.multipliers),), (rounds.peaks,), lanes)
        bend = 1e4 * CLOSE**2 * pull + step_tolerance(task.settings) ** 2 * rounds.fall
        own = task.raised(rounds.offset)
        end = kkt.polish(run.point, journey, rounds.penalties, bend, wanted & affordable, own)
        ended = rounds._replace(allowed=end.allowed, multipliers=end.point.aux.multipliers)
        # If the step was too long to be the last, the next round still begins at its end.
        point, new = xp.select(end.met, end.point, run.point), xp.select(end.holds, ended, rounds)
        return run._replace(point=point, rounds=new, nfev=run.nfev + end.evaluations), end.holds

    run, holds = control.cond_any(wanted & affordable & (active > 0), polish, (run, wanted))
    nfev = where(wanted & ~affordable, task.tuning.maxfev, run.nfev)
    return run._replace(nfev=nfev), holds & affordable


def conclude(run: Run, found: Survey, succeeded: Array, task: Task) -> tuple[Run, Array]:
    """Ends the run, or gives it the status RUNNING and the weights of its next round.

    It also says whether those are near enough to the last for the metric to be kept.
    """
    settings, rounds = task.settings, run.rounds
    progress = _progress(run, found, settings)
    allowed = where(progress.blown, rounds.allowed, _rounding(run, found.scales, settings))
    run = run._replace(rounds=rounds._replace(allowed=allowed))
    run, holds = _polished(run, progress.over & succeeded, task)
    progress = progress._replace(over=progress.over & (holds | ~succeeded))
    rounds, here, status = run.rounds, run.point.aux, run.status & ~Detail.DUE
    first, gap = rounds.count == 0, abs(here.gap)
    restoring, spans, height = rounds.stuck >= PATIENCE, progress.spans, progress.height

    least, most = FIRST_PENALTY * height / spans**2, _stiffest(rounds, height, spans, settings)
    penalties = xp.minimum(rounds.penalties, most)
    grown = xp.maximum(GROWTH * rounds.penalties, least)
    penalties = where(progress.slow | restoring, grown, penalties)
    pulls = where(
        first | restoring | progress.cut,
        where(progress.near, 0, height / spans),
        abs(here.multipliers),
    )
    stuck = where(progress.stuck & ~restoring, rounds.stuck + 1, 0)
    pulls = where(stuck >= PATIENCE, gap / spans**2, pulls)
    # Where the violation alone was minimized, f may have been anything.
    change = here.value - rounds.anchor.aux.value
    change = where(rounds.count == 1, abs(change), change)
    new = rounds._replace(
        multipliers=where(restoring | progress.cut, 0, here.multipliers),
        penalties=where(first | progress.cut, least, penalties),
        scales=found.scales,
        spans=spans,
        peaks=where(first | progress.cut, rounds.peaks, xp.maximum(rounds.peaks, gap)),
        offset=vectors.dot((pulls,), (abs(here.constraints),), run.nit.ndim),
        fall=where(first, 0, xp.maximum(rounds.fall, where(restoring, 0, change))),
        anchor=run.point,
        height=found.height,
        floor=where(first, run.state.watch.floor, rounds.floor),
        stuck=stuck,
    )
    new = xp.select(progress.blown, rounds._replace(penalties=GROWTH * rounds.penalties), new)

    level = status & (Detail.RUNAWAY | Detail.FLAT) > 0
    level |= (status & STATUS_BITS == Status.STALLED) & (not settings.automatic_gtol)
    status = first_case(
        (rounds.count >= MOST_ROUNDS, Status.STALLED),
        (first | progress.blown, Status.RUNNING),
        ((here.value < rounds.floor) & ~xp.some(gap > KEPT * found.scales), Status.UNBOUNDED),
        (restoring & progress.unmet, where(succeeded | level, Status.INFEASIBLE, status)),
        (progress.over, status),
    )
    going = status == Status.RUNNING
    # A round has made one iteration as it begins, so that its first verdict may send it on.
    new = new._replace(count=rounds.count + 1, nit=run.nit - 1, nfev=run.nfev)
    new = xp.select(going, new, rounds)._replace(held=vectors.count(here.active))
    run = run._replace(point=xp.select(going, new.anchor, run.point), status=status, rounds=new)
    return run, ~(first | progress.cut | restoring | (new.stuck >= PATIENCE))
