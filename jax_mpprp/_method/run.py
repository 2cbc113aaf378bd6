"""What every method is given, and what it carries from one pass to the next."""

from collections.abc import Callable
from typing import Any, Generic, Literal, NamedTuple, Protocol, TypeVar

import numpy as np

from .._backend import Array, xp
from . import vectors
from .box import Box, projected_gradient
from .status import Status
from .vectors import Vector

PyTree = Any
"""Arrays in a structure that the user chooses."""

Leaf = Any
"""An array of NumPy or JAX, a tracer, or the shape and dtype of one."""

Evaluate = Callable[[Vector], tuple[Array, Vector, PyTree]]
"""x -> (value, gradient, aux)."""

Differentiate = Callable[[Vector, Vector], tuple[Vector, Vector]]
"""(x, v) -> (gradient, Hessian times v)."""

Precondition = Callable[[Vector, Vector], Vector]
"""(x, g) -> H·g."""

Linearize = Callable[[Vector], tuple[Array, Vector, "Linear"]]
"""x -> (value, gradient, the Jacobian and aux)."""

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
    observations: Any = None  # For intervals from a sum of squares.


class Settings(NamedTuple):
    """The options that shape the compiled program. Those with defaults follow from the problem."""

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
    memory: int | Literal["auto", "dense", "jacobian"]  # Secant pairs, or another metric.
    constraints: int = 0  # How many the user has given.
    loss: str = ""  # Of a fit, whose function is the model.
    errors: bool = False  # A run that succeeds measures its `Covariance`.
    # Their level, what kind of function f is, and then the variables that get none.
    intervals: tuple[float, str, *tuple[int, ...]] | None = None
    size: int = 0  # The number of variables.
    scaled: bool = False  # Each variable may get a scale of its own.
    factored: bool = False  # The Hessian is small enough to factor.
    open_ended: bool = False  # An evaluation may not end, or is seen by a callback.
    own_slopes: bool = False  # The gradient has a rule of the user's, so H·v is checked.
    in_order: bool = False  # The variables are one small real block, in the user's order.
    lean: bool = False  # There are so many variables that each vector counts.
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
    def has_matrix(self) -> bool:
        return self.memory in ("dense", "jacobian")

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
    differentiate: Differentiate | None = None  # None if JAX cannot.
    linearize: Linearize | None = None  # For a fit.
    unsaturate: Evaluate | None = None  # As if no exp or the like had saturated, if there is one.

    def only_where(self, ask: Callable[[], tuple[Array, Vector]]) -> "Task":
        """`ask` says which runs go on. One that only steps along evaluates the point it names."""
        if not self.settings.open_ended:
            return self
        going, known = ask()
        return self.at(lambda x: xp.select(going, x, known))

    def at(self, change: Callable[[Vector], Vector]) -> "Task":
        """The task whose functions get change(x) for x."""

        return self._wrapped(lambda _, function: lambda x, *v: function(change(x), *v))

    def raised(self, offset: Array) -> "Task":
        """The task whose value is so much higher."""

        def wrap(name: str, function: Any) -> Any:
            def call(x: Vector) -> PyTree:
                value, *rest = function(x)
                return value + offset, *rest

            return function if name == "differentiate" else call

        return self._wrapped(wrap)

    def _wrapped(self, wrap: Callable[[str, Any], Any]) -> "Task":
        return self._replace(**{name: f and wrap(name, f) for name, f in self.functions.items()})

    @property
    def functions(self) -> dict[str, Any]:
        """Those of the objective."""
        names = "evaluate", "differentiate", "linearize", "unsaturate"
        return {name: getattr(self, name) for name in names}


class Linear(NamedTuple):
    """A fit's weighted Jacobian J, such that JᵀJ stands for the Hessian."""

    columns: Array  # One on the first axis for each variable...
    units: Array  # ...divided by these, to keep its square within the dtype's range.
    # For a robust loss, the sums of 1, ψ², ψ′, ψ′² and ψ/u. For counts, Pearson's statistic.
    moments: tuple[Array, ...] | None
    costly: tuple[()] | None = None  # Not None if it takes a pass for each point.
    aux: PyTree = None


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


class Covariance(NamedTuple):
    """H⁻¹ at a minimum, in parts that stay within the dtype's range in any units."""

    deviations: Array  # The roots of its diagonal.
    correlation: Array
    measured: Array
    root: Array  # Of the correlation, as rootᵀroot. It keeps the digits that the product loses.
    scatter: Array | None = None  # For other losses, what stands for the sum of squares.
    nullity: Array = vectors.ZERO  # How many directions of the free variables f leaves open.


class Interval(NamedTuple):
    """The ends of the profile intervals that so many searches have found, and NaN for the rest."""

    low: Array
    high: Array
    searches: Array


class Duals(NamedTuple):
    """What a run reports of its constraints."""

    multipliers: Array
    penalties: Array
    violation: Array  # The largest...
    violated: Array  # ...and whether any counts.
    held: Array  # How many directions they take from x.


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
    covariance: Covariance | None = None
    named: Array | None = None  # The code of the variables that the status speaks of.
    interval: Interval | None = None
    rounds: Any = None  # With constraints, the `Rounds` of the augmented Lagrangian...
    duals: Duals | None = None  # ...in whose place an outcome has these.


