"""A minimization in the caller's own loop."""

import dataclasses
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp

from .._method.run import Tuning
from . import derivatives, loop
from .cache import get_entry
from .inputs import split_data, split_start
from .options import MAX_BUDGET, Options, parse
from .problem import Data, Problem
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

    _carry: Any = None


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
        self._fun = fun
        self._parsed = parse(options)

    def init(self, x0: Any, *args: Any) -> State:
        """Evaluates the start."""
        return self._advance(x0, None, args, 0)

    def step(self, state: State, *args: Any) -> State:
        """Makes one iteration, line search included. A state that has ended stays as it is."""
        return self._advance(_checked(state).x, state._carry, args, 1)

    def run(self, state: State, *args: Any) -> State:
        """Iterates until the run ends."""
        return self._advance(_checked(state).x, state._carry, args, MAX_BUDGET)

    def _advance(self, at: Any, carry: Any, args: tuple[Any, ...], iterations: int) -> State:
        x, arguments = split_start(at, "x0"), split_data(args)
        entry = get_entry(self._fun, self._parsed, x, arguments)
        problem = entry.problem
        if "solver" not in entry.programs:
            problem.check_history(1)
            entry.programs["solver"] = _program(problem)
        begin, proceed = entry.programs["solver"]
        data, tuning = entry.data(x.data, arguments.data), problem.tuning(self._parsed.tuning)
        carry = begin(x.variables) if carry is None else carry
        result, carry = proceed(carry, data, tuning, iterations)
        return State(**vars(restore(problem, result, x.data)), _carry=carry)


def _checked(state: Any) -> State:
    if not isinstance(state, State):
        raise TypeError(
            f"state must come from Solver.init, step or run, got {type(state).__name__}. "
            "To continue from a Result, call solver.init(result.x)."
        )
    return state


def _program(problem: Problem) -> tuple[Callable[..., Any], Callable[..., Any]]:
    def begin(variables: list[Any]) -> loop.Carry:
        return loop.start(problem, problem.layout.pack(variables))

    def proceed(carry: loop.Carry, data: Data, tuning: Tuning, iterations: Any) -> Any:
        x = carry.run.point.x
        _check_fit(carry, jax.eval_shape(lambda x: loop.start(problem, x), x))
        before, fixed_data, tuning = derivatives.detach((carry, data, tuning))
        task = problem.task(fixed_data, tuning)
        carry = loop.iterate(problem, before, task, before.run.nit + jnp.int32(iterations))
        ended_now = loop.active(before.run, tuning)
        run = jax.lax.cond(
            ended_now, lambda run: loop.settle(run, task), lambda run: run, carry.run
        )
        carry = carry._replace(run=run)
        outcome = derivatives.attach(problem, loop.outcome(carry, tuning), x, data)
        return unpack(problem, outcome), carry

    return jax.jit(begin), jax.jit(proceed)


def _check_fit(carry: Any, expected: Any) -> None:
    def shapes(tree: Any) -> Any:
        return jax.tree.structure(tree), [leaf.shape for leaf in jax.tree.leaves(tree)]

    if shapes(carry) != shapes(expected):
        raise ValueError(
            "state comes from a solver with another method, memory, history or aux. "
            "Use the same ones, or call init(state.x)."
        )
