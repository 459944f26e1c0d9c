import numpy as np
import pandas as pd
import pytest
import reference
from samples import assert_close, draw_from_table, kernel_conditional, with_missing
from scipy import stats
from scipy.spatial import KDTree

import xiarray as xa


@pytest.mark.parametrize("estimator", ["brier", "plugin"])
def test_follows_the_formula(lib, rng, estimator):
    x, given, y = rng.normal(size=(70, 2)), rng.normal(size=70).round(1), rng.poisson(3.0, 70)
    x, given = with_missing(rng, x, given)

    def formula(x, y, given):
        loss = [reference.held_out_loss(z, y, (), estimator) for z in (np.c_[given, x], given)]
        return 1 - loss[0] / loss[1]

    result = lib(kernel_conditional, x, y, given=given, estimator=estimator, nan_policy="omit")
    assert_close(result, reference.each(formula, [x], [y], [given])[0], 1e-9)


def test_rows_of_different_classes_are_never_neighbours(lib, rng):
    (x, y), given = rng.normal(size=(2, 50)), rng.uniform(size=50) < 0.4
    full, known = (reference.held_out_loss(z, y, (0,)) for z in (np.c_[given, x], given))
    assert_close(lib(kernel_conditional, x, y, given=given), 1 - full / known)


def test_with_nothing_given_it_is_the_debiased_estimate(rng):
    x, y = rng.normal(size=(2, 60))
    assert_close(xa.xi_conditional(x, x + y), reference.xi_debiased(x, x + y))


def test_dependence_only_through_given(rng):
    given, a, b = rng.normal(size=(3, 3000))
    assert xa.xi_conditional(given + a, given + b) > 0.1
    assert abs(xa.xi_conditional(given + a, given + b, given=given)) < 0.03


@pytest.mark.slow
def test_error_of_the_kernel_where_the_true_value_is_zero(rng):
    """The formula's own noise at n = 1000 is 0.008, nearly all of it variance."""
    samples = rng.normal(size=(100, 3, 1000))
    values = np.array([kernel_conditional(x, given + e, given=given) for given, x, e in samples])
    assert abs(values.mean()) < 0.004
    assert 0.0065 < values.std() < 0.01


def test_equation_5_1_as_printed_tends_to_zero(rng):
    given, x, e = rng.normal(size=(3, 100_000))
    y = given + x + 0.3 * e
    # Even the true conditional CDFs, read at each row's own response, are merely uniform.
    full, known = stats.norm.cdf(e), stats.norm.cdf((y - given) / np.sqrt(1.09))
    assert abs(1 - np.mean(full * (1 - full)) / np.mean(known * (1 - known))) < 0.01
    assert_close(xa.xi_conditional(x[:2000], y[:2000], given=given[:2000]), 0.719, 0.04)


def test_converges_to_the_value_of_the_table(rng):
    table = rng.dirichlet(np.full(36, 0.5)).reshape(3, 3, 4)
    given, x, y = draw_from_table(rng, table, 40_000)
    estimate = xa.xi_conditional(x.astype(str), y, given=given.astype(str))
    assert_close(estimate, xa.theory.table_xi_conditional(table), 0.01)
    # CODEC estimates the version with >=, which is that of the reversed response.
    expected = xa.theory.table_xi_conditional(table[..., ::-1])
    assert_close(xa.codec(x, y, given=given, n_neighbors=3, rng=0), expected, 0.02)


@pytest.mark.parametrize("function", [xa.xi_conditional, xa.codec])
def test_y_determined_by_given(rng, function):
    given = np.arange(40) % 4
    with pytest.warns(RuntimeWarning, match="function of `given`"):
        assert np.isnan(function(rng.normal(size=40), given**2, given=given.astype(str)))


@pytest.mark.parametrize("k", [1, 3])
def test_codec_follows_the_formula(lib, rng, k):
    x, given, y = rng.normal(size=(80, 2)), rng.normal(size=80), rng.poisson(4.0, 80)
    assert_close(lib(xa.codec, x, y, n_neighbors=k, rng=0), reference.codec(x, y, k=k))
    x, given = with_missing(rng, x, given)
    result = lib(xa.codec, x, y, given=given, n_neighbors=k, rng=0, nan_policy="omit")
    assert_close(result, reference.each(reference.codec, [x], [y], [given], k=k)[0])


