"""Global fits, against the same problem as one dense fit."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import compilations

import jax_mpprp as mp

slow = pytest.mark.slow
TIME, SETS, RNG = np.linspace(0, 4, 20), 6, np.random.default_rng(0)
P0 = {"base": 0.5, "height": 1.0, "rate": 1.0}


def decay(p, t, xp=jnp):
    return p["base"] + p["height"] * xp.exp(-p["rate"] * t)


def curves(count, rng=RNG):
    return rng.uniform(1, 2, (count, 1)) + rng.uniform(2, 5, (count, 1)) * np.exp(-1.3 * TIME)


DATA = curves(SETS) + RNG.normal(0, 0.1, (SETS, 20))


def dense(y, sigma=1.0):
    """By SciPy: for each data set its variables and their unscaled covariance; and the squares."""

    def residuals(v):
        p = {"base": v[:SETS, None], "height": v[SETS:-1, None], "rate": v[-1]}
        return ((decay(p, TIME, np) - y) / sigma)[~np.isnan(y)]

    end = scipy.optimize.least_squares(
        residuals, np.ones(2 * SETS + 1), "cs", xtol=1e-15, ftol=1e-15
    )
    rows = np.array([[i, SETS + i, -1] for i in range(SETS)])
    return (
        end.x[rows],
        np.linalg.inv(end.jac.T @ end.jac)[rows[..., None], rows[:, None]],
        2 * end.cost,
    )


def columns(tree):
    return np.stack(jax.tree.leaves(tree), -1)


@pytest.mark.parametrize(
    "form", ["plain", *(pytest.param(f, marks=slow) for f in ("sigma", "groups"))]
)
def test_values_errors_and_correlations_are_those_of_the_dense_fit(form, tmp_path):
    y, sigma, x = DATA.copy(), None, TIME
    y[1, 3] = y[2, 15:] = np.nan
    given = mp.each(y)
    if form == "sigma":
        sigma = RNG.uniform(0.05, 0.2, y.shape)
    if form == "groups":
        x, given = (
            mp.each([row[: 15 if i == 2 else 20] for i, row in enumerate(a)])
            for a in ([TIME] * SETS, y)
        )
    fits = mp.fit(
        decay, P0, x, given, sigma=sigma if sigma is None else mp.each(sigma), shared="rate"
    )
    values, covariance, squares = dense(y, 1.0 if sigma is None else sigma)
    dof = 20 * SETS - 6 - 13
    covariance *= squares / dof if sigma is None else 1
    assert fits.success.all() and np.all(fits.dof == dof) and np.allclose(fits.fun, squares)
    np.testing.assert_allclose(columns(fits.x), values, 1e-6)
    np.testing.assert_allclose(fits.covariance, covariance, 1e-5)
    slopes = np.stack([np.ones(SETS), 0 * values[:, 0], values[:, 2]], 1)
    error = fits.derive(lambda p: p["base"] + p["rate"] ** 2 / 2)[1]
    np.testing.assert_allclose(
        error**2, np.einsum("ni,nij,nj->n", slopes, covariance, slopes), 1e-5
    )
    mp.save(tmp_path / "fit.npz", fits)
    for again in fits, mp.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fits)):
        assert repr(again).count("rate") == 1 and "shared: rate=1." in repr(again)


def test_lines_that_share_a_slope_have_a_closed_form_and_an_empty_one_spoils_none():
    y = np.arange(4.0)[:, None] + 2 * TIME + RNG.normal(0, 0.3, (4, 20))
    y[3] = np.nan
    options = {"sigma": 0.3, "shared": [False, True], "intervals": 0.6826895}
    fits = mp.fit(lambda p, t: p[0] + p[1] * t, [0, 0], TIME, mp.each(y), **options)
    centred = TIME - TIME.mean()
    slope, error = (
        np.mean(y[:3] @ centred) / (centred @ centred),
        0.3 / (3 * centred @ centred) ** 0.5,
    )
    assert fits.success.all() and np.isinf(fits.stderr[3, 0]) and np.all(fits.dof == 56)
    np.testing.assert_allclose([fits.x[:, 1], fits.stderr[:, 1]], [[slope] * 4, [error] * 4])
    np.testing.assert_allclose(fits.stderr[:3, 0], np.hypot(0.3 / 20**0.5, TIME.mean() * error))
    np.testing.assert_allclose([end[0, 1] - slope for end in fits.interval], [-error, error], 1e-3)


@slow
def test_a_repeated_call_compiles_nothing_and_sees_what_has_changed():
    stretch = np.ones(20)

    def rate():
        fits = mp.fit(lambda p, t: decay(p, stretch * t), P0, TIME, mp.each(DATA), shared="rate")
        return fits.x["rate"][0]

    first = rate()
    stretch *= 2
    with compilations() as seen:
        assert rate() == pytest.approx(first / 2) and not seen


def as_one(p, t):
    return decay({"base": p["base"][:, None], "height": p["height"][:, None], "rate": p["rate"]}, t)


WHOLE = {"base": np.full(SETS, 0.5), "height": np.ones(SETS), "rate": 1.0}


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"loss": "poisson", "errors": "squares", "lower": 1e-3},
        {"loss": "huber"},
        {"loss": "cauchy", "sigma": 2.0},
        {"upper": {"base": 15}, "intervals": 0.9, "profile": "rate"},
        {"upper": {"rate": 1.1}},
        {"fixed": "base"},
    ],
    ids=str,
)
def test_each_loss_and_bounds(options):
    y = np.random.default_rng(1).poisson(10 * curves(SETS, np.random.default_rng(2))).astype(float)
    fits = mp.fit(decay, P0, TIME, mp.each(y), shared=["rate"], **options)
    whole = mp.fit(as_one, WHOLE, TIME, y, **options)
    assert fits.success.all() and whole.success and np.all(fits.dof == whole.dof)
    for name in P0:
        for field in "x", "stderr":
            np.testing.assert_allclose(
                getattr(fits, field)[name], getattr(whole, field)[name], 1e-4
            )
    for ours, theirs in zip(fits.interval or (), whole.interval or (), strict=True):
        np.testing.assert_allclose(ours["rate"], theirs["rate"], 1e-4)


@slow
def test_under_jit_and_grad(x64):
    def read(model, p0, mark, **options):
        def function(y):
            fits = mp.fit(model, p0, TIME, mark(y), **options)
            return jnp.mean(fits.x["rate"] + fits.fun) + fits.x["height"][2], fits.stderr["height"]

        return jax.jit(jax.value_and_grad(function, has_aux=True))(DATA)

    both = read(decay, P0, mp.each, shared="rate"), read(as_one, WHOLE, lambda y: y)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-5, 1e-8), *both)


@slow
def test_a_shared_variable_that_the_own_ones_replace_is_open():
    def model(p, t):
        return p["all"] * p["own"] * jnp.exp(-p["rate"] * t) + 1.5

    fits = mp.fit(model, dict(all=1, own=1, rate=1), TIME, mp.each(DATA), shared=("all", "rate"))
    assert fits.success.all() and np.isfinite(fits.stderr["rate"]).all()
    assert np.isinf([fits.stderr["all"], fits.stderr["own"]]).all() and "on all" in fits.message


@slow
def test_a_part_without_a_minimum_is_no_success_and_a_bad_one_fails_alone():
    def model(p, t):
        return p["top"] * (1 - jnp.exp(-p["rate"] * t))

    y = 2 * (1 - np.exp(-np.array([[1.0], [2], [0.5], [1]]) * TIME[1:])) + RNG.normal(
        0, 0.01, (4, 19)
    )
    y[3, 0] = np.inf
    fits = mp.fit(model, dict(top=1, rate=1), TIME[1:], mp.each(y), shared="top")
    assert fits.success.tolist() == [True, True, True, False] and abs(fits.x["top"][0] - 2) < 0.02
    y[3] = 2 + 0.1 / TIME[1:]
    fits = mp.fit(model, dict(top=1, rate=1), TIME[1:], mp.each(y), shared="top")
    assert not fits.success.any() and "such as [3]" in fits.message


@slow
def test_intervals_cover_the_truth():
    rng = np.random.default_rng(3)
    truth = curves(300 * 4, rng).reshape(300, 4, 20)
    fits = [
        mp.fit(decay, P0, TIME, mp.each(y), shared="rate")[0]
        for y in truth + rng.normal(0, 0.1, truth.shape)
    ]
    covered = np.mean([abs(fit.x["rate"] - 1.3) < 1.994 * fit.stderr["rate"] for fit in fits])
    assert 0.93 <= covered <= 0.97


@slow
def test_with_starts_and_with_the_clock():
    t, phases = np.linspace(0, 5, 60), np.linspace(0.5, 5.5, 5)
    y = mp.each(np.sin(7 * t + phases[:, None]))
    options = {"shared": "x[0]", "lower": 0, "upper": [10, 2 * np.pi]}
    fits = mp.fit(lambda p, t: jnp.sin(p[0] * t + p[1]), [1, 1], t, y, starts=32, **options)
    np.testing.assert_allclose(fits.x, np.c_[np.full(5, 7), phases], 1e-6)
    late = mp.fit(decay, P0, TIME, mp.each(DATA), shared="rate", time_limit=0)
    assert np.all(late.status == mp.Status.TIME_LIMIT) and np.isfinite(columns(late.x)).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"shared": "rat"}, "Did you mean 'rate'"),
        ({"shared": {"rate": 1.3}}, "booleans"),
        ({"shared": "rate", "checkpoint": "file"}, "no checkpoint"),
        (
            {"shared": "rate", "constraints": mp.Constraint(lambda p: p["rate"], lower=1)},
            "no constraints",
        ),
        ({"shared": "rate", "intervals": 0.9, "profile": "base"}, "profile names others"),
        ({"shared": "rate", "y": DATA[0]}, "only for a batch"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mp.fit(decay, P0, TIME, **{"y": mp.each(DATA)} | options)
