"""Several devices and several processes. Each needs a Python of its own."""

import socket

import pytest
from helpers import output_of, start_python

pytestmark = pytest.mark.slow

PRELUDE = """
import os, sys, jax, jax.numpy as jnp, numpy as np, jax_mpprp as mp
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))

def fun(x, weight, a):
    return weight * jnp.sum(jnp.cosh(x - a)) + jnp.sum(a**2)

targets = np.random.default_rng(0).normal(size=(1001, 2)).astype("float32")
"""


def test_mesh_takes_any_batch_size():
    code = """
for mesh in [jax.make_mesh((4,), ("i",)), jax.make_mesh((2, 2), ("i", "j"), (AxisType.Auto,) * 2)]:
    def run(a, gtol=1e-5):
        return mp.multistart(fun, jnp.zeros_like(a), (2.0,), (a,), mesh=mesh, gtol=gtol)

    with jax.set_mesh(mesh):
        assert run(targets[:8], None if mesh.explicit_axes else 1e-5).success.all()
        data = (jnp.ones(()),), (targets[:8],)
        ends = mp.multistart(fun, np.zeros((8, 2)), *data, gtol=1e-5, memory=0)
        np.testing.assert_allclose(ends.x, targets[:8], atol=1e-4)
    for count in (1, 8, 1001):
        result = run(targets[:count])
        np.testing.assert_allclose(result.x, targets[:count], atol=1e-4)
        assert result.success.all() and len(result.x.sharding.device_set) == 4
    sharded = jax.device_put(targets[:8], NamedSharding(mesh, P("i")))
    for call in (run, jax.jit(run)):
        np.testing.assert_allclose(call(sharded).x, targets[:8], atol=1e-4)
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(run(sharded).best().fun, run(targets[:8]).fun.min())
        given = mp.multistart(fun, np.zeros((8, 2)), *data, mesh=mesh, gtol=1e-5, memory=0)
        np.testing.assert_allclose(given.x, targets[:8], atol=1e-4)

compiled = jax.jit(run).lower(targets[:7]).compile()
np.testing.assert_allclose(compiled(targets[:7]).x, targets[:7], atol=1e-4)
loops = [line for line in compiled.as_text().splitlines() if "/while/" in line]
assert loops and not any(" all-" in line or " collective-" in line for line in loops)
gradient = jax.grad(lambda a: run(a).best().fun)(targets[:7])
best = np.argmin(np.sum(targets[:7] ** 2, axis=1))
np.testing.assert_allclose(gradient[best], 2 * targets[best], atol=1e-3)

assert "xla_cpu_small_call" in compiled.as_text()
for engine in ("kernel", "lanes"):
    options = {"mesh": mesh, "engine": engine, "lower": [0, None], "upper": 1, "gtol": 1e-5}
    inside = mp.multistart(fun, 0 * targets, (1.0,), (targets,), **options).x
    np.testing.assert_allclose(inside, np.clip(targets, [0, -np.inf], 1), atol=1e-4)

keys = jax.random.split(jax.random.key(0), 5)
around = lambda x, key: (x - jax.random.normal(key)) ** 2
noisy = mp.multistart(around, [0] * 5, (), keys, mesh=mesh, gtol=1e-5)
np.testing.assert_allclose(noisy.x, jax.vmap(jax.random.normal)(keys), atol=1e-5)

with jax.default_device(jax.devices()[2]):
    assert mp.multistart(jnp.cosh, [1, 2], gtol=1).x.devices() == {jax.devices()[2]}
print("ok")
"""
    assert output_of(start_python(PRELUDE + code, "4")) == "ok\n"


def test_a_mesh_takes_marks_errors_and_a_checkpoint(tmp_path):
    code = """
mesh = jax.make_mesh((4,), ("i",))
floors = targets[::-1] - 1
def run(**options):
    arguments = fun, np.zeros(2), (4.0, mp.each(targets))
    return mp.minimize_each(*arguments, lower=mp.each(floors), errors="nll", **options)

stopped = run(mesh=mesh, checkpoint=sys.argv[2], time_limit=1e-9)
assert not stopped.success.all()
for result in (run(mesh=mesh, checkpoint=sys.argv[2]), jax.jit(lambda: run(mesh=mesh))()):
    np.testing.assert_allclose(result.x, np.maximum(targets, floors), atol=1e-3)
    np.testing.assert_allclose(result.stderr, np.where(targets > floors, 0.5, np.nan), 1e-3)
print("ok")
"""
    assert output_of(start_python(PRELUDE + code, "4", str(tmp_path / "search"))) == "ok\n"


