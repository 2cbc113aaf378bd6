"""The verdict's loop: gauge the point, measure the bowl around it, then explore what is flat.

Being stuck proves nothing: a kink, a plateau, and a gentle slope under the rounding noise of steep
walls all look alike. So the verdict trusts nothing that the run has learned, and probes afresh.
Every test compares a variable with its own size, or a change in f with another.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .. import box as boxes
from .. import control, vectors
from ..run import Point, PyTree, Question, Task, make_point
from ..vectors import Vector
from . import krylov, plateau, survey
from . import probe as probes
from .plateau import Plateau
from .probe import Bowl, Gauge, Probe, Site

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
    featureless: Array  # f is not 0, and does not respond to any variable.
    concave: Array
    lower: Array  # `point` is clearly lower.
    point: Point
    bowl: Bowl
    unit: Array


class Inquiry(NamedTuple):
    """A verdict under way. It can be paused after any probe."""

    stage: Array
    gauge: Gauge
    measured: PyTree  # A `Survey` or a `Solve`.
    plateau: Plateau
    last: Point
    probes: Array

    @property
    def done(self) -> Array:
        return self.stage == DONE


class Examiner:
    """Passes the verdict on one point: `begin`, then `probe` as often as needed, then `verdict`."""

    def __init__(self, question: Question, task: Task) -> None:
        self.question, self.task, self.settings = question, task, task.settings
        self.curvature = survey if task.settings.surveyed else krylov
        self._site = self._make_site()

    @property
    def site(self) -> Site:
        """Of many variables it is made anew wherever it is read, so that it takes no memory."""
        large = sum(block.size for block in self._site.x) >= vectors.FOLDED_SIZE
        return self._make_site() if large else self._site

    def begin(self) -> Inquiry:
        point, zero = self.question.point, jnp.int32(0)

        def findings() -> tuple[Gauge, PyTree, Plateau, Point]:
            gauge, measured = self._gauge(point)
            return gauge, measured, self._plateau(gauge, measured, jnp.bool(False)), point

        return Inquiry(zero + GAUGING, *vectors.blank(findings), zero)

    def probe(self, inquiry: Inquiry, budget: Array) -> Inquiry:
        """Goes on until the inquiry is done, or has made `budget` probes in all."""
        return control.while_loop(lambda i: ~i.done & (i.probes < budget), self._probe, inquiry)

    def verdict(self, end: Inquiry) -> Verdict:
        site, settings, scale = self.site, self.settings, self.question.scale
        bowl = self.curvature.report(end.measured, site, end.gauge, settings)
        if scale is not None and bowl.scale is not None and not settings.surveyed:
            bowl = bowl._replace(scale=krylov.better_scale(scale, bowl.scale))
        runaway = plateau.runs_away(end.plateau)
        dead = end.plateau.dead | (bowl.response == 0) & (site.height > 0)
        featureless = dead & ~plateau.climbs_both_ways(end.plateau)
        if site.box is not None and site.held is not None:
            featureless &= vectors.max_norm(tuple(1.0 * block for block in site.held)) == 0
            runaway &= ~plateau.is_walled(end.plateau, site, site.box)
        sound = end.done & ~runaway & ~end.plateau.lower
        return Verdict(
            complete=end.done,
            passed=sound & bowl.passed,
            tolerable=sound & bowl.tolerable,
            exact=bowl.gain <= settings.value_eps * jnp.maximum(site.height, site.fall),
            runaway=runaway,
            edge=end.gauge.edge | bowl.edge,
            featureless=featureless,
            concave=end.plateau.concave,
            lower=end.plateau.lower,
            point=end.last,
            bowl=bowl,
            unit=site.unit,
        )

    def _make_site(self) -> Site:
        return probes.site(self.question, self.task.box, self.curvature.fill_in)

    def _probe(self, inquiry: Inquiry) -> Inquiry:
        """All stages share one evaluation, so that the objective is compiled once."""
        (stage, gauge, measured, far, last, count), settings = inquiry, self.settings

        def place(_: Vector) -> Vector:
            site = self.site
            moves = [
                probes.gauging(site, settings),
                self.curvature.next_move(measured, site, settings),
                plateau.next_move(far),
            ]
            move = jax.tree.map(functools.partial(jax.lax.select_n, stage), *moves)
            return boxes.walk(site.box, site.x, boxes.without(site.held, move))

        x = control.when(stage != DONE, place, last.x)
        new = make_point(x, *self.task.evaluate(x), self.task)

        def measure(measured: PyTree) -> PyTree:
            return self.curvature.absorb(measured, self._compare(new), self.site, gauge, settings)

        def explore(far: Plateau) -> Plateau:
            return plateau.absorb(far, self._compare(new), self.site, settings)

        gauge, measured = control.when(
            stage == GAUGING, lambda _: self._gauge(new), (gauge, measured)
        )
        measured = control.when(stage == MEASURING, measure, measured)
        far = control.when(stage == EXPLORING, explore, far)
        complete = self.curvature.is_complete(measured, self._site, settings)
        second = plateau.wants_second(far)
        begins = complete & (stage != EXPLORING) | second
        far = control.when(begins, lambda _: self._plateau(gauge, measured, second), far)
        stage = jnp.int32(jnp.where(complete, jnp.where(far.over, DONE, EXPLORING), MEASURING))
        return Inquiry(stage, gauge, measured, far, new, count + 1)

    def _compare(self, new: Point) -> Probe:
        point, site = self.question.point, self.site
        y = boxes.without(site.held, vectors.subtract(new.grad, point.grad))
        rise = site.unit * (new.value - point.value)
        return Probe(vectors.subtract(new.x, point.x), vectors.scale(site.unit, y), rise)

    def _gauge(self, new: Point) -> tuple[Gauge, PyTree]:
        site, settings = self.site, self.settings
        gauge = probes.gauge(site, self._compare(new), settings)
        measured = self.curvature.begin(site, gauge, settings, LEAST_PROBES + self.question.nfev)
        # Conjugate gradients keep a response of their own.
        return (gauge if settings.surveyed else gauge._replace(response=())), measured

    def _plateau(self, gauge: Gauge, measured: PyTree, second: Array) -> Plateau:
        bowl = self.curvature.report(measured, self.site, gauge, self.settings)
        return plateau.begin(bowl, self.site, gauge, self.settings, second)
