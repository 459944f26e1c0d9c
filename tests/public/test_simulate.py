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


@pytest.fixture
def compilations():
    """The programs of studies that JAX compiles."""
    found = []

    def listen(event, _, fun_name="", **__):
        if event.endswith("backend_compile_duration") and "_map_keys" in fun_name:
            found.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)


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


def test_a_new_seed_or_correlation_compiles_nothing(compilations):
    def statistic(x, y, axis, scale):
        return scale * (x * y).mean(axis)

    for seed, r in enumerate([0, 0.5, -0.9]):
        key = jax.random.key(seed)
        result = monte_carlo(
            partial(statistic, scale=2), bivariate_normal(r), 40, 500, rng=key, batch_size=64
        )
        assert abs(result.mean - 2 * r) < 4 * result.mc_se
    assert len(compilations) == 1


def shifted(rng, shape, slope, shift=0):
    x, noise = bivariate_normal(0)(rng, shape)
    return x, slope * x + shift + noise


def test_each_setting_is_a_study_of_its_own_with_the_same_draws(make_rng):
    grid = {"slope": np.array([0.0, 0.5, 2.0]), "shift": [1, 2, 3]}
    result = monte_carlo(moments, shifted, 30, 50, parameters=grid, rng=make_rng(0), batch_size=16)
    assert result.values.shape == (3, 50, 4)
    for i, (slope, shift) in enumerate(zip(*grid.values(), strict=True)):
        sampler = partial(shifted, slope=float(slope), shift=shift)
        alone = monte_carlo(moments, sampler, 30, 50, rng=make_rng(0))
        for whole, part in zip(result, alone, strict=True):
            assert_close(host(whole[i]), host(part))
    assert_close(host(result.values[0, :, :2]), host(result.values[2, :, :2]))


@pytest.mark.parametrize(
    ("make", "name", "entries"),
    [
        (bivariate_normal, "r", [0.2, -1]),
        (partial(shifted_classes, 1.5), "n_classes", [2, 5]),
        (partial(noisy_function, abs), "noise", jax.numpy.array([0.5, 2])),
    ],
)
def test_parameters_replace_those_of_a_ready_sampler(make, name, entries):
    samplers = [make(entry) for entry in np.asarray(entries).tolist()]
    found = monte_carlo(moments, samplers[0], 20, 5, parameters={name: entries}, rng=0)
    assert_close(
        found.values, [monte_carlo(moments, each, 20, 5, rng=0).values for each in samplers]
    )


def test_a_grid_compiles_once(compilations):
    grid = {"slope": jax.numpy.linspace(0, 1, 20)}
    result = monte_carlo(moments, shifted, 25, 400, parameters=grid, rng=jax.random.key(0))
    assert np.all(abs(result.mean[:, 2] - grid["slope"]) < 4 * result.mc_se[:, 2])
    assert len(compilations) == 1


def test_a_split_study_is_the_whole(make_rng):
    def values(replications, first):
        options = {"first": first, "parameters": {"slope": [0, 1]}, "rng": make_rng(3)}
        return host(monte_carlo(moments, shifted, 700, replications, **options).values)

    parts = values(31, 0), values(31, 31), values(39, 62)
    assert_close(np.concatenate(parts, axis=1), values(101, 0), 1e-14)


def test_a_third_array_and_a_statistic_with_no_axis(make_rng):
    def confounded(rng, shape):
        z, noise = bivariate_normal(0)(rng, shape)
        return z + noise, z - noise, z

    def covariances(x, y, given):
        assert x.shape == (200,)
        return (x * y).mean(), ((x - given) * (y - given)).mean()

    def by_axis(x, y, given, axis):
        return ((x - given) * (y - given)).mean(axis)

    result = monte_carlo(covariances, confounded, 200, 100, rng=make_rng(0))
    assert np.all(abs(host(result.mean) - [0, -1]) < 4 * host(result.mc_se))
    same = monte_carlo(by_axis, confounded, 200, 100, rng=make_rng(0))
    assert_close(host(same.values), host(result.values)[:, 1])


def test_the_conditional_test_and_plain_numbers_as_statistics():
    def confounded(rng, shape):
        z, e, f = rng.normal(size=(3, *shape))
        return z + e, z + f, z

    pvalues = monte_carlo(xa.conditional_test, confounded, 100, 60, rng=0).values[:, 1]
    assert 0.35 < pvalues.mean() < 0.65
    assert monte_carlo(lambda x, y: len(x), bivariate_normal(0), 7, 3).values.tolist() == [7] * 3


@pytest.mark.parametrize("holder", [float, np.ones(50).__mul__, jax.numpy.ones(50).__mul__])
@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit])
def test_a_variable_from_outside_is_read_at_every_call(holder, wrap):
    def sampler(key, shape):
        x, noise = bivariate_normal(0)(key, shape)
        return x, wrap(lambda x: slope * x)(x) + noise

    def statistic(x, y, axis):
        return (x * y).mean(axis) + offset

    for value, offset in ((0.0, 0), (0.9, 0), (0.9, 5)):
        slope = holder(value)
        result = monte_carlo(statistic, sampler, 50, 100, rng=jax.random.key(0))
        assert abs(result.mean - value - offset) < 4 * result.mc_se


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
        ({"first": -1}, "`first`"),
        ({"first": 2**31}, "`first`"),
        ({"parameters": {"r": [0.1], "s": [1, 2]}}, "one length"),
        ({"parameters": {"r": 0.1}}, "1-d"),
        ({"parameters": {}}, "1-d"),
        ({"parameters": {"rho": [0.1]}}, r"only \['r'\]"),
        ({"parameters": {"r": [0.1, 2]}}, "`r` must be"),
        ({"devices": jax.devices()}, "JAX only"),
    ],
)
def test_bad_input_is_named(change, words):
    usual = {"statistic": xa.xi_plus, "sampler": bivariate_normal(0), "n": 10, "replications": 5}
    with pytest.raises(ValueError, match=words):
        monte_carlo(**usual | change)
