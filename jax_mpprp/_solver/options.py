"""The options of every entry point: declared, checked and given their defaults once."""

import difflib
import functools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, Literal, TypedDict

import jax
import jax.core
import numpy as np

from .._data.inputs import is_traced
from .._data.labels import Labels, Trees, align
from .._engine import pacing
from .._method.run import PyTree, Settings
from .._objective.constraints import Constraint, as_list
from .._objective.settings import MAX_BUDGET, MAX_HISTORY, MAX_MEMORY, Numbers

METHODS = ("mpprp", "mpprp-paper", "mprp")
ENGINES = ("auto", "numpy", "kernel", "lanes")
DEFAULT_T = 0.4

Engine = Literal["auto", "numpy", "kernel", "lanes"]

Number = Any
"""A real number of Python, NumPy or JAX, which may be traced. None asks for the default."""


class Options(TypedDict, total=False):
    """The keywords of `minimize`, `multistart`, `sweep_t` and `Solver`."""

    method: Literal["mpprp", "mpprp-paper", "mprp"]
    t: Number
    gtol: Number
    ftol: Number
    lower: PyTree
    upper: PyTree
    fixed: PyTree
    constraints: Constraint | Sequence[Constraint] | None
    norm: float | str | None
    maxiter: Number
    maxfev: Number
    has_aux: bool
    value_and_grad: bool
    autodiff: Literal["reverse", "forward"]
    memory: int | Literal["auto"]
    precondition: Callable[[PyTree, PyTree], PyTree] | None
    history: int
    history_x: bool
    delta: Number
    rho: Number
    eps0: Number


_NOT_FOR = {
    "mpprp": ("eps0",),
    "mpprp-paper": ("memory", "precondition", "lower", "upper", "fixed", "constraints"),
    "mprp": ("t", "memory", "precondition", "lower", "upper", "fixed", "constraints"),
}
_PLAIN = frozenset([bool, int, float, str, type(None)])
_SCIPY_NAMES = {"tol": "gtol", "jac": "value_and_grad", "maxfun": "maxfev", "bounds": "lower"}


def parse(options: Mapping[str, Any], *, many_t: bool = False) -> tuple[Settings, Numbers]:
    """Checks the options. With `many_t`, `t` may be a sequence."""
    plain = _PLAIN.issuperset(map(type, options.values()))
    return (_remembered if plain else _parse)(many_t, **options)


def _parse(many_t: bool, /, **options: Any) -> tuple[Settings, Numbers]:
    _check_names(options)
    constraints = options["constraints"] = as_list(options.get("constraints")) or None
    get = options.get
    method = get("method", "mpprp")
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, got {method!r}.")
    memory = _memory(get("memory", "auto"), method)
    history = whole_number("history", get("history", 0), 0, MAX_HISTORY)
    for name in _NOT_FOR[method]:
        if memory if name == "memory" else get(name) is not None:
            raise ValueError(f"method={method!r} has no use for {name}. Leave {name} out.")
    precondition = get("precondition")
    if precondition is not None and not callable(precondition):
        raise TypeError("precondition must be a function precondition(x, g) that returns H @ g.")
    history_x = _flag(options, "history_x")
    if history_x and not history:
        raise ValueError("history_x=True needs history=N, the number of iterations to record.")

    autodiff = get("autodiff", "reverse")
    if autodiff not in ("reverse", "forward"):
        raise ValueError(f'autodiff must be "reverse" or "forward", got {autodiff!r}.')
    if autodiff == "forward" and get("value_and_grad"):
        raise ValueError("With value_and_grad=True fun brings its gradient. Leave autodiff out.")

    norm = get("norm")
    if norm not in (None, 2, math.inf, "inf"):
        raise ValueError(f"norm must be 2 or math.inf, got {norm!r}.")
    settings = Settings(
        method=method,
        max_norm=method == "mpprp" if norm is None else norm != 2,
        automatic_gtol=get("gtol") is None,
        has_ftol=get("ftol") is not None,
        bounded=any(get(name) is not None for name in ("lower", "upper", "fixed")),
        has_aux=_flag(options, "has_aux"),
        value_and_grad=_flag(options, "value_and_grad"),
        forward=autodiff == "forward",
        memory=memory,
        history=history,
        history_x=history_x,
        constraints=len(constraints or ()),
    )
    # In slope form, a δ of 1/2 or more rejects the minimizer of a parabola.
    delta_limit = 0.5 if method == "mpprp" else math.inf
    numbers = dict(
        t=check_t(get("t"), many=many_t),
        gtol=_real("gtol", get("gtol"), 0.0, math.inf, closed=True),
        ftol=_real("ftol", get("ftol"), 0.0, 1, closed=True),
        lower=get("lower"),
        upper=get("upper"),
        fixed=get("fixed"),
        constraints=constraints,
        delta=_real("delta", get("delta"), 1e-4, delta_limit),
        rho=_real("rho", get("rho"), 0.5, 1),
        eps0=_real("eps0", get("eps0"), None, math.inf),
        maxiter=_budget("maxiter", get("maxiter"), 0),
        maxfev=_budget("maxfev", get("maxfev"), 1),
    )
    return settings, numbers


