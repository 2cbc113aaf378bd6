"""A run as plain data, so that a pickle names no private class; and the runs of formats 1 and 2.

Those have one layout of the state for every metric. The optax state keeps it for good, since
checkpoints are restored onto it. A pickle of format 1 names private classes, which `install` puts
back. `Run`, `Point`, `Previous` and `Watch` must stay in their places.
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
from .._method.direction import Previous
from .._method.metrics import LBFGS, Dense, Pair
from .._method.nonlinear_cg.line import Line
from .._method.nonlinear_cg.search import Sample, Search
from .._method.nonlinear_cg.state import NonlinearCGState
from .._method.published import PublishedState
from .._method.quasi_newton import QuasiNewtonState
from .._method.run import Evidence, Leaf, Point, PyTree, Record, Run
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


FORMAT = 5

# What a field is stored as, where it has been renamed since.
STORED_NAMES = {"covariance": "spread", "judged_reduction": "judged_gain"}
_NAMES = {stored: name for name, stored in STORED_NAMES.items()}

# These tags, and the names of the classes' fields, are the format.
_CLASSES = {
    "run": Run,
    "point": Point,
    "record": Record,
    "watch": Watch,
    "previous": Previous,
    "published": PublishedState,
    "plain": NonlinearCGState,
    "quasi_newton": QuasiNewtonState,
    "line": Line,
    "search": Search,
    "sample": Sample,
    "evidence": Evidence,
    "dense": Dense,
    "pairs": LBFGS,
    "pair": Pair,
}
_TAGS = {cls: tag for tag, cls in _CLASSES.items()}
_READERS = _CLASSES | {"safeguarded": state, "evidence": evidence}


def check_format(number: int) -> None:
    if number > FORMAT:
        raise ValueError(
            f"This was stored in format {number}, and this release of jax_mpprp reads formats up "
            f"to {FORMAT}. Upgrade jax_mpprp."
        )


def to_plain(node: PyTree) -> tuple[str | None, PyTree]:
    """(tag, fields) for a record of ours, and (None, node) for anything else."""
    if type(node) not in _TAGS:
        return None, node
    fields = node._asdict().items()
    return _TAGS[type(node)], {STORED_NAMES.get(name, name): to_plain(v) for name, v in fields}


def from_plain(plain: tuple[str | None, PyTree]) -> PyTree:
    tag, content = plain
    if tag is None:
        return content
    fields = {_NAMES.get(name) or name: from_plain(field) for name, field in content.items()}
    return _READERS[tag](**fields)


def reduce_optax(state: PyTree) -> tuple[PyTree, ...]:
    """`__reduce__` for an optax state, whose class has `load_optax` as its `load`."""
    return type(state).load, (FORMAT, {name: to_plain(v) for name, v in state._asdict().items()})


def load_optax(cls: type, number: int, fields: dict[str, PyTree]) -> PyTree:
    check_format(number)
    return cls(**{name: from_plain(field) for name, field in fields.items()})
