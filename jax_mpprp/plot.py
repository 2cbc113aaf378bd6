"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the Axes."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from ._batch.minima import Minima, distinct_minima
from ._data.inputs import as_tuple, is_float_array
from ._data.rows import split_starts
from ._method.run import PyTree
from ._objective.objective import Function
from ._plot_fits import Axes, axes_for, checked, fit, label, plt
from ._solver import printing
from ._solver.result import History, Result

__all__ = ["basins", "convergence", "cost_against_t", "fit", "path", "waterfall"]


__all__ = ["basins", "convergence", "cost_against_t", "fit", "path", "waterfall"]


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
    ax = axes_for(ax)
    ax.plot(values.reshape(-1, values.shape[-1]).T, **style)
    if not np.any(values < 0) and np.any(values > 0):
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="iteration", ylabel=labels[quantity])
    ax.locator_params("x", integer=True)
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

    ax = axes_for(ax)
    ax.contour(u, v, heights, levels, colors="0.75", linewidths=0.7, linestyles="solid")
    for one in paths:
        ax.plot(*one.T, ".-")
    ax.plot(*paths[:, 0].T, "ko", fillstyle="none", label="start")
    ax.plot(*ends.T, "k*", markersize=11, label="end")
    label(ax, names)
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
    if checked(result).status.shape != (len(points),):
        raise ValueError(f"result must hold one run for each of the {len(points)} starts.")
    minima = distinct_minima(result) if minima is None else minima
    if not isinstance(minima, Minima) or minima.labels.shape != (len(points),):
        raise ValueError("minima must come from distinct_minima(result), of this result.")
    ends, names = _plane(minima.x, 1, "x")
    # Grey is kept for failures.
    palette = np.delete(plt.get_cmap("tab10")(np.arange(10)), 7, axis=0)
    colours = palette[minima.labels % len(palette)]
    colours[minima.labels < 0] = (0.75, 0.75, 0.75, 1)

    ax = axes_for(ax)
    ax.scatter(*points.T, c=colours, s=float(np.clip(4e4 / len(points), 1, 30)), linewidths=0)
    ax.plot(*ends.T, "k*", markersize=11, markeredgecolor="white")
    ax.set_title(f"{len(minima):,} minima from {len(points):,} starts")
    label(ax, names)
    return ax


def waterfall(result: Result, ax: Axes | None = None) -> Axes:
    """The final values of a batch in rising order. Each level stretch is a minimum.

    Crosses mark the runs that failed. Those without a finite value stand along the top.

    Examples:
        >>> result = mp.multistart(lambda x: x**2 / 10 - jnp.cos(3 * x), jnp.linspace(-5, 5, 40))
        >>> mp.plot.waterfall(result).get_ylabel()
        'final value'
    """
    values, success = np.ravel(checked(result).fun).astype(float), np.ravel(result.success)
    finite = np.isfinite(values)
    order = np.argsort(np.where(finite, values, np.inf), kind="stable")
    values, success, finite = values[order], success[order], finite[order]
    ranks, failed = np.arange(1, len(values) + 1), finite & ~success

    ax = axes_for(ax)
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
    ax.locator_params("x", integer=True)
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
    if t.ndim != 1 or checked(result).nfev.shape[-1:] != t.shape:
        raise ValueError(f"t must list the values of the result's last axis, got shape {t.shape}.")
    low, median, high = np.quantile(
        np.reshape(result.nfev, (-1, len(t))), [0.25, 0.5, 0.75], axis=0
    )
    failed = ~np.asarray(result.success).reshape(-1, len(t)).all(axis=0)

    ax = axes_for(ax)
    style.setdefault("marker", "o")
    (line,) = ax.plot(t, median, **style)
    ax.fill_between(t, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    if failed.any():
        ax.plot(t[failed], median[failed], "kx", markersize=10)
    ax.set(xlabel="t", ylabel="evaluations")
    if "label" in style:
        ax.legend()
    return ax


def _history(result: Result) -> History:
    if checked(result).history is None:
        raise ValueError("The result has no history. Pass history=N, the iterations to record.")
    return result.history  # pyright: ignore[reportReturnType]


def _plane(x: PyTree, axes: int, name: str) -> tuple[np.ndarray, list[str]]:
    """A row for each point, and the names of the two variables."""
    variables = jax.tree.map(lambda leaf: leaf if is_float_array(leaf) else None, x)
    columns = [column[1:] for column in itertools.islice(printing.columns(variables, axes), 3)]
    if len(columns) != 2 or any(np.iscomplexobj(values) for _, values in columns):
        raise ValueError(f"This picture needs {name} to hold exactly two variables, both real.")
    return np.stack([v for _, v in columns], axis=1).astype(float), [name for name, _ in columns]


def _shaped(point: jax.Array, like: PyTree) -> PyTree:
    """Two numbers in the structure of x."""
    leaves, tree = jax.tree.flatten(like)
    _, unravel = ravel_pytree([*filter(is_float_array, leaves)])
    variables = iter(unravel(point.astype(jnp.result_type(*filter(is_float_array, leaves)))))
    return tree.unflatten(next(variables) if is_float_array(leaf) else leaf for leaf in leaves)
