"""Run by test_sharding.py in processes of their own, since JAX fixes its devices at start-up."""

import runpy
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import reference
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import xiarray as xa


def run_example(output):
    # Gloo would bind the address of the host's name, which need not be loopback.
    internals = jax._src.xla_bridge._jax
    internals.make_gloo_tcp_collectives = partial(
        internals.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "cluster.py"))
    np.save(output, example["main"]().values)


def check_sharded_arrays():
    x, y = np.random.default_rng(0).normal(size=(2, 40, 12))
    expected = reference.each(reference.xi_plus, x.T, y.T)
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((4,), ("batch",), (kind,))
        arrays = jax.device_put((x, y), NamedSharding(mesh, PartitionSpec(None, "batch")))
        method = "fast" if kind == AxisType.Auto else "exact"
        for wrap in (lambda function: function, jax.jit):
            with xa.config(memory=100_000):  # Several chunks.
                result = wrap(partial(xa.xi_plus, method=method))(*arrays)
            np.testing.assert_allclose(result, expected, atol=1e-8)
            assert result.sharding.is_equivalent_to(NamedSharding(mesh, PartitionSpec("batch")), 1)
        result = xa.xi_chatterjee(jax.numpy.asarray(x[:, 0]), arrays[1], keepdims=True)
        np.testing.assert_allclose(result[0], [reference.chatterjee(x[:, 0], b) for b in y.T])
        assert result.sharding.is_equivalent_to(arrays[1].sharding, 2)


if __name__ == "__main__":
    run_example(sys.argv.pop(1))
    if jax.local_device_count() == 4:
        check_sharded_arrays()
