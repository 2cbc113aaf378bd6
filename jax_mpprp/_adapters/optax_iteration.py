"""One iteration for the optax optimizer, whose caller may change anything between two."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .._backend import control, xp
from .._method import box as boxes
from .._method import direction, quasi_newton, vectors
from .._method.curvature import hessian, krylov
from .._method.direction import Previous
from .._method.run import Point, Run, Settings, Task, Tuning, Verdict, first_case, make_point
from .._method.status import STATUS_BITS, Status
from .._method.stopping import OVERDUE, value_noise
from .._method.vectors import Vector
from .._method.verdict.judge import LEAST_PRODUCTS
from .._objective.layout import Layout, conjugate
from .._objective.objective import Data, Objective
from .._objective.settings import choose_method
from .optax_direction import MOST_LENGTH

# A gradient within this share of the expected one belongs to the same objective.
SAME_GRADIENT = 1e-2
# From one minibatch to the next, y is mostly noise: the direction stays closer to the gradient.
MOST_LENGTH_ON_NEW_DATA = 2


class Iteration(NamedTuple):
    run: Run
    previous: Previous
    stepped: Array


class Given(NamedTuple):
    """What `update` is given, as leaves."""

    params: list[Array]
    value: Array
    grad: list[Array]
    updates: list[Array]


class Caller:
    """The caller's side of one update. The aux of a point is its raw gradient."""

    def __init__(
        self, objective: Objective, layout: Layout, given: Given, data: Data, tuning: Tuning
    ) -> None:
        self._objective = objective
        self._layout = layout
        self._params = given.params
        self._data = data
        self.x, grad, self.steer = (
            layout.pack([*map(jnp.asarray, leaves)])
            for leaves in (given.params, given.grad, given.updates)
        )
        self.frozen = tuple((u == 0) & (g != 0) for u, g in zip(self.steer, grad, strict=True))
        self.inside = data.box is None or vectors.equal(boxes.project(data.box, self.x), self.x)
        self.inside = jnp.asarray(self.inside) | jnp.isnan(vectors.max_norm(self.x))
        precondition = objective.precondition and self._precondition
        self.task = Task(self._evaluate, precondition, objective.settings, tuning, data.box)
        value = jnp.asarray(given.value, layout.dtype)
        self.here = make_point(self.x, value, self.thawed(conjugate(grad)), grad, self.task)

    def thawed(self, v: Vector) -> Vector:
        """Without the components that an earlier link has frozen."""
        return boxes.without(self.frozen, v)

    def updates_to(self, x: Vector) -> list[Array]:
        """Updates that reach x, or as near as rounding allows inside the bounds."""
        moves = self._layout.unpack(vectors.subtract(x, self.x))
        if self.task.box is None:
            return moves

        def keep_inside(param: Array, move: Array, lower: Array, upper: Array) -> Array:
            for _ in range(2):
                end = lax.optimization_barrier(param + move)
                inward = jnp.where(end < lower, jnp.inf, -jnp.inf).astype(move.dtype)
                move = jnp.where((end < lower) | (end > upper), jnp.nextafter(move, inward), move)
            return move

        return jax.tree.map(
            keep_inside, self._params, moves, *map(self._layout.unpack, self.task.box)
        )

    def _evaluate(self, x: Vector) -> tuple[Array, Vector, Vector]:
        # Rounded as the caller will round it, so that the cached value is the true one.
        moved = xp.vary(optax.apply_updates(self._params, self.updates_to(x)))
        value, grad, _ = self._objective.function(self._data.closure, moved, [], [])
        grad = self._layout.pack([*map(jnp.asarray, grad)])
        return jnp.asarray(value, self._layout.dtype), self.thawed(conjugate(grad)), grad

    def _precondition(self, x: Vector, g: Vector) -> Vector:
        traced = self._objective.precondition
        (x_leaves, g_leaves) = map(self._layout.unpack, (x, g))
        assert traced is not None
        return self._layout.pack(traced(self._data.precondition_closure, x_leaves, [], g_leaves))


def iterate(stored: Run, previous: Previous, count: Array, caller: Caller) -> Iteration:
    """Goes on from where the caller is. From outside the bounds it makes no step."""
    here, steer, task = caller.here, caller.steer, caller.task
    method = choose_method(task.settings)
    stored = stored._replace(nfev=jnp.int32(1))  # Each update has the whole budget.
    same, plain = _compare(stored, here, steer, task)
    if _is_rescaled(task.settings):  # On minibatches, the objective is never the same.
        due = same & plain & caller.inside & _is_due(count)
        stored = _rescale(stored, due, caller.frozen, task)
    carries_on = same & plain & (stored.status == Status.RUNNING)

    def carry_on() -> tuple[Run, Previous]:
        return stored._replace(point=here), previous

    def redirect() -> tuple[Run, Previous]:
        """On a new objective, or with changed updates, the run's own next direction is void."""
        run = method.adopt(stored, here, task)
        active = task.box and boxes.active_set(task.box, here.x, here.grad)
        g = boxes.without(active, steer)
        h = boxes.without(active, caller.thawed(method.precondition(run, here.x, g, task)))
        most = jnp.where(same, MOST_LENGTH, MOST_LENGTH_ON_NEW_DATA).astype(here.value.dtype)
        turned = direction.guarded_direction(g, h, previous, task.tuning.t, most)
        d = boxes.without(
            task.box and boxes.blocked(task.box, here.x, turned.direction), turned.direction
        )
        steepest = vectors.scale(-1, boxes.without(active, here.grad))
        d = xp.select(vectors.dot(here.grad, d) < 0, d, steepest)
        return method.redirect(run, here, d, task), turned._replace(direction=d)

    begin, previous = xp.cond(carries_on, carry_on, redirect)
    finite = jnp.isfinite(here.value) & jnp.isfinite(here.grad_norm) & caller.inside
    status = first_case((~finite, Status.NONFINITE), (here.grad_norm == 0, Status.CONVERGED))
    end = xp.while_loop(
        lambda run: (run.status == Status.RUNNING) & (run.nit == begin.nit),
        lambda run: method.advance(run, task),
        begin._replace(status=status),
    )
    stepped = end.nit > begin.nit
    end = xp.select(finite, end, stored)._replace(status=end.status & STATUS_BITS)
    previous = xp.select(stepped & ~carries_on, previous, direction.no_previous(here.x))
    return Iteration(end, previous, stepped)


