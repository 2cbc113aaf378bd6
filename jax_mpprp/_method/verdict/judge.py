"""The verdict: measure the curvature, take Newton's step, probe what is left open, and decide.

It trusts nothing that the run has learned. Trailing axes may hold many runs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._backend import Array, control, xp
from .. import box as boxes
from .. import stopping, vectors
from ..curvature import factor, hessian, krylov
from ..curvature.hessian import BasePoint, Curvature
from ..run import (
    Point,
    PyTree,
    Question,
    Task,
    Verdict,
    delayed,
    first_case,
    make_point,
)
from ..status import Detail, Status
from ..vectors import Vector, blockwise, where
from . import findings, probes
from . import newton as newtons
from .findings import Probed, decide
from .newton import Newton

# Conjugate gradients may take this many products, plus as many as the run took evaluations.
LEAST_PRODUCTS = 50
# The check moves no variable by more than this share of its size, or of the way that it has come.
LONGEST_CHECK = 0.1


class _Measuring(NamedTuple):
    measured: PyTree  # A `Factor` or a `Solve`.
    evaluations: Array


class _Step(NamedTuple):
    """What came of Newton's step. A lean run keeps no vector: unless near, it goes there anew."""

    taken: Array
    better: Array
    arrived: Array  # At the minimum.
    move: Vector | None
    end: Point | None


def judge(question: Question, budget: Array, task: Task) -> tuple[Verdict, Array]:
    """The verdict and its evaluations. If `budget` is too small, the status stays as it is."""
    inquiry, settings = _Inquiry(question, budget, task), task.settings
    measured, used = inquiry.products()
    complete = inquiry.solver.is_complete(measured, used) & (used < budget)
    curvature, more = inquiry.solver.report(measured, inquiry.at(used), complete, task)
    used += more
    newton = newtons.read(question.evidence, inquiry.at(used), curvature, settings)

    allowed = complete & (used < budget) & (question.nit < task.tuning.maxiter)
    step = inquiry.try_newton(curvature, newton, used, allowed & (not settings.published))
    arrived, better, end = step.arrived, step.better, step.end or question.point

    lines = where(newton.level | arrived, newton.lines, 0) + probes.CHECK
    lines = where(newton.step < np.inf, lines, 0)
    newton = newton._replace(converged=newton.converged | arrived, lines=lines)
    probed = inquiry.probe(curvature, newton, used + step.taken, complete)

    base = inquiry.at(probed.evaluations)
    found, growth = findings.read(question, base, curvature, newton, probed, end.x, settings)
    detail, named = findings.name(base, curvature, settings)
    asked = complete & (detail > 0) & newton.level & ~probed.lower
    asked &= inquiry.may_be_falsely_flat(newton)
    complete &= ~asked | (probed.evaluations < budget)
    saturated, cancelled = inquiry.question_flatness(curvature, newton, asked & complete)
    found = found._replace(saturated=saturated, cancelled=cancelled)
    status = decide(found)
    # Where an exact product was not finite, the verdict is asked again.
    failed = ~xp.isfinite(newton.step + newton.tol.noise) & base.exact
    status = first_case(
        (~complete | (probed.lines > 0), question.status),
        (failed, question.status | Detail.DIFFERENCES),
        (status == Status.RUNNING, status),
        default=status | detail,
    )
    stepped = better & (status & Detail.VERIFIED > 0) & (not settings.lean)
    doubted = found.plateau | found.rough | found.lower | found.tail | saturated | cancelled
    if settings.lean:  # The probes have handed the one vector on.
        curvature = curvature._replace(newton=probed.move, cautious=probed.move)
    whole = step.move or newtons.aim(base, curvature, newton, settings)[0]
    move = xp.select(better, whole, curvature.cautious)
    verdict = Verdict(
        status=status,
        tolerable=found.tolerable & found.resolved & ~doubted,
        move=xp.select(probed.lower & ~(better & (end.value == 0)), probed.move, move),
        lower=probed.lower | better,
        reduction=curvature.reduction,
        growth=growth,
        scale=curvature.scale,
        inverse=curvature.inverse,
        point=xp.select(stepped, end, question.point),
        stepped=stepped,
        named=named,
    )
    return verdict, probed.evaluations + (asked & complete)


