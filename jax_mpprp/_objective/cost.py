"""What an objective costs, read from its jaxpr. No clock is asked, so results repeat."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

# A jaxpr with its constants. In newer JAX that is `Jaxpr` itself, and the name is gone.
ClosedJaxpr: Any = type(jax.make_jaxpr(tuple)())

LAPACK = frozenset(
    """
    cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal tridiagonal_solve
    """.split()  # noqa: SIM905
)
_FREE = frozenset(
    """
    broadcast_in_dim concatenate convert_element_type copy iota pad reshape slice split squeeze
    stop_gradient transpose
    """.split()  # noqa: SIM905
)
TRANSCENDENTAL = frozenset(
    """
    acos acosh asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt cos cosh cospi digamma erf
    erf_inv erfc exp exp2 expm1 fft igamma igamma_grad_a igammac lgamma log log1p log2 logistic
    polygamma pow sin sinh sinpi sort tan tanh
    """.split()  # noqa: SIM905
)
# The cost of one of those, and the trips of a loop of unknown length.
TRANSCENDENTAL_COST, ASSUMED_TRIPS = 16, 32


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every operation, those inside calls and loops too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def shapes(variables: Sequence[Var | Literal]) -> list[tuple[int, ...]]:
    return [getattr(variable.aval, "shape", ()) for variable in variables]


def work(jaxpr: Jaxpr, unseen: float = math.inf) -> float:
    """About how many arithmetic operations one evaluation takes. A callback counts as `unseen`."""
    return sum(_work(equation, unseen) for equation in jaxpr.eqns)


def _work(equation: JaxprEqn, unseen: float) -> float:
    name, inputs = equation.primitive.name, shapes(equation.invars)
    if inner := list(jaxprs_in_params(equation.params)):
        trips = equation.params.get("length", ASSUMED_TRIPS if name == "while" else 1)
        return trips * sum(work(j, unseen) for j in inner) + math.prod(inputs[-1] if inputs else ())
    if name.endswith(("_callback", "ffi_call")):
        return unseen
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        return math.prod(shapes(equation.outvars)[0]) * math.prod(inputs[0][i] for i in summed)
    size = max(map(math.prod, inputs + shapes(equation.outvars)), default=0)
    if name in LAPACK:
        return size * inputs[0][-1]
    return size * (TRANSCENDENTAL_COST if name in TRANSCENDENTAL else name not in _FREE)
