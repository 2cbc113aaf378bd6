"""A fit computes in the precision of its data, and nothing rounds data away in silence."""

import pickle
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jax_mpprp as mp

SECONDS = np.arange(0, 300, 5.0)
UNIX = 1.7e9 + SECONDS
SIGNAL = 3 * np.exp(-SECONDS / 60) + np.random.default_rng(0).normal(0, 0.01, 60)
RIGHT, COVARIANCE = scipy.optimize.curve_fit(
    lambda t, h, tau: h * np.exp(-t / tau), SECONDS, SIGNAL, [1, 100], xtol=1e-14, ftol=1e-14
)


def decay(p, t):
    return p[0] * jnp.exp(-(t - t[0]) / p[1])


@pytest.mark.parametrize("x", [UNIX, UNIX.astype(int), pd.Series(UNIX), UNIX.tolist()], ids=type)
@pytest.mark.parametrize("p0", [[1, 100], jnp.array([1.0, 100])], ids=type)
def test_float64_data_give_the_same_with_x64_off_and_on(x, p0):
    off = mp.fit(decay, p0, x, SIGNAL)
    assert not jax.enable_x64.value
    with jax.enable_x64(True):
        on = mp.fit(decay, p0, x, SIGNAL)
    jax.tree.map(np.testing.assert_array_equal, off, on)
    np.testing.assert_allclose(off.x, RIGHT, 1e-7)
    np.testing.assert_allclose(off.covariance, COVARIANCE, 1e-5)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    ("x", "y", "expected"),
    [("f4", "f4", "f4"), ("u2", "f4", "f4"), ("f4", "f8", "f8"), ("i8", "f4", "f8")],
)
def test_the_precision_is_numpys(x64, x, y, expected):
    with jax.enable_x64(x64):
        result = mp.fit(decay, np.array([1.0, 100]), SECONDS.astype(x), SIGNAL.astype(y), sigma=0.1)
    assert result.x.dtype == result.fun.dtype == result.stderr.dtype == expected
    np.testing.assert_allclose(result.x, RIGHT, 1e-5)


def test_a_result_keeps_its_digits(tmp_path):
    def peak(p, t):
        return jnp.exp(-(((t - p["centre"]) / 30) ** 2))

    centres = 1.7e9 + np.array([140.125, 160.375])
    y = np.exp(-(((UNIX - centres[:, None]) / 30) ** 2))
    fits = mp.fit(peak, {"centre": 1.7e9 + 150}, UNIX, mp.each(y), sigma=0.1)
    mp.save(tmp_path / "fits.npz", fits)
    for result in fits, mp.load(tmp_path / "fits.npz"), pickle.loads(pickle.dumps(fits)):
        for found in (
            result.x["centre"] + 0,
            [result[0].x["centre"], result[1].x["centre"]],
            result.to_pandas()["centre"],
            result.derive(lambda p: p["centre"])[0],
        ):
            np.testing.assert_allclose(found, centres, rtol=0, atol=1e-4)
    residuals = mp.plot.fit(peak, fits[0], UNIX, y[0]).child_axes[0].lines[0].get_ydata()
    assert abs(residuals).max() < 1e-5


def test_the_switch_is_left_alone_for_callbacks_threads_and_errors():
    seen = []

    def model(p, t):
        other = threading.Thread(target=lambda: seen.append(jax.enable_x64.value))
        other.start()
        other.join()
        return decay(p, t)

    def callback(result):
        seen.append(jax.enable_x64.value)
        raise KeyError("stop")

    with pytest.raises(KeyError) as caught:
        mp.fit(model, [1, 100], UNIX, SIGNAL, callback=callback)
    assert seen == [False, False] and not jax.enable_x64.value
    assert (caught.value.result.x + 0).dtype == np.float64


def with_a_carry(p, t):
    rate = jax.lax.scan(lambda c, _: (c + 0.5 / p[1], None), jnp.float32(0), length=2)[0]
    return p[0] * jnp.exp(-rate * (t - t[0]))


def with_a_callback(p, t):
    like = jax.ShapeDtypeStruct(t.shape, t.dtype)
    return decay(p, jax.pure_callback(np.asarray, like, t, vmap_method="expand_dims"))


@pytest.mark.parametrize(
    "model", [with_a_carry, with_a_callback, lambda p, t: decay(p, t.astype(np.float32))]
)
def test_a_model_that_needs_float32_runs_in_it_unless_that_blurs_the_data(model):
    result = mp.fit(model, [1, 100], SECONDS, SIGNAL)
    assert result.success and result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, RIGHT, 1e-4)
    with pytest.raises(ValueError, match="x spans 295, and rounding it to float32"):
        mp.fit(model, [1, 100], UNIX, SIGNAL)


def squares(p, t):
    return jnp.sum((decay(p, t) - SIGNAL) ** 2)


BLURRED = {
    "trace": lambda t: jax.jit(lambda y: mp.fit(decay, [1, 100], t, y))(SIGNAL),
    "minimize": lambda t: mp.minimize(squares, [1, 100], (t,)),
    "frame": lambda t: mp.minimize(
        lambda p, d: jnp.sum(p * d["t"]), 1.0, (pd.DataFrame({"t": t}),)
    ),
    "column": lambda t: mp.minimize(lambda p, a: squares(p, a[:, 1]), [1, 100], np.c_[SIGNAL, t]),
    "multistart": lambda t: mp.multistart(squares, [[1, 100]], batched_args=(t[None],)),
    "rows": lambda t: mp.minimize_each(squares, [1, 100], mp.each([t, t + 86400])),
}


@pytest.mark.parametrize("name", BLURRED)
def test_data_that_float32_would_blur_are_refused(name):
    with pytest.raises(ValueError, match="rounding it to float32.*jax_enable_x64"):
        BLURRED[name](UNIX)


def test_what_float32_does_not_blur_passes():
    frame = pd.DataFrame({"t": UNIX, "y": SIGNAL})
    result = mp.minimize(lambda p, d: squares(p, (d["t"] - 1.7e9).to_numpy()), [1, 100], frame)
    np.testing.assert_allclose(result.x, RIGHT, 1e-4)
    grid = np.linspace(-6, 6, 40)
    for data in np.array([0.1 + 0.2, 0.3]), 1 + np.exp(-(grid**2) - grid[:, None] ** 2):
        mean = mp.minimize(lambda m, a: jnp.sum((m - a) ** 2), 0.0, data).x
        assert np.isclose(mean, data.mean())
