import math

import numpy as np
import pytest
import reference
from samples import assert_close, hard_batch, with_missing
from scipy import stats

import xiarray as xa


def test_equals_scipy_without_ties_in_x(lib, rng):
    x = rng.normal(size=(4, 700))
    y = (np.sin(3 * x) + rng.normal(size=x.shape)).round(1) + [[0], [0], [1e-3], [1e-3]] * x
    assert_close(lib(xa.xi_chatterjee, x, y, axis=1), stats.chatterjeexi(x, y, axis=1).statistic)


def test_ties_are_averaged(lib, rng):
    x, y = with_missing(rng, *hard_batch(rng, 70))
    result = lib(xa.xi_chatterjee, x, y, axis=1, nan_policy="omit")
    assert_close(result, reference.each(reference.chatterjee, x, y))


@pytest.mark.parametrize("unordered", [False, True])
@pytest.mark.parametrize("x", [[0, 0, 0, 1, 2, 2, 3], [2, 1, 1, 1, 1, 0, 0], [0, 1, 2, 3, 4, 5, 5]])
def test_the_average_is_the_mean_over_every_order(rng, x, unordered):
    x, y = np.array(x), rng.integers(5, size=7)
    expected = reference.chatterjee_over_all_orders(x, y, unordered)
    assert_close(xa.xi_chatterjee(x.astype(str) if unordered else x, y), expected)
    assert_close(reference.chatterjee(x, y, unordered), expected)


def test_labels_with_missing_values_in_a_batch(rng):
    (x,), y = with_missing(rng, rng.integers(6, size=(4, 300))), rng.poisson(3, (4, 300))
    labels = np.ma.masked_array(x.astype(str), np.isnan(x))
    expected = reference.each(reference.chatterjee, x, y, unordered=True)
    assert_close(xa.xi_chatterjee(labels, y, axis=1, nan_policy="omit"), expected)


def test_stable_ties_keep_the_row_order(lib, rng):
    x, y = rng.integers(5, size=2000), rng.normal(size=2000)
    expected = reference.chatterjee_in_order(y[np.argsort(x, kind="stable")])
    assert_close(lib(xa.xi_chatterjee, x, y, ties="stable"), expected)


def test_random_ties_are_even_and_seeded(lib, rng):
    x, y = np.tile(np.arange(12) // 4, (3000, 1)), np.arange(12.0)
    values = lib(xa.xi_chatterjee, x, y, axis=1, ties="random", rng=3)
    assert abs(values.mean() - reference.chatterjee(x[0], y)) < 4 * values.std() / np.sqrt(3000)
    assert_close(lib(xa.xi_chatterjee, x, y, axis=1, ties="random", rng=3), values, 0)


def test_normalize_divides_by_the_value_at_x_equal_y(lib, rng):
    x, y = hard_batch(rng, 25)
    expected = reference.each(reference.chatterjee, x, y) / reference.each(
        reference.chatterjee, y, y
    )
    assert_close(lib(xa.xi_chatterjee, x, y, axis=1, normalize=True), expected)


def test_sorted_rows_do_not_fake_dependence(rng):
    x, y = rng.integers(5, size=1000), rng.normal(size=1000)
    order = np.lexsort((y, x))
    assert stats.chatterjeexi(x[order], y[order]).statistic > 0.3
    assert abs(xa.xi_chatterjee(x[order], y[order])) < 0.02


def test_with_a_tied_response_the_pvalue_is_near_that_of_the_runs_test():
    ratios = []
    for n in range(180, 280, 4):
        x, y = np.arange(n), 1.0 * np.isin(np.arange(n), [50, 51, 120])
        # The statistic falls with the number of jumps, of which y has 4. A sample has more if its
        # three events lie apart, with none or one of them at an end.
        more = math.comb(n - 4, 3) + 2 * math.comb(n - 4, 2)
        pvalue = xa.independence_test(x, y, statistic="chatterjee").pvalue
        ratios.append(pvalue / (1 - more / math.comb(n, 3)))
        assert stats.chatterjeexi(x, y).pvalue < 1e-5
    # Each p-value has a Monte Carlo error of 6%, so their mean is held closer.
    assert ratios == pytest.approx([1] * len(ratios), rel=0.15)
    assert np.mean(ratios) == pytest.approx(1, rel=0.05)
