"""Each rule of the verdict alone, on findings that are typed in."""

import itertools

import numpy as np
import pytest

from jax_mpprp import Status
from jax_mpprp._backend import running_on_numpy
from jax_mpprp._method import line_search
from jax_mpprp._method.line_search import Move
from jax_mpprp._method.status import Detail
from jax_mpprp._method.verdict.findings import Findings, decide


def status(words):
    """With the findings that are named. H is resolved, unless the word is "unresolved"."""
    held = {*words.split(), *["resolved"] * ("unresolved" not in words)} - {"unresolved"}
    assert held <= set(Findings._fields)
    with running_on_numpy():
        return decide(Findings(*(np.bool_(name in held) for name in Findings._fields)))


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("converged saturated", Status.STALLED | Detail.SATURATED),
        ("converged cancelled", Status.STALLED | Detail.UNRESOLVED | Detail.RUNAWAY),
        ("converged tail progressing", Status.STALLED | Detail.RUNAWAY),
        ("progressing", Status.RUNNING),
        ("converged lower progressing", Status.RUNNING),
        ("converged underflows", Status.STALLED | Detail.UNDERFLOW),
        ("contradicted", Status.LINE_SEARCH_FAILED),
        ("edge broken", Status.LINE_SEARCH_FAILED | Detail.BROKEN),
        ("edge", Status.LINE_SEARCH_FAILED | Detail.EDGE),
        ("tolerable tail unresolved", Status.STALLED | Detail.UNRESOLVED),
        ("converged drifting", Status.STALLED | Detail.RUNAWAY),
        ("converged plateau", Status.STALLED | Detail.FLAT),
        ("converged progressing contradicted", Status.CONVERGED | Detail.VERIFIED),
        ("converged coarse", Status.PRECISION_LIMIT | Detail.VERIFIED),
        ("tolerable faded", Status.PRECISION_LIMIT | Detail.VERIFIED),
        ("faded", Status.STALLED | Detail.RUNAWAY),
        ("converged rough", Status.STALLED),
        ("converged concave", Status.STALLED),
        ("converged lower", Status.STALLED),
        ("", Status.STALLED),
    ],
)
def test_each_rule(words, expected):
    assert status(words) == expected


def test_nothing_that_casts_doubt_goes_with_a_verified_minimum():
    every = np.array([*itertools.product([False, True], repeat=len(Findings._fields))]).T
    with running_on_numpy():
        verified = decide(found := Findings(*every)) & Detail.VERIFIED > 0
    doubts = "lower tail plateau edge broken rough concave drifting underflows saturated cancelled"
    assert verified.any() and (found.converged | found.tolerable)[verified].all()
    assert found.resolved[verified].all()
    assert not any(getattr(found, name)[verified].any() for name in doubts.split())


def move(fun, slope, a, b):
    return Move(*np.array([fun(b) - fun(a), slope(a) * (b - a), slope(b) * (b - a)], float))


def test_the_interpolation_finds_the_minimum_of_a_cubic():
    with running_on_numpy():
        share = line_search.interpolate(
            move(lambda x: x**3 - 3 * x, lambda x: 3 * x**2 - 3, 0, 1.6), 0
        )
    assert 1.6 * share == pytest.approx(1)


@pytest.mark.parametrize(
    ("fun", "slope", "ends", "expected"),
    [
        (lambda x: x**2, lambda x: 2 * x, (-1, 0), (False, False)),
        (lambda x: np.exp(-x), lambda x: -np.exp(-x), (0, 30), (True, False)),
        (lambda x: x + 4 / x, lambda x: 1 - 4 / x**2, (10, -5), (False, True)),
    ],
)
def test_leaps_onto_a_plateau_and_over_a_pole(fun, slope, ends, expected):
    with running_on_numpy():
        assert line_search.leaps(move(fun, slope, *ends), 0) == expected