class _Inquiry:
    def __init__(self, question: Question, budget: Array, task: Task) -> None:
        self.question, self.budget, self.task = question, budget, task
        self.solver = factor if task.settings.factored else krylov
        self.base = hessian.checked(self._base_at(question.point), task)

    def products(self) -> _Measuring:
        """The products with the Hessian."""
        question, task, solver = self.question, self.task, self.solver

        def going(state: _Measuring) -> Array:
            return ~solver.is_complete(*state) & (state.evaluations < self.budget)

        def guarded(state: _Measuring) -> Task:
            return task.only_where(lambda: (going(state), self.base.x))

        def extend(state: _Measuring, hvp: Callable[[Vector], Vector] | None = None) -> _Measuring:
            (measured, used), base = state, self.at(state.evaluations)
            v = solver.next_direction(measured, base)
            y = hvp(v) if hvp else hessian.hvp(base, v, guarded(state))
            return _Measuring(solver.extend(measured, y, base, task), used + 1)

        def at_one_point(first: _Measuring) -> _Measuring:
            """All the products, which share their work at x; or one, while any is a difference."""
            v = solver.next_direction(first.measured, self.base)
            hvp = xp.hoisted(lambda u: hessian.hvp(self.base, u, guarded(first), v), v)
            exact = ~xp.anywhere(vectors.TRUE ^ self.base.exact)
            return control.while_any(
                lambda state: going(state) & (exact | (state.evaluations == first.evaluations)),
                lambda state: extend(state, hvp),
                first,
            )

        thorough = (question.evidence.verdicts > 0) | (question.nit >= stopping.OVERDUE)
        measured = solver.begin(self.base, thorough, LEAST_PRODUCTS + question.nfev)
        first = _Measuring(measured, xp.full_like(question.nfev, 0))
        if task.differentiate is None:
            return control.while_any(going, extend, first)
        return xp.while_loop(lambda state: xp.anywhere(going(state)), at_one_point, first)

    def try_newton(
        self, curvature: Curvature, newton: Newton, used: Array, allowed: Array
    ) -> _Step:
        settings, no = self.task.settings, used < 0
        move, wanted = newtons.aim(self.at(used), curvature, newton, settings)
        taken = wanted & allowed

        def take(old: _Step) -> _Step:
            base = self.at(used + old.better)
            whole = old.move or newtons.aim(base, curvature, newton, settings)[0]
            end = self.point_at(whole, taken)
            if settings.lean:
                better, stiffness = end.value <= base.value + newton.tol.noise, curvature.stiffness
                near = newtons.is_near(1.0, end.value, stiffness, base, newton, settings)
                return old._replace(better=better, arrived=better & near)
            return _Step(
                taken, *newtons.read_end(end, base, curvature, newton, settings), move, end
            )

        kept = (None, None) if settings.lean else (move, self.question.point)
        return control.cond_any(taken, take, _Step(taken, no, no, *kept))

    def point_at(self, move: Vector, going: Array) -> Point:
        x = boxes.walk(self.task.box, self.base.x, move)
        return make_point(
            x, *self.task.only_where(lambda: (going, self.base.x)).evaluate(x), self.task
        )

    def probe(self, curvature: Curvature, newton: Newton, used: Array, wanted: Array) -> Probed:
        """Follows each line, until one has a lower point or a tail."""
        box, tol, lanes, lean = self.task.box, newton.tol, used.ndim, self.task.settings.lean

        def going(state: Probed) -> Array:
            return wanted & (state.lines > 0) & (state.evaluations < self.budget)

        def along_next_line(old: Probed) -> Probed:
            line, known = old.lines & -old.lines, curvature._replace(newton=old.move)

            def way_after(event: Array) -> Vector:
                return _direction(xp.after(event, line), known, self.at(event), tol, self.task)

            kept = None if lean else _direction(line, known, self.base, tol, self.task)

            def evaluate(t: Array, going: Array) -> tuple[Array, ...]:
                move = vectors.scale(t, kept or way_after(t))
                if not lean:  # Beside a curved valley's floor, a long move would climb its wall.
                    flat = (line == probes.FLAT).astype(t.dtype)
                    move = vectors.add(move, flat, curvature.newton)
                end, base = self.point_at(move, going), self.at(t)
                s, grad = vectors.subtract(end.x, base.x), boxes.without(base.active, end.grad)
                return end.value - base.value, *vectors.reduce(
                    [(base.grad, s), (grad, s)], (), lanes
                )

            profile = probes.follow(
                line, evaluate, where(going(old), self.budget - old.evaluations, 0), tol
            )
            (tail, ends), way = probes.wall_behind(line, profile), kept or way_after(profile.last)
            if box is not None:  # A limit that lies on a bound is reached after all.
                bounded = tail & boxes.ends_at_a_bound(box, way, self.base.sizes, lanes)
                tail, ends = tail & ~bounded, ends | bounded
            lower, finished = profile.lower, profile.following == 0
            rises = profile.ahead.rise, profile.behind.rise
            walled = (xp.minimum(*rises) > tol.noise) & (rises[0] + rises[1] < np.inf)
            return Probed(
                lines=where(finished, where(lower | tail, 0, old.lines - line), old.lines),
                lower=lower,
                move=xp.select(lower, vectors.scale(profile.last, way), old.move),
                tail=tail & ~lower,
                enclosed=old.enclosed | ends | walled | probes.is_parabola(line, profile, tol),
                check=profile,
                evaluations=old.evaluations + profile.count,
            )

        no = newton.lines < 0
        first = Probed(
            newton.lines, no, curvature.newton, no, no, probes.blank(tol.noise, used), used
        )
        return control.while_any(going, along_next_line, first)

    def may_be_falsely_flat(self, newton: Newton) -> Array:
        """An f that has fallen to 0 has nothing more to give, unless that 0 is all rounding."""
        height, noise = abs(self.base.value), newton.tol.noise
        fallen = height <= stopping.level(self.base.fall, self.task.settings)
        return where(height <= noise, noise > 0, ~(fallen | (self.task.unsaturate is None)))

    def question_flatness(
        self, curvature: Curvature, newton: Newton, asked: Array
    ) -> tuple[Array, Array]:
        """Whether what looks like a symmetry comes from saturation; or from terms that cancel.

        One evaluation tells. It is at x with saturation undone; or, if f is all rounding, beside
        the origin. There an exact fit is far worse, and terms that cancel are gone.
        """
        base, task, noise = self.base, self.task, newton.tol.noise
        drowned, share = abs(base.value) <= noise, task.settings.x_eps**2

        def evaluate(_: tuple[Array, Array]) -> tuple[Array, Array]:
            x = xp.select(drowned, boxes.project(task.box, vectors.scale(share, base.x)), base.x)
            own = task.only_where(lambda: (asked, base.x))
            value, grad, _ = (own.unsaturate or own.evaluate)(x)
            cancelled = drowned & (value < noise) & (value * (1 / share) > share * noise)
            if task.unsaturate is None:
                return no, cancelled
            change = vectors.subtract(boxes.without(base.active, grad), base.grad)
            return ~drowned & findings.revives(change, base, curvature, noise), cancelled

        no = asked & vectors.FALSE
        return control.cond_any(asked, evaluate, (no, no))

    def at(self, event: Array) -> BasePoint:
        """Of very many variables, what derives from x is made anew rather than kept."""
        if not self.task.settings.lean:
            return self.base
        return self._base_at(delayed(self.question.point, event))

    def _base_at(self, point: Point) -> BasePoint:
        question, task = self.question, self.task
        fall = xp.maximum(question.first_value - point.value, 0)
        exact = task.differentiate is not None and (question.status & Detail.DIFFERENCES == 0)
        base = hessian.base_point(point, question.evidence.start, question.scale, fall, exact, task)
        return self.solver.sized(base, task.settings)


def _direction(
    line: Array, curvature: Curvature, base: BasePoint, tol: probes.Tolerances, task: Task
) -> Vector:
    """The check is an irregular move downhill, by which f should rise far above its noise."""
    height = xp.maximum(abs(base.value), xp.minimum(curvature.stiffness, base.fall))
    # It is 0, but not known to be: see `at`.
    draw = line // (2 * probes.CHECK) if task.settings.lean else 0
    root = xp.sqrt(task.settings.value_eps**0.5 * height + 100 * tol.noise)

    def check(jacobi: Array, g: Array, reach: Array) -> Array:
        length, most = jacobi * root, LONGEST_CHECK * reach
        length = where(length < most, length, most)
        way = vectors.irregular(g, draw, root.ndim)
        return length * where((way * g).real > 0, -way, way)

    short = blockwise(check, curvature.jacobi, base.grad, base.reach)
    short = boxes.without(base.active, boxes.inward(task.box, base.x, short))
    way = xp.select(line == probes.CONCAVE, curvature.concave, curvature.flat)
    way = xp.select(line == probes.NEWTON, hessian.lengthened(curvature.newton, base), way)
    return xp.select(line == probes.CHECK, short, way)
