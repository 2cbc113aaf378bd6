"""The picture of a fit, and what all pictures share."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._data.arrays import is_frame
from ._data.each import as_rows, is_each
from ._data.frames import Labelled, first_that_works
from ._data.points import as_floats, as_inputs
from ._method.run import Leaf, PyTree
from ._objective.objective import Function
from ._solver.result import Result, is_wide

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError(
        'jax_mpprp.plot needs matplotlib. Install it, or the extra: pip install ".[plot]"'
    ) from error

# A batch is shown by so many of its worst fits, and as many typical ones.
SHOWN = 3


def fit(
    model: Function,
    result: Result,
    x: PyTree,
    y: PyTree,
    ax: Axes | None = None,
    *,
    sigma: PyTree = None,
    along: Any = None,
) -> Any:
    """The data, the fitted curve with a band of one standard error, and below them the residuals.

    A batch gets a new figure, with its worst fits above typical ones, and returns an array of Axes.

    Args:
        model: As `mp.fit` got it, and so are `x`, `y` and `sigma`.
        result: The band takes a variable on a bound as fixed.
        ax: Where to draw one fit. The residuals hang below it, as `ax.child_axes[0]`.
        along: The column for the abscissa, if `x` is a dict or a frame. The curve then joins the
            predictions at the points.

    Examples:
        >>> t, y = [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8]
        >>> def line(p, t):
        ...     return p[0] + p[1] * t
        >>> ax = mp.plot.fit(line, mp.fit(line, [0, 0], t, y), t, y)
    """
    if not callable(model):
        raise TypeError(f"The call is plot.fit(model, result, x, y), got {type(model).__name__}.")
    with jax.enable_x64(jax.enable_x64.value or is_wide(checked(result).fun)):
        if not checked(result).status.ndim:
            return _one(model, result, (x, y, sigma), along, axes_for(ax))
        if ax is not None:
            raise ValueError("ax takes one fit. Pick it from the batch, as in result[0].")
        return _batch(model, result, (x, y, sigma), along)


def _batch(model: Function, result: Result, data: PyTree, along: Any) -> np.ndarray:
    shape = result.status.shape

    def picked(number: int) -> tuple[Result, PyTree]:
        def row(node: PyTree) -> PyTree:
            if not is_each(node):
                return node
            return (
                node.array[number % shape[-1]]
                if node.is_ragged
                else as_rows(node, "x", shape)[number]
            )

        return result[np.unravel_index(number, shape)], jax.tree.map(row, data, is_leaf=is_each)

    def own_misfit(one: Result, given: PyTree) -> float:
        seen = as_floats(given[1], "y")
        residuals = (seen - _predicted(model, one.x, given[0])) / _scale(given[2], seen)
        return np.ma.masked_invalid(np.abs(residuals) ** 2).mean()

    if result._shared:  # Its `fun` is that of the whole.
        misfit = np.ma.array([own_misfit(*picked(k)) for k in range(math.prod(shape))]).filled(
            np.nan
        )
    else:
        misfit = np.ravel(result.fun) / np.maximum(
            np.ravel(1 if result.dof is None else result.dof), 1
        )
    order = np.lexsort((-np.nan_to_num(misfit, nan=np.inf), np.ravel(result.success)))
    worst, rest = order[:SHOWN], order[SHOWN:]
    groups = {"worst": worst, "typical": rest[max(len(rest) - SHOWN, 0) // 2 :][:SHOWN]}
    size = 3.6 * len(worst), 3.4 * (1 + bool(len(rest)))
    figure = plt.figure(figsize=size, layout="constrained")
    grid = figure.subplots(1 + bool(len(rest)), len(worst), squeeze=False)
    for (kind, numbers), row in zip(groups.items(), grid, strict=False):
        for number, ax in zip(numbers, row, strict=False):
            one, given = picked(int(number))
            place = ", ".join(map(str, np.unravel_index(number, shape)))
            title = f"{kind if one.success else 'failed'}: result[{place}]"
            _one(model, one, given, along, ax).set_title(title)
        for ax in row[len(numbers) :]:
            ax.set_visible(False)
    return grid


def _predicted(model: Function, params: PyTree, x: PyTree) -> Leaf:
    inputs = jax.tree.map(Labelled.around, as_inputs(x))
    return jax.tree.leaves(first_that_works(lambda a: model(params, a), inputs, as_floats=True))[0]


def _scale(sigma: PyTree, seen: Leaf) -> Leaf:
    scale = np.asarray(1.0 if sigma is None else as_floats(sigma, "sigma"))
    return np.sqrt(np.diag(scale)) if seen.ndim == 1 and scale.ndim == 2 else scale


def _one(model: Function, result: Result, data: PyTree, along: Any, ax: Axes) -> Axes:
    x, y, sigma = data
    if (isinstance(x, dict) or is_frame(x)) and along not in [*x]:
        raise ValueError(f"along must name the abscissa, one of {[*x]}. Got {along!r}.")
    column = x if along is None else x[along]
    names = [getattr(a, "name", None) or name for a, name in ((column, along or "x"), (y, "y"))]
    at, seen = np.asarray(as_floats(column, "x"), float), np.asarray(as_floats(y, "y"))
    if at.ndim != 1 or seen.shape[:1] != at.shape:
        raise ValueError(f"x must be one column, as long as y. Got {at.shape} and {seen.shape}.")

    def columns(values: Leaf, count: int = len(at)) -> Leaf:
        values = jnp.broadcast_to(values, (count, *seen.shape[1:])).reshape(count, -1)
        return jnp.hstack([values.real, values.imag]) if seen.dtype.kind == "c" else values

    def curve(params: PyTree, grid: np.ndarray) -> Leaf:
        own = x if along is not None else jnp.asarray(grid)
        return columns(_predicted(model, params, own), len(grid))

    fitted, grid = np.asarray(curve(result.x, at)), np.linspace(np.nanmin(at), np.nanmax(at), 400)
    # A model that reads all of x, as through its mean, is right only at the points themselves.
    joined = np.nan if along is not None else curve(result.x, np.append(at, grid))[: len(at)]
    grid = grid if along is None and np.allclose(fitted, joined, 1e-4, 0, equal_nan=True) else at
    order, middle = np.argsort(grid), np.asarray(curve(result.x, grid))
    band = np.nan * middle
    if result.covariance is not None:
        on = [result.at_bound] * (result.at_bound is not None)
        held = jax.tree.map(lambda e, on=False: np.where(on, 0, e), result.stderr, *on)
        band = dataclasses.replace(result, stderr=held).derive(lambda p: curve(p, grid))[1]
    scale = _scale(sigma, seen)
    scale = scale * (1 + 1j) if seen.dtype.kind == "c" != scale.dtype.kind else scale
    points, scale = np.asarray(columns(seen)), np.asarray(columns(scale))

    below = ax.inset_axes((0, -0.3, 1, 0.26), sharex=ax)
    for i, (mean, width) in enumerate(zip(middle[order].T, band[order].T, strict=True)):
        colour = ax.plot(grid[order], mean)[0].get_color()
        ax.fill_between(grid[order], mean - width, mean + width, color=colour, alpha=0.3, lw=0)
        bars = None if sigma is None else np.where(scale[:, i] < np.inf, scale[:, i], np.nan)
        ax.errorbar(at, points[:, i], bars, fmt=".", color=colour)
        below.plot(at, (points[:, i] - fitted[:, i]) / scale[:, i], ".", color=colour)
    below.axhline(0, color="0.6", linewidth=0.8)
    ax.tick_params(labelbottom=False)
    ax.set_ylabel(str(names[1]), parse_math=False)
    label(below, [str(names[0]), "residual" if sigma is None else "residual / σ"])
    return ax


def axes_for(ax: Axes | None) -> Axes:
    if ax is not None and not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, got {type(ax).__name__}.")
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def checked(result: Result) -> Result:
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result, got {type(result).__name__}.")
    return result


def label(ax: Axes, names: list[str]) -> None:
    """A key such as "$a$" is a name, and no formula."""
    ax.set_xlabel(names[0], parse_math=False)
    ax.set_ylabel(names[1], parse_math=False)