class Evidence(NamedTuple):
    """What the end of a run is judged by."""

    start: Vector
    verdicts: Array  # How many have sent the run on.
    judged_value: Array  # f at the last of them...
    judged_reduction: Array  # ...and how far it could still fall.
    contradicted: Array  # Since f last fell, it has risen where the gradient said it would fall.
    growth: Array  # The largest |xᵢ / x₀ᵢ| when a verdict first found f level.

    @classmethod
    def none(cls, start: Vector, like: Array) -> "Evidence":
        infinity = xp.full(like, like.shape, np.inf)
        count, no = (xp.full(like, like.shape, 0, dtype) for dtype in (np.int32, bool))
        return cls(start, count, infinity, infinity, no, infinity)


class Question(NamedTuple):
    """What the verdict is asked: is this point a minimum?"""

    point: Point
    status: Array
    nit: Array
    nfev: Array
    first_value: Array
    scale: Vector | None
    evidence: Evidence


class Verdict(NamedTuple):
    """The run's new status, and what it goes on with or ends with."""

    status: Array
    move: Vector  # Newton's step, or the way to a lower point.
    lower: Array  # f has been evaluated there, and the move needs no search.
    reduction: Array  # The fall in f that Newton's step predicts.
    growth: Array  # For the evidence.
    scale: Vector | None
    inverse: Callable[[], Array] | None = None  # Of the Hessian, in that scale.
    tolerable: Array = vectors.FALSE  # If it cannot go on, it is as near a minimum as f can tell.
    stepped: Array = vectors.FALSE  # It ends with Newton's step...
    point: Point | None = None  # ...at this point.
    named: Array = vectors.ZERO  # See `Run`.


class Method(Protocol[MethodState]):
    """What the engines ask of a method's module. Only the optax optimizer needs the last three."""

    def start(self, x: Vector, aux: PyTree, settings: Settings) -> Run[MethodState]:
        """A run at `x`, before its first evaluation. `aux` is a placeholder."""
        ...

    def advance(self, run: Run[MethodState], task: Task) -> Run[MethodState]:
        """One pass. The first one evaluates the start."""
        ...

    def doubts(self, settings: Settings) -> tuple[Status, ...]:
        """The statuses that a pass only proposes, and the verdict decides."""
        ...

    def question(self, run: Run[MethodState]) -> Question:
        """What the verdict needs of a doubtful run."""
        ...

    def conclude(self, run: Run[MethodState], verdict: Verdict, task: Task) -> Run[MethodState]:
        """Ends a run of doubtful status, or sends it on."""
        ...

    def adopt(self, run: Run[MethodState], point: Point, task: Task) -> Run[MethodState]:
        """Takes from a `point` that the caller has evaluated what a first pass would."""
        ...

    def precondition(self, run: Run[MethodState], x: Vector, g: Vector, task: Task) -> Vector:
        """g times the run's estimate of the inverse Hessian."""
        ...

    def redirect(
        self, run: Run[MethodState], point: Point, move: Vector, task: Task
    ) -> Run[MethodState]:
        """Makes the next passes search from `point` along a direction of descent."""
        ...


def unevaluated(x: Vector, aux: PyTree, state: MethodState) -> Run[MethodState]:
    unknown, zero = vectors.number(x, np.inf), vectors.ZERO
    point = Point(x, unknown, vectors.zeros_like(x), unknown, aux)
    return Run(point, zero, zero, zero + np.int32(Status.RUNNING), vectors.number(x), state)


def initial_metric(x: Vector, task: Task) -> Callable[[Vector], Vector]:
    """The user's estimate of the inverse Hessian at `x`, or the identity."""
    return lambda g: g if task.precondition is None else task.precondition(x, g)


def gradient_norm(length: Array, peak: Array, settings: Settings) -> Array:
    """The norm of the stopping test, from the gradient's 2-norm and max-norm."""
    # A sum of squares can underflow, but the 2-norm is never below the max-norm.
    return peak if settings.max_norm else xp.maximum(length, peak)


def make_point(x: Vector, value: Array, grad: Vector, aux: PyTree, task: Task) -> Point:
    slope = projected_gradient(task.box, x, grad)
    if task.settings.max_norm:
        return Point(x, value, grad, vectors.max_norm(slope, value.ndim), aux)
    squares, peak = vectors.reduce([(slope, slope)], [slope], value.ndim)
    return Point(x, value, grad, gradient_norm(xp.sqrt(squares), peak, task.settings), aux)


def delayed(point: Point, event: Array) -> Point:
    """The same point, of which XLA can make nothing before it has the scalar `event`."""
    x, grad = (tuple(xp.after(event, block) for block in v) for v in (point.x, point.grad))
    return point._replace(x=x, grad=grad)


def first_case(*cases: tuple[Leaf, Leaf], default: Leaf = Status.RUNNING) -> Array:
    """The outcome of the first case that holds: by default, a status."""
    status: Leaf = np.int32(default) if isinstance(default, int) else default
    for holds, outcome in reversed(cases):
        status = vectors.where(holds, outcome, status)
    return status
