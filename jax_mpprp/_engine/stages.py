"""What a run goes through, in order. Every engine takes its stages from here."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend import Array, xp
from .._method.run import Leaf, Run, Task, Tuning
from .._method.vectors import TRUE, where
from .._objective.objective import Objective
from . import loop, profile

# The number of a run's stage, once it has none left.
DONE = -1


class Stage(NamedTuple):
    """A run repeats the step while it is due. The verdict may send it back to the passes."""

    is_due: Callable[[Run, Tuning], Array]
    step: Callable[[Run, Task, Array], Run]  # Only the lanes that the last marks need be right.
    rare: bool = False  # It is compiled only once a run needs it.


@functools.lru_cache(64)
def of(objective: Objective) -> list[Stage]:
    """The passes come first."""
    settings = objective.settings

    def judge(run: Run, task: Task, wanted: Array) -> Run:
        return loop.settle(objective, run, task, where(wanted, task.tuning.maxfev, 0))

    passes = Stage(loop.active, lambda run, task, _: loop.advance(objective, run, task))
    errors = Stage(
        lambda run, _: loop.awaits_covariance(run, settings),
        functools.partial(loop.with_covariance, objective),
    )
    intervals = Stage(
        lambda run, _: loop.awaits_interval(run, settings),
        functools.partial(profile.search, objective),
    )
    # Most fits never ask for a verdict.
    verdict = Stage(
        loop.awaits_verdict, judge, settings.memory == "jacobian" and not settings.constraints
    )
    later = {verdict: objective.judged, errors: settings.errors, intervals: settings.intervals}
    return [passes, *filter(later.get, later)]


def due(objective: Objective, run: Run, tuning: Tuning) -> Leaf:
    """The number of the first stage that is due."""
    number: Leaf = np.int32(DONE)
    for k, stage in reversed([*enumerate(of(objective))]):
        number = xp.where(stage.is_due(run, tuning), np.int32(k), number)
    return number


def pending(objective: Objective, run: Run, tuning: Tuning) -> Leaf:
    return functools.reduce(lambda a, b: a | b, (s.is_due(run, tuning) for s in of(objective)))


def after_the_end(objective: Objective, run: Run, task: Task) -> Run:
    """One run that has ended, with its errors and intervals."""
    for stage in of(objective)[1 + objective.judged :]:
        run = xp.while_loop(
            functools.partial(lambda stage, run: stage.is_due(run, task.tuning), stage),
            functools.partial(lambda stage, run: stage.step(run, task, TRUE), stage),
            run,
        )
    return run
