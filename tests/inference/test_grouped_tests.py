"""The tests of independence with `groups`."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import reference.groups as reference
from samples import assert_close, polars_frame
from scipy import sparse
from studies.group_designs import CHOSEN_ON, CONDITIONAL, HELD_OUT, Design, counts, even, log_normal

import xiarray as xa
from xiarray._data import tables

UNEVEN = Design(log_normal(14, 7), (0.6, 0.4))


def shuffled(rng, samples, r=0.4, design=UNEVEN):
    x, y, groups = design.draw(rng, samples, r)
    order = rng.permutation(len(groups))
    return x[:, order], y[:, order], 3 * groups[order] - 5


def donors(rng, count, genes=100):
    """Counts with donor effects, and a condition of each donor that has no effect on them."""
    _, scores, donor = Design(even(count, 150), (1, 0.3)).draw(rng, genes)
    order = rng.permutation(len(donor))
    return counts(rng, scores, 0.4).T[order], donor[order] % 2 == 1, donor[order]


def test_follows_the_formula(lib, rng):
    x, y, groups = shuffled(rng, 3)
    x[1], y[2], groups = x[1].round(), y[2] > 1, groups * 1.0
    x[1, :9], groups[-4:] = np.nan, np.nan
    kept = ~np.isnan(x + groups)
    expected = [
        reference.independence_test(a[k], b[k], groups[k])
        for a, b, k in zip(x, y, kept, strict=True)
    ]
    result = lib(xa.independence_test, x, y, groups=groups, axis=1, nan_policy="omit")
    assert_close(np.transpose(result), expected, 1e-8)


def test_labels_and_vectors_follow_the_formula(rng):
    x, y, groups = shuffled(rng, 2)
    codes = np.digitize(y[0], [-1, 0, 1])
    test = partial(xa.independence_test, groups=groups)
    expected = reference.independence_test(x[0], codes, groups, (False, True))
    assert_close(test(x[0], codes, nominal=True), expected, 1e-8)
    assert_close(test(codes, x[0], categorical=True), expected, 1e-8)
    assert_close(
        test(x.T, y[0], feature_axis=1), reference.independence_test(x, y[0], groups), 1e-8
    )


def test_the_conditional_test_follows_the_formula(lib, rng):
    (x, z), (y, _), groups = shuffled(rng, 2, design=Design(log_normal(25, 8), (0.5, 0.4)))
    x, y, flag = x + z, y + z * z, groups % 2 == 0
    x[:5] = np.nan
    expected = reference.conditional_test(x[5:], y[5:], z[5:, None], groups[5:])
    result = lib(xa.conditional_test, x, y, given=z, groups=groups, nan_policy="omit")
    assert_close(result, expected, 1e-6)
    expected = reference.conditional_test(z, y, np.empty((len(z), 0)), groups, flag)
    assert_close(lib(xa.conditional_test, z, y, given=flag, groups=groups), expected, 1e-6)


def test_what_must_not_matter(rng):
    (x, z), (y, _), groups = shuffled(rng, 2)
    order, names = rng.permutation(len(x)), rng.permutation(1000).astype(str)[groups]
    for given in (None, z):
        expected = xa.conditional_test(x, y, given=given, groups=groups)
        moved = None if given is None else z[order]
        assert_close(
            xa.conditional_test(y[order], np.exp(x[order]), given=moved, groups=names[order]),
            expected,
            1e-7,
        )
    assert_close(
        xa.conditional_test(x, y, given=None, groups=groups),
        xa.independence_test(x, y, groups=groups),
    )


def test_labels_of_any_type_join_the_data_of_any_library(lib, rng):
    (x,), (y,), groups = shuffled(rng, 1)
    expected, codes = (
        reference.independence_test(x, y, groups),
        np.unique(groups, return_inverse=True)[1],
    )
    text = pd.Series([f"p{code}" for code in codes])
    kinds = (
        text,
        text.astype("category"),
        polars_frame({"id": text.tolist()})["id"],
        (2**70 + codes.astype(object)).tolist(),
    )
    for labels in (
        *kinds,
        [divmod(code, 4) for code in codes],
        pd.date_range("2020", periods=14)[codes],
    ):
        assert_close(lib(xa.independence_test, x, y, groups=labels), expected, 1e-8)


@pytest.mark.parametrize("name", [*CHOSEN_ON, *HELD_OUT])
def test_size(rng, name):
    x, y, groups = (CHOSEN_ON | HELD_OUT)[name].draw(rng, 1000)
    size = np.mean(xa.independence_test(x, y, groups=groups, axis=1).pvalue <= 0.05)
    assert (0.015 if groups[-1] >= 19 else 0) < size < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("name", list(CONDITIONAL)[2::2])
def test_conditional_size_and_power(rng, name):
    def rejected(r, count):
        samples = (CONDITIONAL[name](rng, r) for _ in range(count))
        return np.mean(
            [xa.conditional_test(x, y, given=z, groups=g).pvalue <= 0.05 for x, y, z, g in samples]
        )

    assert rejected(0, 200) < 0.1
    assert rejected(0.4, 30) > 0.55


def test_power_and_small_pvalues(rng):
    x, y, groups = CHOSEN_ON["50 × 10; 0.5, 0.5"].draw(rng, 300, 0.3)
    assert np.mean(xa.independence_test(x, y, groups=groups, axis=1).pvalue <= 0.05) > 0.85
    assert xa.independence_test(x[0], x[0] ** 2 + 0.1 * y[1], groups=groups).pvalue < 1e-7


def test_tables_follow_the_formula(lib, rng):
    x, y, groups = shuffled(rng, 4)
    x[1], x[2], x[3, :7] = x[1] * (np.abs(x[1]) > 1), x[2] > 1, np.nan
    groups = np.where(np.arange(len(groups)) == 20, np.nan, groups)
    kept = ~np.isnan(x + groups)
    expected = np.array(
        [
            [reference.independence_test(a[k], b[k], groups[k]) for b in y[:2]]
            for a, k in zip(x, kept, strict=True)
        ]
    )
    result = lib(xa.pairwise_test, x.T, y[:2].T, groups=groups)
    assert_close(np.stack(result[:2], axis=-1), expected, 1e-8)
    assert result.n[:, 0].tolist() == kept.sum(axis=1).tolist()


def test_a_screen_with_given_is_the_conditional_test(lib, rng):
    x, (y, z, _), groups = shuffled(rng, 3)
    expected = [reference.conditional_test(a, y, z[:, None], groups)[1] for a in x]
    assert_close(lib(xa.screen, x.T, y, given=z, groups=groups).pvalue, expected, 1e-6)


@pytest.mark.filterwarnings("ignore:Nothing was selected")
def test_a_sparse_table_stays_sparse(rng, monkeypatch):
    genes, _, donor = donors(rng, 7, 12)
    genes, y = genes * rng.choice([-1, 1.5], genes.shape), rng.normal(size=len(donor)) + donor
    expected = [reference.independence_test(gene, y, donor) for gene in genes.T]
    monkeypatch.setattr(tables, "dense_columns", None)
    for pair in ((y, sparse.csr_array(genes)), (sparse.csr_array(genes), y)):
        with xa.config(memory=2**20):
            assert_close(np.transpose(xa.screen(*pair, groups=donor)[:2]), expected, 1e-8)


def test_subject_effects_select_no_noise(rng):
    x, y, subject = shuffled(rng, 100, 0, Design(even(50, 10), (1, 0.5)))
    assert xa.screen(x.T, y[0]).selected.sum() > 40
    assert xa.screen(x.T, y[0], groups=subject).selected.sum() <= 1


def test_a_condition_of_few_donors(rng):
    genes, condition, donor = donors(rng, 8)
    assert xa.screen(condition, genes).selected.sum() > 20
    with pytest.warns(
        xa.AssumptionWarning, match=r"too few.*8 of them allow no p-value under about 0.008"
    ):
        assert not xa.screen(condition, genes, groups=donor).selected.any()
    with pytest.warns(xa.AssumptionWarning, match="`given` fixes.*`groups`.*concerns `x`"):
        assert np.all(xa.screen(condition, genes, given=donor, categorical=True).pvalue == 1)
    with pytest.warns(xa.AssumptionWarning, match="under 6 `groups`"):
        assert xa.independence_test(genes[:, 0], genes[:, 0], groups=donor % 5).pvalue >= 1 / 16


def test_groups_may_name_a_column(rng):
    x, y, groups = shuffled(rng, 3, design=Design(even(30, 5), (0.5, 0.5)))
    frame = pd.DataFrame(x.T, columns=list("abc"))
    expected, whole = xa.screen(frame, y[0], groups=groups).to_frame(), frame.assign(id=groups)
    for data in (whole, polars_frame(whole), whole.set_index("id")):
        result = xa.screen(data, y[0], groups="id").to_frame()
        assert list(result["column"]) == list("abc")
        assert_close(np.asarray(result["pvalue"]), expected["pvalue"])
    assert xa.pairwise_test(whole, groups="id").pvalue.shape == (3, 3)
    assert_close(xa.independence_test(whole, y[0], groups="id").pvalue, expected["pvalue"])

    ranking = (
        xa.rank_predictors(whole.assign(y=y[0]), "y", groups="id").set_index("column").sort_index()
    )
    assert_close(ranking["pvalue"], expected["pvalue"])
    interval = xa.confidence_interval(x.T, y[0], groups=groups)
    assert_close(ranking[["estimate", "low", "high"]].T, interval[:3])


TAKE_GROUPS = {
    "test": xa.independence_test,
    "conditional": partial(xa.conditional_test, given=None),
    "serial": xa.serial_test,
    "screen": xa.screen,
    "all pairs": xa.pairwise_test,
    "estimate": xa.xi_debiased,
    "interval": xa.confidence_interval,
    "ranking": xa.rank_predictors,
}


@pytest.mark.parametrize("function", TAKE_GROUPS.values(), ids=TAKE_GROUPS)
@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (["a"] * 20, "at least 2 labels"),
        ([1.0] * 19 + [np.nan], "at least 2 labels"),
        (range(19), "rows; got"),
        (np.eye(20), "one column"),
        ("id", "name a column"),
    ],
)
def test_bad_groups(rng, function, groups, message):
    with pytest.raises(ValueError, match=f"`groups`.*{message}"):
        function(*rng.normal(size=(2, 20)), groups=groups)


def test_missing_labels_follow_the_policy(rng):
    (x,), (y,), groups = shuffled(rng, 1)
    labels = pd.Series(groups, dtype="Int64").mask(np.arange(len(x)) < 3)
    test = partial(xa.independence_test, x, y, groups=labels)
    assert_close(
        test(nan_policy="omit"), reference.independence_test(x[3:], y[3:], groups[3:]), 1e-8
    )
    with pytest.warns(xa.UndefinedResultWarning, match="missing values in `groups`"):
        assert np.isnan(test()).all()
    with pytest.raises(ValueError, match="`groups` has missing"):
        test(nan_policy="raise")
    lone = np.where(groups == np.bincount(groups + 5).argmax() - 5, x, np.nan)
    with pytest.warns(xa.UndefinedResultWarning, match="same label in `groups`"):
        assert np.isnan(xa.independence_test(lone, y, groups=groups, nan_policy="omit")).all()
    with pytest.warns(xa.InputWarning, match="`groups` have different indexes"):
        xa.independence_test(pd.Series(x), y, groups=pd.Series(groups)[::-1])


@pytest.mark.parametrize("function", [xa.independence_test, xa.screen, xa.pairwise_test])
@pytest.mark.parametrize(
    "option", [{"statistic": "multiscale"}, {"method": "permutation"}, {"bandwidth": 1}]
)
def test_options_of_other_tests_are_refused(rng, function, option):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(option))}`"):
        function(*rng.normal(size=(2, 20)), groups=np.arange(20) // 2, **option)


@pytest.mark.parametrize("name", ["test", "conditional", "screen", "interval", "ranking"])
def test_sorted_groups_get_a_warning_that_groups_ends(rng, name):
    (x,), (y,), groups = Design(even(30, 15), (0.6, 0.6)).draw(rng, 1)
    with pytest.warns(
        xa.AssumptionWarning, match="time series.*`serial_test`.*in groups.*`groups`"
    ):
        TAKE_GROUPS[name](x, y)
    with warnings.catch_warnings(action="error"):
        TAKE_GROUPS[name](x, y, groups=groups)
