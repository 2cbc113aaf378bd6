"""What has labels is aligned by them or refused, and they come back as they went in."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jax_mpprp as mp

T, SLOPES = np.arange(1.0, 5), np.array([2.0, 3, 5])
DAYS = pd.date_range("2020-03-28", periods=3)
INDEXES = {
    "shuffled": pd.Index([2, 0, 1], name="id"),
    "strings": pd.Index(["c", "a", "b"]),
    "repeated": pd.Index(["a", "a", "b"]),
    "missing": pd.Index(["a", None, "b"]),
    "mixed": pd.Index([1, "1", (2.5, "x")], tupleize_cols=False),
    "nullable": pd.Index([3, None, 1], dtype="Int64"),
    "cut": pd.CategoricalIndex(pd.cut([5, 0.5, 2], [0, 1, 3, 9, 10]), name="band"),
    "periods": DAYS.to_period("D"),
    "dates": pd.Index(DAYS.date),
    "zones": DAYS.tz_localize("Europe/Oslo"),
    "spans": DAYS - DAYS[0],
    "levels": pd.MultiIndex.from_arrays([["b", "a", "b"], DAYS.to_period("D")], names=["k", None]),
}


def line(p, t):
    return p["slope"] * t


@pytest.mark.parametrize("name", INDEXES)
def test_an_index_comes_back(name, tmp_path):
    table = pd.DataFrame(np.outer(SLOPES, T), INDEXES[name])
    fits = mp.fit(line, {"slope": 1}, T, mp.each(table))
    mp.save(tmp_path / "fits.npz", fits)
    for result in fits, mp.load(tmp_path / "fits.npz"), pickle.loads(pickle.dumps(fits)):
        assert result.to_pandas().index.equals(table.index)
        assert result.to_pandas().index.dtype == table.index.dtype
        assert result.to_pandas().index.names == table.index.names
        np.testing.assert_allclose(table.assign(k=result.to_pandas()["slope"])["k"], SLOPES)
        assert result[::-2].to_pandas().index.equals(table.index[::-2])


@pytest.mark.parametrize("name", ["cut", "periods", "dates", "missing"])
@pytest.mark.parametrize("observed", [True, False])
def test_the_keys_of_a_groupby_come_back(name, observed):
    table = pd.DataFrame({"key": INDEXES[name].repeat(4), "t": np.tile(T, 3)})
    table = table.assign(y=np.outer(SLOPES, T).ravel()).drop(5)
    groups = table.groupby("key", observed=observed, dropna=False)
    fits = mp.fit(line, {"slope": 1}, mp.each(groups["t"]), mp.each(groups["y"]))
    sums = groups.sum().assign(slope=fits.to_pandas()["slope"])
    np.testing.assert_allclose(sums["slope"], sums["y"] / sums["t"])


def test_both_axes_of_a_frame_and_the_rows_of_multistart_come_back():
    table = pd.DataFrame(np.outer(SLOPES, [1, 2]), INDEXES["strings"], ["u", "v"])
    ends = mp.minimize_each(lambda m, a: (m - a) ** 2, 0.0, mp.each(table, 2)).to_pandas()
    np.testing.assert_allclose(ends["x"].unstack().loc[table.index], table, 1e-5)
    ends = mp.multistart(lambda x, a: jnp.sum((x - a) ** 2), 0 * table, (), table[::-1]).to_pandas()
    pd.testing.assert_frame_equal(ends[["u", "v"]], table, check_dtype=False, rtol=1e-5)


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_values_starts_and_limits_for_each_group_follow_its_key(wrap):
    table = pd.DataFrame({"well": [*"CCAAABB"], "t": [1.0, 2, 1, 2, 3, 1, 2]})
    blank = pd.Series({"C": 0.9, "A": 0.0, "B": 0.4})
    wells = table.assign(y=table.well.map(blank) + 2 * table.t).groupby("well")

    def solve(t, y, blank, most):
        return mp.fit(lambda p, x: x[1] + p * x[0], 0.0, (t, blank), y, upper=most).x

    most = pd.Series({"B": 1.5, "C": 9.0, "A": 1.0})
    found = wrap(solve)(*map(mp.each, (wells["t"], wells["y"], blank, most)))
    np.testing.assert_allclose(found, [1, 1.5, 2], 1e-5)
    for other in blank[:2], blank.rename(str.lower), blank[:1]:
        with pytest.raises(ValueError, match="other keys"):
            solve(*map(mp.each, (wells["t"], wells["y"], other, most)))


WISH = pd.Series([1.0, 2, 3], [*"abc"])


def distance(x, wish):
    return jnp.sum((x - wish) ** 2)


def test_bounds_go_by_name():
    for upper in pd.Series({"c": 2.5, "a": 0.5}), {"c": 2.5, "a": 0.5}:
        result = mp.minimize(distance, 0 * WISH, WISH, upper=upper)
        np.testing.assert_allclose(result.x, [0.5, 2, 2.5], 1e-5)
        solver = mp.Solver(distance, upper=upper)
        state = solver.run(solver.init(0 * WISH, WISH), WISH)
        np.testing.assert_allclose(state.x, [0.5, 2, 2.5], 1e-5)
    uppers = mp.each(pd.DataFrame({"c": [2.5, 9], "a": [9, 0.5]}))
    result = mp.minimize_each(distance, 0 * WISH, WISH, upper=uppers)
    np.testing.assert_allclose(result.x, [[1, 2, 2.5], [0.5, 2, 3]], 1e-5)
    result = mp.minimize(
        lambda p: (p["a"] - 9) ** 2 + (p["b"] - 9) ** 2, dict(a=0, b=0), upper=WISH[:1]
    )
    np.testing.assert_allclose([result.x["a"], result.x["b"]], [1, 9], 1e-5)


@pytest.mark.parametrize(
    ("start", "options", "words"),
    [
        (WISH, {"upper": pd.Series({"d": 1.0})}, "upper names 'd'"),
        (np.zeros(3), {"upper": pd.Series({"d": 1.0})}, "the start has no labels"),
        (WISH, {"constraints": mp.Constraint(lambda x, _: x, upper=WISH[::-1])}, "indexes"),
        (WISH, {"constraints": mp.Constraint(lambda x, _: x, upper=WISH[:1])}, "indexes"),
    ],
)
def test_limits_that_cannot_be_aligned_are_refused(start, options, words):
    with pytest.raises(ValueError, match=words):
        mp.minimize(distance, start, np.ones(3), **options)


def test_a_series_as_the_start_names_the_result(tmp_path):
    start = pd.Series({"slope": 0.0, "offset": 0.0})
    fit = mp.fit(lambda p, t: p[0] * t + p[1], start, T, 2 * T + [1, 1.1, 1.1, 1], intervals=0.9)
    mp.save(tmp_path / "fit.npz", fit)
    for result in fit, mp.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit)):
        row = result.to_pandas().iloc[0]
        np.testing.assert_allclose(row[["slope", "offset"]].astype(float), [2, 1.05])
        assert row["slope_low"] < 2 and "slope=2 ±" in repr(result)
        assert result.to_pandas("covariance").columns.tolist() == ["slope", "offset"]
    with pytest.raises(TypeError, match=r"dict\(series\)"):
        mp.fit(line, start, T, T)


FRAME = pd.DataFrame({"t": T}, [3, 2, 1, 0])
METHODS = [lambda t: t / (t - 1).std(), lambda t: t - t[0], lambda t: t / t.var()]


@pytest.mark.parametrize("method", METHODS)
def test_a_column_means_what_it_does_to_pandas_or_is_refused(method):
    y = 2 * method(FRAME["t"])
    assert np.isclose(mp.fit(lambda p, x: p * method(x["t"]), 1.0, FRAME, y).x, 2)
    rows = mp.each(FRAME.assign(key=0).groupby("key")[["t"]])
    for model, x in [
        (lambda p, t: p * method(t), FRAME["t"]),
        (lambda p, t: p * method(t), mp.each([FRAME["t"]])),
        (lambda p, x: p * method(x["t"]), rows),
    ]:
        with pytest.raises(ValueError, match="is pandas data"):
            mp.fit(model, 1.0, x, y.to_numpy())
    with pytest.raises(ValueError, match="is pandas data"):
        mp.minimize(lambda p, t: distance(p, method(t)), 1.0, FRAME["t"])


def test_the_remedies_for_those_work():
    def model(p, t):
        return p * (t - jnp.take(t, 0) + t[-1]) / t.std(ddof=1) / jnp.std(t)

    y = 2 * (T - 1 + 4) / T.std(ddof=1) / T.std()
    assert np.isclose(mp.fit(model, 1.0, FRAME["t"], y).x, 2)


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (range(1, 5), 2 * T),
        (FRAME, 2 * T),
        (pd.Index(T), pd.array([2, None, 6, 8], "Int64")),
        (T, [2, None, 6, 8]),
        (T, [2, np.ma.masked, 6, 8]),
        (pd.array([1, None, 3, 4], "Float64"), pd.Series([2, None, 6, 8], dtype=object)),
    ],
)
def test_ordinary_forms_of_x_and_y(x, y):
    result = mp.fit(line, {"slope": 1}, x, y)
    assert result.success and np.isclose(result.x["slope"], 2)
