"""The objective's slopes: the gradient, its product with the Hessian, and without saturation."""

import functools
import math
from collections.abc import Callable

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, primitives

from .._backend import jaxprs
from .._backend.jaxprs import ClosedJaxpr, apply, pruned, walk, with_inner
from .._data.inputs import Skeleton
from .._method.run import Leaf, PyTree, Settings
from . import explaining, fitting, inspection, tracing
from .fingerprint import fingerprint
from .tracing import Traced

# A product has up to three times the operations of a gradient. Beyond this many, compiling it
# takes longer than everything else, and differences of gradients stand in.
MOST_OPERATIONS = 2000

_gradients = tracing.slots()


def trace(
    fun: Callable[..., PyTree], x: Skeleton, args: Skeleton, settings: Settings, *specs: list[Leaf]
) -> tuple[Traced, list[Leaf]]:
    """(variables, data in x, data in args) -> (value, gradient, aux), and what it closes over."""
    if settings.loss:
        call = fitting.predicting(fun, x, args, settings.has_aux)
    else:
        call = tracing.checked(fun, x, args, settings)
    whole = call if settings.value_and_grad else _differentiated(call, settings)
    if tracing.is_live():
        return tracing.untraced(whole, *specs)
    traced, closure = tracing.trace(call, *specs)
    explaining.check_pandas(traced.jaxpr, closure, args, len(specs[2]))
    if not settings.value_and_grad:
        # A rule of the user's may close over traced values, and then works only in one trace.
        if not inspection.has_own_slopes(traced.jaxpr):
            traced, constants = _gradient_of(traced, settings, *specs)
            return traced, [*constants, *closure]
        traced, closure = tracing.trace(whole, *specs)
    return traced._replace(own_slopes=True), closure


def _gradient_of(
    plain: Traced, settings: Settings, *specs: list[Leaf]
) -> tuple[Traced, list[Leaf]]:
    """Differentiating takes several times as long as tracing, so the outcome is kept."""
    outputs, counts = jax.tree.structure(plain.outputs), (*map(len, specs),)
    how = settings.forward, settings.loss and (settings.loss, settings.errors)
    key = fingerprint(plain.jaxpr), outputs, counts, how, tracing.current_context()

    def both(closure: list[Leaf], *inputs: list[Leaf]) -> PyTree:
        return _differentiated(functools.partial(plain, closure), settings)(*inputs)

    closure = [v.aval for v in plain.jaxpr.invars[: len(plain.jaxpr.invars) - sum(counts)]]
    if not (slot := _gradients(key)):
        slot.append(tracing.trace(both, closure, *specs))
    return slot[0]


def _differentiated(call: Callable[..., PyTree], settings: Settings) -> Callable[..., PyTree]:
    if settings.loss:
        return fitting.differentiated(call, settings)

    def evaluate(variables: list[Leaf], *others: list[Leaf]) -> tuple[PyTree, PyTree, PyTree]:
        return with_gradient(lambda v: call(v, *others), settings.forward, variables)

    return evaluate


def with_gradient(function: Callable[..., PyTree], forward: bool, variables: list[Leaf]) -> PyTree:
    """(value, gradient, aux) of a function that returns (value, aux)."""
    differentiate = _forward_value_and_grad if forward else jax.value_and_grad
    (value, aux), gradient = differentiate(function, has_aux=True)(variables)
    return value, gradient, aux


def _forward_value_and_grad(
    function: Callable[..., PyTree], has_aux: bool
) -> Callable[..., PyTree]:
    """As `jax.value_and_grad`, with one tangent for each real variable."""

    def both(variables: list[jax.Array]) -> PyTree:
        def of_parts(parts: list[tuple[jax.Array, ...]]) -> PyTree:
            value, aux = function([jax.lax.complex(*p) if len(p) == 2 else p[0] for p in parts])
            return value, (value, aux)

        parts = [(v.real, v.imag) if jnp.iscomplexobj(v) else (v,) for v in variables]
        slopes, output = jax.jacfwd(of_parts, has_aux=has_aux)(parts)
        return output, [jax.lax.complex(s[0], -s[1]) if len(s) == 2 else s[0] for s in slopes]

    return both


