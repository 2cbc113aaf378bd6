"""A run as plain data. A pickle then names no private class, and those are free to move."""

from .._method.direction import Previous
from .._method.metrics import LBFGS, Dense, Pair
from .._method.nonlinear_cg.line import Line
from .._method.nonlinear_cg.search import Sample, Search
from .._method.nonlinear_cg.state import NonlinearCGState
from .._method.published import PublishedState
from .._method.quasi_newton import QuasiNewtonState
from .._method.run import Evidence, Point, PyTree, Record, Run
from .._method.stopping import Watch
from . import migrations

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
_READERS = _CLASSES | {"safeguarded": migrations.state, "evidence": migrations.evidence}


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
