"""python -m jax_mpprp, Table 1 and the test problems."""

import numpy as np
import pytest

import jax_mpprp as mp
from jax_mpprp import __main__
from jax_mpprp.__main__ import main


def test_no_arguments_finds_the_published_minimum(capsys):
    assert main([]) == 0
    assert "Best found -44.326801" in capsys.readouterr().out


@pytest.mark.parametrize(("argv", "code"), [(["--help"], 0), (["--starts", "0"], 2), (["x"], 2)])
def test_usage(capsys, argv, code):
    with pytest.raises(SystemExit) as stop:
        main(argv)
    assert stop.value.code == code and "usage: python -m jax_mpprp" in "".join(capsys.readouterr())


# Rows that match the paper, and two that do not. The notebook of Table 1 runs them all.
ROWS = [("P2", 2), ("P5", 2), ("P28", 6), ("P30", 100), ("P30", 1000), ("P14", 4), ("P26", 100)]


@pytest.mark.parametrize(("name", "n"), ROWS)
@pytest.mark.slow
def test_table_row(x64, name, n):
    row = __main__.compute_row(name, n)
    assert row.converged.all()
    if name in ("P28", "P30"):
        np.testing.assert_array_equal(row.ours, row.published)
    if name in ("P2", "P5"):
        assert np.abs(row.ours - row.published)[:, 0].max() <= 1


def test_table_counts_the_rows_that_t_wins():
    cells = {key: [c.split("/") for c in text.split()] for key, text in __main__.PUBLISHED.items()}
    rows = [
        __main__.Row(*key, *[np.array(c, int)] * 2, np.ones(6, bool)) for key, c in cells.items()
    ]
    assert "in 13 of 17 rows (paper: 13)" in __main__.render(rows)


@pytest.mark.parametrize(
    ("name", "value"),
    [("P1", 24.2), ("P2", 400.5), ("P5", 14.203125), ("P14", 19192), ("P22", 5375), ("P30", 111)],
)
def test_values_at_the_standard_starts(x64, name, value):
    problem = mp.problems.get(name)
    assert problem.fun(problem.x0) == pytest.approx(value)


@pytest.mark.parametrize(("name", "n"), [("P3", None), ("P1", 4), ("P22", 6)])
def test_unknown_problems(name, n):
    with pytest.raises(ValueError, match="name must|n = 2 only|multiple of 4"):
        mp.problems.get(name, n)
