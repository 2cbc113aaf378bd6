"""A minimization in the caller's own loop."""

import dataclasses
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array

from .._engine import kernel, loop
from .._engine.cache import get_entry
from .._method.run import Run, Settings, Tuning
from .._method.safeguarded.dense import Dense
from .._method.safeguarded.state import SafeguardedState
from .._objective.inputs import split_data, split_start
from .._objective.limits import MAX_BUDGET
from .._objective.objective import Data, Objective
from .._stored.records import from_plain, to_plain
from . import derivatives
from .options import Options, parse
from .result import Result, restore, unpack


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

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_run": to_plain(self._run)}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        fields = vars(self)
        fields["_run"] = fields.pop("_carry") if "_carry" in fields else from_plain(fields["_run"])


class Solver:
    """`minimize` in pieces. Each method returns a `State`, and works under jit, scan and vmap.

    Budgets count from `init`, so a solver with larger ones resumes a state that ran out. Pass
    the same `args` throughout; for new data, call `init(state.x, *new_args)`.

    Args:
        fun: The objective, `fun(x, *args)`.
        **options: As for `minimize`.

    Examples:
        >>> solver = mp.Solver(lambda x, a: jnp.sum((x - a) ** 2 + x**4))
        >>> state = solver.step(solver.init(jnp.ones(2), 3.0 * jnp.arange(2)), 3.0 * jnp.arange(2))
        >>> int(state.nit)
        1
        >>> bool(solver.run(state, 3.0 * jnp.arange(2)).success)
        True
    """

    def __init__(self, fun: Callable[..., Any], **options: Unpack[Options]) -> None:
        self._functions = fun, options.get("precondition")
        self._settings, self._numbers = parse(options)

    def init(self, x0: Any, *args: Any) -> State:
        """Evaluates the start."""
        return self._advance(x0, None, args, 0)

    def step(self, state: State, *args: Any) -> State:
        """Makes one iteration, line search included. A state that has ended stays as it is."""
        return self._advance(_checked(state).x, state._run, args, 1)

    def run(self, state: State, *args: Any) -> State:
        """Iterates until the run ends."""
        return self._advance(_checked(state).x, state._run, args, MAX_BUDGET)

    def _advance(self, at: Any, run: Run | None, args: tuple[Any, ...], iterations: int) -> State:
        x, arguments = split_start(at, "x0"), split_data(args)
        entry = get_entry(*self._functions, _continuing(self._settings, run), x, arguments)
        objective = entry.objective
        data, tuning = entry.data(x.data, arguments.data), objective.tuning(self._numbers)
        on_cpu = kernel.runs_on_cpu((x.variables, data))

        def build(use_kernel: bool) -> Callable[..., tuple[Result, Run]]:
            objective.check_history(1)
            return _program(objective, use_kernel)

        if run is None:
            begin = lambda variables: loop.start(objective, objective.layout.pack(variables))  # noqa: E731
            run = entry.programs.setdefault("start", jax.jit(begin))(x.variables)
        result, run = entry.call("solver", on_cpu, build, run, data, tuning, iterations)
        return State(**vars(restore(objective, result, x.data)), _run=run)


def _continuing(settings: Settings, run: Run | None) -> Settings:
    """With memory="auto", a run goes on in the metric that it has."""
    if settings.memory != "auto" or run is None or not isinstance(run.state, SafeguardedState):
        return settings
    metric = run.state.metric
    if isinstance(metric, Dense):
        memory = "dense"
    else:
        memory = 0 if metric is None else metric.ring.inverse_sy.shape[-1]
    return settings._replace(memory=memory, scaled=run.state.line.scale is not None)


def _checked(state: Any) -> State:
    if not isinstance(state, State):
        raise TypeError(
            f"state must come from Solver.init, step or run, got {type(state).__name__}. "
            "To continue from a Result, call solver.init(result.x)."
        )
    return state


def _program(objective: Objective, use_kernel: bool) -> Callable[..., tuple[Result, Run]]:
    def plain(run: Run, data: Data, tuning: Tuning, iterations: Array) -> Run:
        return loop.iterate(objective, run, objective.task(data, tuning), run.nit + iterations)

    iterate = kernel.unless_vmapped(kernel.as_kernel(plain), plain) if use_kernel else plain

    @jax.jit
    def proceed(run: Run, data: Data, tuning: Tuning, iterations: int) -> tuple[Result, Run]:
        x = run.point.x
        _check_fit(run, jax.eval_shape(lambda x: loop.start(objective, x), x))
        run = iterate(*derivatives.detach((run, data, tuning)), jnp.int32(iterations))
        outcome = derivatives.attach(objective, loop.outcome(run, tuning), x, data)
        return unpack(objective, outcome), run

    return proceed


def _check_fit(run: Run | None, expected: Any) -> None:
    def shapes(tree: Any) -> Any:
        return jax.tree.structure(tree), [leaf.shape for leaf in jax.tree.leaves(tree)]

    if shapes(run) != shapes(expected):
        raise ValueError(
            "state comes from a solver with another method, memory, history or aux. "
            "Use the same ones, or call init(state.x)."
        )
