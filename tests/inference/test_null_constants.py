"""The tuned constants behind p-values, held to null distributions that are known exactly."""

import functools
import itertools
import warnings

import numpy as np
import pytest
import reference
from scipy import stats

import xiarray as xa
from xiarray._backend import host_backend
from xiarray._inference import draws, tails

LEVELS = np.geomspace(0.1, 1e-6, 11)


def at_levels(values, chances):
    """The outcomes whose exact p-values are nearest to `LEVELS`, and those p-values."""
    order = np.argsort(-values)
    picked = np.unique(order[np.searchsorted(np.cumsum(chances[order]), LEVELS)])
    return picked, np.array([chances[values >= value - 1e-10].sum() for value in values[picked]])


def subsets(matrix, size):
    """For a statistic that rises with the sum of `matrix` over a random set of rows."""
    rows = np.array(list(itertools.combinations(range(len(matrix)), size)))
    values = sum(matrix[first, second] for first in rows.T for second in rows.T)
    picked, exact = at_levels(values, np.full(len(rows), 1 / len(rows)))
    return np.array([np.isin(np.arange(len(matrix)), each) for each in rows[picked]]), exact


def events_along_x(n, events):
    x = np.arange(float(n))
    y, exact = subsets(reference.smoother_matrix(x), events)
    return x, y, exact


def small_class(n, size):
    y = np.arange(float(n))
    x, exact = subsets(reference.response_matrix(y), size)
    return x, y, exact


def events_in_classes(sizes, events):
    """The counts are hypergeometric, and the statistic rises with Pearson's chi-squared."""
    firsts = itertools.product(*(range(min(size, events) + 1) for size in sizes[:-1]))
    counts = np.array([(*each, events - sum(each)) for each in firsts if sum(each) <= events])
    chances = stats.multivariate_hypergeom.pmf(counts, sizes, events)
    picked, exact = at_levels(np.sum(counts**2 / sizes, axis=1), chances)
    within = np.concatenate([np.arange(size) for size in sizes])
    labels = np.repeat(np.arange(len(sizes)), sizes)
    return labels, within < counts[picked][:, labels], exact


DESIGNS = {
    "3 events along x": (events_along_x, 120, 3),
    "4 events along x": (events_along_x, 60, 4),
    "a class of 3 rows": (small_class, 120, 3),
    "a class of 5 rows": (small_class, 40, 5),
    "50 events, 2 classes": (events_in_classes, (100, 900), 50),
    "100 events, a small class": (events_in_classes, (200, 3800), 100),
    "300 events, 2 classes": (events_in_classes, (300, 700), 300),
    "400 events, 2 classes": (events_in_classes, (1000, 9000), 400),
    "100 events, two small classes": (events_in_classes, (50, 50, 1900), 100),
    "150 events, 3 classes": (events_in_classes, (200, 200, 1600), 150),
    "20 events, 4 uneven classes": (events_in_classes, (30, 70, 300, 600), 20),
    "60 events, 4 classes": (events_in_classes, (250,) * 4, 60),
    "10 events, 6 classes": (events_in_classes, (200,) * 6, 10),
}


@functools.cache
def enumerated(name):
    design, *arguments = DESIGNS[name]
    return design(*arguments)


def over_exact(name):
    """The default p-values of a design over the exact ones; and the exact ones."""
    x, y, exact = enumerated(name)
    categorical = DESIGNS[name][0] is not events_along_x
    # These rows are laid out in order, which looks like a time series.
    with warnings.catch_warnings(action="ignore", category=xa.AssumptionWarning):
        pvalues = xa.independence_test(x, y, axis=-1, categorical=categorical).pvalue
    return pvalues / exact, exact


@pytest.fixture
def without_draws(monkeypatch):
    """Leave the bound (R.2) as it is, as JAX and rows in chunks do."""
    monkeypatch.setattr(draws, "_MOST_DRAWS", 1)


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.usefixtures("without_draws")
def test_the_bound_is_never_too_small(name):
    # The manual lets log p be 0.2 too small.
    assert over_exact(name)[0].min() > np.exp(-0.2)


@pytest.mark.parametrize("name", ["300 events, 2 classes", "400 events, 2 classes"])
@pytest.mark.usefixtures("without_draws")
def test_the_bound_is_tight_where_events_are_many(name):
    assert over_exact(name)[0].max() < 1.25


@pytest.mark.parametrize("name", DESIGNS)
def test_draws_come_near_the_exact_pvalue(name):
    ratios, exact = over_exact(name)
    for least, most, factor in [(5e-3, 0.05, 1.2), (5e-4, 5e-3, 1.5), (1e-4, 5e-4, 2.5)]:
        judged = ratios[(least <= exact) & (exact < most)]
        assert len(judged) > 0
        assert np.all(abs(np.log(judged)) < np.log(factor))


def test_the_saddlepoint_against_a_sum_of_exponentials():
    # Each weight comes twice, so the sum of chi-squares has a tail in closed form.
    weights = 1 / np.arange(1, 7) ** 2
    points = np.geomspace(1, 300, 30)[:, None]
    factors = [np.prod(w / (w - weights[weights != w])) for w in weights]
    exact = np.log(np.exp(-points / (2 * weights)) @ factors)
    scores = (points - 2 * weights.sum()) / np.sqrt(4 * np.sum(weights**2))
    found = tails.log_tail(host_backend(), scores, np.tile(weights, (1, 2)))
    np.testing.assert_allclose(found[:, 0], exact, atol=0.08)


def test_two_classes_against_the_cramer_von_mises_distribution(rng):
    # For two classes and no ties, xi_plus is a multiple of the two-sample statistic.
    first, second = rng.normal(size=(2, 1000))
    shifted = second + np.linspace(-0.25, 0.25, 21)[:, None]
    exact = stats.cramervonmises_2samp(first[None, :], shifted, axis=1).pvalue
    x, y = rng.permuted(np.arange(2000)), np.c_[np.tile(first, (21, 1)), shifted]
    found = xa.independence_test(x < 1000, y[:, x], axis=1).pvalue
    np.testing.assert_allclose(found, exact, rtol=0.12)


def test_rare_events_that_never_meet_are_no_evidence(rng):
    # `given` is noise, so the meetings are hypergeometric, and none is the likeliest count.
    rows = rng.permuted(np.tile(np.arange(400), (20, 1)), axis=1)
    exact = stats.fisher_exact([[0, 12], [12, 376]]).pvalue
    for order in rows:
        found = xa.conditional_test(order < 12, order >= 388, given=rng.normal(size=400))
        assert found.pvalue > exact / 10
