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


def test_the_summary_says_when_the_default_tol_is_too_coarse_for_the_units():
    result = mp.multistart(lambda x: ((x / 2e-9) ** 2 - 1) ** 2, [-3e-9, -1e-9, 3e-9])
    assert "within 2e-09 of 0" in repr(mp.distinct_minima(result))
    for minima in (
        mp.distinct_minima(result, tol=1e-11),
        mp.distinct_minima(result, lambda x: x * 1e9),
    ):
        np.testing.assert_allclose(np.sort(minima.x), [-2e-9, 2e-9], rtol=1e-3)
        assert "pass tol" not in repr(minima)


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
