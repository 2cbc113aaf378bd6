"""The whole method, line search included, as an optax optimizer."""

import inspect
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from .._method import direction, vectors
from .._method.direction import Previous
from .._method.run import PyTree, Run, Settings, Task, make_point
from .._method.safeguarded.state import SafeguardedState
from .._method.status import Status
from .._method.vectors import Vector
from .._objective.layout import Layout
from .._objective.settings import Numbers, choose_method, complete_settings, complete_tuning
from .._solver.options import DEFAULT_T, parse
from .._stored import records
from . import optax_iteration
from .optax_direction import layout_of

_USAGE = """mp.mpprp searches along a line, so update needs {missing}. Call it like this:
    value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
    updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)"""


class MPPRPState(NamedTuple):
    """The first four names are those of `optax.lbfgs`, for `optax.tree.get`."""

    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    value: Array  # At the new parameters. Infinity marks an empty cache.
    grad: Any
    learning_rate: Array
    num_linesearch_steps: Array
    status: Array
    previous: Previous
    run: tuple[Array, ...]  # Flat, because optax must find only one `value` and one `grad`.

    def __reduce__(self) -> tuple[PyTree, ...]:
        return records.reduce_optax(self)

    @classmethod
    def load(cls, *stored: PyTree) -> Self:
        return records.load_optax(cls, *stored)


