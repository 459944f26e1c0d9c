"""The array code under JAX's 32-bit mode, `vmap` and `grad`; and under PyTorch's autograd."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import reference.adaptive
from samples import (
    assert_close,
    hard_batch,
    heavy_tails_expected,
    identifiers_expected,
    kernel_debiased,
    own_weight_expected,
    with_missing,
)
from scipy import stats
from studies.binned import DESIGNS, draw

import xiarray as xa
from xiarray._backend import backend_of
from xiarray._inference import draws
from xiarray._sums.response import Response, kernel_of

pytestmark = [heavy_tails_expected, pytest.mark.usefixtures("plain_numpy")]


@pytest.mark.parametrize(
    "function",
    [xa.xi_plus, xa.xi_chatterjee, partial(xa.xi_plus, categorical=True), xa.xi_debiased],
)
@identifiers_expected
def test_32_bit_mode_at_100_000_rows(rng, default_jit, function):
    x, e = rng.normal(size=(2, 100_000))
    cases = slice(1, 2) if function is xa.xi_debiased else slice(None)
    xs = np.float32([x, x, x.round(1), np.sinh(2 * x)])[cases]
    ys = np.float32([e, x + 0.1 * e, (x + e).round(), x + e > 4])[cases]
    with jax.enable_x64(False):
        results = list(map(default_jit(function), xs, ys))
    assert results[0].dtype == jnp.float32
    assert_close(np.array(results), function(xs.astype(float), ys, axis=1), 2e-5)


@pytest.mark.parametrize("function", [xa.xi_plus, xa.xi_debiased, xa.codec])
def test_32_bit_mode_with_a_nominal_response(rng, default_jit, function):
    # On a lattice that float32 holds exactly, the same neighbours tie in both widths.
    x, e = np.float32((128 * rng.normal(size=(2, 100_000))).round() / 128)
    with jax.enable_x64(False):
        compiled = default_jit(partial(function, nominal=True))
        for y in ((3 * (x + e)).round() % 7, (x + e).round() * (x + e > 4)):
            assert_close(compiled(x, y), function(x.astype(float), y, nominal=True), 2e-5)


def test_the_gradient_for_a_nominal_response(rng):
    x, y, step = rng.normal(size=40), rng.integers(4, size=40), 1e-6 * rng.normal(size=40)
    slope = jax.grad(partial(xa.xi_plus, nominal=True))(x, jnp.asarray(y))
    rise = reference.nominal_xi_plus(x + step, y) - reference.nominal_xi_plus(x - step, y)
    assert_close(slope @ step, rise / 2, 1e-13)


@pytest.mark.parametrize(
    "test",
    [
        partial(xa.independence_test, statistic="chatterjee"),
        partial(xa.independence_test, categorical=True),
        lambda x, y: [part[0, 0] for part in xa.pairwise_test(x, y, statistic="chatterjee")[:2]],
    ],
)
def test_32_bit_pvalues_for_two_long_binary_columns(test):
    x, y = np.random.default_rng(3).integers(0, 2, (2, 1, 100_000), np.int32)
    with jax.enable_x64(False):
        pvalue = jax.vmap(jax.jit(test))(x, y)[1]
    assert pvalue.dtype == np.float32
    assert_close(pvalue[0], test(x[0], y[0])[1], 1e-4)
    table = stats.contingency.crosstab(x[0], y[0])[1]
    assert_close(pvalue[0], stats.chi2_contingency(table, correction=False)[1], 0.01)


@pytest.mark.filterwarnings("error:Explicitly requested dtype")
def test_a_long_32_bit_test_on_the_grid(rng):
    x, y = rng.normal(size=(2, 130_000)).astype(np.float32)
    with jax.enable_x64(False):
        test = jax.jit(xa.independence_test).trace(x, y)
        test.lower(lowering_platforms=("cuda",))
        found = test.lower().compile()(x, y)
    assert_close(found.pvalue, xa.independence_test(x, y).pvalue, 1e-3)


def test_32_bit_sums_of_equal_terms_do_not_drift(default_jit):
    def sums(terms, ones):
        be = backend_of({"x": terms})
        return be.sum(terms * ones)[0, 0], be.dot(terms, ones)[0]

    terms = np.full((1, 3_000_001), 0.1, np.float32)
    with jax.enable_x64(False):
        results = default_jit(sums)(terms, np.ones_like(terms))
    np.testing.assert_allclose(results, 300_000.1, rtol=5e-6)


@pytest.mark.parametrize(
    ("function", "formula"),
    [
        (partial(xa.xi_plus, method="exact"), reference.xi_plus),
        (partial(xa.xi_plus, method="fast"), reference.xi_plus),
        (xa.xi_chatterjee, reference.chatterjee),
        (partial(xa.xi_debiased, method="fast"), reference.adaptive.xi_debiased),
        (xa.xi_conditional, reference.adaptive.xi_debiased),
    ],
)
def test_jit_of_vmap_with_omit(rng, function, formula):
    x, y = with_missing(rng, *hard_batch(rng, 150))
    result = jax.jit(jax.vmap(partial(function, nan_policy="omit")))(x, y)
    assert_close(result, reference.each(formula, x, y), 1e-8)


@pytest.mark.parametrize(
    "function",
    [
        partial(xa.independence_test, statistic="multiscale"),
        partial(xa.independence_test, statistic="chatterjee"),
        xa.confidence_interval,
    ],
)
def test_inference_under_vmap(rng, monkeypatch, function):
    x, y = with_missing(rng, *hard_batch(rng, 40))
    result = jax.jit(jax.vmap(partial(function, nan_policy="omit")))(x, y)
    monkeypatch.setattr(draws, "_MOST_DRAWS", 1)  # JAX makes none.
    assert_close(np.array(result), np.array(function(x, y, axis=1, nan_policy="omit")), 1e-8)


def test_the_tests_on_features_under_vmap(rng):
    (x, y), z = rng.normal(size=(2, 3, 120)), rng.normal(size=(3, 120, 2))
    serial = partial(xa.serial_test, lags=[0, 2])
    assert_close(np.array(jax.jit(jax.vmap(serial))(x, y)), np.array(serial(x, y, axis=1)), 1e-8)
    z[1, :30], z[2] = np.nan, z[2].round()

    def conditional(x, y, z):
        return xa.conditional_test(x, y, given=z, nan_policy="omit")

    expected = np.array(list(map(conditional, x, y, z))).T
    assert_close(np.array(jax.jit(jax.vmap(conditional))(x, y, z)), expected, 1e-5)


def test_the_tests_on_features_in_32_bit_mode(rng, default_jit):
    """The regression drops more of its nearly collinear terms, so its p-values are its own."""
    z, (e, f) = rng.normal(size=(100, 1000, 3)), rng.normal(size=(2, 100, 1000))
    m, walks = z.sum(axis=-1) + np.sin(2 * z[..., 0]), np.float32([e[0], f[0]]).cumsum(axis=1)
    with jax.enable_x64(False):
        test = default_jit(lambda x, y, z: xa.conditional_test(x, y, given=z).pvalue)
        pvalues = np.array(list(map(test, m + e / 2, m + f / 2, z)))
        assert test(m[0] + e[0], m[0] + f[0] + e[0] / 2, z[0]) < 1e-8
        serial = default_jit(xa.serial_test)(*walks)
    assert pvalues.dtype == np.float32
    assert 1 <= np.sum(pvalues < 0.05) <= 12
    assert_close(np.array(serial), xa.serial_test(*walks), 1e-3)


def test_keys_under_jit_and_vmap(rng):
    x, y = jnp.asarray(rng.integers(4, size=(2, 60)))

    def random_results(key):
        test = xa.independence_test(x, y, method="permutation", n_resamples=99, rng=key)
        return test.pvalue, xa.codec(x, y, rng=key)

    keys = jnp.stack([jax.random.key(seed) for seed in (0, 1, 2, 3, 0)])
    for values in jax.jit(jax.vmap(random_results))(keys):
        assert values[0] == values[-1]
        assert len(set(values.tolist())) > 1


def test_raise_cannot_work_under_jit():
    with pytest.raises(ValueError, match=r"do not exist.*`jit`"):
        jax.jit(partial(xa.xi_chatterjee, nan_policy="raise"))(jnp.ones(5), jnp.ones(5))


def jax_gradient(function, point):
    return jax.jit(jax.grad(lambda p: function(p, jnp.asarray)))(point)


def torch_gradient(function, point):
    torch = pytest.importorskip("torch")
    point = torch.tensor(point, requires_grad=True)
    function(point, torch.asarray).backward()
    return point.grad.numpy()


@pytest.mark.parametrize("gradient", [jax_gradient, torch_gradient])
@pytest.mark.parametrize("silverman", [True, False])
def test_gradients_match_finite_differences(rng, gradient, silverman):
    point, y = np.append(rng.normal(size=23), 0.4), np.append(np.nan, rng.poisson(3, 22))

    def ours(p, convert):
        bandwidth = "silverman" if silverman else p[-1]
        return xa.xi_plus(p[:-1], convert(y), bandwidth=bandwidth, nan_policy="omit")

    def literal(p):
        return reference.xi_plus(p[1:-1], y[1:], bandwidth=None if silverman else p[-1])

    expected = [
        (literal(point + step) - literal(point - step)) / 2e-6 for step in 1e-6 * np.eye(24)
    ]
    with xa.config(memory=12_000):  # Several tiles, and a short last one.
        assert_close(gradient(ours, point), expected, 1e-8)


@pytest.mark.parametrize("gradient", [jax_gradient, torch_gradient])
@pytest.mark.parametrize("kernel", ["gaussian", "biweight"])
def test_the_gradient_in_a_vector_with_near_points(rng, gradient, kernel):
    x, y = np.outer(rng.normal(size=30), np.ones(6)), rng.normal(size=30)
    x += 0.1 * rng.normal(size=x.shape)
    x[1], x[2], step = x[0], x[0] + 1e-3, 1e-6 * rng.normal(size=x.shape)

    def ours(x, convert):
        return xa.xi_plus(x, convert(y), feature_axis=1, kernel=kernel, bandwidth=1.0)

    above, below = (
        reference.xi_plus(a, y, kernel=kernel, bandwidth=1) for a in (x + step, x - step)
    )
    with xa.config(memory=50_000):
        assert_close(np.sum(gradient(ours, x) * step), (above - below) / 2, 1e-14)


@own_weight_expected
def test_a_wide_vector_makes_no_longer_program():
    def length(p):
        function = jax.jit(jax.grad(partial(xa.xi_plus, feature_axis=1)))
        return len(function.lower(jnp.ones((128, p)), jnp.ones(128)).as_text())

    assert length(768) < 1.3 * length(4)


def test_a_wide_vector_in_32_bits(rng):
    x, y = rng.normal(size=(300, 3)) @ rng.normal(size=(3, 200)), rng.normal(size=300)
    x[:100] = x[100:200] + 0.05 * rng.normal(size=(100, 200))
    x, y = np.float32(x + 50), np.float32(y + x[:, 0])
    for function in (xa.codec, partial(kernel_debiased, feature_axis=1)):
        with jax.enable_x64(False):
            found = jax.jit(function)(x, y)
        assert_close(found, function(np.float64(x), y), 2e-5)


def test_auto_takes_the_exact_path_when_a_gradient_is_wanted(rng):
    x, y = rng.normal(size=(2, 600))
    slope = jax.grad(lambda h: xa.xi_plus(jnp.asarray(x), jnp.asarray(y), bandwidth=h))(0.3)
    above, below = (reference.xi_plus(x, y, bandwidth=0.3 + step) for step in (1e-6, -1e-6))
    assert_close(slope, (above - below) / 2e-6, 1e-8)


def test_the_grid_under_vmap(rng):
    x, y = with_missing(rng, *hard_batch(rng, 200))
    found = jax.jit(jax.vmap(partial(xa.xi_plus, nan_policy="omit", method="binned")))(x, y)
    assert_close(found, reference.each(reference.xi_plus, x, y), 1e-5)


@pytest.mark.parametrize("function", [xa.xi_plus, xa.xi_debiased])
@pytest.mark.parametrize("method", ["auto", "binned"])
def test_long_samples_in_32_bits(default_jit, function, method):
    names = "linear", "a line", "a lattice", "censored", "rare cases", "log-normal", "Cauchy"
    data = np.float32([draw(DESIGNS[name], name, 100_000) for name in names])
    with jax.enable_x64(False):
        compiled = default_jit(partial(function, method=method))
        found = [compiled(x, y) for x, y in data]
    assert_close(found, [function(x, y) for x, y in np.float64(data)], 2e-5)


def test_the_grid_refuses_a_derivative(rng):
    x = jnp.asarray(rng.normal(size=500))
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(partial(xa.xi_plus, method="binned"))(x, x)


def test_the_bandwidth_is_chosen_under_vmap_in_32_bits(rng):
    x = rng.uniform(size=(2, 3000)).astype("f4")
    y = (np.sin([[1], [200]] * x) + 0.2 * rng.normal(size=x.shape)).astype("f4")
    with jax.enable_x64(False):
        result = jax.vmap(xa.confidence_interval)(x, y)
    assert_close(np.array(result), xa.confidence_interval(x, y, axis=1), 1e-4)
    assert result.estimate[1] > 0.6


@pytest.mark.parametrize("function", [xa.independence_test, xa.confidence_interval, xa.serial_test])
def test_each_sample_under_vmap_may_have_its_own_groups_in_32_bits(rng, function):
    x, e = np.float32(rng.normal(size=(2, 2, 20_000)))
    y, groups = 0.1 * x + e, rng.integers([[30], [5000]], size=x.shape)
    expected = [function(a, b, groups=g) for a, b, g in zip(x, y, groups, strict=True)]
    with jax.enable_x64(False):
        mapped = jax.jit(jax.vmap(lambda x, y, groups: function(x, y, groups=groups)))
        assert_close(np.transpose(mapped(x, y, groups)), expected, 1e-3)
        assert np.isnan(mapped(x, y, 0 * groups)).all()


def test_a_kernel_reads_its_outside_variables_at_every_call(rng):
    x, y = rng.normal(size=(2, 30))

    def kernel(distances):
        return jnp.exp(-0.5 * (distances / width) ** 2)

    for width in (1.0, 3.0):
        found = xa.xi_plus(jnp.asarray(x), jnp.asarray(y), kernel=kernel, bandwidth=0.3)
        assert_close(found, reference.xi_plus(x, y, bandwidth=0.3 * width))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("share", [None, 0.5])
def test_values_near_the_largest_float(default_jit, rng, dtype, share):
    (z, e), largest = rng.normal(size=(2, 500)), 0.9 * np.finfo(dtype).max
    x, options = np.tanh(z), {} if share is None else {"bandwidth": share}
    huge = {name: float(value * largest) for name, value in options.items()}
    with jax.enable_x64(dtype is np.float64):
        found = default_jit(partial(xa.xi_plus, **huge))(dtype(x * largest), dtype(z + e))
    assert_close(found, reference.xi_plus(x, z + e, **options), 1e-5)


def test_the_variance_of_a_long_response_can_be_squared_in_32_bits(default_jit):
    def squared(start):
        be = backend_of({"y": start})
        count = be.full((1, 1), start.size, be.index)
        response = Response(start, start, start + 1, True, count, be.to_real(count), False)
        return kernel_of(be, response).variance() ** 2

    with jax.enable_x64(False):
        assert_close(default_jit(squared)(jnp.arange(2**23)[None, :]), [[1 / 36]], 1e-7)
