"""Batches of fits: groups of any length, shapes that broadcast, and what is stored of them."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jax_mpprp as mp
from jax_mpprp import Status
from jax_mpprp._fit import fit as fits
from jax_mpprp._fit import groups

START = {"a": 0.0, "b": 0.0}


def line(p, t):
    return p["a"] + p["b"] * jnp.log(t)


def draw(lengths):
    rng = np.random.default_rng(0)
    xs = [rng.uniform(1, 9, n) for n in lengths]
    return xs, [i + np.log(x) + rng.normal(0, 0.1, len(x)) for i, x in enumerate(xs)]


def assert_right(result, x, y):
    expected = scipy.stats.linregress(np.log(x), y)
    assert result.success and result.dof == len(x) - 2
    found = result.x["b"], result.stderr["b"]
    np.testing.assert_allclose(found, [expected.slope, expected.stderr], rtol=1e-3)


@pytest.mark.parametrize("engine", ["auto", pytest.param("kernel", marks=pytest.mark.slow)])
def test_groups_of_unequal_length_and_one_with_too_few_points(engine):
    xs, ys = draw([5, 12, 1, 8, 0])
    result = mp.fit(line, START, mp.each(xs), mp.each(ys), engine=engine)
    for i in (0, 1, 3):
        assert_right(result[i], xs[i], ys[i])
    assert (result.status[np.array([2, 4])] == Status.STALLED).all()
    assert "2 STALLED: There are too few points" in result.message


def test_one_long_group_does_not_cost_its_length_for_each(monkeypatch, tmp_path):
    xs, ys = draw([6] * 20 + [30_000] + [9] * 20)
    sizes, run = [], fits.run_batch
    monkeypatch.setattr(
        fits, "run_batch", lambda *a: sizes.append(a[1].args.data[-1].size) or run(*a)
    )
    starts = {"a": mp.each(np.arange(2.0)[:, None], 2), "b": 0.0}
    options = {"sigma": mp.each(np.arange(1.0, 42)), "errors": "squares"}
    first, again = (
        mp.fit(line, starts, mp.each(xs), mp.each(ys), checkpoint=tmp_path / "fits", **options)
        for _ in range(2)
    )
    assert first.fun.shape == (2, 41) and len(sizes) == 4
    for i in (0, 20, 40):
        assert_right(first[1, i], xs[i], ys[i])
    jax.tree.map(np.testing.assert_array_equal, first, again)


def test_a_model_that_padding_would_change_gets_none():
    xs, ys = draw([5, 12, 5])
    result = mp.fit(lambda p, t: p[0] + p[1] * (t - t.mean()), [0, 0], mp.each(xs), mp.each(ys))
    np.testing.assert_allclose(result.x[:, 0], [*map(np.mean, ys)], rtol=1e-5)


def test_ctrl_c_hands_over_the_groups_that_are_done(monkeypatch):
    monkeypatch.setattr(groups, "FREE_PADDING", 0)
    xs, ys, run = *draw([3, 3, 3, 50]), fits.run_batch

    def interrupted(*args):
        raise mp.Interrupted(run(*args))

    monkeypatch.setattr(fits, "run_batch", interrupted)
    with pytest.raises(mp.Interrupted) as caught:
        mp.fit(line, START, mp.each(xs), mp.each(ys))
    assert_right(caught.value.result[3], xs[3], ys[3])
    assert caught.value.result.status[2] == Status.INTERRUPTED


@pytest.mark.parametrize("by", ["name", ["name", "day"]], ids=str)
def test_a_groupby_keeps_its_keys(by, tmp_path):
    xs, ys = draw([5, 7, 6])
    days = pd.date_range("2020-01-01", periods=3, tz="Europe/Oslo")
    frame = pd.concat(
        [
            pd.DataFrame({"name": n, "day": d, "x": x, "y": y})
            for n, d, x, y in zip("cab", days, xs, ys, strict=True)
        ],
        ignore_index=True,
    )
    grouped = frame.groupby(by)
    result = mp.fit(line, START, mp.each(grouped["x"]), mp.each(grouped["y"]), intervals=0.95)
    assert_right(result[2], xs[0], ys[0])
    mp.save(tmp_path / "fits.npz", result)
    table = result.to_pandas()
    assert table.index.tolist() == grouped.size().index.tolist()
    assert table["dof"].tolist() == [5, 4, 3] and (table["b_low"] < table["b"]).all()
    for stored in (mp.load(tmp_path / "fits.npz"), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(stored.to_pandas(), table)
        np.testing.assert_allclose(stored.derive(lambda p: p["b"])[1], table["b_stderr"], 1e-5)
    pd.testing.assert_frame_equal(result[result.dof != 4].to_pandas(), table[table["dof"] != 4])
    assert result.to_pandas("correlation").index[-1] == (*np.atleast_1d(table.index[-1]), "b")


def test_masked_rows_and_a_shared_x():
    (x,), (y,) = draw([8])
    result = mp.fit(line, START, x, mp.each([y, np.ma.array(y, mask=np.arange(8) < 2)]))
    assert_right(result[1], x[2:], y[2:])


def test_shapes_broadcast_in_minimize_each_too():
    args = mp.each(np.arange(2.0)[:, None], 2), mp.each(np.arange(3.0))
    result = mp.minimize_each(
        lambda x, a, b: (x - a - 10 * b) ** 2, 1.0, args, upper=mp.each([15.0])
    )
    np.testing.assert_allclose(result.x, [[0, 10, 15], [1, 11, 15]], atol=1e-4)


def test_groups_that_do_not_match_are_refused():
    (xs, ys), frame = draw([5, 7]), pd.DataFrame({"k": [1, 1, 2], "j": [1, 1, 3], "y": 1.0})
    for x, y, message in [
        (mp.each(xs[::-1]), mp.each(ys), "differ in their lengths"),
        (xs[1], mp.each(ys), "both x and y"),
        (mp.each(frame.groupby("k")["y"]), mp.each(frame.groupby("j")["y"]), "other keys"),
    ]:
        with pytest.raises(ValueError, match=message):
            mp.fit(line, START, x, y)
