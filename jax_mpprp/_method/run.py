"""What every method is given, and what it carries from one pass to the next."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from . import vectors
from .status import Status
from .vectors import Vector

Evaluate = Callable[[Vector], tuple[Array, Vector, Any]]
"""x -> (value, gradient, aux)."""

Precondition = Callable[[Vector, Vector], Vector]
"""(x, g) -> H·g."""


class Tuning(NamedTuple):
    """The numeric options. They are traced, so a new value compiles nothing."""

    t: Any
    gtol: Any
    delta: Any
    rho: Any
    eps0: Any
    maxiter: Any
    maxfev: Any


class Rules(NamedTuple):
    """The choices that shape the compiled program."""

    method: str
    max_norm: bool
    automatic_gtol: bool
    memory: int
    value_eps: float  # Relative rounding error of the value.
    x_eps: float  # Relative spacing of the coarsest variable.

    @property
    def double_precision(self) -> bool:
        return self.value_eps < float(jnp.finfo(jnp.float32).eps)


class Task(NamedTuple):
    """An objective, and how to minimize it."""

    evaluate: Evaluate
    precondition: Precondition | None
    rules: Rules
    tuning: Tuning


class Point(NamedTuple):
    """An evaluated point."""

    x: Vector
    value: Array
    grad: Vector
    grad_norm: Array
    aux: Any


class Run(NamedTuple):
    """The best point so far, the counts, and whatever else the method needs in `inner`."""

    point: Point
    nit: Array
    nfev: Array
    status: Array
    step: Array  # The α of the last iteration.
    inner: Any


class Method(Protocol):
    """What the solver, the engines and the optax optimizer ask of a method's module."""

    def start(self, x: Vector, aux: Any, rules: Rules) -> Run:
        """A run at `x`, before its first evaluation. `aux` is a placeholder."""
        ...

    def advance(self, run: Run, task: Task) -> Run:
        """One pass. The first one evaluates the start."""
        ...

    def precondition(self, run: Run, x: Vector, g: Vector, task: Task) -> Vector:
        """g times the run's estimate of the inverse Hessian."""
        ...

    def redirect(self, run: Run, point: Point, direction: Vector, task: Task) -> Run:
        """Makes the next passes search from `point` along a direction of descent."""
        ...


def unevaluated(x: Vector, aux: Any, inner: Any) -> Run:
    nan, zero = jnp.full((), jnp.nan, x[0].real.dtype), jnp.int32(0)
    point = Point(x, nan, vectors.zeros_like(x), nan, aux)
    return Run(point, zero, zero, jnp.int32(Status.RUNNING), jnp.zeros_like(nan), inner)


def gradient_norm(length: Array, peak: Array, rules: Rules) -> Array:
    """The norm of the stopping test, from the gradient's 2-norm and max-norm."""
    # A sum of squares can underflow, but the 2-norm is never below the max-norm.
    return peak if rules.max_norm else jnp.maximum(length, peak)


def make_point(x: Vector, value: Array, grad: Vector, aux: Any, rules: Rules) -> Point:
    squares, peak = vectors.measure([(grad, grad)], [grad])
    return Point(x, value, grad, gradient_norm(jnp.sqrt(squares), peak, rules), aux)


def first_status(*cases: tuple[Array, Status]) -> Array:
    """The status of the first case that holds, or RUNNING."""
    status = jnp.int32(Status.RUNNING)
    for holds, outcome in reversed(cases):
        status = jnp.where(holds, jnp.int32(outcome), status)
    return status
