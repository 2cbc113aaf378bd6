"""Fast minimization and multistart in JAX, by the MPPRP conjugate gradient method."""

from ._batch.multistart import Interrupted, multistart, sweep_t
from ._method.status import Status
from ._solver.minimize import minimize
from ._solver.result import History, Result
from ._solver.stepping import Solver, State
