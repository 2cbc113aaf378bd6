"""The method layer against NumPy transcriptions and the paper's identities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from helpers import START, rosenbrock, spd_matrix
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der

import jax_mpprp as mp
from jax_mpprp._method import direction, metrics
from jax_mpprp._method.metrics import LBFGS, Pair, conjugated
from jax_mpprp._method.nonlinear_cg import search

seeds, ts = st.integers(0, 2**32 - 1), st.floats(0, 0.99)


def scene(seed):
    """g, g₋, a d₋ that satisfies (1.4), and s."""
    rng = np.random.default_rng(seed)
    g, g_old, p = rng.normal(size=(3, 6)) * 10 ** rng.uniform(-1, 1, (3, 1))
    d_old = -g_old + p - (p @ g_old) / (g_old @ g_old) * g_old
    return g, g_old, d_old, rng.uniform(0.01, 2) * d_old


def ours(g, g_old, d_old, s, t):
    with jax.enable_x64(True):
        return np.asarray(jax.jit(direction.mpprp_direction)((g,), (g_old,), (d_old,), (s,), t)[0])


@given(seeds, ts)
def test_direction_is_the_transcription_and_descends(seed, t):
    g, *rest = scene(seed)
    d = ours(g, *rest, t)
    np.testing.assert_allclose(d, reference.mpprp_direction(g, *rest, t), rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(g @ d, -g @ g, rtol=1e-9)


@given(seeds, ts)
def test_exact_search_gives_polak_ribiere_polyak(seed, t):
    g, g_old, d_old, s = scene(seed)
    g = g - (g @ d_old) / (d_old @ d_old) * d_old
    expected = -g + g @ (g - g_old) / (g_old @ g_old) * d_old
    np.testing.assert_allclose(ours(g, g_old, d_old, s, t), expected, rtol=1e-8, atol=1e-10)


@given(seeds, ts)
def test_denominator_keeps_its_lower_bound(seed, t):
    g, g_old, d_old, _ = scene(seed)
    with jax.enable_x64(True):
        products = direction.Products(
            g @ g, g_old @ g_old, 1.0, 0.0, g @ d_old, (g - g_old) @ d_old
        )
        denominator = 1 / float(direction.theta(products, t))
    assert denominator >= (1 - t) * (g_old @ g_old) * (1 - 1e-12)


@pytest.mark.parametrize("t", [0.0, 0.4, None])
def test_published_methods_step_by_step(x64, t):
    # A wider probe than the paper's keeps rounding in z from parting the two runs.
    options = {"method": "mprp"} if t is None else {"method": "mpprp-paper", "t": t}
    solver = mp.Solver(rosenbrock, eps0=1e-5, history=12, **options)
    state, steps = solver.init(START), []
    for x, alpha in reference.iterates(rosen, rosen_der, START, t, 12, eps0=1e-5):
        state = solver.step(state)
        np.testing.assert_allclose(state.x, x, rtol=1e-5, atol=1e-7)
        steps.append(alpha)
    np.testing.assert_allclose(state.history.step[1:], steps, rtol=1e-4)
    assert any(np.log2(alpha) % 1 == 0 for alpha in steps), "the run should have backtracked"


def inverse_of(metric):
    if isinstance(metric, metrics.Dense):
        return np.asarray(metric.guess + metric.measured)
    (s,), (y,), _ = metric.ring
    kept = np.arange(max(metric.stored - len(s), 0), metric.stored) % len(s)
    return reference.bfgs_inverse([*zip(np.asarray(s)[kept], np.asarray(y)[kept], strict=True)])


@pytest.mark.parametrize(
    "options",
    [
        {"memory": 0},
        {"memory": "auto"},
        {"memory": 3},
        {"precondition": lambda x, g: g / (1 + x**2)},
    ],
)
def test_default_direction_keeps_the_descent_identity(x64, options):
    solver = mp.Solver(rosenbrock, gtol=1e-12, **options)
    state = solver.init(np.linspace(-1, 0.5, 6))
    for _ in range(25):
        state = solver.step(state)
        if options.get("memory"):
            own = state._run.state
            g = state.jac * (1 if own.scale is None else own.scale[0])
            h = inverse_of(own.metric) @ g
            np.testing.assert_allclose([g @ own.direction[0], -own.descent], -g @ h, rtol=1e-7)
            continue
        line = state._run.state.line
        g, d = line.grad[0], line.direction[0]
        np.testing.assert_allclose(g @ d, -line.descent, rtol=1e-7)
        np.testing.assert_allclose(d @ d, line.dd, rtol=1e-6)
        h = options.get("precondition", lambda x, g: g)(line.origin[0], g)
        np.testing.assert_allclose(g @ d, -g @ h, rtol=1e-7)


def test_a_quadratic_takes_about_one_evaluation_per_dimension(x64):
    matrix = spd_matrix(np.random.default_rng(0), 30, 10)
    result = mp.minimize(
        lambda x: x @ (matrix @ x) / 2 - jnp.sum(x), np.zeros(30), gtol=1e-8, memory=0
    )
    np.testing.assert_allclose(result.x, np.linalg.solve(matrix, np.ones(30)), atol=1e-7)
    assert result.nfev <= 36


def pair(s, y):
    return Pair((jnp.asarray(s),), (jnp.asarray(y),), jnp.asarray(1 / (s @ y)))


def test_a_pair_is_made_conjugate_to_the_last_only_on_a_quadratic(x64):
    rng = np.random.default_rng(0)
    matrix, (old, s) = spd_matrix(rng, 5, 100), rng.normal(size=(2, 5))
    (ours,), (y,), inverse_sy = conjugated((s,), (matrix @ s,), pair(old, matrix @ old))
    expected = s - (s @ matrix @ old) / (old @ matrix @ old) * old
    np.testing.assert_allclose([ours, y], [expected, matrix @ expected], rtol=1e-10)
    assert inverse_sy == pytest.approx(1 / (expected @ matrix @ expected))
    np.testing.assert_array_equal(
        conjugated((s,), (2 * matrix @ s,), pair(old, matrix @ old)).s, [s]
    )


def test_two_loop_recursion_is_dense_bfgs_of_the_newest_pairs(x64):
    rng = np.random.default_rng(0)
    matrix, g = spd_matrix(rng, 5, 100), rng.normal(size=5)
    ring, pairs = LBFGS.empty((jnp.zeros(5),), 3), []
    for s in rng.normal(size=(5, 5)):
        pairs.append((s, matrix @ s))
        for y in (matrix @ s, -s):  # The second has negative curvature.
            ring, (h,) = ring.learn(pair(s, y), (g,), lambda v: v, step=s @ y > 0, reset=False)
            np.testing.assert_allclose(h, reference.bfgs_inverse(pairs[-3:]) @ g, rtol=1e-10)


@pytest.mark.parametrize("n", [5, 20])
def test_the_dense_metric_is_bfgs_of_a_guess_that_may_grow(x64, monkeypatch, n):
    rng = np.random.default_rng(0)
    matrix, g, steps = spd_matrix(rng, n, 100), rng.normal(size=n), rng.normal(size=(7, n))

    def learned():
        metric = metrics.Dense.empty((jnp.zeros(n),))
        for s in steps:
            for y in (matrix @ s, -s):
                metric, (h,) = metric.learn(pair(s, y), (g,), None, step=s @ y > 0, reset=False)
        np.testing.assert_allclose(metric.apply((g,), None)[0], h, rtol=1e-9)
        np.testing.assert_allclose(metric.apply((matrix @ s,), None)[0], s, rtol=1e-9)
        return h

    grown = learned()
    monkeypatch.setattr(metrics, "MOST_GROWTH", 1)
    s, y = steps[0], matrix @ steps[0]
    inverse = s @ y / (y @ y) * np.eye(n)
    for s, y in zip(steps, steps @ matrix, strict=True):
        projector = np.eye(n) - np.outer(s, y) / (s @ y)
        inverse = projector @ inverse @ projector.T + np.outer(s, s) / (s @ y)
    np.testing.assert_allclose(learned(), inverse @ g, rtol=1e-9)
    assert g @ grown > g @ inverse @ g


def test_search_interpolates_a_cubic_exactly(x64):
    # φ(α) = α³/3 − α has φ′(0) = −1 and its minimum at 1.
    for step in (0.25, 1.5):
        trial = search.Sample(*jnp.array([step, step**3 / 3 - step, step**2 - 1]))
        refined = search.refine(search.begin(trial.step), trial, jnp.bool(False), 0.0, 1e-4, 0.5)
        np.testing.assert_allclose(refined.step, 1, rtol=1e-12)
