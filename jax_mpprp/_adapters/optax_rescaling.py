"""What a verdict does for a slow run of `minimize`, done in an optax loop: rescale it."""

import jax.numpy as jnp
from jax import Array

from .._backend import control, xp
from .._method import box as boxes
from .._method import vectors
from .._method.curvature import krylov
from .._method.curvature import site as sites
from .._method.quasi_newton import method
from .._method.run import Run, Settings, Task, Verdict
from .._method.status import Status
from .._method.vectors import Vector
from .._method.verdict.judge import LEAST_PRODUCTS
from .._method.watch import OVERDUE

# Each rescaling forgets the pairs, so they grow rarer. The count of updates alone decides, as the
# state has no room for a record of them.
DUE = tuple(OVERDUE * 4**k for k in range(12))


def applies(settings: Settings) -> bool:
    """A dense metric learns the scale itself, and better than differences of gradients do."""
    return settings.scaled and settings.pairs > 0


def is_due(count: Array) -> Array:
    return jnp.any(count == jnp.array(DUE, jnp.int32))


def rescale(run: Run, due: Array, frozen: Vector, task: Task) -> Run:
    """Equilibrates the Hessian, and aims the run along Newton's step in that scale."""

    def rescaled(run: Run) -> Run:
        point, no = run.point, jnp.bool(False)
        site = sites.make_site(point, point.x, run.state.scale, 0 * point.value, False, task)
        active = tuple(map(jnp.logical_or, site.active or frozen, frozen))
        site = krylov.sized(site._replace(active=active), task.settings)
        solve = xp.while_loop(
            lambda solve: due & ~krylov.is_complete(solve, solve.count),  # vmap takes each branch.
            lambda solve: krylov.extend(solve, sites.hvp(site, solve.direction, task), site, task),
            krylov.begin(site, ~no, jnp.int32(LEAST_PRODUCTS)),
        )
        found = krylov.report(solve, site, ~no, task)[0]
        move, status = boxes.without(active, found.newton), jnp.int32(Status.RUNNING)
        verdict = Verdict(status, move, no, found.reduction, found.reduction, found.scale)
        # If the first direction is concave there is no step, and the loop goes on as it was.
        descends = jnp.isfinite(found.stiffness) & (vectors.dot(site.grad, move) < 0)
        run = xp.select(descends, method.conclude(run, verdict, task), run)
        return run._replace(nfev=run.nfev + solve.count)

    return control.when(due, rescaled, run)
