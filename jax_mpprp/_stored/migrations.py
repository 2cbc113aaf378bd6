"""Opening the runs of formats 1 and 2, which have one layout of the state for every metric.

The optax state keeps that layout for good, since checkpoints are restored onto it. A pickle of
format 1 names private classes. `Run`, `Point`, `Previous` and `Watch` are still in their places.
"""

import sys
import types
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import xp
from .._method import vectors
from .._method.metrics import LBFGS, Dense, Pair
from .._method.nonlinear_cg.line import Line
from .._method.nonlinear_cg.search import Sample, Search
from .._method.nonlinear_cg.state import NonlinearCGState
from .._method.published import PublishedState
from .._method.quasi_newton import QuasiNewtonState
from .._method.run import Evidence, Leaf, PyTree, Record, Run
from .._method.stopping import Watch


class Stored(NamedTuple):
    line: Line
    search: Search
    metric: Dense | LBFGS | None  # For gradients that are multiplied by `line.unit`.
    watch: Watch
    fresh: Array
    moved: Array
    failures: Array
    move: Array
    seen_noise: Array
    evidence: Evidence | None


def to_stored(state: NonlinearCGState | QuasiNewtonState) -> Stored:
    """A learned metric needs no line and no bracket, and keeps its last pair in their place."""
    if isinstance(state, NonlinearCGState):
        return Stored(metric=None, **state._asdict())
    last, zero, no = state.last, xp.full(state.step, (), 0), vectors.FALSE
    line = Line(
        last.s, zero, last.y, state.direction, state.descent, zero, zero + 1, no, state.scale
    )
    low, high = Sample(last.inverse_sy, zero, zero), Sample(zero, zero, zero)
    search = Search(state.step, low, high, state.trials.astype(zero.dtype))
    rest = state.watch, state.fresh, no, state.failures, zero, state.seen_noise, state.evidence
    return Stored(line, search, state.metric, *rest)  # pyright: ignore[reportArgumentType]


def from_stored(stored: Stored) -> NonlinearCGState | QuasiNewtonState:
    """Elementwise, so that a batch of states may have any leading axes."""
    fields, (line, search) = stored._asdict(), stored[:2]
    if (metric := fields.pop("metric")) is None:
        return NonlinearCGState(**fields)
    return QuasiNewtonState(
        direction=line.direction,
        # A line that began at a predicted point gives way to one from the best point.
        step=jnp.where(line.predicted, 0, search.step),
        descent=line.descent / line.unit,
        metric=_without_unit(metric, line.unit),
        last=Pair(line.origin, line.grad, search.low.step),
        scale=line.scale,
        trials=search.trials.astype(np.int32),
        failures=jnp.maximum(stored.failures, 0),
        fresh=stored.fresh | line.predicted,
        rate=jnp.zeros_like(line.unit),
        seen_noise=stored.seen_noise,
        watch=stored.watch,
        evidence=stored.evidence,  # pyright: ignore[reportArgumentType]
    )


def state(**fields: PyTree) -> NonlinearCGState | QuasiNewtonState:
    """A pickled state. In a learned metric it loses any search that was under way."""
    new = from_stored(Stored(**fields))
    if isinstance(new, NonlinearCGState):
        return new
    zero = new.rate
    return new._replace(step=zero, fresh=zero == 0, last=new.last._replace(inverse_sy=zero))


def evidence(**fields: PyTree) -> Evidence:
    growth = jnp.full_like(fields["judged_value"], np.inf)
    return Evidence(**{"growth": growth, **fields})


def _without_unit(metric: Dense | LBFGS, unit: Leaf) -> Dense | LBFGS:
    def times(array: Leaf, factor: Leaf) -> Leaf:
        return None if array is None else array * factor[(..., *[None] * (array.ndim - unit.ndim))]

    if isinstance(metric, Dense):
        return Dense(times(metric.guess, unit), times(metric.measured, unit), metric.stored)
    s, y, inverse_sy = metric.ring
    ring = Pair(s, tuple(times(block, 1 / unit) for block in y), times(inverse_sy, unit))
    return LBFGS(ring, metric.stored, metric.gamma * unit)


def _safeguarded(line: Line, *fields: PyTree) -> PyTree:
    # The start was not kept. The run counts as having started where it stands.
    fields = line, *fields, Evidence.none(line.origin, line.value)
    return state(**Stored(*fields)._asdict())


def _carry(run: Run, record: Record | None) -> Run:
    return run._replace(record=record)


_SUCCESSORS: dict[str, dict[str, Callable[..., PyTree]]] = {
    "_method.line": {"Line": Line},
    "_method.memory": {"Memory": LBFGS, "Pair": Pair},
    "_method.published": {"Inner": PublishedState},
    "_method.safeguarded": {"Inner": _safeguarded},
    "_method.search": {"Sample": Sample, "Search": Search},
    "_method.stopping": {"Watch": Watch},
    "_solver.loop": {"Carry": _carry, "Record": Record},
}


def install() -> None:
    for place, successors in _SUCCESSORS.items():
        path = f"jax_mpprp.{place}"
        module = sys.modules.setdefault(path, types.ModuleType(path))
        for name, build in successors.items():
            members = {"__new__": lambda _, *fields, build=build: build(*fields)}
            vars(module).setdefault(name, type(name, (), members))
