"""What follows from the problem: the metric, the budgets, and the sizes that are refused."""

import math
from collections.abc import Mapping

import jax.core
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._method import gauss_newton, published, quasi_newton
from .._method.nonlinear_cg import method as nonlinear_cg
from .._method.run import FLOAT32_EPS, Leaf, Method, PyTree, Settings, Tuning
from .layout import OWN_BLOCK_SIZE, Layout, cast

# Counts are 32-bit integers.
MAX_BUDGET = 1_000_000_000
# More pairs than this cost more than they save.
MAX_MEMORY = 1_000
MAX_HISTORY = 10_000_000
# For errors=. Factoring a larger Hessian would take many minutes.
MAX_COVARIANCE = 4096
# Limit on the secant pairs of one run, and on the histories or covariances of one call.
MAX_BYTES = 8 * 2**30


def check_bytes(what: str, size: int, remedy: str) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{what} would take {size / 2**30:,.1f} GiB, above the limit of "
            f"{MAX_BYTES // 2**30} GiB. {remedy}"
        )


Numbers = Mapping[str, PyTree]
"""The bounds and the fields of `Tuning`, as given. None stands for a default that is still open."""

# For up to this many variables, the metric is dense if the objective does this much work for each
# entry of the matrix. Beyond 32, the plain pass or pairs in lanes are hard to beat.
DENSE_WORK = {16: 0, 32: 1, 256: 6}
# Else, from this many variables on, there are pairs if it does this much work for each variable.
PAIRS, FEWEST_FOR_PAIRS, WORK_PER_VARIABLE = 10, 65, 40
# Up to this many variables, and with a dense metric, the Hessian is factored.
ALWAYS_FACTORED = 16
# Beyond this many variables a run keeps no more vectors than the plain method does.
MOST_VARIABLES = 2**17


def choose_method(settings: Settings) -> Method:
    if settings.published:
        return published
    if settings.memory == "jacobian":
        return gauss_newton  # pyright: ignore[reportReturnType]
    if settings.memory:
        return quasi_newton
    return nonlinear_cg


def complete_settings(
    settings: Settings, layout: Layout, value_dtype: DTypeLike, work: float, preconditioned: bool
) -> Settings:
    """`work` is the cost of an evaluation, in arithmetic operations."""
    x_eps = max(float(jnp.finfo(leaf.dtype).eps) for leaf in layout.leaves)
    # A float32 loss of half-precision variables has float32's digits. A float64 loss of float32
    # variables has float32 somewhere inside.
    value_eps = max(float(jnp.finfo(value_dtype).eps), min(x_eps, FLOAT32_EPS))
    n, memory, scaled = layout.size, settings.memory, settings.scaled
    if settings.errors or settings.loss:
        _check_real(layout)
    if settings.errors:
        _check_covariance(layout)
    real = all(leaf.dtype.kind != "c" for leaf in layout.leaves)
    few = layout.joined and n <= ALWAYS_FACTORED
    if memory == "auto":
        scaled = layout.joined and n <= MOST_VARIABLES and not preconditioned
        if not scaled:
            memory = 0
        elif work >= n * n * next((w for most, w in DENSE_WORK.items() if n <= most), math.nan):
            memory = "dense"
        elif settings.constraints:  # A penalty is stiff, and has a bend at each limit.
            memory = "dense" if n < FEWEST_FOR_PAIRS else PAIRS
        else:
            # Bends spoil the plain method's predictions, and with them its saving.
            costly = work >= WORK_PER_VARIABLE * n or settings.bounded
            memory = PAIRS if n >= FEWEST_FOR_PAIRS and costly else 0
    settings = settings._replace(
        memory=memory,
        size=n,
        scaled=scaled,
        factored=few or memory in ("dense", "jacobian"),
        in_order=layout.joined and n < OWN_BLOCK_SIZE and real,
        lean=n > MOST_VARIABLES,
        value_eps=value_eps,
        x_eps=x_eps,
    )
    size = 2 * settings.pairs * n * layout.dtype.itemsize
    check_bytes(f"memory={memory} for {n:,} variables", size, "Lower memory.")
    return settings


def _check_real(layout: Layout) -> None:
    if any(leaf.dtype.kind == "c" for leaf in layout.leaves):
        raise TypeError("fit and errors= need real variables. Split complex ones into their parts.")


def _check_covariance(layout: Layout) -> None:
    if layout.size > MAX_COVARIANCE:
        raise ValueError(
            f"errors= needs a covariance matrix of {layout.size:,} × {layout.size:,}, which is too "
            f"large: the limit is {MAX_COVARIANCE:,} variables. Leave errors out."
        )


def complete_tuning(given: Numbers, settings: Settings, layout: Layout) -> Tuning:
    """Fills in the defaults that depend on the problem, and fixes the dtypes."""
    default_iterations = min(max(10_000, 20 * layout.size), MAX_BUDGET)
    defaults = {
        # The paper's 1e-8 is about √eps in float64, and so is this in float32.
        "eps0": 1e-8 if settings.double_precision else settings.x_eps**0.5,
        "maxiter": default_iterations if given["maxfev"] is None else MAX_BUDGET,
        "maxfev": MAX_BUDGET,
    }

    def typed(name: str) -> Leaf:
        value = defaults[name] if given[name] is None else given[name]
        dtype = np.int32 if name in ("maxiter", "maxfev") else layout.dtype.type
        return cast(value, dtype) if isinstance(value, jax.core.Tracer) else dtype(value)

    return Tuning(*map(typed, Tuning._fields[:-1]))