def test_codec_with_several_responses(lib, rng):
    x, given, first, second = rng.normal(size=(4, 60))
    pairs = [(first, [given]), (second, [given, first])]
    a = np.array([reference.codec(np.column_stack([x, *known]), y) for y, known in pairs])
    b = np.array([reference.codec(np.column_stack(known), y) for y, known in pairs])
    result = lib(xa.codec, x, np.c_[first, second], given=given, rng=0)
    assert_close(result, np.sum(a - b) / np.sum(1 - b))


@pytest.mark.parametrize("levels", [3, 300])
def test_codec_codes_classes_one_hot(rng, levels):
    labels, (x, y) = np.arange(600) % levels, rng.normal(size=(2, 600))
    expected = reference.codec(np.eye(levels)[labels], y, given=x)
    assert_close(xa.codec(labels.astype(str), y, given=x, rng=0), expected)


def test_codec_never_takes_a_row_for_its_own_neighbour(lib, rng):
    # Every x occurs twice, so each row's only nearest neighbour is its twin.
    x, y = np.repeat(np.arange(30.0), 2), rng.normal(size=60)
    expected = reference.codec(x + 1e-3 * (np.arange(60) % 2), y)
    assert_close(lib(xa.codec, x, y, rng=1), expected)


def test_codec_on_a_binary_predictor_with_sorted_rows(rng):
    assert abs(xa.codec(rng.integers(2, size=200_000), np.arange(200_000), rng=0)) < 0.01


@pytest.mark.parametrize(("k", "nominal"), [(1, False), (3, True), (4, False)])
def test_codec_averages_over_equally_near_neighbours(lib, rng, k, nominal):
    x, given = rng.integers(9, size=(2, 70)) * [[1], [2]] + (rng.uniform(size=(2, 70)) < 0.2) / 2
    y = (x + given + rng.integers(3, size=70)) // 6
    expected = reference.averaged_codec(x, y, given, k, nominal)
    assert_close(lib(xa.codec, x, y, given=given, n_neighbors=k, nominal=nominal), expected)


@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("nominal", [False, True])
def test_codec_averages_over_classes_and_around_missing_values(rng, k, nominal):
    codes, x, y = rng.geometric(0.15, 60), rng.integers(4, size=60) / 1, rng.integers(5, size=60)
    options = {"n_neighbors": k, "nominal": nominal}
    expected = reference.averaged_codec(x, y, reference.one_hot(codes), k, nominal)
    assert_close(xa.codec(x, y, given=codes.astype(str), **options), expected)
    draws = [xa.codec(x, y, given=codes.astype(str), rng=seed, **options) for seed in range(100)]
    assert abs(np.mean(draws) - expected) < 0.4 * np.std(draws)
    assert_close(
        xa.codec(x, y, given=codes.astype(str), ties="average", rng=1, **options), expected
    )
    x[:7] = np.nan
    expected = reference.averaged_codec(x[7:], y[7:], None, k, nominal)
    assert_close(xa.codec(x, y, nan_policy="omit", **options), expected)


def test_codec_of_several_nominal_responses(lib, rng):
    x, y = rng.normal(size=50), rng.integers(3, size=(50, 2)) * 2.5
    first, differs = reference.one_hot(y[:, 0]), [b[:, None] != b for b in y.T]

    def loss(points, j):
        return (
            np.sum(reference.neighbor_chances(points, 1) * differs[j])
            / 50
            / reference.gini(y[:, j])
        )

    expected = 1 - (loss(x, 0) + loss(np.c_[first, x], 1)) / (1 + loss(first, 1))
    assert_close(lib(xa.codec, x, y, nominal=True), expected)


def test_two_columns_of_many_classes_follow_the_formula_with_no_tree(rng, monkeypatch):
    # Most rows are alone in their cell, and a tree would list dozens of ties for each.
    x, y = rng.integers(40, size=(300, 2)), rng.normal(size=300)
    monkeypatch.setattr("scipy.spatial.KDTree", None)
    frame, one_hot = pd.DataFrame(x).astype("category"), np.hstack(np.eye(40)[x.T])
    assert_close(xa.codec(frame, y), reference.averaged_codec(one_hot, y))


def test_the_tree_starts_no_threads_that_could_outlive_an_interrupt(rng, monkeypatch):
    asked = []

    class Tree(KDTree):
        def query(self, points, k, workers=1):
            asked.append((len(points), workers))
            return super().query(points, k)

    monkeypatch.setattr("scipy.spatial.KDTree", Tree)
    x = rng.normal(size=(10_000, 2))
    with xa.config(workers=2):
        assert xa.codec(x, x[:, 0]) > 0.9
    assert np.max(asked, axis=0).tolist() == [2048, 1]