_remembered = functools.lru_cache(64, typed=True)(_parse)


def aligned(options: Mapping[str, Any], **trees: PyTree) -> tuple[Trees, Any, Labels | None]:
    """The start and the data; the options, whose bounds and limits follow them; and the labels."""
    names = "lower", "upper", "fixed", "constraints"
    limits = {k: v for k in names if (v := options.get(k)) is not None}
    trees, labels = align(**trees, **limits)
    return trees, {**options, **{name: trees.pop(name) for name in limits}}, labels


def check_watching(progress: object, time_limit: Number, callback: object = None) -> float | None:
    """Returns the time limit."""
    if progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, got {progress!r}.")
    pacing.watch(progress)  # pyright: ignore[reportArgumentType]
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function callback(result), got {callback!r}.")
    if isinstance(time_limit, float) and time_limit == math.inf:
        return None
    return _real("time_limit", time_limit, None, math.inf, closed=True)


def check_engine(engine: object) -> None:
    if engine not in ENGINES:
        raise ValueError(f"engine must be one of {ENGINES}, got {engine!r}.")


def under_trace(*inputs: object) -> bool:
    # Under a caller's jit even a constant comes back traced.
    return is_traced((inputs, jax.device_put(np.int32(0))))


def refuse_numpy(engine: str) -> None:
    if engine == "numpy":
        raise ValueError(
            'engine="numpy" runs in Python on one host, so it works only outside jit, vmap and '
            'grad, and without a mesh or sharded arrays. Use engine="auto".'
        )


def warn_of_kernel(stacklevel: int) -> None:
    warnings.warn(
        'engine="kernel" cannot take this objective or device, so "lanes" runs it. '
        'With engine="auto" that happens without a warning.',
        stacklevel=stacklevel,
    )


def refuse_under_trace(**options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(
                f"{name} needs Python between the iterations, so it works only outside jit, vmap, "
                "grad and a mesh of several processes. Use maxiter or maxfev there."
            )


def check_t(t: Number, *, many: bool = False) -> Number:
    if not many or t is None:
        return _real("t", t, DEFAULT_T, 1, closed=True)
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(t)):
        t = np.asarray(t)
        for value in t.flat:
            check_t(value)
    else:
        t = jax.numpy.asarray(t)
    if t.ndim > 1 or t.size == 0:
        raise ValueError(f"t must be a number or a non-empty list of numbers, got shape {t.shape}.")
    return t


def whole_number(name: str, value: Number, least: int, most: int) -> int:
    if type(value) is not int:
        if isinstance(value, jax.core.Tracer):
            raise TypeError(f"{name} sets array shapes, so it must be a Python int, not traced.")
        value = value.item() if getattr(value, "shape", None) == () else value
        if isinstance(value, bool) or not isinstance(value, Real) or value % 1 != 0:
            raise TypeError(f"{name} must be a whole number, got {value!r}.")
    if not least <= value <= most:  # pyright: ignore[reportOperatorIssue]
        raise ValueError(f"{name} must be between {least} and the limit of {most:,}, got {value}.")
    return int(value)  # pyright: ignore[reportArgumentType]


def _check_names(options: Mapping[str, Any]) -> None:
    known = Options.__annotations__
    for name in options:
        if name not in known:
            close = _SCIPY_NAMES.get(name) or "".join(difflib.get_close_matches(name, known, 1))
            hint = f" Did you mean {close!r}?" if close else ""
            raise TypeError(f"Unknown option {name!r}.{hint} The options are: {', '.join(known)}.")


def _memory(memory: Number, method: str) -> int | Literal["auto"]:
    if not isinstance(memory, str):
        return whole_number("memory", memory, 0, MAX_MEMORY)
    if memory != "auto":
        raise ValueError(f'memory must be "auto" or a whole number, got {memory!r}.')
    return "auto" if method == "mpprp" else 0


def _flag(options: Mapping[str, Any], name: str) -> bool:
    value = options.get(name, False)
    if not isinstance(value, bool | np.bool_ | int):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def _budget(name: str, value: Number, least: int) -> Number:
    if value is None or (isinstance(value, jax.core.Tracer) and value.shape == ()):
        return value
    unlimited = isinstance(value, float) and value == math.inf
    return MAX_BUDGET if unlimited else whole_number(name, value, least, MAX_BUDGET)


def _real(
    name: str, value: Number, default: Number, upper: float, *, closed: bool = False
) -> Number:
    """A number between 0 and `upper`. Of a traced one, only the shape can be checked."""
    if value is None:
        return default
    if type(value) is not float:
        if isinstance(value, jax.core.Tracer) and value.shape == ():
            return value
        if isinstance(value, list | tuple) or np.ndim(value) != 0:
            hint = "sweep_t or multistart" if name == "t" else "jax.vmap"
            raise ValueError(f"{name} must be a single number. For several, use {hint}.")
        if isinstance(value, str | complex) or not hasattr(value, "__float__"):
            raise TypeError(f"{name} must be a real number, got {value!r}.")
        value = float(value)
    if not (0 < value < upper or (closed and value == 0)):
        raise ValueError(f"{name} must be in {'[' if closed else '('}0, {upper}), got {value}.")
    return value
