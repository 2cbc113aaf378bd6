"""The verdict's loop: gauge the point, measure the bowl around it, then explore what is flat.

Being stuck proves nothing: a kink, a plateau, and a gentle slope under the rounding noise of steep
walls all look alike. So the verdict trusts nothing that the run has learned, and probes afresh.
Every test compares a variable with its own size, or a change in f with another.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import box as boxes
from .. import control, vectors
from ..run import Point, PyTree, Task, make_point
from ..vectors import Vector
from . import krylov, plateau, survey
from . import probe as probes
from .plateau import Plateau
from .probe import Bowl, Gauge, Probe

# Conjugate gradients may take this many probes, plus as many as the run took evaluations.
LEAST_PROBES = 50

GAUGING, MEASURING, EXPLORING, DONE = range(4)


class Verdict(NamedTuple):
    complete: Array  # The budget was enough.
    passed: Array  # A minimum, to the tolerance in x.
    tolerable: Array  # A minimum, as far as the rounding of f can tell.
    exact: Array  # What could still be gained is nothing beside f or its fall.
    runaway: Array
    edge: Array  # A short probe was not finite.
    featureless: Array  # No probe found any slope or curvature, and f is not 0.
    concave: Array
    lower: Array  # `point` is clearly lower.
    point: Point
    bowl: Bowl
    unit: Array
    probes: Array


class _Inquiry(NamedTuple):
    stage: Array
    move: Vector  # The next probe.
    gauge: Gauge
    measured: PyTree  # A `Survey` or a `Solve`.
    plateau: Plateau


def examine(
    point: Point,
    start: Vector,
    scale: Vector | None,
    first_value: Array,
    nfev: Array,
    task: Task,
    budget: Array,
) -> Verdict:
    """The verdict on `point`, which a run has reached from `start`, in at most `budget` probes."""
    settings = task.settings
    site = probes.site(point, start, first_value, task.box)
    if settings.surveyed:
        curvature = survey
    else:
        curvature, site = krylov, krylov.widen(site, scale)

    def gauged(inquiry: _Inquiry, probe: Probe) -> _Inquiry:
        gauge = probes.gauge(site, probe, settings)
        measured = curvature.begin(site, gauge, settings, LEAST_PROBES + nfev)
        return inquiry._replace(gauge=gauge, measured=measured)

    def measured(inquiry: _Inquiry, probe: Probe) -> _Inquiry:
        measured = curvature.absorb(inquiry.measured, probe, site, inquiry.gauge, settings)
        return inquiry._replace(measured=measured)

    def explored(inquiry: _Inquiry, probe: Probe) -> _Inquiry:
        return inquiry._replace(plateau=plateau.absorb(inquiry.plateau, probe, site, settings))

    def measure_on(inquiry: _Inquiry) -> _Inquiry:
        move = curvature.next_move(inquiry.measured, site, settings)
        return inquiry._replace(stage=jnp.int32(MEASURING), move=move)

    def explore_on(inquiry: _Inquiry) -> _Inquiry:
        far = vectors.select(inquiry.stage == EXPLORING, inquiry.plateau, first_far(inquiry))
        stage = jnp.int32(jnp.where(far.over, DONE, EXPLORING))
        return inquiry._replace(stage=stage, move=plateau.next_move(far), plateau=far)

    def first_far(inquiry: _Inquiry) -> Plateau:
        bowl = curvature.report(inquiry.measured, site, inquiry.gauge, settings)
        return plateau.begin(bowl, site, inquiry.gauge, settings)

    def inquire(carry: tuple[_Inquiry, Point, Array]) -> tuple[_Inquiry, Point, Array]:
        """One probe. All stages share its evaluation, so that the objective is compiled once."""
        inquiry, _, count = carry
        x = boxes.walk(task.box, point.x, boxes.without(site.held, inquiry.move))
        new = make_point(x, *task.evaluate(x), task)
        y = vectors.scale(
            site.unit, boxes.without(site.held, vectors.subtract(new.grad, point.grad))
        )
        probe = Probe(vectors.subtract(x, point.x), y, site.unit * (new.value - point.value))
        inquiry = control.switch(inquiry.stage, [gauged, measured, explored], inquiry, probe)
        complete = curvature.is_complete(inquiry.measured, site, settings)
        return control.cond(complete, explore_on, measure_on, inquiry), new, count + 1

    def blank() -> _Inquiry:
        inquiry = gauged(_Inquiry(*[None] * 5), Probe(point.x, point.x, point.value))  # pyright: ignore[reportArgumentType]
        return inquiry._replace(plateau=first_far(inquiry))

    first = vectors.blank(blank)._replace(
        stage=jnp.int32(GAUGING), move=probes.gauging(site, settings)
    )
    end, last, count = control.while_loop(
        lambda carry: (carry[0].stage != DONE) & (carry[2] < budget),
        inquire,
        (first, point, jnp.int32(0)),
    )

    bowl = curvature.report(end.measured, site, end.gauge, settings)
    if scale is not None and not settings.surveyed:
        bowl = bowl._replace(scale=krylov.better_scale(scale, bowl.scale))  # pyright: ignore[reportArgumentType]
    complete, runaway = end.stage == DONE, plateau.runs_away(end.plateau)
    featureless = ~bowl.responded & (site.height > 0) & ~end.plateau.one_sided
    if task.box is not None and site.held is not None:
        featureless &= vectors.max_norm(tuple(1.0 * block for block in site.held)) == 0
        runaway &= ~plateau.is_walled(end.plateau, site, task.box)
    sound = complete & ~runaway & ~end.plateau.lower
    return Verdict(
        complete=complete,
        passed=sound & bowl.passed,
        tolerable=sound & bowl.tolerable,
        exact=bowl.gain <= settings.value_eps * jnp.maximum(site.height, site.fall),
        runaway=runaway,
        edge=end.gauge.edge | bowl.edge,
        featureless=featureless,
        concave=end.plateau.concave,
        lower=end.plateau.lower,
        point=last,
        bowl=bowl,
        unit=site.unit,
        probes=count,
    )
