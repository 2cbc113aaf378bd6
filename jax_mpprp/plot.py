"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the Axes."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from ._batch.minima import Minima, distinct_minima
from ._data.inputs import as_tuple, is_float_array
from ._data.points import as_floats
from ._data.rows import split_starts
from ._method.run import PyTree
from ._objective.objective import Function
from ._solver import tables
from ._solver.result import History, Result, is_wide

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        'jax_mpprp.plot needs matplotlib. Install it, or the extra: pip install ".[plot]"'
    ) from error

__all__ = ["basins", "convergence", "cost_against_t", "fit", "path", "waterfall"]


def fit(
    model: Function,
    result: Result,
    x: ArrayLike,
    y: ArrayLike,
    ax: Axes | None = None,
    *,
    sigma: ArrayLike | None = None,
) -> Axes:
    """The data, the fitted curve with a band of one standard error, and below them the residuals.

    Args:
        model: As `mp.fit` got it, and so are `x`, `y` and `sigma`. `x` must be one column.
        result: Of one data set. From a batch, pick `result[i]`. The band takes a variable on a
            bound as fixed.
        ax: Where to draw. The residuals hang below it, as `ax.child_axes[0]`.

    Examples:
        >>> t, y = [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8]
        >>> def line(p, t):
        ...     return p[0] + p[1] * t
        >>> ax = mp.plot.fit(line, mp.fit(line, [0, 0], t, y), t, y)
    """
    if not callable(model):
        raise TypeError(f"The call is plot.fit(model, result, x, y), got {type(model).__name__}.")
    if _checked(result).status.ndim:
        raise ValueError("This picture shows one fit. Pick it from the batch, as in result[0].")
    names = [getattr(column, "name", None) or name for column, name in ((x, "x"), (y, "y"))]
    at, seen = (np.asarray(as_floats(column, name), float) for column, name in ((x, "x"), (y, "y")))
    if at.ndim != 1 or seen.shape[:1] != at.shape:
        raise ValueError(f"x must be one column, as long as y. Got {at.shape} and {seen.shape}.")
    scale = 1 if sigma is None else np.asarray(as_floats(sigma, "sigma"), float)

    def curve(params: PyTree, at: np.ndarray) -> Any:
        prediction = jax.tree.leaves(model(params, jnp.asarray(at)))[0]
        return jnp.broadcast_to(prediction, at.shape + seen.shape[1:]).reshape(len(at), -1)

    grid = np.linspace(np.nanmin(at), np.nanmax(at), 400)
    # A model that reads all of x, as through its mean, is right only at the points themselves.
    with jax.enable_x64(jax.enable_x64.value or is_wide(result.fun)):
        fitted, joined = (np.asarray(curve(result.x, a)) for a in (at, np.append(at, grid)))
        grid = grid if np.allclose(fitted, joined[: len(at)], 1e-4, 0, equal_nan=True) else at
        order, middle = np.argsort(grid), np.asarray(curve(result.x, grid))
    band = np.nan * middle
    if result.covariance is not None:
        held = (
            jax.tree.map(lambda e, on: np.where(on, 0, e), result.stderr, result.at_bound)
            if result.at_bound is not None
            else result.stderr
        )
        band = dataclasses.replace(result, stderr=held).derive(lambda p: curve(p, grid))[1]
    seen, scale = (np.broadcast_to(a, seen.shape).reshape(len(at), -1) for a in (seen, scale))

    ax = _axes(ax)
    below = ax.inset_axes((0, -0.3, 1, 0.26), sharex=ax)
    for i, (mean, width) in enumerate(zip(middle[order].T, band[order].T, strict=True)):
        colour = ax.plot(grid[order], mean)[0].get_color()
        ax.fill_between(grid[order], mean - width, mean + width, color=colour, alpha=0.3, lw=0)
        ax.errorbar(at, seen[:, i], None if sigma is None else scale[:, i], fmt=".", color=colour)
        below.plot(at, (seen[:, i] - fitted[:, i]) / scale[:, i], ".", color=colour)
    below.axhline(0, color="0.6", linewidth=0.8)
    ax.tick_params(labelbottom=False)
    ax.set_ylabel(str(names[1]), parse_math=False)
    _label(below, [str(names[0]), "residual" if sigma is None else "residual / σ"])
    return ax


