"""Run by test_sharding.py in processes of their own, since JAX fixes its devices at start-up."""

import re
import runpy
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import reference
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import xiarray as xa
from xiarray._sums import margins


def run_example(output):
    # Gloo would bind the address of the host's name, which need not be loopback.
    internals = jax._src.xla_bridge._jax
    internals.make_gloo_tcp_collectives = partial(
        internals.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "cluster.py"))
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


UNDER_SHARD_MAP = {
    "xi_plus": xa.xi_plus,
    "xi_debiased": partial(xa.xi_debiased, nan_policy="omit"),
    "xi_chatterjee": xa.xi_chatterjee,
    "xi_conditional": lambda x, y: xa.xi_conditional(
        x, y, given=x * x, method="binned", adaptive=False
    ),
    "codec": partial(xa.codec, rng=0),
    "interval": lambda x, y: xa.confidence_interval(x, y).high,
    "test": lambda x, y: xa.independence_test(x, y).pvalue,
    "permutations": lambda x, y: xa.independence_test(x, y, method="permutation", rng=0).pvalue,
    "groups": lambda x, y: xa.independence_test(x, y, groups=x.argsort() % 20).pvalue,
    "conditional": lambda x, y: xa.conditional_test(x[1:], y[1:], given=x[:-1]).pvalue,
    "serial": lambda x, y: xa.serial_test(x, y).pvalue,
}


def check_mapped_over_a_mesh():
    """Types go wrong while tracing, so only a few calls need to be compiled."""
    mesh, rows = jax.make_mesh((4,), ("batch",)), PartitionSpec("batch")
    sharding = NamedSharding(mesh, rows)

    def by_hand(function):
        return jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=rows, out_specs=rows)

    for function in UNDER_SHARD_MAP.values():
        for n, wrap in ((200, by_hand), (400_000, by_hand), (1000, jax.vmap)):
            batch = jax.ShapeDtypeStruct((4, n), np.float64, sharding=sharding)
            assert jax.eval_shape(wrap(function), batch, batch).shape == (4,)
    # The fits take long to trace, and their program is the same at any length.
    fitted = by_hand(lambda x, y: xa.xi_conditional(x, y, given=x * x))
    assert jax.eval_shape(fitted, batch, batch).shape == (4,)
    x, y = np.random.default_rng(0).normal(size=(2, 4, 1000))
    for name, wrap in (("xi_plus", by_hand), ("xi_plus", jax.vmap), ("conditional", by_hand)):
        function = UNDER_SHARD_MAP[name]
        found = jax.jit(wrap(function))(*jax.device_put((x, y), sharding))
        np.testing.assert_allclose(found, list(map(function, x, y)), atol=1e-7)


def check_sharded_rows():
    n, rng = 200_012, np.random.default_rng(1)
    x = np.sort(rng.normal(size=n))
    y = np.where(rng.uniform(size=n) < 0.05, np.nan, (x + rng.normal(size=n)).round(1))
    cases = [
        (xa.xi_plus, x, AxisType.Auto, 1e-5),
        (partial(xa.xi_debiased, adaptive=False), x.round(2), AxisType.Explicit, 2e-4),
        (partial(xa.xi_plus, categorical=True), x.round(1), AxisType.Explicit, 1e-5),
    ]
    for function, predictor, kind, tolerance in cases[: jax.local_device_count() + 1]:
        mesh = jax.make_mesh((jax.device_count(),), ("rows",), (kind,))
        sharding = NamedSharding(mesh, PartitionSpec("rows"))
        function = partial(function, method="binned", nan_policy="omit")
        with jax.enable_x64(False):
            columns = np.float32([predictor, y])
            arrays = [jax.make_array_from_callback((n,), sharding, c.__getitem__) for c in columns]
            program = jax.jit(function).lower(*arrays).compile()
            results = [program(*arrays), *([function(*arrays)] if kind == AxisType.Auto else [])]
        for result in results:
            assert result.dtype == np.float32
            assert (
                abs(np.asarray(result) - function(*np.float64(columns), method="auto")) < tolerance
            )
        # Nothing that travels between the devices has an axis of rows.
        text, share = program.as_text(), n // jax.device_count()
        moved = re.findall(r"= (.*?) (?:all-gather|all-to-all|all-reduce|collective-permute)", text)
        lengths = {int(length) for shape in moved for length in re.findall(r"\d+", shape)}
        assert f"{share}]" in text
        assert 4096 in lengths
        assert not lengths & {share, n}


def check_fine_structure():
    """Only a subsample travels, and it shows a wave in sorted rows."""
    margins.SUBSAMPLE, n, rng = 50_000, 200_000, np.random.default_rng(2)
    mesh = jax.make_mesh((jax.device_count(),), ("rows",), (AxisType.Auto,))
    sharding = NamedSharding(mesh, PartitionSpec("rows"))
    x = np.sort(rng.uniform(size=n))
    with jax.enable_x64(False):
        program = jax.jit(partial(xa.xi_debiased, method="binned"))
        for y, tolerance in ((np.sin(200 * np.pi * x), 0.01), (x, 2e-4)):
            columns = np.float32([x, y + 0.1 * rng.normal(size=n)])
            arrays = jax.device_put(list(columns), sharding)
            assert abs(program(*arrays) - xa.xi_debiased(*columns)) < tolerance


def check_a_lone_event():
    """Left out, the event has only rows of zeros for neighbours, so x adds nothing."""
    mesh = jax.make_mesh((4,), ("rows",), (AxisType.Auto,))
    x = jax.device_put(np.eye(1, 100_000, 500)[0], NamedSharding(mesh, PartitionSpec("rows")))
    assert abs(xa.xi_debiased(x, x, method="binned", adaptive=False)) < 2e-4


def check_scratch_ignores_idle_devices():
    rows = jax.ShapeDtypeStruct((4, 10**6), np.float64)

    def scratch(samples):
        function = jax.jit(lambda x, y: xa.xi_chatterjee(x[:samples], y[:samples], axis=1))
        return function.lower(rows, rows).compile().memory_analysis().temp_size_in_bytes

    assert scratch(4) < 1.5 * scratch(1)


if __name__ == "__main__":
    run_example(sys.argv.pop(1))
    check_sharded_rows()
    if jax.local_device_count() == 4:
        for engine in ("numpy", "numba"):
            with xa.config(engine=engine):
                check_sharded_arrays()
                check_mapped_over_a_mesh()
        check_a_lone_event()
        check_fine_structure()
        with xa.config(engine="numpy", memory=2**26):
            check_scratch_ignores_idle_devices()
