import numpy as np
import pytest
import reference
from samples import assert_close, hard_batch, kernel_interval, with_missing
from scipy import stats
from studies.inference import cut_normal, shifted_classes

import xiarray as xa


@pytest.mark.parametrize("classes", [(), (0,)])
def test_debiased_follows_its_influence_function(lib, rng, classes):
    x, y = hard_batch(rng, 50)
    x, y = with_missing(rng, np.round(x) if classes else x, y)
    options = {"categorical": bool(classes), "confidence_level": 0.9, "nan_policy": "omit"}
    result = lib(kernel_interval, x, y, axis=1, **options)
    estimate = reference.each(reference.xi_debiased, x, y, classes=classes)
    error = reference.each(reference.debiased_standard_error, x, y, classes=classes)
    ends = np.clip(estimate + np.outer([-1, 1], error) * stats.norm.ppf(0.95), 0, 1)
    assert_close(np.array(result), [estimate, *ends, error], 1e-9)


@pytest.mark.parametrize("slope", [0, 1])
def test_large_samples_lose_little_by_probing(rng, slope):
    x, e = rng.normal(size=(2, 900))
    expected = reference.debiased_standard_error(x, slope * x + e)
    assert kernel_interval(x, slope * x + e).standard_error == pytest.approx(expected, 0.01)


def test_classes_follow_theorem_3_4(lib, rng):
    x = rng.integers(3, size=1500)
    y = x + rng.normal(size=1500)
    result = lib(xa.confidence_interval, x, y, statistic="xi_plus", categorical=True)
    assert_close(result.estimate, reference.xi_plus(x, y, categorical=True))
    assert result.standard_error == pytest.approx(reference.theorem_3_4_standard_error(x, y), 0.005)


def test_subsampling_finds_chatterjees_null_deviation(lib, rng):
    x, y = rng.normal(size=(2, 2, 1000))
    x[1, 400:] = np.nan
    options = {"statistic": "chatterjee", "rng": 0, "nan_policy": "omit"}
    result = lib(xa.confidence_interval, x, y, axis=1, **options)
    np.testing.assert_allclose(
        result.standard_error, np.sqrt(0.4 / np.array([1000, 400])), rtol=0.2
    )
    assert_close(result.estimate, reference.each(reference.chatterjee, x, y))


@pytest.mark.parametrize("statistic", ["debiased", "chatterjee"])
def test_coverage(rng, statistic):
    x, y = xa.simulate.bivariate_normal(0.5)(rng, (500, 200))
    result = xa.confidence_interval(x, y, axis=1, statistic=statistic, rng=0)
    assert 0.89 < np.mean((result.low <= 0.1447) & (result.high >= 0.1447)) < 0.98


@pytest.mark.filterwarnings("ignore:The result is NaN where `y` is constant")
@pytest.mark.parametrize(("n", "least"), [(50, 0.89), (200, 0.92)])
@pytest.mark.slow
def test_coverage_with_few_events_or_classes_that_barely_differ(rng, n, least):
    classes, few = shifted_classes(0.3, 2), {"categorical": True}
    cases = [(cut_normal(0.7, [1.2816]), {}), (classes, few), (classes, {})]
    for (sampler, truth), options in cases:
        _, low, high, _ = xa.confidence_interval(*sampler(rng, (1000, n)), axis=1, **options)
        assert np.mean(((low <= truth) & (truth <= high))[~np.isnan(low)]) >= least


@pytest.mark.parametrize("level", [0.8, 0.999])
def test_three_groups_get_students_quantile(lib, rng, level):
    x, e = rng.normal(size=(2, 30_000))
    groups = np.arange(30_000) % 3
    found = lib(xa.confidence_interval, x, x + 0.3 * e, groups=groups, confidence_level=level)
    assert found.low > 0
    t = (found.estimate - found.low) / found.standard_error
    assert_close(t, stats.t.ppf((1 + level) / 2, 2), 1e-6)