def test_one_sharded_x_is_never_gathered():
    code = """
for kind, shape, memory in [(AxisType.Auto, (64,), 0), (AxisType.Explicit, (4000, 8), 3)]:
    mesh = jax.make_mesh((4,), ("i",), (kind,))
    sharding = NamedSharding(mesh, P("i"))
    a = jax.device_put(np.linspace(-1, 1, np.prod(shape), dtype="float32").reshape(shape), sharding)

    def run(a):
        loss = lambda p, a: jnp.sum(jnp.cosh(p["x"] - a)) + (p["y"] - 2) ** 2
        return mp.minimize(loss, {"x": 0 * a, "y": 0.0}, (a,), memory=memory)

    result = run(a)
    assert result.success and result.x["x"].sharding.is_equivalent_to(sharding, a.ndim)
    np.testing.assert_allclose(result.x["x"], a, atol=1e-4)
    text = jax.jit(run).lower(a).compile().as_text()
    assert "all-reduce" in text and "all-gather" not in text
print("ok")
"""
    assert output_of(start_python(PRELUDE + code, "4")) == "ok\n"


def test_two_processes_share_a_batch(tmp_path):
    code = """
jax.distributed.initialize(sys.argv[2], 2, int(sys.argv[3]), coordinator_bind_address=sys.argv[2])
mesh = jax.make_mesh((4,), ("i",))
result = mp.multistart(fun, 0 * targets, (1.0,), (targets,), mesh=mesh)
np.testing.assert_allclose(result.x, targets, atol=1e-4)
many = np.tile(targets, (30, 1))  # Several chunks for each device.
ends = mp.multistart(fun, 0 * many, (1.0,), (many,), mesh=mesh).x
np.testing.assert_allclose(ends, many, atol=1e-4)

mp._batch.checkpoint.RECORD_BYTES = 2**15
def kept(weight=1.0):
    return mp.multistart(fun, 0 * many, (weight,), (many,), mesh=mesh, checkpoint=sys.argv[4])
for share in (0.5, 1, 1):  # It finds no runs stored, then some, then all.
    np.testing.assert_array_equal(kept().x, ends)
    if jax.process_index() == 0:
        os.truncate(sys.argv[4], int(share * os.path.getsize(sys.argv[4])))
with np.testing.assert_raises_regex(ValueError, "args"):  # In both, so that neither waits.
    kept(2.0)

lowest = targets[np.argmin(np.sum(targets**2, axis=1))]
np.testing.assert_allclose(result.best().x, lowest, atol=1e-4)

rows = NamedSharding(mesh, P("i"))
spread = jax.make_array_from_callback((1000, 2), rows, lambda i: targets[:1000][i])
def best(a):
    return mp.multistart(fun, a + 1, (1.0,), (a,), mesh=mesh, gtol=1e-5).best().x
for call in (best, jax.jit(best)):
    np.testing.assert_allclose(call(spread), lowest, atol=1e-4)
print("ok")
"""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    path = str(tmp_path / "search")
    processes = [start_python(PRELUDE + code, "2", address, str(rank), path) for rank in range(2)]
    try:
        assert all("ok\n" in output_of(process) for process in processes)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_the_way_of_an_accelerator_on_a_second_cpu_device():
    code = "import sys, pytest; sys.exit(pytest.main(sys.argv[1:]))"
    tests = __file__.replace("test_devices", "test_gpu")
    arguments = tests, "-m", "gpu", "-n", "0", "-q", "-k", "not float64"
    found = output_of(start_python(code, *arguments, PRETEND="1", JAX_NUM_CPU_DEVICES="2"))
    assert " passed" in found and "skipped" not in found
