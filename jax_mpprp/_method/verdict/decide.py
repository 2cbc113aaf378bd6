"""From what has been found at a point to its status. docs/method.md has a line for each rule."""

from typing import NamedTuple

from ..._backend import Array
from ..run import first_status
from ..status import Detail, Status


class Findings(NamedTuple):
    """Each is true or false. None has units, and the start only ever speaks against a point."""

    # The Hessian.
    converged: Array  # Newton's step, and the reduction that it predicts, are negligible.
    tolerable: Array  # They are not, but f is too coarse to show a lower point.
    resolved: Array  # The dtype tells each direction's curvature, or that it has none.
    underflows: Array  # f and its curvature are at the end of the dtype's range.
    coarse: Array  # x's rounding keeps f visibly above its minimum.
    concave: Array  # Some direction has negative curvature.
    # The probes.
    lower: Array  # One has found a lower point.
    tail: Array  # f levels off towards a limit.
    plateau: Array  # f responds to no variable.
    contradicted: Array  # f rises where its gradient says that it falls.
    edge: Array  # Next to x, f is not finite...
    broken: Array  # ...or only its gradient is not.
    rough: Array  # f jumps by more than its rounding.
    saturated: Array  # Some direction is flat only because a function has saturated.
    cancelled: Array  # f is the rounding of terms that are far larger than f is without them.
    # The run.
    progressing: Array  # The last verdict has led somewhere, and the run may have another.
    drifting: Array  # x has gone on growing since f became level.
    faded: Array  # f and its curvature are lost in the rounding of the terms that it began with.


def decide(found: Findings) -> Array:
    """The first rule that holds gives the status."""
    unsettled, sound = ~found.converged, ~(found.lower | found.rough | found.concave)
    return first_status(
        (found.tail & found.resolved, Status.STALLED | Detail.RUNAWAY),
        (found.progressing & (found.lower | unsettled), Status.RUNNING),
        (found.underflows, Status.STALLED | Detail.UNDERFLOW),
        (unsettled & found.contradicted, Status.LINE_SEARCH_FAILED),
        (found.broken, Status.LINE_SEARCH_FAILED | Detail.BROKEN),
        (found.edge, Status.LINE_SEARCH_FAILED | Detail.EDGE),
        (found.saturated, Status.STALLED | Detail.SATURATED),
        (found.cancelled, Status.STALLED | Detail.UNRESOLVED | Detail.RUNAWAY),
        (found.faded & ~found.resolved, Status.STALLED | Detail.RUNAWAY),
        (~found.resolved, Status.STALLED | Detail.UNRESOLVED),
        (found.drifting, Status.STALLED | Detail.RUNAWAY),
        (found.plateau, Status.STALLED | Detail.FLAT),
        (found.converged & sound & ~found.coarse, Status.CONVERGED | Detail.VERIFIED),
        ((found.converged | found.tolerable) & sound, Status.PRECISION_LIMIT | Detail.VERIFIED),
        (found.faded, Status.STALLED | Detail.RUNAWAY),
        default=Status.STALLED,
    )
