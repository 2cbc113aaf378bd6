"""An objective traced for given shapes, dtypes and settings."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from .._method.run import Settings, Task, Tuning
from .._method.vectors import Vector
from . import cost, tracing
from .inputs import Skeleton
from .layout import Layout, conjugate, working_dtype
from .limits import check_bytes
from .settings import Numbers, choose_method, complete_settings, complete_tuning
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


class Objective:
    """Holds jaxprs only. It ends up in JAX's caches, where it must keep nothing else alive."""

    def __init__(self, signature: Signature, function: Traced, precondition: Traced | None) -> None:
        self.signature, self.function, self.precondition = signature, function, precondition
        value, _, self.aux = function.outputs
        self.value_dtype = value.dtype
        variables = _specs(signature.variables, weak=False)
        dtype = working_dtype([value.dtype, *(leaf.dtype for leaf in variables)])
        self.layout = Layout(variables, dtype, not signature.sharded)
        self.work = cost.work(function.jaxpr)
        self.settings = complete_settings(
            signature.settings, self.layout, value.dtype, self.work, precondition is not None
        )
        self.method = choose_method(self.settings)

    @property
    def broadcasts(self) -> bool:
        """Whether a pass is elementwise in its scalars, so that trailing lane axes need no vmap."""
        settings = self.settings
        return settings.method == "mpprp" and not (
            settings.pairs or settings.history or self.precondition
        )

    def equations(self) -> Iterator[JaxprEqn]:
        """Every operation of the function, its gradient and the preconditioner."""
        for traced in (self.function, self.precondition):
            if traced is not None:
                yield from cost.equations(traced.jaxpr)

    def evaluate(self, x: Vector, data: Data) -> tuple[jax.Array, Vector, Any]:
        value, grad, aux = self.function(data.closure, self.layout.unpack(x), data.fixed, data.args)
        grad = conjugate(self.layout.pack([jnp.asarray(leaf) for leaf in grad]))
        return jnp.asarray(value, self.layout.dtype), grad, jax.tree.map(jnp.asarray, aux)

    def task(self, data: Data, tuning: Tuning) -> Task:
        layout, traced = self.layout, self.precondition

        def precondition(x: Vector, g: Vector) -> Vector:
            assert traced is not None
            closure = data.precondition_closure
            return layout.pack(traced(closure, layout.unpack(x), data.fixed, layout.unpack(g)))

        return Task(
            lambda x: self.evaluate(x, data), traced and precondition, self.settings, tuning
        )

    def tuning(self, given: Numbers) -> Tuning:
        return complete_tuning(given, self.settings, self.layout)

    def check_history(self, runs: int) -> None:
        settings = self.settings
        if settings.history:
            row = (3 + settings.history_x * self.layout.size) * self.layout.dtype.itemsize
            what = f"history={settings.history:,} for a batch of {runs:,}"
            remedy = "Record fewer iterations, or rerun the best starts with a history."
            check_bytes(what, runs * (settings.history + 1) * row, remedy)


def trace_objective(
    fun: Callable[..., Any], precondition: Callable[..., Any] | None, signature: Signature
) -> tuple[Objective, Data]:
    """The objective, and the values that the user's functions close over."""
    x, variables = signature.x, _specs(signature.variables, weak=False)
    fixed, args = _specs(signature.fixed), _specs(signature.data)
    function = tracing.value_and_gradient(fun, x, signature.args, signature.settings)
    objective, closure = tracing.trace(function, "fun", variables, fixed, args)
    if precondition is None:
        return Objective(signature, objective, None), Data(closure, [], [], [])

    def apply(at: list[Any], fixed: list[Any], g: list[Any]) -> list[Any]:
        h = precondition(x.fill(at, fixed), x.gradient(g))
        return tracing.like_variables(h, x, at, "The result of precondition")

    traced, its_closure = tracing.trace(apply, "precondition", variables, fixed, variables)
    return Objective(signature, objective, traced), Data(closure, its_closure, [], [])


def _specs(types: Sequence[Any], weak: bool = True) -> list[jax.ShapeDtypeStruct]:
    def spec(t: Any) -> jax.ShapeDtypeStruct:
        sharding = t.sharding if t.sharding.mesh.explicit_axes else None
        return jax.ShapeDtypeStruct(
            t.shape, t.dtype, weak_type=weak and t.weak_type, sharding=sharding
        )

    return [spec(t) for t in types]
