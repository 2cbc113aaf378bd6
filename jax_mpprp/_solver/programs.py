"""The compiled programs of one run: the whole of it, and pieces for a loop around them."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.hints import Output
from .._data.inputs import is_traced
from .._engine import kernel, loop, stages, switches
from .._engine.cache import Entry
from .._method.run import Leaf, PyTree, Run, Tuning
from .._method.vectors import Vector
from .._objective.objective import Data, Objective
from . import derivatives
from .result import Result
from .unpacking import unpack


def solve(entry: Entry, variables: list[Leaf], data: Data, tuning: Tuning, fused: bool) -> Result:
    """From the start to the result, as `unpack` gives it. `fused`, it is a kernel."""
    objective = entry.objective

    def build() -> Callable[..., Result]:
        objective.check_size(1)
        run = functools.partial(_solve, objective)
        run = kernel.as_kernel(run) if fused else run

        @jax.jit
        @switches.solver_code(objective)
        def program(
            variables: list[Leaf], data: Data, reals: Array, budgets: Array, count: Leaf
        ) -> Result:
            x, tuning = objective.layout.pack(variables), Tuning._make([*reals, *budgets, count])
            outcome = run(*derivatives.detach((x, data, tuning)))
            return unpack(objective, derivatives.attach(objective, outcome, x, data), data.box)

        return program

    # Each argument costs the call 7 µs, so the numbers travel as two arrays.
    packed = [(jnp if is_traced(tuning) else np).array(p) for p in (tuning[:-3], tuning[-3:-1])]
    return entry.call((solve, fused), build, variables, data, *packed, tuning.observations)


def start(entry: Entry, variables: list[Leaf]) -> Run:
    return _call(_start, entry, variables)


def proceed(
    entry: Entry, run: Run, data: Data, tuning: Tuning, most: loop.Slice, fused: bool, donate: bool
) -> Run:
    """One slice, with the verdicts that fall due in it. With `donate`, it overwrites the run."""
    objective = entry.objective

    def build() -> Callable[..., Run]:
        work = functools.partial(_iterate, objective)
        work = kernel.as_kernel(work) if fused else work
        program = switches.solver_code(objective)(lambda *a: work(*derivatives.detach(a)))
        return jax.jit(program, donate_argnums=[0] * donate)

    fused &= not objective.settings.published
    return entry.call((proceed, donate, fused), build, run, data, tuning, most)


def with_covariance(entry: Entry, run: Run, data: Data, tuning: Tuning) -> Run:
    return _call(_with_covariance, entry, run, data, tuning)


def result(entry: Entry, run: Run, origin: Vector, data: Data, tuning: Tuning) -> Result:
    """As `unpack` gives it, and differentiable. The run has come from `origin`."""
    return _call(_result, entry, run._replace(state=None), origin, data, tuning)


def _call(function: Callable[..., Output], entry: Entry, *inputs: PyTree) -> Output:
    """`function(objective, *inputs)`, compiled."""

    def build() -> Callable[..., Output]:
        program = functools.partial(function, entry.objective)
        return jax.jit(switches.solver_code(entry.objective)(program))

    return entry.call(function, build, *inputs)


def _solve(objective: Objective, x: Vector, data: Data, tuning: Tuning) -> Run[None]:
    run = _iterate(objective, loop.start(objective, x), data, tuning)
    return loop.outcome(_with_covariance(objective, run, data, tuning), tuning)


def _iterate(objective: Objective, run: Run, data: Data, tuning: Tuning, *most: loop.Slice) -> Run:
    return loop.iterate(objective, run, objective.task(data, tuning), *most)


def _start(objective: Objective, variables: list[Leaf]) -> Run:
    return loop.start(objective, objective.layout.pack(variables))


def _with_covariance(objective: Objective, run: Run, data: Data, tuning: Tuning) -> Run:
    return stages.after_the_end(objective, run, objective.task(data, tuning))


def _result(objective: Objective, run: Run, origin: Vector, data: Data, tuning: Tuning) -> Result:
    outcome = derivatives.attach(objective, loop.outcome(run, tuning), origin, data)
    return unpack(objective, outcome, data.box)
