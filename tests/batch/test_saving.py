"""save and load."""

import collections
import io
import os
import pickle

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_mpprp as mp

Pair = collections.namedtuple("Pair", "u v")


@pytest.fixture(scope="module")
def batch():
    def fun(p):
        value = (p["a"] ** 2 - 1) ** 2 + jnp.sum((p["../b"][0] - 2) ** 2)
        return value, {3: (value.astype(jnp.bfloat16),), 4: None}

    starts = {"a": np.array([-2.0, 0.5, 3.0]), "../b": [np.zeros((3, 2)), np.ones((3, 1))]}
    options = {"has_aux": True, "history": 3, "history_x": True, "errors": "nll", "upper": 1.5}
    return mp.multistart(fun, starts, **options)


def test_all_comes_back_and_numpy_reads_it(batch, tmp_path):
    path = tmp_path / "no suffix"
    for result in (batch[0], mp.distinct_minima(batch), batch):
        mp.save(path, result)
        again = mp.load(path)
        assert type(again) is type(result) and repr(again) == repr(result)
        jax.tree.map(np.testing.assert_array_equal, vars(again), vars(result))
    chex.assert_trees_all_equal_dtypes(again, batch)
    with np.load(path, allow_pickle=False) as file:
        assert file["format"] == 3 and not any(".." in key for key in file)
        for key, array in {"x/a": batch.x["a"], "history/fun": batch.history.fun}.items():
            np.testing.assert_array_equal(file[key], array)
    assert os.listdir(tmp_path) == ["no suffix"]


def test_classes_of_the_user_need_like(tmp_path):
    model = {"net": eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0)), "pair": Pair(jnp.ones(1), 2.0)}
    result = mp.minimize(
        lambda m: (m["net"](m["pair"].u)[0] ** 2, Pair(1.0, 2.0)), model, has_aux=True, maxiter=0
    )
    mp.save(tmp_path / "r.npz", result)
    again = mp.load(tmp_path / "r.npz", like=result)
    assert again.x["net"](jnp.ones(1)) == model["net"](jnp.ones(1)) and again.aux.v == 2
    assert jax.tree.structure(again) == jax.tree.structure(result)
    for like, words in [(None, "in x/net.*like=, an x"), (model, "in aux.*like=, a result")]:
        with pytest.raises(ValueError, match=words):
            mp.load(tmp_path / "r.npz", like=like)


def test_a_failed_save_keeps_the_old_file(batch, tmp_path, monkeypatch):
    mp.save(tmp_path / "r.npz", batch)

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space.*r.npz"):
        mp.save(tmp_path / "r.npz", batch[0])
    assert mp.load(tmp_path / "r.npz").fun.shape == (3,) and os.listdir(tmp_path) == ["r.npz"]
    with pytest.raises(TypeError, match="takes a path and a Result"):
        mp.save(batch, tmp_path / "r.npz")


def test_damaged_foreign_and_newer_files(batch, tmp_path):
    path = tmp_path / "r.npz"
    mp.save(path, batch)
    whole = path.read_bytes()
    with np.load(path) as file:
        arrays = dict(file)

    def archive(**arrays):
        np.savez(buffer := io.BytesIO(), **arrays)
        return buffer.getvalue()

    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    flipped = bytearray(whole)
    flipped[whole.index(arrays["history/fun"].tobytes())] ^= 1
    trapped = archive(**arrays | {"fun": np.array([Trap()])})
    for content in (b"", whole[:-40], flipped, pickle.dumps(Trap()), archive(x=1.0), trapped):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged, or is not a file that"):
            mp.load(path)
    assert not (tmp_path / "ran").exists()
    path.write_bytes(archive(**arrays | {"format": 4}))
    with pytest.raises(ValueError, match="Upgrade"):
        mp.load(path)


def test_a_file_keeps_its_mode_and_numpy_keys_load(tmp_path):
    path = tmp_path / "private.npz"
    path.touch(0o600)
    names = np.array(["a", "b"])
    result = mp.minimize(lambda p: p["a"] ** 2 + (p["b"] - 1) ** 2, dict.fromkeys(names, 3.0))
    mp.save(path, result)
    assert path.stat().st_mode & 0o777 == 0o600 and mp.load(path).x == result.x


def test_float64_keeps_its_digits_outside_its_block(tmp_path):
    days = 2459000.1234 + np.array([0, 0.01])
    with jax.enable_x64(True):
        made = mp.minimize_each(lambda x, day: (x - day) ** 2, 2459000.0, mp.each(days))
        pickled = pickle.dumps(made)
        assert isinstance(pickle.loads(pickled).x, jax.Array)
    mp.save(tmp_path / "days.npz", made)
    for result in (made, mp.load(tmp_path / "days.npz"), pickle.loads(pickled)):
        for x in (result[0].x, result[np.array([True, False])].x[0], result[:1].best().x):
            assert abs(float(x) - days[0]) < 1e-6 and "2459000.1" in repr(float(x + 0))
        assert len(mp.distinct_minima(result, by=jnp.abs, tol=1e-3)) == 2
