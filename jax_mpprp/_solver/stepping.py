"""A minimization in the caller's own loop."""

import dataclasses
from typing import Unpack

import jax
import numpy as np

from .._data.arrays import owned
from .._data.inputs import split_data, split_start
from .._engine import devices, loop
from .._engine.cache import Entry, get_entry
from .._method.metrics import Dense
from .._method.nonlinear_cg.state import NonlinearCGState
from .._method.published import PublishedState
from .._method.run import PyTree, Run, Settings
from .._objective.objective import Function
from .._objective.settings import MAX_BUDGET
from .._stored.records import from_plain, to_plain
from . import programs
from .endings import conclude, entry_point, finishing
from .labels import with_labels, with_series
from .options import Engine, Options, aligned, check_engine, parse, refuse_numpy, under_trace
from .result import Result
from .runner import End, Oversight, Runner, check_placement, finish, is_fused
from .unpacking import restore


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class State(Result):
    """A `Result` that a `Solver` can continue. Its status is RUNNING until the run ends.

    Examples:
        >>> state = mp.Solver(lambda x: (x - 3) ** 2).init(0.0)
        >>> bool(state.status == mp.Status.RUNNING), float(state.fun)
        (True, 9.0)
    """

    _run: Run | None = None

    def __getstate__(self) -> dict[str, PyTree]:
        stored = super().__getstate__()
        return {**stored, "_run": to_plain(stored["_run"])}

    def __setstate__(self, stored: dict[str, PyTree]) -> None:
        super().__setstate__(stored)
        fields = vars(self)
        fields["_run"] = fields.pop("_carry") if "_carry" in fields else from_plain(fields["_run"])
        if fields["_run"].named is None:
            fields["_run"] = fields["_run"]._replace(named=fields["_named"])


class Solver:
    """`minimize` in pieces. Each method returns a `State`, and works under jit, scan and vmap.

    Budgets count from `init`, so a solver with larger ones resumes a state that ran out. Pass
    the same `args` throughout; for new data, call `init(state.x, *new_args)`. A state keeps the
    metric that it began with.

    Args:
        fun: The objective, `fun(x, *args)`.
        engine: As for `minimize`, and so are the other options.

    Examples:
        >>> solver = mp.Solver(lambda x, a: jnp.sum((x - a) ** 2 + x**4))
        >>> state = solver.step(solver.init(jnp.ones(2), 3.0 * jnp.arange(2)), 3.0 * jnp.arange(2))
        >>> int(state.nit)
        1
        >>> bool(solver.run(state, 3.0 * jnp.arange(2)).success)
        True
    """

    def __init__(
        self, fun: Function, *, engine: Engine = "auto", **options: Unpack[Options]
    ) -> None:
        check_engine(engine)
        self._engine = engine
        self._functions = fun, options.get("precondition")
        self._settings, self._numbers = parse(options)
        if self._settings.constraints:
            raise ValueError("A Solver cannot honour constraints. Use minimize, with a callback.")

    def init(self, x0: PyTree, *args: PyTree) -> State:
        """Evaluates the start."""
        return self._advance(x0, None, args, 0)

    def step(self, state: State, *args: PyTree) -> State:
        """Makes one iteration, line search included. A state that has ended stays as it is."""
        return self._advance(_checked(state).x, state, args, 1)

    def run(self, state: State, *args: PyTree) -> State:
        """Iterates until the run ends. It shows progress and takes Ctrl-C as `minimize` does."""
        return self._advance(_checked(state).x, state, args, MAX_BUDGET)

    @entry_point
    def _advance(
        self, at: PyTree, last: State | None, args: tuple[PyTree, ...], iterations: int
    ) -> State:
        run = None if last is None else owned(last._run)
        if last is not None:  # A bound that has labels needs those of the start again.
            at = with_series(last)
        trees, numbers, labels = aligned(self._numbers, x0=at, args=args)
        x, arguments = split_start(trees["x0"], "x0"), split_data(trees["args"])
        entry = get_entry(*self._functions, _continuing(self._settings, run), x, arguments)
        objective = entry.objective
        data = entry.data(x.data, arguments.data, objective.box(x, numbers))
        tuning = objective.tuning(self._numbers)
        if run is not None:
            _check_fit(entry, run)
        origin: PyTree = run or entry.with_sound_indices(owned(x.variables), arguments.data)
        on_cpu = check_placement(objective, self._engine, origin, data)
        if under_trace(origin, data, tuning):
            refuse_numpy(self._engine)
            objective.check_size(1)
            run = run or programs.start(entry, origin)
            most = loop.Slice(*map(np.int32, (iterations, MAX_BUDGET, MAX_BUDGET)))
            fused = is_fused(objective, self._engine, on_cpu)
            new = programs.proceed(entry, run, data, tuning, most, fused, donate=False)
            result = programs.result(entry, new, run.point.x, data, tuning)
            ended, end = True, End()
        else:
            runner = Runner(entry, origin, data, tuning, self._engine, iterations < MAX_BUDGET)
            runner.device = devices.home(x.variables) or runner.device
            progress = None if iterations == MAX_BUDGET else False
            end = finish(runner, Oversight(progress, iterations=iterations))
            result, new, ended = runner.result(), runner.run, runner.has_ended
        state = State(**vars(restore(result, x.skeleton, data.fixed)), _run=new)
        if last is not None and last.at_bound is None:  # An old state must stay the same pytree.
            state = dataclasses.replace(state, at_bound=None)
        return finishing(lambda: conclude(state, ended, *end), lambda s: with_labels(s, labels))


def _check_fit(entry: Entry, run: Run) -> None:
    def shapes(tree: Run) -> object:
        return jax.tree.structure(tree), [np.shape(leaf) for leaf in jax.tree.leaves(tree)]

    if shapes(run) != shapes(loop.blank(entry.objective)):
        raise ValueError(
            "state comes from a solver with another method, memory, history, ftol or aux. "
            "Use the same ones, or call init(state.x)."
        )


def _continuing(settings: Settings, run: Run | None) -> Settings:
    """A run goes on in the metric that it has, where the memory is or was the default."""
    if run is None or isinstance(run.state, PublishedState):
        return settings
    if isinstance(run.state, NonlinearCGState):
        memory, scale = 0, run.state.line.scale
    else:
        metric, scale = run.state.metric, run.state.scale
        memory = "dense" if isinstance(metric, Dense) else metric.ring.inverse_sy.shape[-1]
    if settings.memory not in (("auto",) if scale is None else ("auto", 0)):
        return settings
    return settings._replace(memory=memory, scaled=scale is not None)


def _checked(state: object) -> State:
    if not isinstance(state, State):
        raise TypeError(
            f"state must come from Solver.init, step or run, got {type(state).__name__}. "
            "To continue from a Result, call solver.init(result.x)."
        )
    return state
