"""The verdict's loop: gauge the point, measure the bowl around it, then explore what is flat.

Being stuck proves nothing: a kink, a plateau, and a gentle slope under the rounding noise of steep
walls all look alike. So the verdict trusts nothing that the run has learned, and probes afresh.
Every test compares a variable with its own size, or a change in f with another.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .. import box as boxes
from .. import control, vectors
from ..compiler import after, once
from ..run import PyTree, Question, Task
from ..vectors import Vector
from . import krylov, plateau, survey
from . import probe as probes
from . import sizes as sizing
from .plateau import Plateau
from .probe import Bowl, Gauge, Probe, Site

# Conjugate gradients may take this many probes, plus as many as the run took evaluations.
LEAST_PROBES = 50

GAUGING, MEASURING, EXPLORING, ZEROING, DONE = range(5)


class Verdict(NamedTuple):
    complete: Array  # The budget was enough.
    passed: Array  # A minimum, to the tolerance in x.
    tolerable: Array  # A minimum, as far as the rounding of f can tell.
    exact: Array  # What could still be gained is nothing beside f or its fall.
    runaway: Array
    edge: Array  # A short probe was not finite.
    featureless: Array  # f is not 0, and does not respond to any variable.
    concave: Array
    lower: Array  # `move` leads to a point that is clearly lower.
    move: Vector  # If not, it is the Newton step.
    bowl: Bowl
    unit: Array


class Evaluated(NamedTuple):
    x: Vector
    value: Array
    grad: Vector


class Inquiry(NamedTuple):
    """A verdict under way. It can be paused after any probe."""

    stage: Array
    sizes: Vector  # Empty where there is no room for them. They then never change.
    gauge: Gauge
    measured: PyTree  # A `Survey` or a `Solve`.
    plateau: Plateau
    probes: Array

    @property
    def done(self) -> Array:
        return self.stage == DONE


class Examiner:
    """Passes the verdict on one point: `begin`, then `probe` as often as needed, then `verdict`."""

    def __init__(self, question: Question, task: Task) -> None:
        self.question, self.task, self.settings = question, task, task.settings
        self.curvature = survey if task.settings.surveyed else krylov
        self._site = self._make_site(question)
        # Whether there is memory to spare for a few more vectors.
        self._roomy = sum(block.size for block in question.point.x) < vectors.FOLDED_SIZE

    def site(self, event: Array, sizes: Vector) -> Site:
        """Of many variables it is made anew after each `event`, so that it takes no memory."""
        point = self.question.point
        if self._roomy:
            return self._site._replace(sizes=sizes)
        x, grad = jax.tree.map(functools.partial(after, event), (point.x, point.grad))
        return self._make_site(self.question._replace(point=point._replace(x=x, grad=grad)))

    def begin(self) -> Inquiry:
        point, zero = self.question.point, jnp.int32(0)
        sizes = self._site.sizes if self._roomy else ()

        def findings() -> tuple[Gauge, PyTree, Plateau]:
            gauge, measured = self._gauge(Evaluated(*point[:3]), sizes)
            return gauge, measured, self._plateau(gauge, measured, sizes, jnp.bool(False))

        return Inquiry(zero + GAUGING, sizes, *vectors.blank(findings), zero)

    def probe(self, inquiry: Inquiry, budget: Array) -> Inquiry:
        """Goes on until the inquiry is done, or has made `budget` probes in all."""
        return control.while_loop(lambda i: ~i.done & (i.probes < budget), self._probe, inquiry)

    def verdict(self, end: Inquiry) -> Verdict:
        site, settings = self.site(end.probes, end.sizes), self.settings
        bowl = self.curvature.report(end.measured, site, end.gauge, settings)
        runaway = plateau.runs_away(end.plateau)
        way = plateau.direction(end.plateau, bowl, site, settings)
        to_lower = boxes.without(site.held, vectors.scale(end.plateau.position, way))
        dead = end.plateau.dead | (bowl.response == 0) & (site.height > 0)
        featureless = dead & ~plateau.shows_minimum(end.plateau)
        if site.box is not None and site.held is not None:
            featureless &= vectors.max_norm(tuple(1.0 * block for block in site.held)) == 0
            runaway &= ~plateau.is_walled(end.plateau, way, site, site.box)
        sound = end.done & ~(runaway | end.plateau.lower | bowl.contradicted)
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
            move=vectors.select(end.plateau.lower, to_lower, bowl.newton),
            bowl=bowl,
            unit=site.unit,
        )

    def _make_site(self, question: Question) -> Site:
        return probes.site(question, self.task.box, self.curvature.fill_in)

    def _probe(self, inquiry: Inquiry) -> Inquiry:
        """All stages share one evaluation, so that the objective is compiled once."""
        (stage, sizes, gauge, measured, far, count), settings = inquiry, self.settings

        def place(move_from: Callable[[Site], Vector]) -> Vector:
            site = self.site(count, sizes)
            return boxes.walk(site.box, site.x, boxes.without(site.held, move_from(site)))

        def far_move(site: Site) -> Vector:
            bowl = self.curvature.report(measured, site, gauge, settings)
            return vectors.scale(far.position, plateau.direction(far, bowl, site, settings))

        moves = [
            lambda site: probes.gauging(site, settings),
            lambda site: self.curvature.next_move(measured, site, settings),
            far_move,
        ]
        if self._roomy:
            moves.append(sizing.to_zero)
        x = control.switch(stage, *(functools.partial(place, move) for move in moves))
        new = Evaluated(x, *self.task.evaluate(x)[:2])

        def measure(measured: PyTree) -> PyTree:
            site = self.site(count, sizes)
            return self.curvature.absorb(measured, self._compare(new, site), site, gauge, settings)

        def explore(far: Plateau) -> Plateau:
            site = self.site(count, sizes)
            return plateau.absorb(far, self._compare(new, site), site, settings)

        far = control.when(stage == EXPLORING, explore, far)
        gauge, measured = control.when(
            stage == GAUGING, lambda _: self._gauge(new, sizes), (gauge, measured)
        )
        measured = control.when(stage == MEASURING, measure, measured)
        complete = self.curvature.is_complete(measured, self._site, settings)
        second = plateau.wants_second(far)
        begins = complete & (stage != EXPLORING) | second
        far = control.when(begins, lambda _: self._plateau(gauge, measured, sizes, second), far)
        stage = jnp.int32(jnp.where(complete, jnp.where(far.over, DONE, EXPLORING), MEASURING))
        result = Inquiry(stage, sizes, gauge, measured, far, count + 1)
        return self._resize(result, inquiry.stage, new.value) if self._roomy else result

    def _resize(self, inquiry: Inquiry, last_stage: Array, value: Array) -> Inquiry:
        """Goes back to gauge with smaller sizes, if they are needed and f is not 0 at 0."""
        sizes, differ = sizing.trim(self.site(value, inquiry.sizes), inquiry.gauge)
        doubtful = (last_stage == GAUGING) | (last_stage == ZEROING) & (value != 0)
        again = once(doubtful & differ)
        first = inquiry.probes == 1
        return inquiry._replace(
            stage=jnp.where(again, jnp.int32(jnp.where(first, ZEROING, GAUGING)), inquiry.stage),
            sizes=vectors.select(again & ~first, sizes, inquiry.sizes),
        )

    def _compare(self, new: Evaluated, site: Site) -> Probe:
        point = self.question.point
        y = boxes.without(site.held, vectors.subtract(new.grad, point.grad))
        rise = site.unit * (new.value - point.value)
        return Probe(vectors.subtract(new.x, point.x), vectors.scale(site.unit, y), rise)

    def _gauge(self, new: Evaluated, sizes: Vector) -> tuple[Gauge, PyTree]:
        site, settings = self.site(new.value, sizes), self.settings
        gauge = probes.gauge(site, self._compare(new, site), settings)
        measured = self.curvature.begin(site, gauge, settings, LEAST_PROBES + self.question.nfev)
        # Without room, conjugate gradients make do with the response that they keep themselves.
        return (gauge if self._roomy else gauge._replace(response=())), measured

    def _plateau(self, gauge: Gauge, measured: PyTree, sizes: Vector, second: Array) -> Plateau:
        site = self.site(gauge.stiffness, sizes)
        bowl = self.curvature.report(measured, site, gauge, self.settings)
        return plateau.begin(bowl, site, gauge, self.settings, second)
