"""Seeing one run to its end, so that it can be watched, stopped, and rescued from an error."""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._engine import host, loop, pacing
from .._method import lagrangian
from .._method.status import Detail, Status
from .._objective.limits import MAX_BUDGET
from .result import Result
from .runner import Runner


class Oversight(NamedTuple):
    progress: bool | None = None
    time_limit: float | None = None
    callback: Callable[[Result], object] | None = None
    iterations: int = MAX_BUDGET  # After so many, and their verdicts, it returns.


class End(NamedTuple):
    cut_short: int | None = None  # The status, if the run did not end by itself.
    error: Exception | None = None


def finish(runner: Runner, oversight: Oversight) -> End:
    """Runs to the end, unless something intervenes."""
    with pacing.deferred_interrupt() as pressed, pacing.bar(oversight.progress) as show:
        end = _watch(runner, oversight, pressed, show)
        if end.cut_short != Status.INTERRUPTED:
            runner.close()
        return end


def _watch(runner: Runner, oversight: Oversight, pressed: list[bool], show: pacing.Show) -> End:
    callback, deadline = oversight.callback, math.inf
    run = runner.counts
    last, seen = run.nit + oversight.iterations, run.nit

    def listen() -> None:
        if pressed or pacing.running_time() >= deadline:
            raise host.Cut

    runner.listen = listen
    while not runner.has_ended:
        if run.nit >= last and run.nfev and loop.active(run, runner.tuning):
            break
        try:
            listen() if run.nfev else None
            seconds = min(deadline - pacing.running_time(), pacing.SLICE_SECONDS)
            runner.proceed(1 if callback else last - run.nit, seconds)
        except host.Cut:
            return End(Status.INTERRUPTED if pressed else Status.TIME_LIMIT)
        except KeyboardInterrupt:
            if runner.donates:
                raise
            return End(Status.INTERRUPTED)
        except Exception as error:
            if not runner.objective.may_raise:
                raise
            return End(Status.INTERRUPTED | Detail.ERROR, error)
        run = runner.counts
        if oversight.time_limit is not None:  # The clock starts after the first evaluation.
            deadline = min(deadline, pacing.running_time() + oversight.time_limit)
        show(run.nit, lambda: _summary(runner))
        if callback and run.nit > seen and (end := _call(callback, runner.result())):
            return end
        seen = run.nit
    return End()


def _call(callback: Callable[[Result], object], result: Result) -> End | None:
    try:
        return End(Status.STOPPED) if callback(result) else None
    except StopIteration:
        return End(Status.STOPPED)
    except KeyboardInterrupt:
        return End(Status.INTERRUPTED)
    except Exception as error:
        return End(Status.STOPPED, error)


def _summary(runner: Runner) -> str:
    point = runner.run.point
    return (
        f"fun={float(lagrangian.value_of(runner.run)):.8g}, grad_norm={float(point.grad_norm):.2g}"
    )
