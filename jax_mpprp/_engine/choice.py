"""When `engine="auto"` compiles the solver: once NumPy has cost, or promises to cost, enough.

Costs are counted in nominal seconds and never timed, so that a script always gives the same digits.
"""

import math
import weakref

from .._method.run import Tuning
from .._objective.objective import Objective
from . import kernel

# What compiling the solver takes XLA, and how much all earlier calls may lose on NumPy.
COMPILING, PATIENCE = 3.0, 0.4
# A batch's kernel takes this share of that, beyond the objective alone.
KERNEL_SHARE = 0.1
# What a pass on NumPy takes beyond a compiled one: in any case, for one run and for a chunk...
PASS, CHUNK_PASS = 2.2e-4, 1e-3
# ...and in each run: in any case, for each variable, for each number of its metric, and for each
# operation of the objective, which a batch compiles into its kernel.
RUN, VARIABLE, METRIC, OPERATION = 6e-7, 7e-8, 1e-8, 3e-10
# A typical run has this many evaluations, times its variables to this power.
EVALUATIONS, GROWTH = 35, 0.15
FIT_EVALUATIONS = 10
LONG_SHARE, LEAST_PATIENCE = 0.25, 300
# Beyond this many variables NumPy computes errors about as fast, and only it can pause in them.
MOST_FOR_ERRORS = 400


class Account:
    """What the calls of one kind have lost on NumPy, for one objective."""

    def __init__(self) -> None:
        self.lost = 0.0

    def compiles(self, cost: float) -> bool:
        """Whether a call that would lose this much is compiled. All later ones then are."""
        if cost > COMPILING or self.lost + min(cost, self.lost) > PATIENCE:
            self.lost = math.inf
        return self.lost == math.inf


_accounts: weakref.WeakKeyDictionary[Objective, dict[str, Account]] = weakref.WeakKeyDictionary()


def account(objective: Objective, kind: str) -> Account:
    return _accounts.setdefault(objective, {}).setdefault(kind, Account())


def compiles_batch(objective: Objective, cost: float) -> bool:
    soon = cost > KERNEL_SHARE * COMPILING and kernel.reach(objective).batch
    return account(objective, "batch").compiles(math.inf if soon else cost)


def typical_evaluations(objective: Objective, tuning: Tuning) -> float:
    most = min(2 * int(tuning.maxiter) + 1, int(tuning.maxfev))
    settings = objective.settings
    typical = FIT_EVALUATIONS if settings.memory == "jacobian" else EVALUATIONS
    return min(typical * settings.size**GROWTH, most)


def patience(objective: Objective, runs: int) -> float:
    """The evaluations after which a run of a batch starts over, compiled.

    By then NumPy has lost what compiling takes, if a good part of the runs are as long. No run's
    fate depends on the others, so that a resumed batch ends as one that never stopped.
    """
    if has_long_errors(objective):
        return math.inf
    return max(COMPILING / of_batch(objective, LONG_SHARE * runs, 1), LEAST_PATIENCE)


def has_long_errors(objective: Objective) -> bool:
    return objective.settings.errors and objective.layout.size > MOST_FOR_ERRORS


def of_one(objective: Objective, evaluations: float, stepwise: bool = False) -> float:
    """A compiled run that returns to Python at each iteration has the fixed cost too."""
    return evaluations * (PASS * (not stepwise) + _in_each_run(objective))


def of_batch(objective: Objective, evaluations: float, longest: float) -> float:
    """For so many `evaluations` in all, of which the `longest` run has so many."""
    if objective.settings.published:
        return of_one(objective, evaluations)
    each = _in_each_run(objective) + OPERATION * objective.visible_work
    each += METRIC * objective.jacobian_size * (objective.settings.memory == "jacobian")
    # The search for each end of an interval takes about as long as the run.
    searches = 2 * objective.layout.size * bool(objective.settings.intervals)
    return longest * CHUNK_PASS + evaluations * each * (1 + searches)


def _in_each_run(objective: Objective) -> float:
    settings, n = objective.settings, objective.layout.size
    metric = n * n if settings.has_matrix else 2 * settings.pairs * n
    return RUN + VARIABLE * n + METRIC * metric