def convergence(
    result: Result, ax: Axes | None = None, *, quantity: str = "grad_norm", **style: Any
) -> Axes:
    """A recorded quantity against the iteration, with a line for each run.

    Args:
        result: From a call with `history=N`.
        ax: Where to draw.
        quantity: `"grad_norm"`, `"fun"` or `"step"`.
        **style: For `Axes.plot`. A `label` adds a legend.

    Examples:
        >>> mp.plot.convergence(mp.minimize(jnp.cosh, 2.0, history=20)).get_yscale()
        'log'
    """
    labels = {"grad_norm": "gradient norm", "fun": "value", "step": "step α"}
    if quantity not in labels:
        raise ValueError(f"quantity must be one of {tuple(labels)}, got {quantity!r}.")
    values = np.asarray(getattr(_history(result), quantity), float)
    ax = _axes(ax)
    ax.plot(values.reshape(-1, values.shape[-1]).T, **style)
    if not np.any(values < 0) and np.any(values > 0):
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="iteration", ylabel=labels[quantity])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if "label" in style:
        ax.legend()
    return ax


def path(fun: Function, result: Result, ax: Axes | None = None, *, args: PyTree = ()) -> Axes:
    """The iterates over the contours of a function of two variables.

    Args:
        fun: The objective, `fun(x, *args)`, for any x that holds two variables.
        result: From a call with `history=N, history_x=True`. A batch gives a path for each run.
        ax: Where to draw.
        args: Further arguments of `fun`.

    Examples:
        >>> fun = mp.problems.get("P1").fun
        >>> ax = mp.plot.path(fun, mp.minimize(fun, [-1.2, 1], history=50, history_x=True))
    """
    iterates = _history(result).x
    if iterates is None:
        raise ValueError("The result has no iterates. Pass history_x=True as well.")
    if not callable(fun):
        raise TypeError(f"fun must be the objective, got {type(fun).__name__}.")
    axes = result.status.ndim
    points, names = _plane(iterates, axes + 1, "x")
    paths = points.reshape(result.status.size, -1, 2)
    if not np.isfinite(points).all(axis=1).any():
        raise ValueError("The result has no finite iterate to draw.")
    ends, _ = _plane(result.x, axes, "x")
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    margin = np.where(high > low, 0.15 * (high - low), 1)
    u, v = np.meshgrid(*np.linspace(low - margin, high + margin, 200).T)
    like = result[(0,) * axes].x if axes else result.x
    heights = jax.vmap(lambda point: fun(_shaped(point, like), *as_tuple(args)))(
        np.stack([u.ravel(), v.ravel()], axis=1)
    )
    heights = np.ma.masked_invalid(np.asarray(heights, float).reshape(u.shape))
    if not heights.count():
        raise ValueError("fun is not finite anywhere around the path. Are its args right?")
    # Levels at quantiles show the valley floor as well as its walls.
    levels = np.unique(np.quantile(heights.compressed(), np.linspace(0.05, 0.98, 14) ** 2))

    ax = _axes(ax)
    ax.contour(u, v, heights, levels, colors="0.75", linewidths=0.7, linestyles="solid")
    for one in paths:
        ax.plot(*one.T, ".-")
    ax.plot(*paths[:, 0].T, "ko", fillstyle="none", label="start")
    ax.plot(*ends.T, "k*", markersize=11, label="end")
    _label(ax, names)
    ax.legend()
    return ax


def basins(
    starts: PyTree, result: Result, ax: Axes | None = None, *, minima: Minima | None = None
) -> Axes:
    """Each start in two variables, coloured by the minimum it reached; grey if it reached none.

    Args:
        starts: What `multistart` was given, with two variables for each start.
        result: What it returned.
        ax: Where to draw.
        minima: From `distinct_minima`, if its defaults do not suit.

    Examples:
        >>> starts = mp.sample_starts(0, [-2, -2], [2, 2], 64)
        >>> ax = mp.plot.basins(starts, mp.multistart(lambda x: jnp.sum((x**2 - 1) ** 2), starts))
    """
    x = split_starts(starts)
    points, _ = _plane(x.variables, 1, "starts")
    if _checked(result).status.shape != (len(points),):
        raise ValueError(f"result must hold one run for each of the {len(points)} starts.")
    minima = distinct_minima(result) if minima is None else minima
    if not isinstance(minima, Minima) or minima.labels.shape != (len(points),):
        raise ValueError("minima must come from distinct_minima(result), of this result.")
    ends, names = _plane(minima.x, 1, "x")
    # Grey is kept for failures.
    palette = np.delete(plt.get_cmap("tab10")(np.arange(10)), 7, axis=0)
    colours = palette[minima.labels % len(palette)]
    colours[minima.labels < 0] = (0.75, 0.75, 0.75, 1)

    ax = _axes(ax)
    ax.scatter(*points.T, c=colours, s=float(np.clip(4e4 / len(points), 1, 30)), linewidths=0)
    ax.plot(*ends.T, "k*", markersize=11, markeredgecolor="white")
    ax.set_title(f"{len(minima):,} minima from {len(points):,} starts")
    _label(ax, names)
    return ax


