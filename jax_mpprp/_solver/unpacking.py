"""From the outcome of a run to a `Result` in the user's structure."""

import itertools
import math
from collections.abc import Sequence

import jax
import numpy as np

from .._data.inputs import Skeleton
from .._engine.loop import succeeded
from .._method.box import Box, touching
from .._method.run import Leaf, Run
from .._method.status import STATUS_BITS, Detail, Status, split_code
from .._objective.layout import cast, conjugate
from .._objective.objective import Objective
from .result import History, Result


def unpack(objective: Objective, outcome: Run[None], box: Box | None) -> Result:
    """A result with lists of leaves for `x` and `jac`. Takes NumPy or JAX, one or a batch."""
    layout, point, record = objective.layout, outcome.point, outcome.record
    settings, status = objective.settings, outcome.status & STATUS_BITS
    if not settings.automatic_gtol:  # A stall short of gtol is no success, so it needs no verdict.
        excused = (status == Status.STALLED).astype(status.dtype)
        status = status + excused * (Status.PRECISION_LIMIT - Status.STALLED)
    learns = settings.memory != 0 or settings.published
    taken = Detail.DOUBLE * settings.double_precision | Detail.METRIC * learns
    history, duals = None, outcome.duals
    if settings.loss == "poisson":
        taken = taken | (status == Status.NONFINITE) * np.int32(Detail.NO_MEAN)
    if duals:
        taken = taken | duals.violated * np.int32(Detail.VIOLATED)
    if record is not None:
        iterates = record.x and layout.unpack(record.x)
        history = History(cast(record.value, objective.value_dtype), *record[1:3], iterates)
    return Result(
        x=layout.unpack(point.x),
        fun=cast(point.value, objective.value_dtype),
        jac=layout.unpack(conjugate(point.grad)),
        grad_norm=point.grad_norm,
        nit=outcome.nit,
        nfev=outcome.nfev,
        status=status,
        success=succeeded(status, settings),
        aux=point.aux,
        history=history,
        _named=outcome.named,
        _detail=split_code(outcome.status)[1] | taken,
        at_bound=box and layout.unpack(touching(box, point.x), dtype=bool),
        covariance=outcome.covariance,
        interval=outcome.interval,
        dof=duals and duals.held,
        multipliers=duals and _by_constraint(0 - duals.multipliers, objective.source.constraints),
        violation=duals and duals.violation,
    )


def _by_constraint(flat: Leaf, shapes: Sequence[tuple[int, ...]]) -> tuple[Leaf, ...]:
    ends = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    parts = zip(ends, shapes, strict=True)
    return tuple(flat[..., slice(*end)].reshape(flat.shape[:-1] + shape) for end, shape in parts)


def restore(result: Result, x: Skeleton, fixed: Sequence[Leaf], note: str = "") -> Result:
    """Gives `x` the user's structure. It may hold leaves that cannot pass through jit."""
    history = result.history
    if history is not None and history.x is not None:
        history = history._replace(x=x.gradient(history.x))
    restored = object.__new__(Result)  # A frozen class's __init__ would be a tenth of a small call.
    points = {"x": x.fill(result.x, fixed)}
    for name in ("jac", "stderr", "at_bound"):
        if (leaves := getattr(result, name)) is not None:
            points[name] = x.gradient(leaves)
    if result.interval is not None:
        points["interval"] = tuple(map(x.gradient, result.interval))
    vars(restored).update(vars(result), **points, history=history, _note=note)
    return restored


def precision_note(start: Sequence[Leaf], gtol: object) -> str:
    """A word on a float64 start and a tolerance to match, which JAX has cut to float32."""
    if isinstance(gtol, float) and 0 < gtol < 1e-7 and not jax.enable_x64.value:  # noqa: SIM102
        if any(isinstance(leaf, np.ndarray) and leaf.dtype == np.float64 for leaf in start):
            return "The start was float64, but the run was float32, because jax_enable_x64 is off."
    return ""
