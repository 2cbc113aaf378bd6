"""The whole method, line search included, as an optax optimizer."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from .._backend import Tree, xp
from .._data.arrays import owned
from .._data.inputs import VARIABLE, Skeleton, Split, is_traced, split_data
from .._engine import switches
from .._engine.cache import get_entry
from .._method import box as boxes
from .._method import direction, vectors
from .._method.direction import Previous
from .._method.published import PublishedState
from .._method.run import PyTree, Run, Settings, Tuning
from .._method.status import Status
from .._method.vectors import Vector
from .._objective.bounds import make_box
from .._objective.inspection import parameters_of
from .._objective.layout import Layout
from .._objective.objective import Data, Function, Objective
from .._objective.settings import choose_method, complete_settings, complete_tuning
from .._solver.options import DEFAULT_T, Number, parse
from .._stored import records
from . import optax_iteration
from .optax_direction import is_empty, layout_of, unshared
from .optax_iteration import Caller, Given

_USAGE = """mp.mpprp searches along a line, so update needs {missing}. Call it like this:
    value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
    updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)"""


class MPPRPState(NamedTuple):
    """The first four names are those of `optax.lbfgs`, for `optax.tree.get`."""

    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    value: Array  # At the new parameters. Infinity marks an empty cache.
    grad: PyTree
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
    t: Number = DEFAULT_T,
    *,
    method: str = "mpprp",
    memory: int | Literal["auto"] | None = None,
    precondition: Callable[[PyTree, PyTree], PyTree] | None = None,
    delta: Number = None,
    rho: Number = None,
    eps0: Number = None,
    lower: PyTree = None,
    upper: PyTree = None,
    fixed: PyTree = None,
    autodiff: Literal["reverse", "forward"] = "reverse",
    memory_size: None = None,
    learning_rate: None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optax optimizer with a line search. Each update is one iteration.

    In place of `optax.lbfgs()`, write `mp.mpprp(memory="auto")`: it learns the curvature and the
    scale of a fixed loss. The default keeps only a few vectors, and can end far higher.

    Extra keywords of `update`, such as a minibatch, go to `value_fn`. The state's `status` is
    RUNNING after a step; otherwise it says why none was taken, and the next update tries afresh.

    Args:
        t: The method's parameter, in [0, 1).
        method: As for `minimize`, and so are the rest.
        memory: Secant pairs to keep, or `"auto"`. By default there are none.
        precondition: `precondition(params, g)` applies an estimate of the inverse Hessian.
        delta: The Armijo constant.
        rho: The backtracking factor.
        eps0: The probe length of the published methods.
        fixed: The parameters that stay as they are, as names or as booleans like them.
        lower: Bounds from below.
        upper: Bounds from above. Parameters outside the bounds are moved in by the first update.
        autodiff: The mode in which `value_fn` is differentiated.
        memory_size: Refused, with what to write instead; and so is `learning_rate`.

    Examples:
        >>> import optax
        >>> loss, params, opt = lambda p: jnp.sum((p - 3) ** 2), jnp.zeros(2), mp.mpprp()
        >>> state = opt.init(params)
        >>> value, grad = jax.value_and_grad(loss)(params)
        >>> updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        >>> optax.apply_updates(params, updates).round().tolist()
        [3.0, 3.0]
    """
    if memory_size is not None:
        raise TypeError('mp.mpprp has no memory_size. Write memory="auto", or a number of pairs.')
    if learning_rate is not None:
        raise TypeError(
            "mp.mpprp takes no learning_rate: its line search finds each step. For a fixed one, "
            "write optax.chain(mp.scale_by_mpprp(), optax.scale_by_learning_rate(rate))."
        )
    if isinstance(memory, jax.Array) or isinstance(precondition, jax.Array):
        raise TypeError(
            "memory and precondition shape the state. With optax.inject_hyperparams, "
            'pass static_args=("memory", "precondition").'
        )
    # inject_hyperparams makes an array, or a tracer, of the default.
    if method == "mprp" and (is_traced(t) or np.all(np.float32(t) == np.float32(DEFAULT_T))):
        t = None
    options = {"t": t, "method": method, "memory": memory or 0, "precondition": precondition}
    options |= {"delta": delta, "rho": rho, "eps0": eps0, "lower": lower, "upper": upper}
    options |= {"fixed": fixed}
    given, numbers = parse(options | {"gtol": 0.0, "autodiff": autodiff})

    def settings_for(layout: Layout) -> Settings:
        # `init` does not see the loss, which is taken to be costly.
        return complete_settings(given, layout, layout.dtype, math.inf, precondition is not None)

    @switches.exempt
    def init(params: PyTree) -> MPPRPState:
        layout, leaves = layout_of(params)
        run = _blank(settings_for(layout), layout.pack(leaves))
        zero = jnp.zeros((), layout.dtype)
        state = MPPRPState(
            count=jnp.int32(0),
            value=zero + jnp.inf,
            grad=jax.tree.map(lambda p: jnp.zeros(jnp.shape(p), jnp.result_type(p)), params),
            learning_rate=zero,
            num_linesearch_steps=jnp.int32(0),
            status=run.status,
            previous=direction.no_previous(run.point.x),
            run=_to_leaves(run),
        )
        return unshared(state)

    def update(
        updates: PyTree, state: PyTree, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, PyTree]:
        needed = {name: extra.pop(name, None) for name in ("value", "grad", "value_fn")}
        if updates is not None and is_empty(updates):
            return updates, state
        if missing := [name for name, v in {"params": params, **needed}.items() if v is None]:
            raise TypeError(_USAGE.format(missing=", ".join(missing)))
        value, grad, value_fn = needed.values()
        (layout, leaves), tree = layout_of(params), jax.tree.structure(params)
        if jax.tree.structure(grad) != tree or jax.tree.structure(updates) != tree:
            raise ValueError(
                "grad and updates must have the structure of params. optax.masked, partition and "
                "flatten hide parameters that value_fn needs. To hold some fixed, chain "
                "optax.freeze(mask) in front."
            )
        x = Split(Skeleton(tree, (VARIABLE,) * len(leaves)), leaves, [])
        loss = _with_keywords(value_fn, extra)
        entry = get_entry(loss, precondition, settings_for(layout), x, split_data(()))
        settings = entry.objective.settings
        box = make_box(options, x, layout) if settings.bounded else None
        steer, slopes = jax.tree.leaves(updates), jax.tree.leaves(grad)
        # What is the gradient itself has passed through no other link.
        linked = any(u is not g for u, g in zip(steer, slopes, strict=True))
        form = _Form(entry.objective, layout, linked, jax.debug_nans.value)
        program = entry.program(("update", *form[2:], layout.joined), lambda: _program(form))
        inputs = owned((Given(leaves, value, slopes, steer), state._replace(grad=None)))
        tuning = complete_tuning(numbers, settings, layout)
        moves, state = switches.exempt(program)(*inputs, entry.data([], [], box), tuning)
        return tree.unflatten(moves), state._replace(grad=tree.unflatten(state.grad))

    return optax.GradientTransformationExtraArgs(init, update)


