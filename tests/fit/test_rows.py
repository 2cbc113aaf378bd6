"""Each row of a batch is that data set fitted alone, and a bad one fails alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jax_mpprp as mp
from jax_mpprp._fit.model import treats_points_alone

# The second column of a linear model, for NumPy and for JAX. The first ones treat points alone.
SHAPES = {
    "line": lambda xp, u: u,
    "cube": lambda xp, u: u**3 / 100,
    "centred": lambda xp, u: u - xp.nanmean(u),
    "from its end": lambda xp, u: u / xp.nanmax(u),
    "by its length": lambda xp, u: u / u.shape[0],
}


def model_of(shape):
    return lambda p, x: p[0] + p[1] * shape(jnp, (x["t"] - x["origin"]) / x["unit"])


MODELS = {name: model_of(shape) for name, shape in SHAPES.items()}


@settings(max_examples=30)
@given(
    name=st.sampled_from([*SHAPES]),
    lengths=st.lists(st.sampled_from([6, 9]), min_size=2, max_size=4),
    dtype=st.sampled_from(["f8", "f4", "i8", "u1", "Int64"]),
    offset=st.sampled_from([0, 200, 1.7e9]),
    decades=st.integers(-9, 9),
    form=st.sampled_from(["lists", "masks", "groupby"]),
    seed=st.integers(0, 99),
)
def test_each_row_is_its_data_set_fitted_alone(name, lengths, dtype, offset, decades, form, seed):
    rng, keys = np.random.default_rng(seed), [f"k{i}" for i in range(len(lengths))]
    offset, unit = min(offset, 200) if dtype in ("f4", "u1") else offset, 10.0**decades
    origins = pd.Series(offset + rng.integers(0, 9, len(keys)), keys, float)
    table = pd.DataFrame({"key": np.repeat(keys, lengths)})
    table["t"] = table.key.map(origins) + np.concatenate([rng.permutation(n) + 1 for n in lengths])
    table["y"] = unit * rng.normal(5, 1, len(table))
    gaps = table.groupby("key").cumcount() == rng.integers(0, 12)
    table.loc[gaps, ["t", "y"] if dtype in ("f8", "f4", "Int64") else "y"] = np.nan
    table = table.astype({"t": dtype}).sample(frac=1, random_state=seed)
    groups = table.groupby("key")
    if form == "groupby":
        t, y, origin = groups["t"], groups["y"], origins.sample(frac=1, random_state=seed)
    else:
        t, y = ([g[column].to_numpy() for _, g in groups] for column in "ty")
        y = (
            [np.ma.array(np.nan_to_num(a, nan=-999), mask=np.isnan(a)) for a in y]
            if form == "masks"
            else y
        )
        origin = origins.to_numpy()

    x = {"t": mp.each(t), "origin": mp.each(origin), "unit": 2}
    fits = mp.fit(MODELS[name], [0, 0], x, mp.each(y), engine="numpy")
    for i, (key, group) in enumerate(groups):
        t, y = (group[column].to_numpy(float, na_value=np.nan) for column in "ty")
        alone = mp.fit(MODELS[name], [0, 0], {"t": t, "origin": origins[key], "unit": 2}, y)
        column, seen = SHAPES[name](np, (t - origins[key]) / 2), ~np.isnan(y)
        expected = np.polyfit(column[seen], y[seen], 1)[::-1]
        assert fits.success[i] and fits.dof[i] == alone.dof == seen.sum() - 2
        np.testing.assert_allclose([fits.x[i], alone.x], [expected] * 2, 1e-6, 1e-6 * unit)
        np.testing.assert_allclose(fits.stderr[i], alone.stderr, 1e-6)


def steps(p, t):
    return jax.lax.scan(lambda u, _: (u + p[0] * jnp.sin(u), None), t, length=3)[0]


@pytest.mark.parametrize(
    ("alone", "model"),
    [
        (True, lambda p, t: jnp.polyval(p, t) * jax.nn.softplus(t) * jnp.ones_like(t)),
        (True, lambda p, t: jnp.column_stack([t, t**2]) @ p),
        (True, lambda p, t: jnp.sum(jnp.exp(-t[:, None] * p), axis=1)),
        (True, lambda p, t: jnp.interp(t, jnp.arange(2.0), p) + p[(t > 0).astype(int)]),
        (True, lambda p, t: jax.lax.map(lambda u: p[0] * u, t)),
        (True, jax.jit(lambda p, t: jnp.where(t > 0, t ** p[0], 0))),
        (True, steps),
        (False, lambda p, t: p[0] * (t - 1e-12 * t.mean())),
        (False, lambda p, t: p[0] * t[::-1]),
        (False, lambda p, t: p[0] * (t - t[-1])),
        (False, lambda p, t: p[0] * t / len(t)),
        (False, lambda p, t: p[0] * t / t.size),
        (False, lambda p, t: p[0] * jnp.sort(t)),
        (False, lambda p, t: p[0] * jnp.roll(t, 1)),
        (False, lambda p, t: p[0] * jnp.convolve(t, p, "same")),
        (False, lambda p, t: p[0] * jnp.stack([t, t**2]).reshape(-1, 2)[:, 0]),
        (False, lambda p, t: jnp.outer(t, t) @ (p[0] * t)),
        (False, lambda p, t: jax.lax.scan(lambda c, u: (c + u,) * 2, p[0], t, reverse=True)[1]),
        (False, jax.jit(lambda p, t: jax.nn.softmax(p[0] * t))),
    ],
)
def test_the_trace_tells_whether_points_are_treated_alone(alone, model):
    rows = mp.each([np.ones(3), np.ones(5)])
    assert treats_points_alone(model, {"p0": [1, 1], "x": rows, "y": rows}, False) == alone


def test_a_tiny_group_hides_no_mean_and_an_aux_has_no_padding():
    ts = [np.linspace(0, 10, n) for n in (30, 8, 1)]

    def model(p, t):
        return (line := p[0] + p[1] * (t - t.mean())), line

    ys = [5 + 2 * (t - t.mean()) for t in ts]
    fits = mp.fit(model, [1, 1], mp.each(ts), mp.each(ys), has_aux=True)
    np.testing.assert_allclose(fits.x[:2], [[5, 2]] * 2)
    np.testing.assert_allclose(fits.aux[1], np.append(ys[1], [np.nan] * 22), atol=1e-9)


T = np.arange(1.0, 7)
BAD = {
    "too few points.*missing": ("y", np.nan, slice(None)),
    "y is infinite": ("y", np.inf, 2),
    "sigma is 0": ("sigma", 0, 2),
    "sigma is 0, negative": ("sigma", -1, 2),
    "x is NaN": ("x", np.nan, 2),
    "y is negative": ("y", -1, 2),
}


@pytest.mark.parametrize("words", BAD)
@pytest.mark.parametrize(
    "how", ["auto", *(pytest.param(h, marks=pytest.mark.slow) for h in ("kernel", "jit"))]
)
def test_one_bad_pixel_fails_alone(words, how):
    counts = "y is negative" in words
    data = {"x": np.tile(T, (2, 2, 1)), "y": np.tile(2 * T, (2, 2, 1))}
    data |= {} if counts else {"sigma": np.ones((2, 2, 6))}
    name, value, place = BAD[words]
    data[name][1, 0, place] = value

    def solve(data):
        options = {"loss": "poisson" if counts else "squares", "engine": how.replace("jit", "auto")}
        return mp.fit(lambda p, t: p * t, 1.0, **mp.each(data, 2), **options)

    fits = (jax.jit(solve) if how == "jit" else solve)(data)
    assert fits.success.tolist() == [[True, True], [False, True]]
    np.testing.assert_allclose(fits.x, [[2, 2], [np.nan, 2]], 1e-5)
    assert np.isnan(fits.stderr[1, 0]) and pd.Series(fits[1, 0].message).str.contains(words).all()