def _compare(run: Run, here: Point, steer: Vector, task: Task) -> tuple[Array, Array]:
    """Is the caller where the run left off, on its objective? Are the updates the gradient?"""
    last, settings = run.point, task.settings
    pairs = [(here.x, last.x), (here.grad, last.grad), (here.grad, steer)]
    shift, surprise, steering, size, peak = vectors.reduce(
        peaks=[*(vectors.subtract(*pair) for pair in pairs), here.x, here.grad]
    )
    same = (
        jnp.isfinite(last.value)
        & (jnp.abs(here.value - last.value) <= value_noise(last.value, settings) + shift * peak)
        & (shift <= 4 * settings.x_eps * (size + run.state.watch.size))
        & (surprise <= SAME_GRADIENT * peak)
    )
    return same, steering <= 4 * settings.x_eps * peak


# Each rescaling forgets the pairs, so they grow rarer. The count of updates alone decides, as the
# state has no room for a record of them.
DUE = tuple(OVERDUE * 4**k for k in range(12))


def _is_rescaled(settings: Settings) -> bool:
    """A dense metric learns the scale itself, and better than differences of gradients do."""
    return settings.scaled and settings.pairs > 0


def _is_due(count: Array) -> Array:
    return jnp.any(count == jnp.array(DUE, jnp.int32))


def _rescale(run: Run, due: Array, frozen: Vector, task: Task) -> Run:
    """Equilibrates the Hessian, and aims the run along Newton's step in that scale."""

    def rescaled(run: Run) -> Run:
        point, no = run.point, jnp.bool(False)
        site = hessian.base_point(point, point.x, run.state.scale, 0 * point.value, False, task)
        active = tuple(map(jnp.logical_or, site.active or frozen, frozen))
        site = krylov.sized(site._replace(active=active), task.settings)
        solve = xp.while_loop(
            lambda solve: due & ~krylov.is_complete(solve, solve.count),  # vmap takes each branch.
            lambda solve: krylov.extend(
                solve, hessian.hvp(site, solve.direction, task), site, task
            ),
            krylov.begin(site, ~no, jnp.int32(LEAST_PRODUCTS)),
        )
        found = krylov.report(solve, site, ~no, task)[0]
        move, status = boxes.without(active, found.newton), jnp.int32(Status.RUNNING)
        verdict = Verdict(status, move, no, found.reduction, found.reduction, found.scale)
        # If the first direction is concave there is no step, and the loop goes on as it was.
        descends = jnp.isfinite(found.stiffness) & (vectors.dot(site.grad, move) < 0)
        run = xp.select(descends, quasi_newton.conclude(run, verdict, task), run)
        return run._replace(nfev=run.nfev + solve.count)

    return control.when(due, rescaled, run)


# Two vectors are parallel if the square of their cosine is above this.
PARALLEL = 0.999


def warn_of_added_terms(x: Vector, grad: Vector, steer: Vector, eps: float) -> Array:
    """Clipping, scaling and freezing vanish with the gradient. Weight decay and its kin do not.

    Returns True. JAX drops the warning unless that is used.
    """
    added = vectors.subtract(steer, grad)
    pairs = [(steer, steer), (grad, grad), (steer, grad), (added, added), (added, x), (x, x)]
    uu, gg, ug, aa, ax, xx = vectors.reduce(pairs)
    turned = ug * (ug / gg) < PARALLEL * uu
    decays = turned & (aa > eps * gg) & (ax * (ax / xx) > PARALLEL * aa)
    dropped = decays | turned & (ug <= 0) | (eps * uu > gg)
    return _notice.bind(dropped) == dropped


def _lower(context: mlir.LoweringRuleContext, dropped: mlir.ir.Value) -> Sequence[mlir.ir.Value]:
    """`jax.export` refuses a host callback, and only the lowering knows that it is for export."""
    if context.module_context.lowering_parameters.for_export:
        return [dropped]
    return mlir.lower_fun(_call_back, multiple_results=False)(context, dropped)


def _call_back(dropped: Array) -> Array:
    jax.lax.cond(dropped.any(), lambda: jax.debug.callback(_warn), lambda: None)
    return dropped


def _warn() -> None:
    warnings.warn(
        "An earlier link of the chain adds something to the gradient, as weight decay does. "
        "mp.mpprp minimizes value_fn alone, and ends where that is lowest. Put the term into "
        "the loss instead: loss(p) + decay / 2 * optax.tree.norm(p, squared=True).",
        stacklevel=1,
    )


_notice = Primitive("notice_added_terms")
_notice.def_abstract_eval(lambda dropped: dropped)
_notice.def_impl(_call_back)
batching.defvectorized(_notice)
mlir.register_lowering(_notice, _lower, cacheable=False)
