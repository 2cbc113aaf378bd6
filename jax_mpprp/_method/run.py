"""What every method is given, and what it carries from one pass to the next."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, Literal, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from . import vectors
from .box import Box, projected_gradient
from .status import Status
from .vectors import Vector

if TYPE_CHECKING:
    from .verdict.examine import Verdict

PyTree = Any
"""Arrays in a structure that the user chooses."""

Leaf = Any
"""An array of NumPy or JAX, a tracer, or the shape and dtype of one."""

Evaluate = Callable[[Vector], tuple[Array, Vector, PyTree]]
"""x -> (value, gradient, aux)."""

Precondition = Callable[[Vector, Vector], Vector]
"""(x, g) -> H·g."""

MethodState = TypeVar("MethodState")

FLOAT32_EPS = 2.0**-23


class Tuning(NamedTuple):
    """The numeric options. They are traced, so a new value compiles nothing."""

    t: Array
    gtol: Array
    ftol: Array
    delta: Array
    rho: Array
    eps0: Array
    maxiter: Array
    maxfev: Array


class Settings(NamedTuple):
    """The options that shape the compiled program. The last four follow from the problem."""

    method: str
    max_norm: bool
    automatic_gtol: bool
    has_ftol: bool
    bounded: bool
    has_aux: bool
    value_and_grad: bool
    forward: bool  # Differentiate in forward mode.
    history: int
    history_x: bool
    memory: int | Literal["auto", "dense"]  # Secant pairs, or how the metric is kept instead.
    scaled: bool = False  # Each variable may get a scale of its own.
    surveyed: bool = False  # The verdict probes every variable.
    value_eps: float = 0.0  # Relative rounding error of the value.
    x_eps: float = 0.0  # Relative spacing of the coarsest variable.

    @property
    def double_precision(self) -> bool:
        return self.value_eps < FLOAT32_EPS

    @property
    def published(self) -> bool:
        """The paper's counts hang on the rounding, so its methods are compiled as written."""
        return self.method != "mpprp"

    @property
    def pairs(self) -> int:
        return self.memory if isinstance(self.memory, int) else 0


class Task(NamedTuple):
    """An objective, and how to minimize it."""

    evaluate: Evaluate
    precondition: Precondition | None
    settings: Settings
    tuning: Tuning
    box: Box | None = None


class Point(NamedTuple):
    """An evaluated point."""

    x: Vector
    value: Array
    grad: Vector
    grad_norm: Array
    aux: PyTree


class Record(NamedTuple):
    """The history as a run keeps it. Row k describes iterate k."""

    value: Array
    grad_norm: Array
    step: Array
    x: Vector | None


class Run(NamedTuple, Generic[MethodState]):
    """The best point so far, the counts, and what the method needs to go on."""

    point: Point
    nit: Array
    nfev: Array
    status: Array
    step: Array  # The α of the last iteration.
    state: MethodState
    record: Record | None = None
    mark: tuple[Array, Array] | None = None  # The value and `nit` at the last fall beyond ftol.


class Question(NamedTuple):
    """What the verdict is asked: is `point`, which a run has reached from `start`, a minimum?"""

    point: Point
    start: Vector
    scale: Vector | None
    first_value: Array
    nfev: Array


class Method(Protocol[MethodState]):
    """What the engines and the optax optimizer ask of a method's module."""

    def start(self, x: Vector, aux: PyTree, settings: Settings) -> Run[MethodState]:
        """A run at `x`, before its first evaluation. `aux` is a placeholder."""
        ...

    def advance(self, run: Run[MethodState], task: Task) -> Run[MethodState]:
        """One pass. The first one evaluates the start."""
        ...

    def doubts(self, settings: Settings) -> tuple[Status, ...]:
        """The statuses that a pass only proposes, and `settle` decides."""
        ...

    def question(self, run: Run[MethodState]) -> tuple[Question, Run[MethodState]]:
        """What the verdict needs of a doubtful run, and what `settle` does."""
        ...

    def settle(self, run: Run[MethodState], verdict: "Verdict", task: Task) -> Run[MethodState]:
        """Ends a run of doubtful status, or sends it on."""
        ...

    def adopt(self, run: Run[MethodState], point: Point, task: Task) -> Run[MethodState]:
        """Takes from a `point` that the caller has evaluated what a first pass would."""
        ...

    def precondition(self, run: Run[MethodState], x: Vector, g: Vector, task: Task) -> Vector:
        """g times the run's estimate of the inverse Hessian."""
        ...

    def redirect(
        self, run: Run[MethodState], point: Point, direction: Vector, task: Task
    ) -> Run[MethodState]:
        """Makes the next passes search from `point` along a direction of descent."""
        ...


def unevaluated(x: Vector, aux: PyTree, state: MethodState) -> Run[MethodState]:
    unknown, zero = jnp.full((), jnp.inf, x[0].real.dtype), jnp.int32(0)
    point = Point(x, unknown, vectors.zeros_like(x), unknown, aux)
    return Run(point, zero, zero, jnp.int32(Status.RUNNING), jnp.zeros_like(unknown), state)


def gradient_norm(length: Array, peak: Array, settings: Settings) -> Array:
    """The norm of the stopping test, from the gradient's 2-norm and max-norm."""
    # A sum of squares can underflow, but the 2-norm is never below the max-norm.
    return peak if settings.max_norm else jnp.maximum(length, peak)


def make_point(x: Vector, value: Array, grad: Vector, aux: PyTree, task: Task) -> Point:
    slope = projected_gradient(task.box, x, grad)
    squares, peak = vectors.measure([(slope, slope)], [slope])
    return Point(x, value, grad, gradient_norm(jnp.sqrt(squares), peak, task.settings), aux)


def first_status(*cases: tuple[ArrayLike, ArrayLike], default: ArrayLike = Status.RUNNING) -> Array:
    """The status of the first case that holds."""
    status = jnp.int32(default)
    for holds, outcome in reversed(cases):
        status = jnp.where(holds, jnp.int32(outcome), status)
    return status
