"""Writing a jaxpr, with one rule for each primitive."""

import collections
from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import JaxprEqn, Literal, Var, jaxprs_in_params

from .._backend.jaxprs import bare, walk
from . import arrays
from .arrays import Array
from .code import Code

# A longer chain of fused operations would exhaust Python's stack.
LONGEST_CHAIN = 48
# So many operations are repeated, rather than their result stored and loaded.
REPEATED = 3

Rule = Callable[..., Array | Sequence[Array]]
"""(the code, an equation, its operands) -> its results."""

RULES: dict[str, Rule] = {}
_LIMITS: dict[str, Callable[[JaxprEqn], bool]] = {}
# These keep a value that is the same in all lanes so, whatever it is.
_PLAIN: set[str] = set()
_CALLS = ("jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call")


def rule(
    names: str, only_if: Callable[[JaxprEqn], bool] = lambda _: True, plain: bool = True
) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        for name in names.split():
            RULES[name], _LIMITS[name] = function, only_if
            _PLAIN.update([name] * plain)
        return function

    return register


def accepts(equation: JaxprEqn) -> bool:
    """Whether there is a rule for it, and for all inside it."""
    atoms = *equation.invars, *equation.outvars
    return (
        equation.primitive.name in RULES
        and all(arrays.is_known(getattr(atom.aval, "dtype", None)) for atom in atoms)
        and _LIMITS[equation.primitive.name](equation)
        and all(accepts(e) for inner in jaxprs_in_params(equation.params) for e in inner.eqns)
    )


def aval(equation: JaxprEqn, number: int = 0) -> Any:
    return equation.outvars[number].aval


def evaluate(code: Code, closed: Any, inputs: Sequence[Array]) -> list[Array]:
    """An array is dropped after its last use, which frees its memory."""
    jaxpr, known = bare(closed), dict[Var, Array]()
    atoms = [*(atom for e in jaxpr.eqns for atom in e.invars), *jaxpr.outvars]
    uses = collections.Counter(atom for atom in atoms if not isinstance(atom, Literal))

    def define(variables: Sequence[Var], results: Sequence[Array]) -> None:
        for variable, array in zip(variables, results, strict=True):
            if uses[variable]:
                again = array.cost * (uses[variable] - 1) > REPEATED or arrays.is_small(array.shape)
                now = again or array.cost > LONGEST_CHAIN
                known[variable] = arrays.cheap(code, array) if now else array

    def take(atom: Any) -> Array:
        if isinstance(atom, Literal):
            return arrays.constant(code, atom.val, atom.aval.dtype)  # pyright: ignore
        uses[atom] -= 1
        return known[atom] if uses[atom] else known.pop(atom)

    pairs = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
    define(jaxpr.constvars, [arrays.constant(code, c, v.aval.dtype) for v, c in pairs])  # pyright: ignore
    define(jaxpr.invars, inputs)
    for equation in jaxpr.eqns:
        define(equation.outvars, _apply(code, equation, [*map(take, equation.invars)]))
    return [*map(take, jaxpr.outvars)]


def _apply(code: Code, equation: JaxprEqn, operands: list[Array]) -> Sequence[Array]:
    types: list[Any] = [variable.aval for variable in equation.outvars]
    if all(0 in t.shape for t in types):
        return [arrays.in_registers(code, [], t.shape, t.dtype) for t in types]
    results = RULES[equation.primitive.name](code, equation, *operands)
    return [results] if isinstance(results, Array) else results


def stay_uniform(closed: Any, marks: Sequence[bool]) -> list[bool]:
    """Which outputs are sure to be the same in all lanes, if the marked inputs are."""

    def rule(equation: JaxprEqn, *operands: Any) -> list[Any]:
        """None stands for what may differ."""
        if (name := equation.primitive.name) in _CALLS:
            return walk(_called(equation), operands, rule)
        same = name in _PLAIN and all(operand is not None for operand in operands)
        return [same or None] * len(equation.outvars)

    return [found is not None for found in walk(closed, [mark or None for mark in marks], rule)]


def _called(equation: JaxprEqn) -> Any:
    return equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]


@rule(" ".join(_CALLS))
def _call(code: Code, equation: JaxprEqn, *operands: Array) -> list[Array]:
    return evaluate(code, _called(equation), operands)


@rule("copy stop_gradient optimization_barrier name")
def _identity(code: Code, equation: JaxprEqn, *operands: Array) -> Sequence[Array]:
    return operands
