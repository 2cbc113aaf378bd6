"""What Newton's step says of a point, and the list of decisions that ends a run or sends it on.

Every test compares a variable with its own size, or a change in f with another, so none has units.
"""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, xp
from .. import vectors, watch
from ..curvature import site as sites
from ..curvature.factor import DAMPING
from ..curvature.site import Curvature, Site
from ..run import Question, Settings, first_status
from ..status import Detail, Status
from ..vectors import blockwise, where
from . import probes
from .probes import Probing, Yardsticks

# A run is sent on while it makes progress, up to this often.
MAX_VERDICTS = 40
# A step is long beyond this share of a variable's size.
LONG = 1e-3
# Along a symmetry only the damping limits a step, to about this share.
DAMPED = 0.9 / DAMPING
# On its way to infinity a variable is this many times its start, and still grows by this factor.
FAR, DRIFT = 100, 1.5


class Reading(NamedTuple):
    """What the Hessian says."""

    by: Yardsticks
    step: Array  # Newton's, as a share of the variable that it changes most.
    finite: Array
    negligible: Array  # That step is, and so is its gain.
    level: Array  # f can hardly fall.
    tolerable: Array  # It is as near a minimum as f can tell.
    hopeful: Array  # The run has made progress since the last verdict, and may have another.
    undetermined: Array  # Some direction is flat or concave, or the step is long.
    lines: Array  # Those that need probes.


def read(question: Question, site: Site, curvature: Curvature, settings: Settings) -> Reading:
    evidence, gain, height = question.evidence, curvature.gain, abs(site.value)
    peaks = [vectors.divide(curvature.newton, site.sizes), curvature.flat]
    step, flat = vectors.measure(peaks=peaks, lane_axes=gain.ndim)
    noise, fall = curvature.noise, xp.maximum(height, site.fall)
    finite, long = xp.isfinite(step + noise), step > LONG

    falling = watch.is_lower(site.value, evidence.judged_value, settings)
    changing = (4 * gain < evidence.judged_gain) | (gain > 4 * evidence.judged_gain)
    hopeful = (falling | changing) & (evidence.verdicts < MAX_VERDICTS)

    # Besides its noise, f may be off by what the run's own tolerance in x causes.
    spare = 10 * watch.step_tolerance(settings) ** 2 * xp.minimum(curvature.stiffness, site.fall)
    least = noise + spare + watch.VANISHED * site.fall
    small = gain <= least + watch.value_noise(height, settings)
    negligible = (step <= sites.tolerance(settings)) & small & curvature.solved
    # A run that has stopped short of that may be lost in terms that cancel, as large as its fall.
    cancelled = where(hopeful, 0, watch.ROUNDINGS * settings.value_eps * site.fall)
    level = gain <= least + cancelled + 10 * watch.level(height, settings)
    unseen = (gain <= xp.minimum(noise, LONG * fall)) | (gain + curvature.stiffness <= cancelled)
    tolerable = curvature.solved & (level & ~long | unseen)

    lines = where(long, np.int32(probes.NEWTON), 0)
    lines = where(curvature.indefinite, probes.CONCAVE, lines) + where(
        flat > 0, np.int32(probes.FLAT), 0
    )
    undetermined, lines = lines > 0, where(finite, where(level, lines, 0) + probes.CHECK, 0)
    by = Yardsticks(noise + cancelled, gain, height, fall)
    return Reading(by, step, finite, negligible, level, tolerable, hopeful, undetermined, lines)


def decide(
    question: Question,
    site: Site,
    curvature: Curvature,
    said: Reading,
    probed: Probing,
    settings: Settings,
) -> tuple[Array, Array, Array]:
    """The status; whether x is tolerable; and the growth of x for the evidence."""
    evidence, by, lanes = question.evidence, said.by, site.value.ndim
    lower, open_sided = probed.lower > 0, ~probed.enclosed
    ratios = blockwise(lambda x, x0: where(x0 == 0, 0, x / x0), site.x, evidence.start)
    peaks = [ratios, tuple(1 / width for width in curvature.widths)]
    growth, curved = vectors.measure(peaks=peaks, lane_axes=lanes)

    # In a curved valley to infinity, x goes on growing after f has become level.
    stayed = evidence.judged_value - site.value <= 0.1 * by.height + by.noise
    first_growth = where(stayed, evidence.growth, np.inf)
    drifted = said.undetermined & (growth > xp.maximum(DRIFT * first_growth, FAR))
    # Along a symmetry, Newton's step stays long however often the run goes on.
    spent = (evidence.judged_gain <= by.noise) | probed.enclosed & (curvature.stiffness <= by.noise)
    futile = spent & (by.gain <= by.noise) & (said.step > DAMPED)
    # An f that has fallen to 0 may be constant there.
    unreached = (by.height > 0) | (site.fall == 0)
    plateau = unreached & (curvature.stiffness <= settings.value_eps * by.height)
    plateau &= open_sided & (said.undetermined | (curved == 0))
    if site.held is not None:
        plateau &= vectors.max_norm(tuple(b.astype(by.gain.dtype) for b in site.held), lanes) == 0
    jumps = probed.misfit > by.noise + watch.level(by.fall, settings)
    at_edge = probed.misfit == np.inf
    rough = jumps & ~at_edge | (open_sided | at_edge) & (by.noise > by.fall)
    at_start = (question.nit == 0) & (question.point.grad_norm == 0)
    blurred = said.undetermined & (1e3 * by.noise > by.height) & (by.height > 0)
    exact = (by.gain <= settings.value_eps * by.fall) & ~blurred
    faded = (by.height <= by.noise) & (curvature.stiffness <= LONG * by.fall)
    unsettled = ~said.negligible

    status = first_status(
        (~said.finite & site.exact, question.status | Detail.DIFFERENCES),
        ((probed.lower == probes.CONCAVE) & at_start, Status.CONVERGED | Detail.SADDLE),
        (probed.tail & curvature.solved, Status.STALLED | Detail.RUNAWAY),
        (probed.tail, Status.STALLED),
        (unsettled & probed.contradicted, Status.LINE_SEARCH_FAILED),
        (said.hopeful & said.finite & (lower | unsettled & ~futile), Status.RUNNING),
        (unsettled & evidence.contradicted, Status.LINE_SEARCH_FAILED),
        (unsettled & at_edge, Status.LINE_SEARCH_FAILED | Detail.EDGE),
        (drifted, Status.STALLED | Detail.RUNAWAY),
        (plateau, Status.STALLED | Detail.FLAT),
        (rough | (evidence.verdicts >= MAX_VERDICTS), Status.STALLED),
        (said.negligible & exact, Status.CONVERGED | Detail.VERIFIED),
        (said.negligible | said.tolerable, Status.PRECISION_LIMIT | Detail.VERIFIED),
        (open_sided & said.undetermined & faded, Status.STALLED | Detail.RUNAWAY),
        default=Status.STALLED,
    )
    tolerable = said.tolerable & ~(plateau | rough | lower | probed.tail)
    return status, tolerable, where(said.level, xp.minimum(growth, first_growth), np.inf)
