"""The whole method, line search included, as an optax optimizer."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from .._method import direction, trial, vectors
from .._method.direction import Previous
from .._method.run import Point, Run, Task, make_point
from .._method.status import Status
from .._method.vectors import Vector
from .._solver.layout import Layout, conjugate
from .._solver.options import DEFAULT_T, Parsed, parse
from .._solver.problem import check_memory, choose_method, complete_tuning, make_rules
from .optax_direction import MOST_LENGTH, layout_of

# A gradient within this share of the expected one belongs to the same objective.
SAME_GRADIENT = 1e-2
# From one minibatch to the next, y is mostly noise: the direction stays closer to the gradient.
MOST_LENGTH_ON_NEW_DATA = 2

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


def mpprp(
    t: Any = DEFAULT_T,
    *,
    method: str = "mpprp",
    memory: int | None = None,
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
        memory: Secant pairs to keep.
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
    parsed = parse(options | {"delta": delta, "rho": rho, "eps0": eps0, "gtol": 0.0})

    def init(params: Any) -> MPPRPState:
        layout, leaves = layout_of(params)
        check_memory(parsed.settings, layout)
        run = _start(parsed, layout, layout.pack(leaves))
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
            run=tuple(jax.tree.leaves(run)),
        )

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        given = {name: extra.pop(name, None) for name in ("value", "grad", "value_fn")}
        if missing := [name for name, v in {"params": params, **given}.items() if v is None]:
            raise TypeError(_USAGE.format(missing=", ".join(missing)))
        loss = _with_keywords(given["value_fn"], extra)
        return _update(parsed, updates, state, params, given["value"], given["grad"], loss)

    return optax.GradientTransformationExtraArgs(init, update)


def _update(
    parsed: Parsed,
    updates: Any,
    state: MPPRPState,
    params: Any,
    value: Any,
    grad: Any,
    loss: Callable[[Any], Any],
) -> tuple[Any, MPPRPState]:
    layout, leaves = layout_of(params)
    tree, method = jax.tree.structure(params), choose_method(parsed.settings)
    if jax.tree.structure(grad) != tree or jax.tree.structure(updates) != tree:
        raise ValueError(
            "grad and updates must have the structure of params. optax.masked and partition hide "
            "parameters that value_fn needs: chain optax.freeze(mask) in front instead."
        )

    def pack(pytree: Any) -> Vector:
        return layout.pack([jnp.asarray(leaf) for leaf in jax.tree.leaves(pytree)])

    def unpack(v: Vector) -> Any:
        return tree.unflatten(layout.unpack(v))

    x, steer, raw_grad = pack(params), pack(updates), pack(grad)

    def held(raw: Vector) -> Vector:
        """The gradient without the components that an earlier link has frozen."""
        blocks = zip(conjugate(raw), steer, raw_grad, strict=True)
        return tuple(jnp.where((u == 0) & (g != 0), 0, block) for block, u, g in blocks)

    def evaluate(at: Vector) -> tuple[Array, Vector, Vector]:
        # Rounded as the caller will round it, so that the cached value is the true one.
        moved = optax.apply_updates(tree.unflatten(leaves), unpack(vectors.subtract(at, x)))
        new_value, new_grad = jax.value_and_grad(loss)(moved)
        return jnp.asarray(new_value, layout.dtype), held(pack(new_grad)), pack(new_grad)

    def precondition(at: Vector, g: Vector) -> Vector:
        return pack(parsed.precondition(unpack(at), unpack(g)))  # pyright: ignore

    dtypes = [leaf.dtype for leaf in leaves]
    rules = make_rules(parsed.settings, dtypes, jnp.asarray(value).dtype)
    tuning = complete_tuning(parsed.tuning, rules, layout)
    task = Task(evaluate, parsed.precondition and precondition, rules, tuning)

    stored: Run = jax.tree.structure(_start(parsed, layout, x)).unflatten(state.run)
    here = make_point(x, jnp.asarray(value, layout.dtype), held(raw_grad), raw_grad, rules)
    stored = stored._replace(nfev=jnp.int32(1))  # Each update has the whole budget.
    same, plain = _compare(stored, here, steer, task)
    carries_on = same & plain & (stored.status == Status.RUNNING)

    # On a new objective, or with updates that an earlier link has changed, the run's own next
    # direction is void: make one from the updates.
    h = held(conjugate(method.precondition(stored, x, steer, task)))
    most = jnp.where(same, MOST_LENGTH, MOST_LENGTH_ON_NEW_DATA).astype(layout.dtype)
    previous = direction.guarded_direction(steer, h, state.previous, tuning.t, most)
    descends = vectors.dot(here.grad, previous.direction) < 0
    d = vectors.select(descends, previous.direction, vectors.scale(-1, here.grad))
    redirected = method.redirect(stored._replace(status=jnp.int32(Status.RUNNING)), here, d, task)
    begin = vectors.select(carries_on, stored._replace(point=here), redirected)

    finite = jnp.isfinite(here.value) & jnp.isfinite(here.grad_norm)
    status = jnp.where(here.grad_norm == 0, jnp.int32(Status.CONVERGED), jnp.int32(Status.RUNNING))
    end = lax.while_loop(
        lambda run: (run.status == Status.RUNNING) & (run.nit == begin.nit),
        lambda run: method.advance(run, task),
        begin._replace(status=jnp.where(finite, status, jnp.int32(Status.NONFINITE))),
    )

    stepped = end.nit > begin.nit
    remembered = stepped & ~carries_on
    new_state = MPPRPState(
        count=optax.safe_increment(state.count),  # pyright: ignore[reportArgumentType]
        value=jnp.where(finite, end.point.value, jnp.inf),
        grad=unpack(vectors.select(finite, end.point.aux, vectors.zeros_like(x))),
        learning_rate=jnp.where(stepped, end.step, 0),
        num_linesearch_steps=end.nfev - 1,
        status=jnp.where(stepped, jnp.int32(Status.RUNNING), end.status),
        previous=vectors.select(
            remembered, previous._replace(direction=d), direction.no_previous(x)
        ),
        run=tuple(jax.tree.leaves(vectors.select(finite, end, stored._replace(status=end.status)))),
    )
    step = vectors.select(stepped, vectors.subtract(end.point.x, x), vectors.zeros_like(x))
    return unpack(step), new_state


def _start(parsed: Parsed, layout: Layout, x: Vector) -> Run:
    """A run whose aux is the gradient as the caller knows it."""
    rules = make_rules(parsed.settings, [layout.dtype], layout.dtype)
    return choose_method(parsed.settings).start(x, vectors.zeros_like(x), rules)


def _compare(run: Run, here: Point, steer: Vector, task: Task) -> tuple[Array, Array]:
    """Is the caller where the run left off, on its objective? Are the updates the gradient?"""
    last, rules = run.point, task.rules
    pairs = [(here.x, last.x), (here.grad, last.grad), (here.grad, steer)]
    shift, surprise, steering, size, peak = vectors.measure(
        peaks=[*(vectors.subtract(*pair) for pair in pairs), here.x, here.grad]
    )
    same = (
        (jnp.abs(here.value - last.value) <= trial.value_noise(last.value, rules) + shift * peak)
        & (shift <= 4 * rules.x_eps * (size + run.inner.watch.size))
        & (surprise <= SAME_GRADIENT * peak)
    )
    return same, steering <= 4 * rules.x_eps * peak


def _with_keywords(value_fn: Callable[..., Any], extra: dict[str, Any]) -> Callable[[Any], Any]:
    """Binds the keywords that `value_fn` names. The rest are meant for other links of the chain."""
    parameters = inspect.signature(value_fn).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        extra = {name: value for name, value in extra.items() if name in parameters}
    return lambda params: value_fn(params, **extra)
