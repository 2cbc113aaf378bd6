"""An objective traced for given shapes, dtypes and settings."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._method import published, safeguarded
from .._method.run import Method, Rules, Task, Tuning
from .._method.vectors import Vector
from . import tracing
from .inputs import Skeleton
from .layout import Layout, cast, conjugate, working_dtype
from .options import MAX_BUDGET, Settings, check_bytes
from .tracing import Traced


class Signature(NamedTuple):
    """All that a compiled solver depends on, besides the user's functions."""

    settings: Settings
    x: Skeleton
    args: Skeleton
    variables: tuple[Any, ...]  # This and the next two hold JAX types.
    fixed: tuple[Any, ...]
    data: tuple[Any, ...]
    sharded: bool


class Data(NamedTuple):
    """The arrays that the objective reads besides the variables."""

    closure: Sequence[Any]
    precondition_closure: Sequence[Any]
    fixed: Sequence[Any]  # Integer arrays inside x.
    args: Sequence[Any]


class Problem:
    """Holds jaxprs only. It ends up in JAX's caches, where it must keep nothing else alive."""

    def __init__(
        self, signature: Signature, objective: Traced, precondition: Traced | None
    ) -> None:
        self.signature, self.objective, self.precondition = signature, objective, precondition
        self.settings = settings = signature.settings
        value, _, self.aux = objective.outputs
        self.value_dtype = value.dtype
        variables = _specs(signature.variables, weak=False)
        dtypes = [leaf.dtype for leaf in variables]
        self.layout = Layout(
            variables, working_dtype([*dtypes, value.dtype]), not signature.sharded
        )
        self.rules = make_rules(settings, dtypes, value.dtype)
        self.method = choose_method(settings)
        check_memory(settings, self.layout)

    @property
    def broadcasts(self) -> bool:
        """Whether a pass is elementwise in its scalars, so that trailing lane axes need no vmap."""
        plain = not (self.settings.memory or self.settings.history or self.precondition)
        return plain and self.method is safeguarded

    def evaluate(self, x: Vector, data: Data) -> tuple[jax.Array, Vector, Any]:
        value, grad, aux = self.objective(
            data.closure, self.layout.unpack(x), data.fixed, data.args
        )
        grad = conjugate(self.layout.pack([jnp.asarray(leaf) for leaf in grad]))
        return jnp.asarray(value, self.layout.dtype), grad, jax.tree.map(jnp.asarray, aux)

    def task(self, data: Data, tuning: Tuning) -> Task:
        layout, traced = self.layout, self.precondition

        def precondition(x: Vector, g: Vector) -> Vector:
            assert traced is not None
            closure = data.precondition_closure
            return layout.pack(traced(closure, layout.unpack(x), data.fixed, layout.unpack(g)))

        return Task(lambda x: self.evaluate(x, data), traced and precondition, self.rules, tuning)

    def tuning(self, given: Tuning) -> Tuning:
        return complete_tuning(given, self.rules, self.layout)

    def check_history(self, runs: int) -> None:
        settings = self.settings
        if settings.history:
            row = (3 + settings.history_x * self.layout.size) * self.layout.dtype.itemsize
            what = f"history={settings.history:,} for a batch of {runs:,}"
            remedy = "Record fewer iterations, or rerun the best starts with a history."
            check_bytes(what, runs * (settings.history + 1) * row, remedy)


def trace_problem(
    fun: Callable[..., Any], precondition: Callable[..., Any] | None, signature: Signature
) -> tuple[Problem, Data]:
    """The problem, and the values that the user's functions close over."""
    x, variables = signature.x, _specs(signature.variables, weak=False)
    fixed, args = _specs(signature.fixed), _specs(signature.data)
    function = tracing.value_and_gradient(fun, x, signature.args, signature.settings)
    objective, closure = tracing.trace(function, "fun", variables, fixed, args)
    if precondition is None:
        return Problem(signature, objective, None), Data(closure, [], [], [])

    def apply(at: list[Any], fixed: list[Any], g: list[Any]) -> list[Any]:
        h = precondition(x.fill(at, fixed), x.gradient(g))
        return tracing.like_variables(h, x, at, "The result of precondition")

    traced, its_closure = tracing.trace(apply, "precondition", variables, fixed, variables)
    return Problem(signature, objective, traced), Data(closure, its_closure, [], [])


def choose_method(settings: Settings) -> Method:
    return safeguarded if settings.method == "mpprp" else published


def make_rules(settings: Settings, dtypes: Sequence[Any], value_dtype: Any) -> Rules:
    x_eps = max(float(jnp.finfo(dtype).eps) for dtype in dtypes)
    # A float32 loss of half-precision variables has float32's digits. A float64 loss of float32
    # variables has float32 somewhere inside.
    value_eps = max(float(jnp.finfo(value_dtype).eps), min(x_eps, float(np.finfo("f4").eps)))
    s = settings
    return Rules(s.method, s.max_norm, s.automatic_gtol, s.memory, value_eps, x_eps)


def complete_tuning(given: Tuning, rules: Rules, layout: Layout) -> Tuning:
    """Fills in the defaults that depend on the problem, and fixes the dtypes."""
    t, gtol, delta, rho, eps0, maxiter, maxfev = given
    if eps0 is None:  # The paper's 1e-8 is about √eps in float64, and so is this in float32.
        eps0 = 1e-8 if rules.double_precision else rules.x_eps**0.5
    if maxiter is None:
        maxiter = min(max(10_000, 20 * layout.size), MAX_BUDGET) if maxfev is None else MAX_BUDGET
    maxfev = MAX_BUDGET if maxfev is None else maxfev

    def typed(value: Any, dtype: Any) -> Any:
        return cast(value, dtype) if isinstance(value, jax.Array) else np.asarray(value, dtype)

    reals = [typed(value, layout.dtype) for value in (t, gtol, delta, rho, eps0)]
    return Tuning(*reals, typed(maxiter, np.int32), typed(maxfev, np.int32))  # pyright: ignore


def check_memory(settings: Settings, layout: Layout) -> None:
    size = 2 * settings.memory * layout.size * layout.dtype.itemsize
    check_bytes(f"memory={settings.memory} for {layout.size:,} variables", size, "Lower memory.")


def _specs(types: Sequence[Any], weak: bool = True) -> list[jax.ShapeDtypeStruct]:
    def spec(t: Any) -> jax.ShapeDtypeStruct:
        sharding = t.sharding if t.sharding.mesh.explicit_axes else None
        return jax.ShapeDtypeStruct(
            t.shape, t.dtype, weak_type=weak and t.weak_type, sharding=sharding
        )

    return [spec(t) for t in types]