def waterfall(result: Result, ax: Axes | None = None) -> Axes:
    """The final values of a batch in rising order. Each level stretch is a minimum.

    Crosses mark the runs that failed. Those without a finite value stand along the top.

    Examples:
        >>> result = mp.multistart(lambda x: x**2 / 10 - jnp.cos(3 * x), jnp.linspace(-5, 5, 40))
        >>> mp.plot.waterfall(result).get_ylabel()
        'final value'
    """
    values, success = np.ravel(_checked(result).fun).astype(float), np.ravel(result.success)
    finite = np.isfinite(values)
    order = np.argsort(np.where(finite, values, np.inf), kind="stable")
    values, success, finite = values[order], success[order], finite[order]
    ranks, failed = np.arange(1, len(values) + 1), finite & ~success

    ax = _axes(ax)
    ax.plot(ranks[finite], values[finite], ".-", linewidth=0.7)
    if failed.any():
        ax.plot(ranks[failed], values[failed], "x", color="C3", label=f"{failed.sum():,} failed")
    if lost := np.sum(~finite):
        style = {"color": "C3", "clip_on": False, "transform": ax.get_xaxis_transform()}
        ax.plot(ranks[~finite], np.ones(lost), "^", label=f"{lost:,} not finite", **style)
    # A few wild failures would flatten the rest.
    if finite.any() and values[finite][-1] > 1e3 * values[0] > 0:
        ax.set_yscale("log")
    ax.set(xlabel="runs, lowest first", ylabel="final value")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if not success.all():
        ax.legend()
    return ax


def cost_against_t(t: ArrayLike, result: Result, ax: Axes | None = None, **style: Any) -> Axes:
    """Evaluations against t: for many starts, the median and quartiles. A cross marks failures.

    Args:
        t: The T values.
        result: From `sweep_t` or `multistart` with those values.
        ax: Where to draw.
        **style: For `Axes.plot`. A `label` adds a legend.

    Examples:
        >>> t = [0, 0.4, 0.8]
        >>> ax = mp.plot.cost_against_t(t, mp.sweep_t(mp.problems.get("P1").fun, [-1.2, 1], t))
    """
    t = np.asarray(t, float)
    if t.ndim != 1 or _checked(result).nfev.shape[-1:] != t.shape:
        raise ValueError(f"t must list the values of the result's last axis, got shape {t.shape}.")
    low, median, high = np.quantile(
        np.reshape(result.nfev, (-1, len(t))), [0.25, 0.5, 0.75], axis=0
    )
    failed = ~np.asarray(result.success).reshape(-1, len(t)).all(axis=0)

    ax = _axes(ax)
    style.setdefault("marker", "o")
    (line,) = ax.plot(t, median, **style)
    ax.fill_between(t, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    if failed.any():
        ax.plot(t[failed], median[failed], "kx", markersize=10)
    ax.set(xlabel="t", ylabel="evaluations")
    if "label" in style:
        ax.legend()
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None and not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, got {type(ax).__name__}.")
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _checked(result: Result) -> Result:
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result, got {type(result).__name__}.")
    return result


def _history(result: Result) -> History:
    if _checked(result).history is None:
        raise ValueError("The result has no history. Pass history=N, the iterations to record.")
    return result.history  # pyright: ignore[reportReturnType]


def _plane(x: PyTree, axes: int, name: str) -> tuple[np.ndarray, list[str]]:
    """A row for each point, and the names of the two variables."""
    variables = jax.tree.map(lambda leaf: leaf if is_float_array(leaf) else None, x)
    columns = [column[1:] for column in itertools.islice(tables.columns(variables, axes), 3)]
    if len(columns) != 2 or any(np.iscomplexobj(values) for _, values in columns):
        raise ValueError(f"This picture needs {name} to hold exactly two variables, both real.")
    return np.stack([v for _, v in columns], axis=1).astype(float), [name for name, _ in columns]


def _shaped(point: jax.Array, like: PyTree) -> PyTree:
    """Two numbers in the structure of x."""
    leaves, tree = jax.tree.flatten(like)
    _, unravel = ravel_pytree([*filter(is_float_array, leaves)])
    variables = iter(unravel(point.astype(jnp.result_type(*filter(is_float_array, leaves)))))
    return tree.unflatten(next(variables) if is_float_array(leaf) else leaf for leaf in leaves)


def _label(ax: Axes, names: list[str]) -> None:
    """A key such as "$a$" is a name, and no formula."""
    ax.set_xlabel(names[0], parse_math=False)
    ax.set_ylabel(names[1], parse_math=False)
