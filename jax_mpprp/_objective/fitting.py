"""From a model and its data to the loss of a fit, its gradient and its Jacobian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn
from jax.interpreters import partial_eval

from .._backend.jaxprs import apply, walk
from .._data.frames import first_that_works
from .._data.inputs import Skeleton
from .._method.run import Leaf, Linear, PyTree, Settings
from . import tracing
from .settings import check_bytes
from .tracing import Traced


class Terms(NamedTuple):
    """Of the residual u = (model − y)/σ. For squares they are u², u and 1."""

    loss: Array
    pull: Array  # Half the loss's slope.
    weight: Array  # It stands for half the curvature, and is never negative.
    bend: Array | None = None  # Half the curvature itself, if the loss is robust.


def squares(u: Array, *_: Array) -> Terms:
    return Terms(u * u, u, jnp.ones((), u.dtype))


def huber(u: Array, *_: Array) -> Terms:
    pull = jnp.clip(u, -1, 1)
    return Terms(
        pull * (2 * u - pull), pull, 1 / jnp.maximum(abs(u), 1), (pull == u).astype(u.dtype)
    )


def cauchy(u: Array, *_: Array) -> Terms:
    weight = 1 / (1 + u * u)
    return Terms(jnp.log1p(u * u), u * weight, weight, (2 * weight - 1) * weight)


def poisson(u: Array, y: Array, mean: Array) -> Terms:
    """The deviance, in a form that keeps its digits where the model is near the count.

    The best model may touch 0 in an empty bin. Below that the loss is a steep wall, and not NaN.
    """
    counted, unit = y > 0, jnp.mean(y)
    stiffness = float(jnp.finfo(y.dtype).eps) ** -0.5 / jnp.where(unit > 0, unit, 1)
    count, divisor = jnp.where(counted, y, 1), jnp.where(counted, mean, 1)
    log = jnp.where(2 * abs(u) < y, jnp.log1p(u / count), jnp.log(divisor / count))
    below = jnp.where(counted, 0, jnp.minimum(mean, 0))
    pull = jnp.where(counted, u / divisor, 1 + stiffness * below)
    weight = 1 / jnp.where(counted, mean, jnp.maximum(mean, 1 / stiffness))
    return Terms(2 * (u - y * log) + stiffness * below * below, pull, weight)


LOSSES = {"squares": squares, "huber": huber, "cauchy": cauchy, "poisson": poisson}
ROBUST = ("huber", "cauchy")


Function = Callable[..., Any]

# Beyond this many variables, or entries of the Jacobian, a fit runs in the learned metric.
MOST_VARIABLES, MOST_ENTRIES = 100, 2**25

ORDER = (
    "Unlike curve_fit, the call is fit(model, p0, x, y), and the model is model(params, x), with "
    "all its parameters in the first argument."
)


def predicting(model: Function, x: Skeleton, args: Skeleton, has_aux: bool) -> Function:
    """(variables, data in x, data in args) -> the prediction, and (y, σ, aux)."""

    def call(variables: list[Leaf], fixed: list[Leaf], data: list[Leaf]) -> PyTree:
        (inputs, y, sigma), params = args.fill(data=data), x.fill(variables, fixed)
        return first_that_works(lambda a: read(model(params, a), y, sigma), inputs, as_floats=True)

    def read(output: PyTree, y: Leaf, sigma: Leaf) -> PyTree:
        prediction, aux = (
            tracing.pair(output, "has_aux=True", "(prediction, aux)") if has_aux else (output, None)
        )
        if not isinstance(prediction, int | float) and not hasattr(prediction, "dtype"):
            raise TypeError(
                f"model must return one array shaped like y, got {type(prediction).__name__}. "
                "Join several columns with jnp.stack(columns, axis=-1)."
            )
        prediction, y = jnp.asarray(prediction), jnp.asarray(y)
        if prediction.shape not in (y.shape, ()):
            cause = (
                "Reshape one of them: broadcasting would pair each prediction with other points."
            )
            raise ValueError(
                f"model returns the shape {prediction.shape}, but y has {y.shape}. "
                + (cause if prediction.size == y.size else ORDER)
            )
        if not jnp.issubdtype(prediction.dtype, jnp.floating):
            raise TypeError(
                f"model must return real floats, got {prediction.dtype}. For a complex model, y "
                "must be complex too."
            )
        return jnp.broadcast_to(prediction, y.shape), (y, sigma, aux)

    return call


def differentiated(call: Function, settings: Settings) -> Function:
    """The same inputs -> (the loss, its gradient, a `Linear` or None)."""

    def evaluate(variables: list[Leaf], *others: list[Leaf]) -> tuple[Leaf, list[Leaf], PyTree]:
        def predict(variables: list[Leaf]) -> PyTree:
            prediction, data = call(variables, *others)
            return prediction.ravel(), data

        forward = _forward(predict, variables) if settings.forward or settings.errors else None
        prediction, (y, sigma, aux) = forward[:2] if forward else predict(variables)
        dtype, seen = jnp.result_type(prediction, y, np.float32), ~jnp.isnan(y).ravel()

        def masked(array: Leaf, otherwise: float = 0) -> Leaf:
            return jnp.where(seen, array, otherwise).astype(dtype)

        precision = masked(1 if sigma is None else 1 / jnp.broadcast_to(sigma, y.shape).ravel())
        y, mean = masked(y.ravel()), masked(prediction)
        terms = LOSSES[settings.loss]((mean - y) * precision, y, mean)
        value, slopes = jnp.sum(terms.loss), 2 * terms.pull * precision
        rows = None if forward is None else masked(forward[2])
        if rows is not None and settings.forward:
            gradient = _split(jnp.sum(rows * slopes[None], axis=1), variables)
        else:
            pull = guarded(jax.vjp(predict, variables, has_aux=True)[1])
            gradient = pull(slopes.astype(prediction.dtype))[0]
            if rows is None and settings.errors:
                rows = masked(_by_rows(pull, prediction))
        if rows is None:
            return value, gradient, Linear(None, None, None, aux=aux)  # pyright: ignore

        # An infinite slope belongs to a variable on its bound, or the gradient refuses the point.
        weights = jnp.sqrt(2 * terms.weight) * precision
        columns = normalized(jnp.where(jnp.isinf(rows), 0, rows) * weights[None])
        moments = None
        if terms.bend is not None:
            parts = 1, terms.pull**2, terms.bend, terms.bend**2, terms.weight
            moments = tuple(jnp.sum(masked(part)) for part in parts)
        elif settings.loss == "poisson":
            moments = (jnp.sum(masked((mean - y) ** 2 * terms.weight)),)
        return value, gradient, Linear(*columns, moments, None if forward else (), aux)

    return evaluate


def normalized(columns: Leaf) -> tuple[Leaf, Leaf]:
    """The first two fields of a `Linear`."""
    units = jnp.max(abs(columns), axis=1)
    units = jnp.where(units > 0, units, 1)
    return columns * (1 / units)[:, None], units


def without_jacobian(whole: Traced) -> Traced:
    value, gradient, linear = whole.outputs
    plain = whole._replace(outputs=(value, gradient, linear.aux))
    if whole.live is not None:
        return plain._replace(live=lambda *a: ((found := whole((), *a))[0], found[1], found[2].aux))
    begin, count = 1 + len(gradient), len(jax.tree.leaves(linear[:-1]))
    kept = [not begin <= i < begin + count for i in range(len(whole.jaxpr.outvars))]
    return plain._replace(jaxpr=partial_eval.dce_jaxpr(whole.jaxpr, kept, instantiate=True)[0])


def steers(whole: Traced, settings: Settings) -> bool:
    """Whether the Jacobian is cheap enough for each pass."""
    columns = (linear := whole.outputs[2]).columns
    if columns is None or not settings.forward or columns.size > MOST_ENTRIES:
        return False
    return len(columns) <= MOST_VARIABLES and linear.costly is None


def _by_rows(pull: Function, like: Leaf) -> Leaf:
    """The Jacobian in reverse mode, which takes a pass for each point."""
    units = jax.lax.map(
        lambda i: pull((jnp.arange(like.size) == i).astype(like.dtype))[0], jnp.arange(like.size)
    )
    return jnp.concatenate([leaf.reshape(like.size, -1) for leaf in units], axis=1).T


def _forward(predict: Function, variables: list[Leaf]) -> tuple[Leaf, PyTree, Leaf] | None:
    """The prediction, the data, and a row of slopes for each variable. None if JAX cannot."""
    n = sum(leaf.size for leaf in variables)
    try:
        prediction, push, data = jax.linearize(predict, variables, has_aux=True)
        size = n * prediction.size * prediction.dtype.itemsize
        rows = jax.vmap(guarded(push))(_split(jnp.eye(n), variables))
    except (TypeError, NotImplementedError):  # A `custom_vjp`, as diffrax has by default.
        return None
    check_bytes(f"The Jacobian of {n:,} variables", size, "Pass errors=None.")
    return prediction, data, rows


def _split(flat: Leaf, like: list[Leaf]) -> list[Leaf]:
    """Along its last axis."""
    parts = jnp.split(flat, np.cumsum([leaf.size for leaf in like])[:-1], axis=-1)
    pairs = zip(parts, like, strict=True)
    return [part.reshape(flat.shape[:-1] + a.shape).astype(a.dtype) for part, a in pairs]


def guarded(linear: Function) -> Function:
    """A derivative in which 0·∞ is 0. That is its limit wherever the model stays finite."""

    def call(tangents: PyTree) -> PyTree:
        closed, outputs = jax.make_jaxpr(linear, return_shape=True)(tangents)
        flat = walk(closed, jax.tree.leaves(tangents), _without_nan)
        return jax.tree.structure(outputs).unflatten(flat)

    return linear if tracing.is_live() else call


def _without_nan(equation: JaxprEqn, *operands: Leaf) -> list[Leaf]:
    name = equation.primitive.name
    if name == "jit":
        return walk(equation.params["jaxpr"], operands, _without_nan)
    outputs = apply(equation, *operands)
    return [_or_zero(outputs[0])] if name in ("mul", "div") else outputs


def _or_zero(array: Leaf) -> Leaf:
    return jax.lax.select(array != array, jnp.zeros_like(array), array)
