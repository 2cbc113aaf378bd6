"""Reading a jaxpr, and walking it with a rule of our own for each operation."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jax.interpreters import partial_eval

# A jaxpr with its constants. In newer JAX that is `Jaxpr` itself, and the name is gone.
ClosedJaxpr: Any = type(jax.make_jaxpr(tuple)())

Rule = Callable[..., Sequence[Any]]
"""(an equation, its operands) -> its results. Literals and constants come as they are."""


def bare(closed: Any) -> Jaxpr:
    return getattr(closed, "jaxpr", closed)


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every operation, those inside calls and loops too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def shapes(variables: Sequence[Var | Literal]) -> list[tuple[int, ...]]:
    return [getattr(variable.aval, "shape", ()) for variable in variables]


def walk(closed: Jaxpr, inputs: Sequence[Any], rule: Rule) -> list[Any]:
    jaxpr, values = bare(closed), [*getattr(closed, "consts", ()), *inputs]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, rule(equation, *read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def apply(equation: JaxprEqn, *operands: Any) -> list[Any]:
    """The rule that changes nothing."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return jax.tree.leaves(results)


def with_inner(equation: JaxprEqn, change: Callable[[Jaxpr], Jaxpr]) -> JaxprEqn:
    """With each of its bodies and branches changed."""

    def changed(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(changed, value))
        return change(value) if isinstance(value, Jaxpr | ClosedJaxpr) else value

    return equation.replace(params={name: changed(v) for name, v in equation.params.items()})


def pruned(jaxpr: Jaxpr) -> Jaxpr:
    """Without the operations that no output needs."""
    return partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]


def method_of(equation: JaxprEqn) -> str:
    """The method of an array that the user has called to get it, such as `_getitem`; or ""."""
    names = []
    for frame in getattr(equation.source_info.traceback, "frames", ()):
        if frame.file_name.endswith("array_methods.py") and "." not in frame.function_name:
            names.append(frame.function_name)
    return names[-1] if names else ""
