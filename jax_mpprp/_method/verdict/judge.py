"""The verdict: measure the curvature, probe what that leaves open, and decide.

It trusts nothing that the run has learned. Trailing axes may hold many runs.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..._backend import Array, control, xp
from .. import box as boxes
from .. import vectors, watch
from ..curvature import factor, krylov
from ..curvature import site as sites
from ..curvature.site import Curvature, Site
from ..run import Point, PyTree, Question, Task, Verdict, delayed
from ..status import Detail
from ..vectors import Vector, blockwise, where
from . import decisions, probes

# Conjugate gradients may take this many products, plus as many as the run took evaluations.
LEAST_PRODUCTS = 50
# The check moves no variable by more than this share of its size, or of the way that it has come.
LONGEST_CHECK = 0.1

Ruling = tuple[Array, Array, Array]  # What `decide` returns.
_Probe = tuple[probes.Probing, Vector, Array]  # With the move, and the evaluations.


class Measuring(NamedTuple):
    measured: PyTree  # A `Factor` or a `Solve`.
    evaluations: Array


class Examining(NamedTuple):
    curvature: Curvature  # A probe that finds a lower point puts its move in `newton`.
    said: decisions.Reading
    probing: probes.Probing
    evaluations: Array


def judge(question: Question, budget: Array, task: Task) -> tuple[Verdict, Array]:
    """The verdict and its evaluations. If `budget` is too small, the status stays as it is."""
    inquiry = Inquiry(question, task)
    measuring = inquiry.measure(inquiry.begin(), budget)
    complete = inquiry.is_complete(measuring)
    examining, ruling = inquiry.examine(inquiry.report(measuring), budget, complete)
    return verdict(examining, ruling), examining.evaluations


def verdict(examining: Examining, ruling: Ruling) -> Verdict:
    (status, tolerable, growth), found = ruling, examining.curvature
    lower = examining.probing.lower > 0
    return Verdict(
        status, tolerable, found.newton, lower, found.gain, growth, found.scale, found.inverse
    )


class Inquiry:
    """The stages of a verdict. `measure` and `examine` pause at a budget, and can be resumed."""

    def __init__(self, question: Question, task: Task) -> None:
        self.question, self.task = question, task
        self.solver = factor if task.settings.factored else krylov
        self.site = sites.checked(self._site_at(question.point), task)

    def begin(self) -> Measuring:
        question = self.question
        thorough = (question.evidence.verdicts > 0) | (question.nit >= watch.OVERDUE)
        measured = self.solver.begin(self.site, thorough, LEAST_PRODUCTS + question.nfev)
        return Measuring(measured, xp.full(question.nfev, question.nfev.shape, 0))

    def is_complete(self, state: Measuring) -> Array:
        return self.solver.is_complete(*state)

    def measure(self, state: Measuring, budget: Array) -> Measuring:
        def going(state: Measuring) -> Array:
            return ~self.is_complete(state) & (state.evaluations < budget)

        def guarded(state: Measuring) -> Task:
            return self.task.only_where(lambda: (going(state), self.site.x))

        def extend(state: Measuring, product: Callable[[Vector], Vector]) -> Measuring:
            (measured, used), site = state, self._remade(state.evaluations)
            y = product(self.solver.next_direction(measured, site))
            return Measuring(self.solver.extend(measured, y, site, self.task), used + 1)

        def by_difference(state: Measuring) -> Measuring:
            site = self._remade(state.evaluations)
            return extend(state, lambda v: sites.product(site, v, guarded(state)))

        def at_one_point(first: Measuring) -> Measuring:
            """All the products; or only one, while any lane takes differences."""
            direction = self.solver.next_direction(first.measured, self.site)
            product = sites.products(self.site, direction, guarded(first))
            exact = ~xp.anywhere(vectors.TRUE ^ self.site.exact)
            if self.task.narrowed:  # Nothing is shared, and lanes that have finished are spared.
                return control.while_any(going, by_difference, first)
            return control.while_any(
                lambda state: going(state) & (exact | (state.evaluations == first.evaluations)),
                lambda state: extend(state, product),
                first,
            )

        if self.task.differentiate is None:
            return control.while_any(going, by_difference, state)
        return xp.while_loop(lambda state: xp.anywhere(going(state)), at_one_point, state)

    def report(self, state: Measuring) -> Examining:
        measured, used = state
        curvature = self.solver.report(measured, self._remade(used), self.task)
        said = decisions.read(self.question, self._remade(used), curvature, self.task.settings)
        return Examining(curvature, said, probes.begin(said.lines, self.site.value), used)

    def examine(
        self, state: Examining, budget: Array, complete: Array = vectors.TRUE
    ) -> tuple[Examining, Ruling]:
        """Probes and decides, for the runs whose measurement is `complete`."""
        (curvature, said, probing, used), site, task = state, self.site, self.task
        settings, lanes = task.settings, budget.ndim

        def going(state: _Probe) -> Array:
            return complete & (state[0].lines > 0) & (state[2] < budget)

        def probe(state: _Probe) -> _Probe:
            (probing, move, used), here = state, self._remade(state[2])
            way = _direction(probing.line, curvature._replace(newton=move), here, task)
            x = boxes.walk(task.box, site.x, vectors.scale(probing.t, way))
            value, grad, _ = task.only_where(lambda: (going(state), site.x)).evaluate(x)
            s = vectors.subtract(x, site.x)
            slopes = vectors.measure(
                [(here.grad, s), (boxes.without(here.held, grad), s)], lane_axes=lanes
            )
            probing = probes.absorb(probing, (value - site.value, *slopes), said.by, settings)
            if task.box is not None:  # A limit that lies on a bound is reached after all.
                bounded = probing.tail & boxes.ends_at_a_bound(task.box, way, here.sizes, lanes)
                probing = probing._replace(
                    tail=probing.tail & ~bounded, enclosed=probing.enclosed | bounded
                )
            return probing, xp.select(probing.lower > 0, s, move), used + 1

        probing, move, used = control.while_any(going, probe, (probing, curvature.newton, used))
        status, tolerable, growth = decisions.decide(
            self.question, self._remade(used), curvature, said, probing, settings
        )
        status = where(complete & (probing.lines == 0), status, self.question.status)
        state = Examining(curvature._replace(newton=move), said, probing, used)
        return state, (status, tolerable, growth)

    def _remade(self, event: Array) -> Site:
        """Of very many variables, what derives from x is made anew rather than kept."""
        if not self.task.settings.lean:
            return self.site
        return self._site_at(delayed(self.question.point, event))

    def _site_at(self, point: Point) -> Site:
        question, task = self.question, self.task
        fall = xp.maximum(question.first_value - point.value, 0)
        exact = task.differentiate is not None and (question.status & Detail.DIFFERENCES == 0)
        site = sites.make_site(point, question.evidence.start, question.scale, fall, exact, task)
        return self.solver.sized(site, task.settings)


def _direction(line: Array, curvature: Curvature, site: Site, task: Task) -> Vector:
    """The check is an irregular move downhill, by which f should rise far above its noise."""
    height = xp.maximum(abs(site.value), xp.minimum(curvature.stiffness, site.fall))
    draw = (
        line // (2 * probes.CHECK) if task.settings.lean else 0
    )  # 0, unknown to XLA: see `after`.
    root = xp.sqrt(task.settings.value_eps**0.5 * height + 100 * curvature.noise)

    def check(width: Array, g: Array, reach: Array) -> Array:
        length = where(width * root < LONGEST_CHECK * reach, width * root, LONGEST_CHECK * reach)
        way = vectors.irregular(g, draw, root.ndim)
        return length * where((way * g).real > 0, -way, way)

    short = blockwise(check, curvature.widths, site.grad, site.reach)
    short = boxes.without(site.held, boxes.inward(task.box, site.x, short))
    way = xp.select(line == probes.CONCAVE, curvature.concave or curvature.flat, curvature.flat)
    way = xp.select(line == probes.NEWTON, sites.lengthened(curvature.newton, site), way)
    return xp.select(line == probes.CHECK, short, way)
