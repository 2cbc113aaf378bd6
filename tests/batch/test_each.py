"""One model, many data sets. Straight lines have closed forms."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import compilations, output_of, start_python

import jax_mpprp as mp

TIME = np.linspace(0, 1, 8)
DESIGN = np.column_stack([np.ones(8), TIME])
IMAGE = np.random.default_rng(0).normal(size=(4, 5, 8))
X0 = {"a": 0.0, "b": 1.0}


def squares(p, y, time):
    return jnp.sum((p["a"] + p["b"] * time - y) ** 2)


def solution(y):
    return y @ np.linalg.pinv(DESIGN).T


def distance(x, target):
    return jnp.sum((x - target) ** 2)


@pytest.mark.parametrize("engine", ["kernel", pytest.param("lanes", marks=pytest.mark.slow)])
def test_an_image_with_missing_points_and_errors(dtype, engine):
    def masked(p, y, seen, time):
        return jnp.sum(jnp.where(seen, p["a"] + p["b"] * time - y, 0) ** 2)

    seen = np.random.default_rng(1).uniform(size=IMAGE.shape) > 0.15
    seen[0, 0], seen[0, 1] = False, np.arange(8) < 2
    args, counts = (*mp.each((IMAGE, seen), 2), TIME), mp.each(seen.sum(axis=-1), 2)
    fits = mp.minimize_each(masked, X0, args, errors="squares", observations=counts, engine=engine)
    assert fits.covariance.shape == (4, 5, 2, 2) and fits.stderr["a"].shape == (4, 5)
    assert not np.isfinite(fits.stderr["a"][0, :2]).any()
    for pixel in list(np.ndindex(4, 5))[2:]:
        design, y = DESIGN[seen[pixel]], IMAGE[pixel][seen[pixel]]
        x, (rest,), *_ = np.linalg.lstsq(design, y)
        covariance = rest / (len(y) - 2) * np.linalg.inv(design.T @ design)
        np.testing.assert_allclose([*fits[pixel].x.values()], x, atol=1e-3)
        np.testing.assert_allclose(fits.covariance[pixel], covariance, rtol=1e-3)


def test_starts_and_bounds_for_each_run_and_many_t():
    caps = np.random.default_rng(2).normal(size=(4, 5))
    x0 = {"a": mp.each(np.ones((4, 5)), 2), "b": 1.0}
    fits = mp.minimize_each(
        squares, x0, (mp.each(IMAGE, 2), TIME), upper={"b": mp.each(caps, 2)}, t=[0, 0.4]
    )
    slopes = np.minimum(solution(IMAGE)[..., 1], caps)
    assert fits.success.shape == (4, 5, 2) and fits.success.all() and not fits.at_bound["a"].any()
    np.testing.assert_allclose(fits.x["b"][..., 1], slopes, atol=1e-4)
    np.testing.assert_allclose(fits.x["a"][..., 0], IMAGE.mean(-1) - slopes / 2, atol=1e-4)
    np.testing.assert_array_equal(fits.at_bound["b"][..., 0], slopes == caps)


@pytest.mark.parametrize("options", [{}, {"engine": "lanes", "memory": 0}], ids=str)
def test_bounds_for_each_start_of_multistart(options):
    floors = np.linspace(-1, 1, 100)
    for lower, second in [([mp.each(floors), None], 0), (mp.each(floors), floors.clip(0))]:
        ends = mp.multistart(distance, np.ones((100, 2)), (0.0,), lower=lower, **options).x
        np.testing.assert_allclose(ends[:, 0], floors.clip(0), atol=1e-3)
        np.testing.assert_allclose(ends[:, 1], second, atol=1e-3)


def test_a_list_with_marks_is_one_vector_and_other_leaves_pass_through():
    def fun(x, name, extra):
        return distance(x, extra["target"]) * {"double": 2}[name] + extra["floor"]

    extra = {"floor": 1.0, "target": mp.each([np.array([1.0, 2]), np.array([3.0, 4])])}
    fits = mp.minimize_each(fun, [mp.each([0, 1]), 5], ("double", extra), history=1, history_x=True)
    np.testing.assert_allclose(fits.x, [[1, 2], [3, 4]], atol=1e-3)
    np.testing.assert_array_equal(fits.history.x[:, 0], [[0, 5], [1, 5]])


@pytest.mark.slow
def test_jit_and_derivatives():
    def ends(targets, caps):
        return mp.minimize_each(distance, 0.0, (targets,), upper=mp.each(caps, 2), errors="chi2")

    targets, caps = jnp.array([[1.0, 3.0]]), jnp.array([[2.0, 2.0]])
    result = jax.jit(ends)(mp.each(targets, 2), caps)
    np.testing.assert_allclose([result.x, result.stderr], [[[1, 2]], [[1, np.nan]]], rtol=1e-5)
    slopes = jax.grad(lambda t, c: ends(mp.each(t, 2), c).x.sum(), (0, 1))(targets, caps)
    np.testing.assert_allclose(slopes, [[[1, 0]], [[0, 1]]], atol=1e-5)


def test_a_new_batch_compiles_nothing_and_data_is_not_copied():
    def fun(x, y, table):
        return jnp.sum((x - y[:4] - table[0]) ** 2)

    table, stack = np.zeros(1000, "f4"), np.ones((500, 100, 100), "f4")
    mp.minimize_each(fun, 0.0, (mp.each(stack[:, :2, 0].T), table))
    tracemalloc.start()
    with compilations() as seen:
        fits = mp.minimize_each(fun, 0.0, (mp.each(np.moveaxis(stack, 0, -1), 2), table))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not seen and peak < stack.nbytes / 2
    np.testing.assert_allclose(fits.x, np.ones((100, 100)), rtol=1e-5)


@pytest.mark.slow
def test_to_pandas():
    x0 = {"fun": 0.0, "w": np.zeros(2), "$a$": {"b": 0.0}}

    def fun(p, y):
        return (p["fun"] - y[0]) ** 2 + distance(p["w"], y[1:3]) + 4 * p["$a$"]["b"] ** 2

    fits = mp.minimize_each(fun, x0, mp.each(IMAGE, 2), lower={"w": 0}, errors="chi2")
    frame, names = fits.to_pandas(), ["$a$.b", "x.fun", "w[0]", "w[1]"]
    assert list(frame)[:8] == names + [f"{name}_stderr" for name in names]
    assert frame.index.tolist() == list(np.ndindex(4, 5)) and set(frame.status) == {"CONVERGED"}
    np.testing.assert_allclose(frame["x.fun"].unstack(), IMAGE[..., 0], atol=1e-4)
    np.testing.assert_array_equal(frame["w[1]_at_bound"].unstack(), IMAGE[..., 2] < 0)
    np.testing.assert_allclose(frame["$a$.b_stderr"], 0.5, rtol=1e-5)
    assert fits[1, 2].to_pandas().iloc[0].tolist()[:4] == frame.loc[1, 2].tolist()[:4]
    assert fits[fits.nit < 0].to_pandas().shape == (0, frame.shape[1])


ROWS = mp.each(np.zeros(3))
WRONG = {
    r"args\[0\] has the batch shape \(3,\), but upper has \(4,\)": lambda: mp.minimize_each(
        distance, 0.0, ROWS, upper=mp.each(np.ones(4))
    ),
    r"x0 has the batch shape \(3, 2\), but args\[0\]": lambda: mp.minimize_each(
        distance, mp.each(np.ones((3, 2)), 2), ROWS
    ),
    r"starts has the batch shape \(2,\), but lower": lambda: mp.multistart(
        jnp.cos, [1.0, 2], lower=ROWS
    ),
    "Nothing differs": lambda: mp.minimize_each(distance, 0.0, (np.zeros(3),)),
    "holds no runs": lambda: mp.minimize_each(distance, 0.0, mp.each(np.zeros(0))),
    "2 or more axes": lambda: mp.each(np.zeros(3), 2),
    "rows of one length": lambda: mp.minimize_each(
        distance, 0.0, mp.each([np.zeros(3), np.zeros(2)])
    ),
    "args cannot take a mark": lambda: mp.multistart(distance, [1.0, 2, 3], ROWS),
    "lower cannot take a mark": lambda: mp.minimize(jnp.cos, 1.0, lower=ROWS),
    "x0 cannot take a mark": lambda: mp.minimize(jnp.cos, ROWS),
    "masked array": lambda: mp.minimize_each(
        distance, 0.0, mp.each(np.ma.masked_less([1.0, 2], 2))
    ),
    "cannot compute with args": lambda: mp.minimize_each(distance, 0.0, mp.each(["a", "b"])),
    "other keys": lambda: mp.minimize_each(
        distance, mp.each(pd.Series([1.0, 2], [0, 1])), mp.each(pd.Series([1.0, 2], [1, 2]))
    ),
    r"no value in run \[1\]": lambda: mp.minimize_each(
        distance, 0.0, ROWS, lower=mp.each([0, 2, 0]), upper=1
    ),
    "names 'c', but the keys of x": lambda: mp.minimize(squares, X0, (1.0, 1.0), lower={"c": 0}),
    "one start and many data sets, minimize_each": lambda: mp.multistart(
        squares, X0, batched_args=(IMAGE[0], IMAGE[1])
    ),
}


@pytest.mark.parametrize("words", WRONG)
def test_wrong_calls(words):
    with pytest.raises((ValueError, TypeError), match=words):
        WRONG[words]()


def spread(mean, y):
    return jnp.sum((y - mean) ** 2)


def test_rows_as_people_pass_them():
    frame = pd.DataFrame({"group": [0, 0, 0, 1, 1, 1], "y": [1, 2, 3, 4, 5, 6]})
    rows = frame["y"].to_numpy().reshape(2, 3)
    nullable = [pd.DataFrame(rows).astype(kind) for kind in ("Float64", "Int64")]
    for given in (frame.groupby("group")["y"], iter(rows), *nullable):
        np.testing.assert_allclose(mp.minimize_each(spread, 0.0, mp.each(given)).x, [2, 5], 1e-5)
    missing = pd.Series([1, None, 3], dtype="Int64")
    assert mp.minimize(
        lambda m, y: jnp.nansum((jnp.nan_to_num(y, nan=2) - m) ** 2), 0.0, missing
    ).x == pytest.approx(2)
    for floors in ([0.5, None], (0.5, None)):
        ends = mp.minimize_each(jnp.square, 1.0, lower=mp.each(floors)).x
        np.testing.assert_allclose(ends, [0.5, 0], atol=1e-5)


def test_rows_that_each_would_misread_get_a_remedy_that_works():
    rows, frame = ((1, 2, 3), (4, 5, 6)), pd.DataFrame({"a": [0.0, 5.0], "b": [1.0, 1.0]})
    for given in (rows, tuple(np.array(rows))):
        for args in (mp.each(given), (mp.each(given),)):
            with pytest.raises(TypeError, match=r"mp.each\(list\(rows\)\)"):
                mp.minimize_each(spread, 0.0, args)
        np.testing.assert_allclose(
            mp.minimize_each(spread, 0, mp.each(list(given))).x, [2, 5], 1e-5
        )

    def fun(p):
        return (p["a"] - 1) ** 2 + p["b"] ** 2

    with pytest.raises(TypeError, match=r"mp.each\(dict\(frame\)\)"):
        mp.minimize_each(fun, mp.each(frame))
    np.testing.assert_allclose(mp.minimize_each(fun, mp.each(dict(frame))).x["a"], 1, 1e-5)
    with pytest.raises(TypeError, match="one column"):
        mp.each(frame.groupby("b"))


def test_labelled_rows_are_not_paired_by_position():
    a = pd.Series([1.0, 2, 4], ["x", "y", "z"])

    def fun(m, u, v):
        return jnp.sum((m * u - v) ** 2)

    for other in (a, mp.each([a, a])):
        with pytest.raises(ValueError, match="row 1 of args.0. and .* different indexes"):
            mp.minimize_each(fun, 0.0, (mp.each([a, a[::-1]]), other))
    same = mp.each([a, a[::-1]])
    np.testing.assert_allclose(mp.minimize_each(fun, 0.0, (same, same)).x, 1, 1e-5)
    with pytest.raises(ValueError, match="different indexes"):
        mp.sample_starts(0, a, a[::-1] + 9, 4)


@pytest.mark.slow
def test_large_rows_take_little_memory():
    code = """
        import resource, jax.numpy as jnp, numpy as np, jax_mpprp as mp
        from jax.scipy.ndimage import map_coordinates

        def solve(side):
            u, v = np.indices((side, side)) - side / 2
            images = np.stack([u**2 + v**2] * 2)
            fun = lambda p, image: map_coordinates(image, [p[0], p[1]], 1)
            mp.minimize_each(fun, [3.0, 4.0], mp.each(images), maxiter=5, engine="lanes")
            return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10

        before = solve(8)
        print(solve(400) - before)
    """
    assert float(output_of(start_python(code))) < 200
