"""Each picture shows the data of its result."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import START, rosenbrock

import jax_mpprp as mp


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    plt.close(figure)


def test_convergence_and_path(ax):
    result = mp.minimize(rosenbrock, START, history=60, history_x=True)
    assert mp.plot.convergence(result, ax, quantity="fun") is ax
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result.history.fun)
    ax.clear()
    assert mp.plot.path(rosenbrock, result, ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), result.history.x)


def test_a_fit_has_its_curve_band_and_residuals(ax):
    def line(p, t):
        return p[0] + p[1] * t

    t, y = np.array([3.0, 0, 1, 2, 4]), np.array([6.8, 1.1, 2.9, 5.2, np.nan])
    assert mp.plot.fit(line, mp.fit(line, [0, 0], t, y, sigma=0.5), t, y, ax, sigma=0.5) is ax
    best, covariance = np.polyfit(t[:4], y[:4], 1, w=np.full(4, 2), cov="unscaled")
    grid, curve = ax.lines[0].get_data()
    np.testing.assert_allclose(curve, np.polyval(best, grid), 1e-5)
    highest = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    np.testing.assert_allclose(highest - curve[-1], np.sqrt([4, 1] @ covariance @ [4, 1]), 1e-4)
    residuals = ax.child_axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(residuals, (y - np.polyval(best, t)) / 0.5, atol=1e-4)
    with pytest.raises(ValueError, match="one fit"):
        mp.plot.fit(line, mp.fit(line, [0, 0], t, mp.each([y, y])), t, y, ax)


def test_a_batch_shows_its_worst_and_typical_fits_along_a_named_column():
    def line(p, x):
        return p[0] + p[1] * x["dose"] * x["gain"]

    x = {"dose": np.array([3.0, 0, 1, 2]), "gain": np.full(4, 2.0)}
    y = mp.each(x["dose"] + np.arange(10)[:, None] * [1, 1, -1, -1])
    grid = mp.plot.fit(line, mp.fit(line, [0, 0], x, y), x, y, along="dose")
    titles = [
        f"{k}: result[{i}]"
        for k, i in zip(["worst"] * 3 + ["typical"] * 3, (9, 8, 7, 4, 3, 2), strict=True)
    ]
    assert [ax.get_title() for ax in grid.flat] == titles
    np.testing.assert_allclose(grid[0, 0].lines[0].get_data(), [range(4)] * 2, atol=1e-6)
    plt.close(grid[0, 0].figure)
    with pytest.raises(ValueError, match="along must name"):
        mp.plot.fit(line, mp.fit(line, [0, 0], x, x["dose"]), x, x["dose"], plt.gca())
    plt.close()


def test_basins_have_a_colour_each(ax):
    starts = np.array([[-2, 0], [-1.5, 1], [2, 0], [np.nan, 0]])
    result = mp.multistart(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, starts)
    a, b, c, d = map(tuple, mp.plot.basins(starts, result, ax).collections[0].get_facecolors())
    assert a == b and len({a, c, d}) == 3


def test_cost_against_t(ax):
    result = mp.sweep_t(rosenbrock, START, [0, 0.5])
    np.testing.assert_array_equal(
        mp.plot.cost_against_t([0, 0.5], result, ax).lines[0].get_ydata(), result.nfev
    )


def test_missing_history_is_named():
    with pytest.raises(ValueError, match="history=N"):
        mp.plot.convergence(mp.minimize(rosenbrock, START))


def test_named_variables_label_the_axes(ax):
    def fun(p):
        return (p["$a"] - 1) ** 2 + (p["b$"][0] + 2) ** 2

    starts = {"$a": np.array([0.0, 3.0]), "b$": np.array([[1.0], [2.0]])}
    result = mp.multistart(fun, starts, history=20, history_x=True)
    for draw, first in [(mp.plot.path, fun), (mp.plot.basins, starts)]:
        ax.clear()
        draw(first, result, ax).figure.canvas.draw()
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("$a", "b$[0]")
        np.testing.assert_allclose(ax.lines[-1].get_xydata()[0], [1, -2], atol=1e-4)


def test_the_waterfall_rises_and_marks_failures(ax):
    result = mp.multistart(lambda x: (x**2 - 1) ** 2 + x / 10, [2.0, np.nan, -2.0, 1e6], maxiter=25)
    values, failed, lost = mp.plot.waterfall(result, ax).lines
    np.testing.assert_array_equal(values.get_ydata(), np.sort(result.fun)[:3])
    assert failed.get_xydata().tolist() == [[3, result.fun[3]]] and lost.get_xdata() == [4]
