"""The objective as it would be if nothing in it had underflowed or saturated."""

import math

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from .._method.run import Leaf
from . import cost
from .tracing import Traced
from .walking import apply, pruned, walk

# With each, how fast its slope fades: as exp(−rate·|u|).
_RATES = {"exp": 1, "expm1": 1, "exp2": math.log(2), "logistic": 1, "tanh": 2, "pow": 1}
# A saturated function is put back to where its slope has faded by this exponent.
MILD = 3


def undone(function: Traced, variables: slice) -> Traced | None:
    """None if it has no such function.

    The slope of each follows from its value, so to the gradient this only shifts some arguments by
    constants. That keeps every true symmetry.
    """
    if not any(e.primitive.name in _RATES for e in cost.equations(function.jaxpr)):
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
