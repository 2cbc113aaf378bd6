"""sample_starts and distinct_minima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_mpprp as mp


@pytest.mark.parametrize("method", ["sobol", "lhs"])
def test_each_stratum_of_each_variable_gets_one_start(x64, method):
    lower, upper = {"a": [0, -4], "b": 10.0}, {"a": [1, 4], "b": 11.0}
    starts = mp.sample_starts(jax.random.key(0), lower, upper, 64, method)
    unit = np.column_stack([(starts["a"] - np.array([0, -4])) / np.array([1, 8]), starts["b"] - 10])
    np.testing.assert_array_equal(np.sort((unit * 64).astype(int), axis=0).T, [np.arange(64)] * 3)


def test_keys_decide_and_a_number_spreads():
    def draw(key):
        return mp.sample_starts(key, 0, {"w": np.ones((2, 3))}, 10)["w"]

    assert draw(1).shape == (10, 2, 3)
    np.testing.assert_array_equal(draw(jax.random.key(1)), draw(jax.random.PRNGKey(1)))
    assert not np.array_equal(draw(1), draw(2))


@pytest.mark.parametrize(
    ("lower", "upper", "n"), [(1, 0, 4), (0, np.inf, 4), ([0, 0], [1, 1, 1], 4), (0, 1, 0)]
)
def test_bad_boxes(lower, upper, n):
    with pytest.raises(ValueError, match="lower|n must"):
        mp.sample_starts(0, lower, upper, n)


def test_himmelblau_has_its_four_minima(dtype):
    def himmelblau(x):
        return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2

    starts = mp.sample_starts(0, [-5, -5], [5, 5], 500).at[0].set(jnp.nan)
    result = mp.multistart(himmelblau, starts, t=[0.2, 0.4])
    minima = mp.distinct_minima(result)
    published = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]
    np.testing.assert_allclose(minima.x[np.argsort(minima.x[:, 0])], published, atol=1e-5)
    assert minima.count.sum() == 998 and minima.labels[0].tolist() == [-1, -1]
    np.testing.assert_allclose(minima.x[minima.labels[1:]], result.x[1:], atol=1e-4)
    assert mp.distinct_minima(result, by="value").count.tolist() == [998]
    assert "4 minima from 998 of 1,000" in repr(minima)


def test_each_variable_is_measured_in_its_own_units(dtype):
    def wells(x, units):  # Two minima in the first variable, and a flat one at 0 in the last.
        u = x / units
        return (u[0] ** 2 - 1) ** 2 + (u[1] - 3) ** 2 + u[2] ** 2 + u[3] ** 4

    for units in np.array([[1, 1, 1, 1], [2e-9, 1e4, 1e-6, 1], [1e3, 1e-5, 1e9, 1e6]]):
        result = mp.multistart(wells, mp.sample_starts(0, -2 * units, 2 * units, 64), (units,))
        minima = mp.distinct_minima(result[result.success])
        np.testing.assert_allclose(np.sort(minima.x[:, 0]) / units[0], [-1, 1], rtol=1e-3)
        assert len(mp.distinct_minima(result, lambda x: x[:3])) == 2
        assert len(mp.distinct_minima(result, tol=10 * units.max())) == 1
    assert 'by="value"' in repr(minima) and "runs reached the lowest" in repr(minima)
    frame = minima.to_pandas()
    assert list(frame)[3:] == ["x[3]", "fun", "count"] and frame["count"].sum() == 64


def by_hand(x, values):
    zeros = np.zeros(len(x), int)
    return mp.Result(x, values, x, zeros, zeros + 1, zeros, zeros, zeros == 0, None, None)


def test_without_the_starts_small_variables_count_and_tiny_ones_get_a_note():
    x = np.array([[100, 2e-5, 8e-4], [100, 8e-4, 2e-5]])
    minima = mp.distinct_minima(by_hand(x, np.array([1.0, 2.0])))
    assert len(minima) == 2 and "Only 1 run reached the lowest" in repr(minima)
    assert "within 1e-08 of 0" in repr(mp.distinct_minima(by_hand(x * 1e-10, np.ones(2))))


def test_starts_over_decades(x64):
    lower, upper = {"k": [1e-6, -1], "m": 1.0}, {"k": [1e2, 1], "m": 2.0}
    starts = mp.sample_starts(0, lower, upper, 8, log={"k": [True, False]})
    assert sorted(np.floor(np.log10(starts["k"][:, 0]))) == list(range(-6, 2))
    assert sorted(np.floor(4 * starts["k"][:, 1])) == list(range(-4, 4))
    assert sorted(np.floor(8 * starts["m"])) == list(range(8, 16))
    for log, words in [(True, "positive"), ({"z": True}, "'z'"), ("yes", "True, False")]:
        with pytest.raises(ValueError, match=words):
            mp.sample_starts(0, lower, upper, 8, log=log)


def test_many_minima_and_none():
    rng = np.random.default_rng(0)
    centres = rng.integers(0, 3, (100_000, 10)).astype(float)
    x, zeros = centres + 1e-6 * rng.normal(size=centres.shape), np.zeros(len(centres))

    def result(success):
        return mp.Result(x, centres.sum(axis=1), x, zeros, zeros, zeros, zeros, success, None, None)

    minima = mp.distinct_minima(result(zeros == 0))
    expected = np.unique(centres, axis=0, return_counts=True)[1]
    np.testing.assert_array_equal(np.sort(minima.count), np.sort(expected))
    assert np.all(np.diff(minima.fun) >= 0) and len(mp.distinct_minima(result(zeros == 1))) == 0


@pytest.mark.parametrize("lowest_start", [1e-9, 1e-2])
def test_minima_far_below_the_starts(dtype, lowest_start):
    starts = mp.sample_starts(0, lowest_start, 1e3, 256, log=True)
    result = mp.multistart(lambda u: (jnp.log10(u) + 6) ** 2 * (jnp.log10(u) + 7) ** 2, starts)
    upper = mp.multistart(lambda u: (jnp.log10(u) + 7) ** 2, starts)
    both = jax.tree.map(lambda *a: np.concatenate(a), result, upper)
    minima = mp.distinct_minima(both)
    np.testing.assert_allclose(np.sort(minima.x), [1e-7, 1e-6], rtol=1e-3)
    for fun in (jnp.square, lambda x: (x + 1) ** 2 + (x - 1) ** 2, lambda x: x**4):
        assert len(mp.distinct_minima(mp.multistart(fun, np.linspace(-3, 4, 200), t=[0, 0.4]))) == 1
