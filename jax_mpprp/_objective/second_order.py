"""Tracing the product of the Hessian with a vector, where JAX can make it."""

import jax
import jax.core
from jax.extend.core import Jaxpr, primitives

from .._method.run import Leaf, PyTree
from . import cost
from .cost import ClosedJaxpr
from .tracing import Traced
from .walking import pruned, with_inner

# A product has up to three times the operations of a gradient. Beyond this many, compiling it
# takes longer than everything else, and differences of gradients stand in.
MOST_OPERATIONS = 2000


def trace_product(function: Traced, variables: slice, whole: bool = False) -> Traced | None:
    """(the function's inputs, v) -> (gradient, H·v). `variables` are those among its inputs.

    With `whole`, all the function's outputs stand in the place of the gradient.
    """
    if sum(1 for _ in cost.equations(function.jaxpr)) > MOST_OPERATIONS:
        return None
    jaxpr, (_, gradient, _) = _unstopped(function.jaxpr), function.outputs

    def product(inputs: list[Leaf], v: list[Leaf]) -> PyTree:
        def slopes(x: list[Leaf]) -> tuple[list[Leaf], list[Leaf]]:
            before, after = inputs[: variables.start], inputs[variables.stop :]
            outputs = jax.core.eval_jaxpr(jaxpr, [], *before, *x, *after)
            return outputs[1 : 1 + len(gradient)], outputs

        grad, change, outputs = jax.jvp(slopes, (inputs[variables],), (v,), has_aux=True)
        return outputs if whole else grad, change

    types = [variable.aval for variable in jaxpr.invars]
    try:
        closed = jax.make_jaxpr(product)(types, types[variables])
    except Exception:  # Any operation may lack a rule, and any rule of the user's may raise.
        return None
    if closed.consts:
        closed = jax.make_jaxpr(jax.jit(product))(types, types[variables])
    traced = pruned(closed.jaxpr)
    # A `custom_vjp` has no forward derivative, which JAX would notice only as it compiles.
    names = {equation.primitive.name for equation in cost.equations(traced)}
    if closed.consts or names & {"custom_lin", "call_hi_primitive_linearized"}:
        return None
    return Traced(traced, (function.outputs if whole else gradient, gradient))


def _unstopped(value: PyTree) -> PyTree:
    """A jaxpr without `stop_gradient`, behind which a gradient can be right and its slope wrong."""
    inner = value if isinstance(value, Jaxpr) else value.jaxpr
    if all(e.primitive is not primitives.stop_gradient_p for e in cost.equations(inner)):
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
