"""The delta method, against the jackknife and against closed forms."""

import numpy as np
from samples import assert_close

from xiarray._backend import host_backend
from xiarray._estimators.losses import Loss


def mean_loss(terms):
    return Loss.of_rows(
        host_backend(), terms.mean(keepdims=True), terms, 1 / np.full_like(terms, terms.size)
    )


def test_a_mean_has_its_usual_variance(rng):
    terms = rng.exponential(size=(1, 40))
    assert_close(mean_loss(terms).variance(host_backend(), 1 / 40), [[terms.var(ddof=1) / 40]])


def test_a_difference_of_ratios_has_the_variance_of_the_jackknife(rng):
    n = 4000
    base = rng.gamma(4, size=(1, n))
    first, second = base * rng.uniform(size=(2, 1, n)) + [[[0.5]], [[0.0]]]
    losses = [mean_loss(each).over(mean_loss(base)) for each in (first, second)]
    found = losses[0].less(losses[1].times(2.0))
    assert_close(found.value, [[(first - 2 * second).sum() / base.sum()]])
    without_each = ((first - 2 * second).sum() - (first - 2 * second)) / (base.sum() - base)
    expected = (n - 1) * without_each.var()
    np.testing.assert_allclose(found.variance(host_backend(), 1 / n), [[expected]], rtol=2e-3)
