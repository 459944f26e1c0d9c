"""JAX and PyTorch hand the work on host data to the compiled loops. The shared tests do so too."""

import os
import subprocess
import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from samples import assert_close, hard_batch, heavy_tails_expected, with_missing

import xiarray as xa
from xiarray._backend.on_jax import backend as jax_backend

pytestmark = heavy_tails_expected

CALLS = {
    "xi_plus": xa.xi_plus,
    "xi_chatterjee": xa.xi_chatterjee,
    "xi_debiased": xa.xi_debiased,
    "xi_general": partial(xa.xi_general, l=1),
    "mv_index": lambda x, y: xa.mv_index(x > 0, y),
    "xi_conditional": lambda x, y: xa.xi_conditional(x, y, given=x * x),
    "codec": lambda x, y: xa.codec(x[1:], y[1:], given=x[:-1]),
    "conditional_cdf": partial(xa.conditional_cdf, at=[0.0, 1.0], thresholds=[0.5, 1, 2]),
    "independence_test": xa.independence_test,
    "confidence_interval": xa.confidence_interval,
    "compare_predictors": lambda x, y: xa.compare_predictors(x, x * x, y),
    "groups": partial(xa.confidence_interval, groups=np.arange(200) % 40),
    "conditional_test": lambda x, y: xa.conditional_test(x[1:], y[1:], given=x[:-1]),
    "serial_test": partial(xa.serial_test, lags=[0, 1, 2]),
    "pairwise": lambda x, y: xa.pairwise(x.reshape(50, 4), y.reshape(50, 4)),
    "screen": lambda x, y: xa.screen(x.reshape(50, 4), y[:50])[:3],
}


def scanned(function):
    return lambda x, y: jax.lax.scan(lambda _, rows: (None, function(*rows)), None, (x, y))[1]


@pytest.mark.parametrize("name", CALLS)
def test_every_function_is_one_callback_under_every_transform(rng, name):
    function, (x, e) = CALLS[name], rng.normal(size=(2, 3, 200))
    expected = np.array([function(*pair) for pair in zip(x, x + e, strict=True)])
    assert str(jax.make_jaxpr(function)(x[0], e[0])).count("buffer_callback[") == 1
    for wrap in (jax.vmap, lambda f: jax.jit(jax.vmap(f)), scanned):
        found = wrap(function)(x, x + e)
        found = np.stack(found, axis=1) if isinstance(found, tuple) else found
        assert_close(found, expected, 1e-7)


@pytest.mark.parametrize("name", CALLS)
def test_torch_vmap(rng, name):
    torch = pytest.importorskip("torch")
    function, (x, y) = CALLS[name], rng.normal(size=(2, 3, 200))
    expected = np.array([function(*pair) for pair in zip(x, y, strict=True)])
    found = torch.vmap(function)(torch.asarray(x), torch.asarray(y))
    assert_close(torch.stack(found, 1) if isinstance(found, tuple) else found, expected, 1e-7)


def test_nested_vmaps_with_missing_values(rng):
    x, y = with_missing(rng, *hard_batch(rng, 150))
    each_x = jax.vmap(partial(xa.xi_plus, nan_policy="omit"), (0, None))
    found = jax.jit(jax.vmap(each_x, (None, 0)))(x, y[:2])
    for row, one in zip(found, y, strict=False):
        assert_close(row, reference.each(reference.xi_plus, x, [one] * len(x)), 1e-8)


def test_rare_events_get_their_draws_on_jax():
    x, y = np.arange(400) / 400, np.isin(np.arange(400), (380, 390, 397))
    with jax.enable_x64(False):
        pvalues = [
            f(jnp.asarray(x), y=jnp.asarray(y)).pvalue
            for f in (xa.independence_test, jax.jit(xa.independence_test))
        ]
    assert_close(pvalues, [0.0011] * 2, 2e-4)


def test_a_key_gives_the_same_draws_under_every_transform(rng):
    x, y = jnp.asarray(rng.integers(4, size=(2, 60)))

    def drawn(key):
        test = xa.independence_test(x, y, method="permutation", n_resamples=99, rng=key)
        table = xa.pairwise(x, y, ties="random", rng=key)[0, 0]
        return jnp.stack([test.pvalue, xa.xi_chatterjee(x, y, ties="random", rng=key), table])

    keys = jnp.stack([jax.random.key(seed) for seed in range(4)])
    expected = np.array([drawn(key) for key in keys])
    assert_close(jax.jit(jax.vmap(drawn))(keys), expected)
    assert all(len(set(values)) > 1 for values in expected.T)


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit])
def test_32_bit_results_and_their_least_pvalue(wrap):
    with jax.enable_x64(False):
        x = jnp.arange(3000) // 10
        single, table = wrap(xa.independence_test)(x, x), wrap(xa.screen)(x, x)
        narrow = wrap(xa.xi_plus)(x.astype(jnp.bfloat16), x)
    assert single.pvalue.dtype == table.pvalue.dtype == narrow.dtype == np.float32
    assert single.pvalue == table.pvalue[0] == np.finfo(np.float32).smallest_normal


