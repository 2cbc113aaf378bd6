"""One run outside a trace, taken a little further at a time: on NumPy, or in compiled slices.

So it can be watched, stopped, and rescued from an error.
"""

import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._backend import running_on_numpy
from .._data.arrays import owned
from .._engine import choice, devices, host, loop, pacing, stages
from .._engine.cache import Entry
from .._method import lagrangian
from .._method.run import PyTree, Run, Task, Tuning
from .._method.status import Detail, Status
from .._method.vectors import TRUE
from .._objective.objective import Data, Objective
from .._objective.settings import MAX_BUDGET, MOST_VARIABLES
from . import programs
from .options import refuse_numpy, warn_of_kernel
from .result import Result
from .unpacking import unpack

# A run whose whole budget is less work than this is over within about a second.
BRIEF_WORK = 4e9
# The work of a pass besides the objective: for each variable, and in any case.
PASS_WORK, LEAST_WORK = 40, 1000


def check_placement(objective: Objective, engine: str, *arrays: PyTree) -> bool:
    """Whether the run is on the CPU."""
    on_cpu = devices.runs_on_cpu(arrays)
    if engine == "kernel" and not is_fused(objective, engine, on_cpu):
        warn_of_kernel(stacklevel=5)
    if engine == "numpy" and devices.are_spread(arrays):
        refuse_numpy(engine)
    return on_cpu


def is_fused(objective: Objective, engine: str, on_cpu: bool) -> bool:
    """Whether a compiled run is a kernel."""
    return on_cpu and engine != "lanes" and choice.kernel_reach(objective).alone


def needs_python(objective: Objective, tuning: Tuning, engine: str, on_cpu: bool) -> bool:
    """Whether a run outside a trace is anything but one compiled call."""
    on_numpy = engine == "numpy" or on_cpu and not _is_compiled(objective, tuning, engine)
    return on_numpy or _may_be_long(objective, tuning)


def _may_be_long(objective: Objective, tuning: Tuning) -> bool:
    """Judged without a clock, so that a short call pays nothing."""
    evaluations = min(3 * int(tuning.maxiter), int(tuning.maxfev))
    # A smaller budget than the default must not call for another program.
    work = _pass_work(objective) * max(evaluations, 30_000)
    return objective.open_ended or work > BRIEF_WORK or choice.has_long_errors(objective)


def _is_compiled(objective: Objective, tuning: Tuning, engine: str, stepwise: bool = False) -> bool:
    """For a run on the CPU."""
    if objective.function.live or engine != "auto":
        return not objective.function.live and engine != "numpy"
    expected = choice.typical_evaluations(objective, tuning)
    return _account(objective, stepwise).compiles(choice.of_one(objective, expected, stepwise))