def mpprp(
    t: Any = DEFAULT_T,
    *,
    method: str = "mpprp",
    memory: int | Literal["auto"] | None = None,
    precondition: Callable[[Any, Any], Any] | None = None,
    delta: Any = None,
    rho: Any = None,
    eps0: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """An optimizer to use in place of `optax.lbfgs()`. Each update is one iteration.

    On a fixed objective it follows the iterates of `minimize`. Extra keywords of `update`, such as
    a minibatch, go to `value_fn`. The state's `status` is RUNNING after a step; otherwise it says
    why none was taken, and the next update tries afresh.

    Args:
        t: The method's parameter, in [0, 1).
        method: As for `minimize`, and so are the rest.
        memory: Secant pairs to keep, or `"auto"`. By default there are none.
        precondition: `precondition(params, g)` applies an estimate of the inverse Hessian.
        delta: The Armijo constant.
        rho: The backtracking factor.
        eps0: The probe length of the published methods.

    Examples:
        >>> import optax
        >>> loss, params, opt = lambda p: jnp.sum((p - 3) ** 2), jnp.zeros(2), mp.mpprp()
        >>> state = opt.init(params)
        >>> value, grad = jax.value_and_grad(loss)(params)
        >>> updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        >>> optax.apply_updates(params, updates).round().tolist()
        [3.0, 3.0]
    """
    if isinstance(memory, jax.Array) or isinstance(precondition, jax.Array):
        raise TypeError(
            "memory and precondition shape the state. With optax.inject_hyperparams, "
            'pass static_args=("memory", "precondition").'
        )
    if method == "mprp" and isinstance(t, float) and t == DEFAULT_T:
        t = None
    options = {"t": t, "method": method, "memory": memory or 0, "precondition": precondition}
    settings, numbers = parse(options | {"delta": delta, "rho": rho, "eps0": eps0, "gtol": 0.0})

    def init(params: Any) -> MPPRPState:
        layout, leaves = layout_of(params)
        x = layout.pack(leaves)
        run = _start(_complete(settings, layout, layout.dtype, precondition), x)
        zero = jnp.zeros((), layout.dtype)
        return MPPRPState(
            count=jnp.int32(0),
            value=zero + jnp.inf,
            grad=jax.tree.structure(params).unflatten(
                [jnp.zeros(p.shape, p.dtype) for p in leaves]
            ),
            learning_rate=zero,
            num_linesearch_steps=jnp.int32(0),
            status=run.status,
            previous=direction.no_previous(run.point.x),
            run=_stored_leaves(run),
        )

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        given = {name: extra.pop(name, None) for name in ("value", "grad", "value_fn")}
        if missing := [name for name, v in {"params": params, **given}.items() if v is None]:
            raise TypeError(_USAGE.format(missing=", ".join(missing)))
        loss = _with_keywords(given["value_fn"], extra)
        return _update(
            settings,
            numbers,
            precondition,
            updates,
            state,
            params,
            given["value"],
            given["grad"],
            loss,
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _update(
    settings: Settings,
    numbers: Numbers,
    precondition: Callable[[PyTree, PyTree], PyTree] | None,
    updates: PyTree,
    state: MPPRPState,
    params: PyTree,
    value: Array,
    grad: PyTree,
    loss: Callable[[PyTree], Array],
) -> tuple[PyTree, MPPRPState]:
    layout, leaves = layout_of(params)
    tree = jax.tree.structure(params)
    if jax.tree.structure(grad) != tree or jax.tree.structure(updates) != tree:
        raise ValueError(
            "grad and updates must have the structure of params. optax.masked and partition hide "
            "parameters that value_fn needs: chain optax.freeze(mask) in front instead."
        )

    def pack(pytree: PyTree) -> Vector:
        return layout.pack([jnp.asarray(leaf) for leaf in jax.tree.leaves(pytree)])

    def unpack(v: Vector) -> PyTree:
        return tree.unflatten(layout.unpack(v))

    x, steer, raw_grad = pack(params), pack(updates), pack(grad)
    frozen = tuple((u == 0) & (g != 0) for u, g in zip(steer, raw_grad, strict=True))

    def describe(value: Array, grad: Vector) -> tuple[Array, Vector, Vector]:
        return jnp.asarray(value, layout.dtype), optax_iteration.hold(grad, frozen), grad

    def evaluate(at: Vector) -> tuple[Array, Vector, Vector]:
        # Rounded as the caller will round it, so that the cached value is the true one.
        moved = optax.apply_updates(tree.unflatten(leaves), unpack(vectors.subtract(at, x)))
        new_value, new_grad = jax.value_and_grad(loss)(moved)
        return describe(new_value, pack(new_grad))

    settings = _complete(settings, layout, jnp.asarray(value).dtype, precondition)
    estimate = precondition and (lambda at, g: pack(precondition(unpack(at), unpack(g))))
    task = Task(evaluate, estimate, settings, complete_tuning(numbers, settings, layout))
    here = make_point(x, *describe(value, raw_grad), settings)
    stored = _restored(state.run, _start(settings, x))
    run, previous, stepped = optax_iteration.iterate(
        stored, state.previous, here, steer, frozen, task
    )

    finite, zeros = run.status != Status.NONFINITE, vectors.zeros_like(x)
    new_state = MPPRPState(
        count=optax.safe_increment(state.count),  # pyright: ignore[reportArgumentType]
        value=jnp.where(finite, run.point.value, jnp.inf),
        grad=unpack(vectors.select(finite, run.point.aux, zeros)),
        learning_rate=jnp.where(stepped, run.step, 0),
        num_linesearch_steps=run.nfev - 1,
        status=jnp.where(stepped, jnp.int32(Status.RUNNING), run.status),
        previous=previous,
        run=_stored_leaves(run),
    )
    return unpack(vectors.select(stepped, vectors.subtract(run.point.x, x), zeros)), new_state


def _complete(settings: Settings, layout: Layout, value_dtype: Any, precondition: Any) -> Settings:
    # `init` does not see the loss, which is taken to be costly.
    return complete_settings(settings, layout, value_dtype, math.inf, precondition is not None)


def _start(settings: Settings, x: Vector) -> Run:
    """A run whose aux is the gradient as the caller knows it."""
    return choose_method(settings).start(x, vectors.zeros_like(x), settings)


def _without_evidence(run: Run) -> Run:
    """Evidence is about a whole run, and an update is one iteration."""
    if isinstance(run.state, SafeguardedState):
        return run._replace(state=run.state._replace(evidence=None))
    return run


def _stored_leaves(run: Run) -> tuple[Array, ...]:
    """Users' checkpoints hold these in this order: see "Stored formats" in docs/contributing.md."""
    return tuple(jax.tree.leaves(_without_evidence(run)))


def _restored(leaves: tuple[Array, ...], blank: Run) -> Run:
    run = jax.tree.structure(_without_evidence(blank)).unflatten(leaves)
    if isinstance(run.state, SafeguardedState):
        return run._replace(state=run.state._replace(evidence=blank.state.evidence))
    return run


def _with_keywords(value_fn: Callable[..., Any], extra: dict[str, Any]) -> Callable[[Any], Any]:
    """Binds the keywords that `value_fn` names. The rest are meant for other links of the chain."""
    parameters = inspect.signature(value_fn).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        extra = {name: value for name, value in extra.items() if name in parameters}
    return lambda params: value_fn(params, **extra)