@pytest.mark.parametrize("n", [60, 600])
def test_a_derivative_that_jit_hides(rng, n):
    x, y = rng.normal(size=(2, n))
    slope = jax.grad(jax.jit(lambda h: xa.xi_plus(jnp.asarray(x), jnp.asarray(y), bandwidth=h)))
    above, below = (reference.xi_plus(x, y, bandwidth=0.3 + step) for step in (1e-6, -1e-6))
    assert_close(slope(0.3), (above - below) / 2e-6, 1e-8)
    assert not jax.grad(jax.jit(xa.xi_debiased))(x, y).any()


def test_a_kernel_gets_arrays_of_its_own_library(rng):
    x, y = rng.normal(size=(2, 100))

    def kernel(distances):
        assert isinstance(distances, jax.Array)
        return jnp.exp(-0.5 * distances**2)

    for function in (xa.xi_plus, partial(xa.pairwise, statistic="xi_plus", rank_x=False)):
        found = function(jnp.asarray(x), jnp.asarray(y), kernel=kernel)
        assert_close(found.ravel(), [reference.xi_plus(x, y)])


def test_warnings_come_out_of_a_compiled_program(rng):
    x = rng.normal(size=100)
    for function in (xa.xi_plus, xa.pairwise):
        compiled = jax.jit(function)
        assert not np.isnan(compiled(x, x))
        with pytest.warns(xa.ConstantInputWarning) as caught:
            assert np.isnan(compiled(x, 0 * x))
        assert len(caught) == 1


def test_a_series_is_noticed_in_a_tensor(rng):
    torch = pytest.importorskip("torch")
    with pytest.warns(xa.AssumptionWarning, match="autocorrelated"):
        xa.independence_test(*torch.asarray(rng.normal(size=(2, 500)).cumsum(axis=1)))


def test_a_bad_option_is_refused_before_a_table_is_compiled():
    with pytest.raises(ValueError, match="`kernel` must be one of"):
        jax.jit(partial(xa.pairwise, statistic="xi_plus", kernel="box")).trace(np.eye(9))


def test_a_compiled_program_has_the_tree(rng):
    x, y = rng.normal(size=(300, 2)), rng.normal(size=300)
    with xa.config(max_pairs=1000):
        assert_close(jax.jit(xa.codec)(x, y), reference.codec(x, y))


def test_without_the_callback_jax_has_its_array_code(rng, monkeypatch):
    monkeypatch.setattr(jax_backend, "HAS_CALLBACK", False)
    x, y = rng.normal(size=(2, 50))
    assert "callback" not in str(jax.make_jaxpr(lambda *own: xa.xi_plus(*own))(x, y))


def test_torch_compile_stays_out(rng):
    torch = pytest.importorskip("torch")
    x, y = rng.normal(size=(2, 300))
    compiled = torch.compile(lambda x, y: 2 * xa.xi_plus(x + 1, y), backend="eager")
    with warnings.catch_warnings(action="ignore"):
        assert_close(
            compiled(torch.asarray(x), torch.asarray(y)), 2 * reference.xi_plus(x, y), 1e-8
        )


START = """
import jax, numpy as np, xiarray as xa
x, y = np.random.default_rng(0).normal(size=(2, 4, 100_000))
"""


def printed(*programs, devices=1):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    command = [sys.executable, "-c", "\n".join(programs)]
    return subprocess.check_output(command, text=True, timeout=200, env=environment).split()


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_four_devices_on_one_core():
    one_core = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"
    program = """
mesh, rows = jax.make_mesh((4,), ("batch",)), jax.P("batch")
mapped = jax.shard_map(jax.vmap(xa.xi_debiased), mesh=mesh, in_specs=rows, out_specs=rows)
with xa.config(workers=3):
    found = jax.jit(mapped)(*jax.device_put((x, y), jax.NamedSharding(mesh, rows)))
print(np.allclose(found, xa.xi_debiased(x, y, axis=1), rtol=0, atol=1e-8))
"""
    assert printed(one_core, START, program, devices=4) == ["True"]


def test_the_threads_of_a_callback_spoil_no_later_call_and_no_exit():
    program = """
from xiarray._backend import ordered_map
import time
with xa.config(workers=2):
    compiled = jax.jit(lambda x, y: xa.xi_debiased(jax.numpy.sin(x), y, axis=1))
    compiled(x, y).block_until_ready()
print(all(ordered_map(lambda tiny: time.sleep(0.01) or tiny / 2 > 0, [1e-310] * 8, 2)))
for _ in range(4):  # Nobody waits for these.
    compiled(x, y)
"""
    assert printed(START, program) == ["True"]