def trace_product(function: Traced, variables: slice) -> Traced | None:
    """(the function's inputs, v) -> (its outputs, H·v). `variables` are among its inputs."""
    if sum(1 for _ in jaxprs.equations(function.jaxpr)) > MOST_OPERATIONS:
        return None
    jaxpr, (_, gradient, _) = _unstopped(function.jaxpr), function.outputs

    def product(inputs: list[Leaf], v: list[Leaf]) -> PyTree:
        def slopes(x: list[Leaf]) -> tuple[list[Leaf], list[Leaf]]:
            before, after = inputs[: variables.start], inputs[variables.stop :]
            outputs = jax.core.eval_jaxpr(jaxpr, [], *before, *x, *after)
            return outputs[1 : 1 + len(gradient)], outputs

        _, change, outputs = jax.jvp(slopes, (inputs[variables],), (v,), has_aux=True)
        return outputs, change

    types = [variable.aval for variable in jaxpr.invars]
    try:
        closed = jax.make_jaxpr(product)(types, types[variables])
    except Exception:  # Any operation may lack a rule, and any rule of the user's may raise.
        return None
    if closed.consts:
        closed = jax.make_jaxpr(jax.jit(product))(types, types[variables])
    traced = pruned(closed.jaxpr)
    # A `custom_vjp` has no forward derivative, which JAX would notice only as it compiles.
    names = {equation.primitive.name for equation in jaxprs.equations(traced)}
    if closed.consts or names & {"custom_lin", "call_hi_primitive_linearized"}:
        return None
    return Traced(traced, (function.outputs, gradient))


def _unstopped(value: PyTree) -> PyTree:
    """A jaxpr without `stop_gradient`, behind which a gradient can be right and its slope wrong."""
    inner = jaxprs.bare(value)
    if all(e.primitive is not primitives.stop_gradient_p for e in jaxprs.equations(inner)):
        return value
    if inner is not value:
        return ClosedJaxpr(_unstopped(inner), value.consts)  # pyright: ignore
    equations = [
        e.replace(primitive=primitives.copy_p)
        if e.primitive is primitives.stop_gradient_p
        else with_inner(e, _unstopped)
        for e in inner.eqns
    ]
    return inner.replace(eqns=equations)


# With each, how fast its slope fades: as exp(−rate·|u|).
_RATES = {"exp": 1, "expm1": 1, "exp2": math.log(2), "logistic": 1, "tanh": 2, "pow": 1}
# A saturated function is put back to where its slope has faded by this exponent.
MILD = 3


def unsaturated(function: Traced, variables: slice) -> Traced | None:
    """None if it has no such function.

    The slope of each follows from its value, so to the gradient this only shifts some arguments by
    constants. That keeps every true symmetry.
    """
    if not any(e.primitive.name in _RATES for e in jaxprs.equations(function.jaxpr)):
        return None

    def changed(*inputs: Leaf) -> list[Leaf]:
        varying = {id(leaf): leaf for leaf in inputs[variables]}

        def rule(equation: JaxprEqn, *operands: Leaf) -> list[Leaf]:
            if equation.primitive.name == "jit":
                return walk(equation.params["jaxpr"], operands, rule)
            # A fixed power of a base near 0 is flat of its own accord.
            deciding = operands[1:] if equation.primitive.name == "pow" else operands
            results = (_mild if varying.keys() & map(id, deciding) else apply)(equation, *operands)
            if varying.keys() & map(id, operands):
                varying.update({id(leaf): leaf for leaf in results})
            return results

        return walk(function.jaxpr, inputs, rule)

    closed = jax.make_jaxpr(changed)(*(variable.aval for variable in function.jaxpr.invars))
    return None if closed.consts else function._replace(jaxpr=pruned(closed.jaxpr))


def _mild(equation: JaxprEqn, *operands: Leaf) -> list[Leaf]:
    name, u = equation.primitive.name, operands[0]
    if name not in _RATES or not jnp.issubdtype(jnp.result_type(u), jnp.floating):
        return apply(equation, *operands)
    (value,) = apply(equation, *operands)
    exponent = jnp.log(u) * operands[1] if name == "pow" else _RATES[name] * u
    saturated = (abs(exponent) > -math.log(jnp.finfo(value.dtype).eps)) & jnp.isfinite(exponent)
    mild = (MILD / _RATES[name] * jnp.sign(exponent)).astype(value.dtype)
    return [
        jnp.where(saturated, jnp.exp(mild) if name == "pow" else apply(equation, mild)[0], value)
    ]
