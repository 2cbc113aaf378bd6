"""The private classes that pickles of format 1 name, each standing for its successor.

Such a pickle holds a class's fields in order. `run.Run`, `run.Point` and `direction.Previous` of
`_method` still have that place and order, and the rest are put back here.
"""

import sys
import types
from collections.abc import Callable

from .._method.nonlinear_cg.line import Line
from .._method.nonlinear_cg.search import Sample, Search
from .._method.published.method import PublishedState
from .._method.quasi_newton.lbfgs import LBFGS, Pair
from .._method.run import Evidence, PyTree, Record, Run
from .._method.watch import Watch
from . import format2


def _safeguarded(line: Line, *fields: PyTree) -> PyTree:
    # The start was not kept. The run counts as having started where it stands.
    fields = line, *fields, Evidence.none(line.origin, line.value)
    return format2.state(**format2.Stored(*fields)._asdict())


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
            setattr(module, name, type(name, (), members))
