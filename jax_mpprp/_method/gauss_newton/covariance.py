"""The errors of a fit, from the factor of its Jacobian."""

from collections.abc import Sequence

import numpy as np

from ..._backend import Array, xp
from .. import box as boxes
from .. import vectors
from ..curvature import covariance, factor
from ..run import Covariance, Question, Task
from ..vectors import where
from . import qr


def measure(question: Question, blank: Covariance, wanted: Array, task: Task) -> covariance.Found:
    """(JᵀJ)⁻¹ of the variables that are on no bound. It takes one evaluation."""
    assert task.linearize is not None
    x, lanes, settings = question.point.x, wanted.ndim, task.settings
    linear = task.linearize(x)[2]
    root = qr.triangular(linear.columns)
    if held := task.box and boxes.touching(task.box, x):
        root = where(vectors.flatten(held, lanes)[:, None], 0, root)
    eps = max(settings.x_eps, settings.value_eps)
    solved = qr.conjugate(root, xp.full_like(question.point.value, 0), eps)
    roots = solved.weights[:, None] * solved.directions
    open_ = factor.entangled(solved.directions, solved.pivots, solved.real, solved.doubt)
    found = covariance.from_roots(roots, 1 / linear.units, wanted)
    found = found._replace(nullity=covariance.nullity(solved.real, held, lanes))
    if linear.moments is None:
        return found, open_
    if settings.loss == "poisson":
        return found._replace(scatter=linear.moments[0]), open_
    free = vectors.dot((solved.real.astype(root.dtype),), (xp.full_like(root[0], 1),), lanes)
    inflation, scatter = robust_correction(linear.moments, free)
    return found._replace(deviations=inflation * found.deviations, scatter=scatter), open_


def robust_correction(moments: Sequence[Array], free: Array) -> tuple[Array, Array]:
    """Huber's: a factor on the errors, and what stands for the sum of squares."""
    count, scatter, bend, bend_squared, weight = moments
    spread = xp.maximum(bend_squared * count / (bend * bend) - 1, 0)
    inflation = (1 + free / count * spread) * xp.sqrt(where(bend > 0, weight / bend, np.nan))
    return inflation, scatter * count / bend
