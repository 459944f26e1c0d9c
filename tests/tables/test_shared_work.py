"""Tables wide enough that the work on a column is shared, against the literal formulas."""

import numpy as np
import pytest
import reference
import reference.adaptive
from samples import assert_close
from scipy import sparse

import xiarray as xa

N, COPIES = 240, 6
FORMULAS = {
    "chatterjee": reference.chatterjee,
    "xi_plus": lambda x, y: reference.xi_plus(x, y, rank_x=True),
    "debiased": reference.adaptive.xi_debiased,
}


@pytest.fixture
def predictors(rng):
    normal = rng.normal(size=(3, N))
    rare = normal[0] * (rng.uniform(size=N) < 0.04)
    return np.column_stack([*normal[:2], (3 * normal[2]).round(), rare, normal[0] > 1])


@pytest.fixture
def responses(rng, predictors):
    """Dense, sparse, signed, binary and nearly empty; and nearly constant at its largest value."""
    signal = predictors[:, :1] + rng.normal(size=(N, COPIES))
    kept = rng.uniform(size=signal.shape) < 0.15
    single = np.eye(N)[:, :COPIES]
    kinds = signal, np.exp(signal).round() * kept, signal * kept, signal > 1.5, single, -single
    return np.hstack([*kinds, 1.0 - kept * rng.integers(3, size=kept.shape)])


def by_formula(formula, x, y):
    return np.array([[formula(a, b) for b in y.T] for a in x.T])


@pytest.mark.parametrize("statistic", FORMULAS)
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_estimates(predictors, responses, statistic, store):
    found = xa.pairwise(predictors, store(responses), statistic=statistic)
    assert_close(
        found[:, ::3], by_formula(FORMULAS[statistic], predictors, responses[:, ::3]), 1e-8
    )


@pytest.mark.parametrize("statistic", ["xi_plus", "debiased"])
def test_estimates_on_each_library(lib, predictors, responses, statistic):
    found = lib(xa.pairwise, predictors[:, 1:3], responses, statistic=statistic)[:, ::COPIES]
    expected = by_formula(FORMULAS[statistic], predictors[:, 1:3], responses[:, ::COPIES])
    assert_close(found, expected, 1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"rank_x": False},
        {"rank_x": False, "bandwidth": 0.05},
        {"rank_x": True, "kernel": "epanechnikov"},
        {"categorical": True},
    ],
)
def test_options_of_the_kernel(predictors, responses, options):
    x = predictors[:, 2:] if "categorical" in options else predictors
    found = xa.pairwise(x, sparse.csc_array(responses), statistic="xi_plus", **options)
    expected = by_formula(lambda a, b: reference.xi_plus(a, b, **options), x, responses[:, ::3])
    assert_close(found[:, ::3], expected, 1e-8)


def test_labels_with_no_order(rng, responses):
    codes = rng.choice(5, N, p=[0.5, 0.3, 0.15, 0.04, 0.01])
    found = xa.screen(
        np.array(list("abcde"))[codes], sparse.csc_array(responses), statistic="chatterjee"
    )
    expected = [reference.chatterjee(codes, y, unordered=True) for y in responses.T]
    assert_close(found.statistic, expected)


@pytest.mark.parametrize("statistic", ["chatterjee", "xi_plus", "multiscale"])
def test_each_cell_is_the_single_test(predictors, responses, statistic):
    options = {"statistic": statistic, "log": True}
    found = xa.pairwise_test(predictors, sparse.csc_array(responses), **options)
    options |= {"rank_x": True} if statistic == "xi_plus" else {}
    expected = xa.independence_test(predictors[:, :, None], responses[:, None, ::3], **options)
    assert_close(found.statistic[:, ::3], expected.statistic, 1e-6)
    assert_close(found.pvalue[:, ::3], expected.pvalue, 1e-5)


def test_entries_stored_twice_or_as_zeros(rng, predictors):
    rows, columns = rng.integers(N, size=900), rng.integers(40, size=900)
    values = rng.integers(-1, 3, size=900)
    order = np.argsort(columns, kind="stable")
    starts = np.searchsorted(columns[order], np.arange(41))
    table = sparse.csc_array((values[order], rows[order], starts), shape=(N, 40))
    found = xa.screen(predictors[:, 0], table).statistic
    assert table.nnz == 900
    assert_close(
        found, by_formula(FORMULAS["xi_plus"], predictors[:, :1], table.toarray())[0], 1e-8
    )


def test_missing_values_in_the_shared_column(predictors, responses):
    x = np.where(np.arange(N) % 9 == 8, np.nan, predictors[:, 0])
    responses[20:30, 7] = np.nan
    found = xa.screen(x, sparse.csc_array(responses)).statistic
    expected = reference.each(FORMULAS["xi_plus"], [x] * responses.shape[1], responses.T)
    assert_close(found, expected, 1e-8)


@pytest.mark.parametrize("statistic", ["chatterjee", "xi_plus", "multiscale"])
def test_shared_permutations_are_the_single_ones(predictors, responses, statistic):
    options = {"statistic": statistic, "method": "permutation", "n_resamples": 30, "rng": 3}
    x, y = predictors[:, 1], responses[:, ::COPIES]
    # So few permutations of one pair are each computed afresh.
    expected = [xa.screen(x, column, **options).pvalue[0] for column in y.T]
    assert_close(xa.screen(x, y, **options).pvalue, expected)


@pytest.mark.parametrize(
    ("call", "last"),
    [
        (lambda x, y, **bar: xa.xi_plus(x, y, method="exact", **bar), f"{N}/{N}"),
        (lambda x, y, **bar: xa.xi_debiased(x, y, method="exact", **bar), f"{N}/{N}"),
        (lambda x, y, **bar: xa.independence_test(x, y, method="permutation", **bar), "9999/9999"),
    ],
)
def test_long_calls_can_show_a_bar(capsys, predictors, call, last):
    call(*predictors.T[:2])
    assert capsys.readouterr().err == ""
    call(*predictors.T[:2], progress=True)
    assert last in capsys.readouterr().err


def test_tied_and_untied_columns_take_different_ways_to_one_table(engine, rng):
    table = rng.normal(size=(600, 60))
    table[:, ::3] = np.maximum(table[:, ::3] + table[:, 1::3], 0).round(1)
    found, chosen = xa.pairwise(table), [0, 1, 3, 59]
    expected = xa.xi_chatterjee(table[:, chosen, None], table[:, None, :])
    assert_close(found[chosen], expected)
