"""Parts of the method, each alone, on numbers that are typed in."""

import types

import numpy as np
import pytest

from jax_mpprp._backend import running_on_numpy
from jax_mpprp._method import crossing, kkt, lagrangian, qr
from jax_mpprp._method.verdict import findings, probes

EPS = np.finfo(float).eps
MATRIX = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 4], [1, 1, 1], [-2, 0, 1]])
G = np.array([1.0, -2, 3])


@pytest.fixture(autouse=True)
def _on_numpy():
    with running_on_numpy():
        yield


def test_the_triangular_factor_is_that_of_lapack():
    root = qr.triangular(MATRIX.T.copy())
    np.testing.assert_allclose(abs(root.T), abs(np.linalg.qr(MATRIX, "r")), atol=1e-14)


@pytest.mark.parametrize("weight", [0.0, 2.5])
def test_the_damped_step_solves_the_normal_equations(weight):
    factor = qr.conjugate(np.linalg.qr(MATRIX, "r").T.copy(), np.float64(weight), EPS)
    expected = np.linalg.solve(MATRIX.T @ MATRIX + weight * np.eye(3), G)
    np.testing.assert_allclose(factor.colored(factor.whitened(G)), expected, 1e-13)


def test_a_repeated_column_has_no_pivot():
    root = np.linalg.qr(MATRIX[:, [0, 0, 2]], "r").T.copy()
    assert qr.conjugate(root, np.float64(0), EPS).in_rank.tolist() == [True, False, True]


@pytest.mark.parametrize("radius", [1e-3, 0.1, 10])
def test_the_damping_keeps_a_step_within_its_radius(radius):
    normal, root = MATRIX.T @ MATRIX, np.linalg.qr(MATRIX, "r").T.copy()
    whole = np.linalg.solve(normal, G)
    found = qr.damped(root, G, np.float64(radius), np.float64(0), EPS)
    wanted = min(radius, np.linalg.norm(whole))
    assert 0.99 * wanted <= np.linalg.norm(found.h) <= 1.25 * wanted
    assert found.reduction == pytest.approx(G @ whole / 2)
    weights = (G - normal @ found.h) / found.h  # One λ must explain every row.
    np.testing.assert_allclose(weights, weights[0], 1e-9, 1e-12)


def along(fun, slope, line):
    """The profile of probes along f(t), whose noise is 1e-15 and whose fall is 1."""
    by = probes.Tolerances(*np.array([1e-15, 0, 0, 1]), 1e-6, 1e-6)

    def measure(t, _):
        return np.float64(fun(t) - fun(0.0)), np.float64(slope(0.0) * t), np.float64(slope(t) * t)

    return probes.follow(np.int32(line), measure, np.int32(99), by), by


@pytest.mark.parametrize(
    ("fun", "slope", "tail", "ends"),
    [
        (lambda t: np.exp(-60 * t - 50), lambda t: -60 * np.exp(-60 * t - 50), True, False),
        (lambda t: min(t + 0.3, 0) ** 2, lambda t: 2 * min(t + 0.3, 0), False, True),
        (lambda t: 0 * t, lambda t: 0 * t, False, False),
    ],
    ids=["a tail", "a penalty", "a symmetry"],
)
def test_the_wall_behind_a_level_line(fun, slope, tail, ends):
    found, _ = along(fun, slope, probes.FLAT)
    assert not found.lower and probes.wall_behind(probes.FLAT, found) == (tail, ends)


def test_a_dip_beside_a_saddle_is_found_by_bisection():
    found, _ = along(lambda t: 50 * t**4 - t**2, lambda t: 200 * t**3 - 2 * t, probes.CONCAVE)
    assert found.lower and 0 < abs(found.last) < 50**-0.5


@pytest.mark.parametrize(
    ("fun", "slope", "expected"),
    [
        (lambda t: t**2 + (t > 0.5) * 9, lambda t: 2 * t, "jump"),
        (lambda t: t, lambda t: -1 + 0 * t, "wrong_slope"),
        (lambda t: t**4 + t**2 if t < 0.5 else np.inf, lambda t: 4 * t**3 + 2 * t, "edge"),
        (lambda t: t**2, lambda t: 2 * t, None),
    ],
)
def test_the_check_tells_what_is_wrong_with_f(fun, slope, expected):
    check = probes.read_check(*along(fun, slope, probes.CHECK), EPS)
    faults = {"edge": check.edge, "wrong_slope": check.wrong_slope, "jump": check.jump > 0}
    assert next(filter(faults.get, faults), None) == expected


@pytest.mark.parametrize(
    ("change", "null", "expected"),
    [([0, 0, 1], None, True), ([1, 1, 0], [1, -1, 0], False), ([1, 0, 0], [1, -1, 0], True)],
)
def test_a_slope_on_an_idle_variable_or_a_null_direction_revives_it(change, null, expected):
    base = types.SimpleNamespace(reach=(np.ones(3),))
    null = null and np.array([null], float)
    curvature = types.SimpleNamespace(jacobi=(np.array([1, 1, np.inf]),), null=null)
    change = (np.array(change, float),)
    assert findings.revives(change, base, curvature, np.float64(1e-12)) == expected


@pytest.mark.parametrize("matrix", [MATRIX, MATRIX.T, MATRIX[:, [0, 0, 1]]])
def test_the_least_squares_of_the_multipliers_are_the_shortest(matrix):
    b = np.arange(len(matrix)) - 1.5
    np.testing.assert_allclose(kkt.least_squares(matrix, b, EPS), np.linalg.pinv(matrix) @ b, 1e-9)


def test_a_round_is_cut_short_where_a_gap_blows_up():
    class Run(types.SimpleNamespace):
        def _replace(self, status):
            return status

    def status(gap):
        rounds = types.SimpleNamespace(count=np.int32(2), spans=np.array([1.0, 3]))
        point = types.SimpleNamespace(aux=types.SimpleNamespace(gap=np.array(gap)))
        running = np.int32(lagrangian.Status.RUNNING)
        return lagrangian.after_pass(Run(rounds=rounds, point=point, status=running)) & 255

    assert status([99, -299.0]) == lagrangian.Status.RUNNING
    assert status([1, -301.0]) == lagrangian.Status.STALLED


@pytest.mark.parametrize(
    ("fun", "room", "expected"),
    [
        (lambda d: d**2 / 9, np.inf, 3),
        (lambda d: d**2 / 9, 2, 2),
        (lambda d: np.log1p(d**2) / 10, np.inf, np.expm1(10) ** 0.5),
        (lambda d: 0.8 * d**2 / (1 + d**2), np.inf, np.inf),
        (lambda d: 2 * np.sin(d / 2) ** 2, np.inf, np.pi / 2),
        (lambda d: d**2 * (1.2 - d), np.inf, np.nan),
    ],
    ids=["a parabola", "a bound", "slow", "level", "the first crossing", "a lower minimum"],
)
def test_the_search_along_a_profile(fun, room, expected):
    zero, yes = np.float64(0), np.True_
    search = crossing.begin(zero + 1, zero, zero + room, yes)
    while search.trials:
        d = search.distance
        trial = crossing.Trial(d, fun(d), fun(d + 1e-30j).imag * 1e30, yes, yes)
        search, _ = crossing.follow(search, trial, zero + 1, zero + room, zero)
    np.testing.assert_allclose(search.distance, expected, 1e-3)