class _Form(NamedTuple):
    """What shapes the compiled update."""

    objective: Objective
    layout: Layout
    linked: bool
    hide_nans: bool


def _program(form: _Form) -> Callable[..., tuple[list[Array], MPPRPState]]:
    objective, layout, settings = form.objective, form.layout, form.objective.settings

    @jax.jit
    @switches.solver_code(objective)
    def update(
        given: Given, state: MPPRPState, data: Data, tuning: Tuning
    ) -> tuple[list[Array], MPPRPState]:
        if not settings.published:
            given, data, tuning = _underived((given, data, tuning))
        caller = Caller(objective, layout, given, data, tuning)
        stored = _from_leaves(state.run, _blank(settings, caller.x))
        run, previous, stepped = optax_iteration.iterate(
            stored, state.previous, state.count, caller
        )
        if form.linked:
            grad = caller.here.grad
            stepped &= optax_iteration.warn_of_added_terms(
                caller.x, grad, caller.steer, settings.x_eps
            )
        known = (run.status != Status.NONFINITE) & caller.inside
        state = MPPRPState(
            count=optax.safe_increment(state.count),  # pyright: ignore[reportArgumentType]
            value=jnp.where(known, run.point.value, jnp.inf),
            grad=layout.unpack(xp.select(known, run.point.aux, vectors.zeros_like(caller.x))),
            learning_rate=jnp.where(stepped, run.step, 0),
            num_linesearch_steps=run.nfev - 1,
            status=jnp.where(stepped | ~caller.inside, jnp.int32(Status.RUNNING), run.status),
            previous=previous,
            run=_to_leaves(run, form.hide_nans),
        )
        target = xp.select(stepped, run.point.x, boxes.project(data.box, caller.x))
        moves = caller.updates_to(target)
        return [jnp.where(stepped | ~caller.inside, move, 0) for move in moves], state

    return update


@jax.custom_jvp
def _underived(tree: Tree) -> Tree:
    return tree


@_underived.defjvp
def _(*_: PyTree) -> NoReturn:
    raise TypeError(
        "The line search of mp.mpprp has no derivative. Differentiate the solution with "
        "mp.minimize, or steps of a fixed size with mp.scale_by_mpprp."
    )


def _with_keywords(value_fn: Function, extra: dict[str, Any]) -> Callable[[PyTree], PyTree]:
    """Binds the keywords that `value_fn` names. The rest are meant for other links of the chain."""
    parameters = parameters_of(value_fn) if extra else {}
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        extra = {name: value for name, value in extra.items() if name in [*parameters][1:]}
    return lambda params: value_fn(params, **extra)


def _blank(settings: Settings, x: Vector) -> Run:
    """A run whose aux is the gradient as the caller knows it."""
    return choose_method(settings).start(x, vectors.zeros_like(x), settings)


def _to_leaves(run: Run, hide_nans: bool = False) -> tuple[Array, ...]:
    """A run holds NaN only where it will start afresh, but `jax_debug_nans` would object."""
    leaves = jax.tree.leaves(_as_stored(run))
    return tuple(jnp.where(a != a, jnp.zeros_like(a), a) if hide_nans else a for a in leaves)


def _from_leaves(leaves: tuple[Array, ...], like: Run) -> Run:
    run = jax.tree.structure(_as_stored(like)).unflatten(leaves)
    if isinstance(run.state, PublishedState):
        return run
    return run._replace(state=records.from_stored(run.state._replace(evidence=like.state.evidence)))


def _as_stored(run: Run) -> Run:
    """Evidence is about a whole run, and an update is one iteration."""
    if isinstance(run.state, PublishedState):
        return run
    return run._replace(state=records.to_stored(run.state)._replace(evidence=None))
