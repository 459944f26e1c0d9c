import signal
import time
from functools import partial

import array_api_compat as compat
import jax
import numpy as np
import pytest
from samples import assert_close

import xiarray as xa
from xiarray.simulate import bivariate_normal, monte_carlo, noisy_function, shifted_classes


@pytest.fixture(params=["numpy", "jax", "torch", "cupy"])
def make_rng(request):
    if request.param == "torch":
        torch = pytest.importorskip("torch")
        return lambda seed: torch.Generator().manual_seed(seed)
    if request.param == "cupy":
        return request.getfixturevalue("cupy_with_gpu").random.default_rng
    return {"numpy": np.random.default_rng, "jax": jax.random.key}[request.param]


def host(array):
    return np.asarray(compat.to_device(array, "cpu") if compat.is_cupy_array(array) else array)


def moments(x, y, axis):
    xp = compat.array_namespace(x, y)
    x = xp.astype(x, y.dtype)
    return tuple(xp.mean(term, axis=axis) for term in (x, x * x, x * y, y * y))


@pytest.mark.parametrize(
    ("sampler", "expected"),
    [
        (bivariate_normal(-0.6), [0, 1, -0.6, 1]),
        (shifted_classes(2, 3), [1, 5 / 3, 10 / 3, 23 / 3]),
        (noisy_function(abs, 0.5), [0, 1 / 3, 0, 1 / 3 + 1 / 4]),
    ],
)
def test_samplers_have_the_right_moments(make_rng, sampler, expected):
    result = monte_carlo(moments, sampler, 50, 2001, rng=make_rng(0))
    values = host(result.values)
    assert values.shape == (2001, 4)
    assert_close(host(result.mean), values.mean(axis=0))
    assert_close(host(result.mc_se), values.std(axis=0, ddof=1) / np.sqrt(2001))
    assert np.all(abs(host(result.mean) - expected) < 4 * host(result.mc_se))


def test_one_seed_gives_the_same_replications(make_rng):
    def values(seed, **options):
        run = monte_carlo(
            xa.xi_chatterjee, bivariate_normal(0.5), 700, 101, rng=make_rng(seed), **options
        )
        return host(run.values)

    expected = values(0)
    assert len(set(expected)) > 95
    assert_close(values(0, batch_size=7), expected, 1e-12)
    with xa.config(memory=10**6, workers=1):
        assert_close(values(0), expected, 1e-12)
    assert np.any(values(1) != expected)


def test_a_new_seed_or_correlation_compiles_nothing():
    traces = []

    def statistic(x, y, axis, scale):
        traces.append(x.shape)
        return scale * (x * y).mean(axis)

    for seed, r in enumerate([0, 0.5, -0.9]):
        key = jax.random.key(seed)
        result = monte_carlo(
            partial(statistic, scale=2), bivariate_normal(r), 40, 500, rng=key, batch_size=64
        )
        assert abs(result.mean - 2 * r) < 4 * result.mc_se
    assert traces == [(40,)]


def test_a_users_sampler_and_a_pvalue():
    def sampler(key, shape):
        return tuple(jax.random.poisson(part, 2.0, shape) for part in jax.random.split(key))

    def rejects(x, y, axis):
        return xa.independence_test(x, y, categorical=True, axis=axis).pvalue <= 0.05

    assert abs(monte_carlo(rejects, sampler, 60, 2000, rng=jax.random.key(0)).mean - 0.05) < 0.02


def test_ctrl_c_leaves_the_remaining_batches_undone(request):
    # A job started in the background inherits an ignored Ctrl-C.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    calls = []

    def statistic(x, y, axis):
        calls.append(None)
        if len(calls) == 3:
            signal.raise_signal(signal.SIGINT)
        time.sleep(0.005)
        return x.mean(axis)

    with xa.config(workers=2), pytest.raises(KeyboardInterrupt):
        monte_carlo(statistic, bivariate_normal(0), 1000, 5000, batch_size=1)
    assert len(calls) < 50


def test_progress(capsys):
    monte_carlo(xa.xi_chatterjee, bivariate_normal(0), 10, 30)
    assert capsys.readouterr().err == ""
    monte_carlo(xa.xi_chatterjee, bivariate_normal(0), 10, 30, progress=True)
    assert "30/30" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"statistic": lambda x, y, axis: x.mean()}, "`statistic` must return"),
        ({"sampler": lambda rng, shape: (np.ones(9), np.ones(9))}, "`sampler` must return"),
        ({"replications": 1}, "`replications`"),
        ({"devices": jax.devices()}, "JAX only"),
    ],
)
def test_bad_input_is_named(change, words):
    usual = {"statistic": xa.xi_plus, "sampler": bivariate_normal(0), "n": 10, "replications": 5}
    with pytest.raises(ValueError, match=words):
        monte_carlo(**usual | change)
