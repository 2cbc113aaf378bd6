"""Data is read as its owner means it, or refused by name."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jax_mpprp as mp


def distance(x, a):
    return jnp.sum((x - a) ** 2)


def solve(fun, *args, x0=(0.0, 0.0), **options):
    return np.asarray(mp.minimize(fun, x0, args, gtol=1e-4, **options).x)


def test_rows_as_a_list():
    rows = list(np.arange(6.0).reshape(3, 2))
    result = mp.multistart(distance, np.zeros((3, 2)), (), (rows,), gtol=1e-4)
    np.testing.assert_allclose(result.x, rows, atol=1e-4)
    with pytest.raises(ValueError, match=r"batched_args\[0\] is ambiguous.*np.stack"):
        mp.multistart(distance, np.zeros((2, 2)), (), (rows[:2],))


def test_big_endian_data():
    target = np.array([1.0, 2.0])
    for dtype in (">f8", ">f4", ">i4"):
        big = target.astype(dtype)
        np.testing.assert_allclose(solve(distance, big, x0=big[::-1]), target, atol=1e-4)
    rows = np.stack([target] * 3).astype(">f8")
    np.testing.assert_allclose(
        mp.multistart(distance, 0 * rows, (), rows, gtol=1e-4).x, rows, atol=1e-4
    )


SERIES = pd.Series([1.0, 2.0], ["a", "b"])


@pytest.mark.parametrize(
    ("fun", "args", "words"),
    [
        (distance, (np.array([1, 2**31]),), r"args\[0\].*2147483648.*jax_enable_x64"),
        (distance, ({"time": 2**40},), r"args\[0\]\['time'\].*32 bits"),
        (distance, (SERIES, SERIES[::-1]), r"args\[0\] and args\[1\] have different indexes"),
        (distance, (SERIES.to_frame(), SERIES[::-1]), "different indexes"),
        (distance, (np.ma.masked_equal([1.0, -999], -999),), r"args\[0\] is a masked.*compressed"),
        (lambda x, a: distance(a @ x, 1), (scipy.sparse.eye(2).tocsr(),), r"args\[0\].*BCOO"),
        (lambda x, n: jnp.sum(x[:n] ** 2), (1,), "functools.partial"),
        (lambda x, n: jnp.sum(jnp.ones(n) * x**2), (2,), "functools.partial"),
        (lambda x, n: jax.lax.fori_loop(0, n, lambda i, f: f + x @ x, 0.0), (2,), "partial"),
    ],
)
def test_refusals_name_the_argument_and_the_remedy(fun, args, words):
    with pytest.raises((TypeError, ValueError), match=words):
        solve(fun, *args)


def test_the_remedies_work():
    matrix = scipy.sparse.diags([2.0, 4.0]).tocsr()
    sparse = solve(lambda x, a: distance(a @ x, 1), BCOO.from_scipy_sparse(matrix))
    np.testing.assert_allclose(sparse, [0.5, 0.25], atol=1e-4)
    np.testing.assert_allclose(solve(distance, np.ma.array([1.0, 2.0])), [1, 2], atol=1e-4)
    unrelated = pd.Series([1.0, 2.0], ["c", "d"])
    both = solve(lambda x, a, b: distance(x, a + b), SERIES, unrelated)
    np.testing.assert_allclose(both, [2, 4], atol=1e-4)


FRAME = pd.DataFrame({"one": 1.0, "t": np.arange(5.0), "y": 2 + 3 * np.arange(5.0)})


@pytest.mark.parametrize(
    "fun",
    [
        lambda p, d: distance(p[0] + p[1] * d["t"], d["y"]),
        lambda p, d: distance(p[0] + p[1] * d.t, d["y"].to_numpy()),
        lambda p, d: distance(d[["one", "t"]].to_numpy() @ p, d.y.values),
        lambda p, d: distance(d[["one", "t"]] @ p, d["y"]),
        lambda p, d: distance(p, jnp.array([d.mean()["t"], 3 * d["t"].var() / 2.5])),
        lambda p, d: distance(d[:, :2] @ p, d[:, 2]),
        lambda p, d: jnp.sum(jnp.dot(d, jnp.append(p, -1)) ** 2),
    ],
)
def test_a_dataframe_by_name_by_method_and_as_a_matrix(fun):
    np.testing.assert_allclose(solve(fun, FRAME, memory=0), [2, 3], atol=1e-3)


def test_a_dataframe_changed_in_place():
    def fun(p, d):
        return distance(p, d["y"][:2])

    frame = FRAME.copy()
    for value in (1.0, 7.0):
        frame["y"] = value
        np.testing.assert_allclose(solve(fun, frame, memory=0), value, atol=1e-3)


def test_a_lagged_pair_of_series_is_paired_by_position():
    def squares(rate, before, after):
        return jnp.sum((rate * before - after) ** 2)

    y = pd.Series(0.5 ** np.arange(6))
    assert mp.minimize(squares, 1.0, (y[:-2], y[2:]), gtol=1e-6).x == pytest.approx(0.25)
    with pytest.raises(ValueError, match="different indexes"):
        mp.minimize(squares, 1.0, (y[:-2], 3 * y[2:]))
