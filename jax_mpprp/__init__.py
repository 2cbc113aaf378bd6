"""Fast minimization and multistart in JAX, by the MPPRP conjugate gradient method."""

import importlib as _importlib
from typing import Any as _Any

from . import problems
from ._adapters.optax_direction import scale_by_mpprp
from ._adapters.optax_optimizer import mpprp
from ._adapters.scipy_method import scipy_method
from ._batch.minima import Minima, distinct_minima
from ._batch.multistart import minimize_each, multistart, sweep_t
from ._batch.saving import load, save
from ._batch.starts import sample_starts
from ._data.each import each
from ._fit.fit import fit
from ._method.status import Status
from ._objective.constraints import Constraint
from ._solver.endings import Interrupted
from ._solver.minimize import minimize
from ._solver.result import History, Result
from ._solver.stepping import Solver, State
from ._stored import records as _records

_records.install()

__all__ = [
    "Constraint",
    "History",
    "Interrupted",
    "Minima",
    "Result",
    "Solver",
    "State",
    "Status",
    "distinct_minima",
    "each",
    "fit",
    "load",
    "minimize",
    "minimize_each",
    "mpprp",
    "multistart",
    "problems",
    "sample_starts",
    "save",
    "scale_by_mpprp",
    "scipy_method",
    "sweep_t",
]


def __getattr__(name: str) -> _Any:
    """Loads `plot`, which needs matplotlib, on first use."""
    if name == "plot":
        return _importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