class Runner:
    """Holds the run, which begins `at` a start or an earlier run.

    `stepwise`, its caller looks at every iteration.
    """

    def __init__(
        self, entry: Entry, at: PyTree, data: Data, tuning: Tuning, engine: str, stepwise: bool
    ) -> None:
        self.entry, self.data, self.tuning, self.stepwise = entry, data, tuning, stepwise
        self.objective = objective = entry.objective
        self.listen: host.Listen = lambda: None
        self.device = devices.home(at, data)  # Of the result.
        self._engine, self._lost = engine, 0.0
        self._on_cpu = devices.runs_on_cpu((at, data))
        self._at_hand = self._on_cpu or engine == "numpy" or bool(objective.function.live)
        self._compiled = not self._at_hand or _is_compiled(objective, tuning, engine, stepwise)
        self._stuck = False  # A verdict is too long for one slice.
        # An error needs the last slice to go back to, and a caller its own state.
        large = objective.layout.size > MOST_VARIABLES and not objective.may_raise
        self.donates = large and self._compiled and not (isinstance(at, Run) or stepwise)
        objective.check_size(1)
        if isinstance(at, Run):
            self.run: Run = at if self._compiled else host.as_numpy(at)
        elif self._compiled:
            self.run = programs.start(entry, at)
        else:
            with running_on_numpy():
                x = objective.layout.pack([*map(np.asarray, at)])
                self.run = host.as_numpy(loop.start(objective, x))
        self._first = int(at.nfev) if isinstance(at, Run) else 0

    @property
    def counts(self) -> PyTree:
        """The run, with Python's integers for its counts and status."""
        run = self.run
        return run._replace(nit=int(run.nit), nfev=int(run.nfev), status=int(run.status))

    @property
    def has_ended(self) -> bool:
        return not stages.pending(self.objective, self.counts, self.tuning)

    def proceed(self, iterations: int = MAX_BUDGET, seconds: float = pacing.SLICE_SECONDS) -> None:
        """A verdict, the errors, or passes: for about `seconds`, and at most `iterations`."""
        if self._compiled and not self._stuck and loop.unfinished(self.counts, self.tuning):
            self._slice(iterations, seconds)
        elif self._at_hand:
            self._on_numpy(iterations, seconds)
        else:
            self.run = programs.with_covariance(self.entry, self.run, self.data, self.tuning)

    def result(self) -> Result:
        """As `unpack` gives it."""
        if isinstance(self.run.nfev, jax.Array):
            return programs.result(self.entry, self.run, self.run.point.x, self.data, self.tuning)
        with running_on_numpy():
            outcome = loop.outcome(self.run, self.tuning)
            result = unpack(self.objective, outcome, jax.tree.map(np.asarray, self.data.box))
        return jax.device_put(owned(result), self.device)

    def close(self) -> None:
        """Leaves no compilation behind, which the process would wait for at its exit."""
        _account(self.objective, self.stepwise).lost += self._lost
        if "_functions" in vars(self):
            self._functions.wait()

    @functools.cached_property
    def _functions(self) -> host.Functions:
        return host.functions(self.entry, self.data)

    @functools.cached_property
    def _task(self) -> Task:
        return self._functions.of_one(self.data, self.tuning, lambda: self.listen())

    def _on_numpy(self, iterations: int, seconds: float) -> None:
        objective, task, tuning = self.objective, self._task, self.tuning
        self.run = run = (
            host.as_numpy(self.run) if isinstance(self.run.nfev, jax.Array) else self.run
        )
        auto = self._engine == "auto" and not (self._compiled or objective.function.live)
        each = choice.of_one(objective, 1, self.stepwise) * auto
        # The count alone decides where a long run changes over, and the clock only where it pauses.
        most = self._first + choice.COMPILING / each if auto else math.inf
        pause = time.perf_counter() + seconds * (run.nfev > 0)
        # A pass may have begun to write when it factors, so it is never cut short there.
        with running_on_numpy((lambda: None) if loop.active(run, tuning) else self.listen):
            if not loop.active(run, tuning):
                stage = stages.of(objective)[stages.due(objective, run, tuning)]
                self.run, self._stuck = stage.step(run, task, TRUE), False
            else:
                while loop.active(self.run, tuning):
                    self.run = new = loop.advance(objective, self.run, task)
                    if (
                        new.nit - run.nit >= iterations
                        or new.nfev >= most
                        or time.perf_counter() > pause
                    ):
                        break
        self._lost += each * int(self.run.nfev - run.nfev)
        self._compiled |= bool(self.run.nfev >= most)

    def _slice(self, iterations: int, seconds: float) -> None:
        entry, objective, before = self.entry, self.objective, self.counts
        # A new slice of a large run costs as much as five passes, so the last call's pace is kept.
        paces = vars(self) if objective.open_ended else entry.programs
        passes = max(paces.get("pace", 1.0) * seconds / pacing.SLICE_SECONDS, 1)
        # A verdict cannot pause. One that would take long is left to NumPy, which can.
        products = BRIEF_WORK / _pass_work(objective) * (not objective.open_ended)
        products = products if self._at_hand else MAX_BUDGET
        most = loop.Slice(*map(np.int32, (iterations, passes * (1 + self.donates), products)))
        began, fused = pacing.running_time(), is_fused(objective, self._engine, self._on_cpu)
        try:
            run = programs.proceed(
                entry, self.run, self.data, self.tuning, most, fused, self.donates
            )
            self.run = jax.block_until_ready(run)
        except Exception:
            if not (objective.may_raise and self._at_hand):
                raise
            # NumPy finds the last point before the error, a pass at a time.
            self._compiled, self._engine = False, "numpy"
            return
        after = self.counts
        self._stuck = self._at_hand and bool(loop.awaits_verdict(after, self.tuning))
        spent = max(pacing.running_time() - began, 1e-6)
        paces["pace"] = pacing.next_slice(paces.get("pace", 1.0), after.nfev - before.nfev, spent)


def _account(objective: Objective, stepwise: bool) -> choice.Account:
    return choice.account(objective, "stepwise" if stepwise else "one")


def _pass_work(objective: Objective) -> float:
    return objective.work + PASS_WORK * objective.layout.size + LEAST_WORK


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
