"""Arithmetic on the user's integers never wraps, and an index is never clamped."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jax_mpprp as mp

YEARS = np.arange(1990, 2020)
KIND = YEARS % 2
TABLE = pd.DataFrame({"year": YEARS, "kind": KIND})
CUBES = (1 + KIND) * YEARS.astype(float) ** 3 / 8e9


@pytest.mark.parametrize(
    "x", [TABLE, {"year": YEARS.astype("i2"), "kind": KIND.astype("u1")}], ids=type
)
@pytest.mark.parametrize("pick", [lambda p, i: p[i], jnp.take], ids=["getitem", "take"])
def test_one_column_indexes_and_another_is_cubed(x, pick):
    def model(p, x):
        return pick(p, x["kind"]) * x["year"] ** 3 / 8e9

    def squares(p, x):
        return jnp.sum((model(p, x) - CUBES) ** 2)

    for result in mp.fit(model, [1, 1], x, CUBES.astype("f4")), mp.minimize(squares, [1, 1], (x,)):
        assert result.success
        np.testing.assert_allclose(result.x, [1, 2], 1e-5)


def in_a_loop(a):
    return jax.lax.scan(lambda total, n: (total + (n * n).astype(float), None), 0.0, a)[0]


@pytest.mark.parametrize("engine", ["numpy", pytest.param("lanes", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("compute", "exact"),
    [
        (lambda a: -a[0], lambda a: -a[0]),
        (lambda a: (a[0] - a[1] < 0) * 1.0, lambda a: 1.0 * (a[0] < a[1])),
        (lambda a: a @ a // 7, lambda a: a @ a // 7),
        (lambda a: abs(a[0] - a[1]) ** 5, lambda a: abs(a[0] - a[1]) ** 5),
        (lambda a: (a[0] >> 1) * a[1], lambda a: a[0] // 2 * a[1]),
        (in_a_loop, lambda a: a @ a),
    ],
)
def test_small_integers_give_what_floats_give(compute, exact, engine):
    rows = np.array([[1, 2], [100, 250], [7, 3]], np.uint8)
    result = mp.minimize_each(lambda m, a: (m - compute(a)) ** 2, 0.5, mp.each(rows), engine=engine)
    np.testing.assert_allclose(result.x, [*map(exact, rows.astype(float))], 1e-5, 1e-5)


def test_integers_that_do_not_wrap_keep_all_their_digits():
    stamps = np.array([2**30 + 1, 2**30 + 4], np.int32)
    assert np.isclose(mp.minimize(lambda m, t: (m - (t[1] - t[0])) ** 2, 0.0, stamps).x, 3)


def test_groups_of_a_frame_keep_their_integers():
    groups = TABLE.assign(y=CUBES, half=YEARS < 2000).groupby("half")
    x, y = mp.each(groups[["year", "kind"]]), mp.each(groups["y"])
    result = mp.fit(lambda p, x: p[x.kind] * x["year"] ** 3 / 8e9, [1, 1], x, y)
    np.testing.assert_allclose(result.x, [[1, 2]] * 2)


LEVELS, Y = np.repeat([1, 2, 3], 2), np.repeat([1.0, 2, 3], 2)
CLAMPED = {
    "array": lambda: mp.fit(lambda p, i: p[i], np.zeros(3), LEVELS, Y),
    "floats": lambda: mp.fit(lambda p, i: p[i.astype(int)], np.zeros(3), 1.0 * LEVELS, Y),
    "constant": lambda: mp.fit(lambda p, t: p[1] + p[3] * t, np.zeros(3), Y, Y),
    "closed over": lambda: mp.minimize(lambda p: jnp.sum((p[LEVELS] - Y) ** 2), np.zeros(3)),
    "jitted": lambda: mp.fit(jax.jit(lambda p, i: p[i]), np.zeros(3), LEVELS, Y),
    "map": lambda: mp.fit(lambda p, x: jax.lax.map(lambda i: p[i], x), np.zeros(3), LEVELS, Y),
    "one row": lambda: mp.fit(lambda p, i: p[i], np.zeros(3), mp.each([LEVELS - 1, LEVELS]), Y),
    "under jit": lambda: jax.jit(lambda y: mp.fit(lambda p, i: p[i], np.zeros(3), LEVELS, y))(Y),
    "solver": lambda: mp.Solver(lambda p, k: p[k] ** 2).init(np.ones(3), 3),
}


@pytest.mark.parametrize("name", CLAMPED)
def test_an_index_out_of_range_is_refused(name):
    with pytest.raises(IndexError, match="index 3 is out of bounds for an axis of size 3"):
        CLAMPED[name]()


def test_negative_indices_and_stated_modes():
    np.testing.assert_allclose(mp.fit(lambda p, i: p[i], np.ones(3), -LEVELS, Y).x, [3, 2, 1])
    with pytest.raises(IndexError, match="index -4"):
        mp.fit(lambda p, i: p[i], np.ones(3), -1 - LEVELS, Y)
    clipped = mp.fit(lambda p, i: p.at[i].get(mode="clip"), np.ones(2), LEVELS - 1, Y)
    np.testing.assert_allclose(clipped.x, [1, 2.5])


@pytest.mark.slow
def test_a_traced_index_out_of_range_fails_its_own_run():
    fits = jax.jit(lambda i: mp.fit(lambda p, i: p[i], np.zeros(3), mp.each(i), Y))
    result = fits(np.stack([LEVELS - 1, LEVELS]))
    assert result.success.tolist() == [True, False] and np.isnan(result.x[1]).all()
