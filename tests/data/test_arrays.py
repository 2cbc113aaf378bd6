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


MASKED, TABLE = np.ma.masked_equal([1.0, -999], -999), np.array([(1, 5), (2, 5)], ">f8,>i4")
DAYS = np.array(["2020-01-01", "2020-01-03"], "datetime64[D]")


@pytest.mark.parametrize(
    ("data", "in_args", "closed_over"),
    [
        (MASKED, "compressed", "compressed"),
        (scipy.sparse.eye_array(2, format="csr"), "BCOO", "csr_array"),
        (DAYS, r"args\[0\].*timedelta64", "asarray"),
        (np.array([1.0, 2], object), r"args\[0\].*astype", "asarray"),
        (TABLE, r"args\[0\].*columns", "asarray"),
    ],
)
def test_data_without_a_jax_type_gets_its_own_remedy(data, in_args, closed_over):
    with pytest.raises((TypeError, ValueError), match=in_args):
        solve(distance, data)
    with pytest.raises(TypeError, match=closed_over):
        solve(lambda x: distance(x, data))
    # As a static leaf, all of it would go to every run.
    with pytest.raises((TypeError, ValueError), match=in_args):
        mp.multistart(distance, [0.0, 1.0], batched_args=(data,))


NAMES = np.array(["a", "b"])


@pytest.mark.parametrize("names", [NAMES, list(NAMES), pd.Series(NAMES), DAYS])
def test_rows_without_a_jax_type_may_ride_along_unread(names):
    rows = {"y": np.array([3.0, 4.0]), "name": names}
    result = mp.multistart(lambda x, d: distance(x, d["y"]), [0.0, 1.0], (), rows, gtol=1e-4)
    np.testing.assert_allclose(result.x, [3, 4], atol=1e-4)


@pytest.mark.parametrize(
    "use",
    [len, np.asarray, jnp.asarray, jnp.sum, list, bool, np.unique]
    + [lambda a: a == "a", lambda a: a != "a", lambda a: a[0], lambda a: a.size, lambda a: 1 - a],
)
def test_any_use_of_such_rows_is_refused(use):
    with pytest.raises(TypeError, match=r"batched_args\[0\]"):
        mp.multistart(lambda x, a: distance(x, use(a)), [0.0, 1.0], (), NAMES)


def test_closed_over_matrices_pandas_and_references_are_named():
    reference = jax.new_ref(jnp.ones(2))
    with pytest.raises(TypeError, match="BCOO"):
        solve(lambda x: distance(scipy.sparse.eye_array(2) @ x, 1))
    with pytest.raises(TypeError, match="pandas data"):
        solve(lambda x: jnp.sum((SERIES - x) ** 2))
    with pytest.raises(TypeError, match=r"ref\[...\]"):
        solve(lambda x: distance(x, reference[...]))
    with pytest.raises(ValueError, match=r"args\[0\] is a jax.Ref"):
        solve(lambda x, a: distance(x, a[...]), reference)


def test_tables_and_long_doubles_are_read():
    np.testing.assert_allclose(solve(lambda x, a: distance(x, a["f0"]), TABLE), [1, 2], atol=1e-4)
    records = TABLE.view(np.recarray)
    np.testing.assert_allclose(solve(lambda x, a: distance(x, a.f0), records), [1, 2], atol=1e-4)
    np.testing.assert_allclose(solve(distance, np.longdouble([1, 2])), [1, 2], atol=1e-4)


def test_boxed_numbers_in_a_start_are_not_left_out_in_silence():
    start = {"a": 1.0, "b": np.array([1.0, 2], object)}
    with pytest.warns(UserWarning, match=r"x0\['b'\].*astype"):
        result = mp.minimize(lambda p: p["a"] ** 2, start, gtol=1e-4)
    assert result.x["b"].tolist() == [1, 2]


def test_data_that_float32_loses_whole_are_refused():
    for lost in [1e-60, 0], [1e-60, 1e-60]:
        with pytest.raises(ValueError, match=r"args\[0\].*jax_enable_x64"):
            solve(distance, np.array(lost))
    np.testing.assert_allclose(solve(distance, np.array([1, 1e-60])), [1, 0], atol=1e-4)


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
