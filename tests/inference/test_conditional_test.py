import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import reference.features as reference
from common import scratch_bytes
from samples import assert_close
from scipy import sparse
from studies.conditional_designs import ALTERNATIVES, FAILURES, NEAR_COPIES, NULLS, RULES, shared

import xiarray as xa
from xiarray._inference import strata
from xiarray._tables import shortcuts

DESIGNS = {
    name[:2]: design
    for name, design in (NULLS | FAILURES | ALTERNATIVES | RULES | NEAR_COPIES).items()
}
DESIGNS["rule"] = shared(2, lambda z: 4.0 * ((z[0] > 0.5) & (z[1] > -0.6)))
any_misfit = pytest.mark.filterwarnings("ignore:The regression has missed")


def pvalues(rng, design, n, count):
    return np.array(
        [
            xa.conditional_test(x, y, given=z).pvalue
            for x, y, z in (design(rng, n) for _ in range(count))
        ]
    )


def confounded(rng, n=300, width=6):
    """Every column follows z. Only the first says more of y."""
    z, noise = rng.normal(size=(n, 2)), rng.normal(size=(n, width + 1))
    m = np.sin(2 * z[:, :1]) + z[:, 1:]
    return m + noise[:, :-1], m[:, 0] + noise[:, 0] + noise[:, -1], z


@pytest.mark.parametrize("name", ["N2", "rule", "A6"])
def test_numbers_follow_the_formula(lib, rng, name):
    x, y, z = DESIGNS[name](rng, 250)
    assert_close(lib(xa.conditional_test, x, y, given=z), reference.conditional_test(x, y, z), 1e-5)


@pytest.mark.parametrize(("d", "count"), [(0, 40), (1, 3)])
def test_labels_and_missing_values_follow_the_formula(lib, rng, d, count):
    c, z, e = rng.integers(count, size=200), rng.normal(size=(200, d)), rng.normal(size=(2, 200))
    x, y = np.sin(c) + e[0], np.digitize(np.sin(c) + z.sum(axis=1) + e[1] + e[0] / 4, [-1, 0, 1])
    x[:15] = np.nan
    options = {"categorical": [0], "nominal": True, "nan_policy": "omit"}
    result = lib(xa.conditional_test, x, y, given=np.column_stack([c, z]), **options)
    expected = reference.conditional_test(x[15:], y[15:], z[15:], c[15:], (False, True))
    assert_close(result, expected, 1e-5)


def test_nothing_given(rng):
    x, y = rng.normal(size=(2, 80))
    expected = reference.conditional_test(x, y, np.empty((80, 0)))
    for given in (None, np.empty((80, 0)), pd.DataFrame(index=range(80)), np.ones(80)):
        result = xa.conditional_test(x, y, given=given)
        assert_close(result, expected, 1e-6 if np.size(given) != 80 else 0.1)


def test_what_must_not_matter(rng):
    x, y, given = DESIGNS["M1"](rng, 300)
    test, order = partial(xa.conditional_test, log=True), rng.permutation(300)
    expected = test(x, y, given=given)
    renamed = given.assign(
        t=1e200 * given["t"], c=given["c"].cat.rename_categories(list("zyxw")).astype(str)
    )
    assert_close(test(x, np.exp(y), given=renamed), expected, 1e-7)
    assert_close(test(x[order], y[order], given=given.iloc[order]), expected, 1e-7)
    with xa.config(memory=2**16):
        assert_close(test(x, y, given=given), expected, 1e-7)
    assert_close(np.exp(expected.pvalue), xa.conditional_test(x, y, given=given).pvalue)


def test_a_budget_too_small_for_the_table_of_polynomials(lib, rng):
    c, (z, e, f) = rng.integers(3, size=1500), rng.normal(size=(3, 1500))
    x, y, given = np.sin(3 * z) + c + e, z * c + f + e / 10, np.c_[c, z]
    with xa.config(memory=2**17):
        found = lib(xa.conditional_test, x, y, given=given, categorical=[0])
    assert_close(found, xa.conditional_test(x, y, given=given, categorical=[0]), 1e-6)


def test_memory_is_the_budget_and_some_columns(rng):
    z, e, f = rng.normal(size=(3, n := 200_000))
    x, y = z + e, z + f + e
    with xa.config(memory=2**23):
        assert scratch_bytes(lambda: xa.conditional_test(x, y, given=z)) < 2**23 + 400 * n


@any_misfit
@pytest.mark.parametrize("name", ["N1", "N3", "N6", "N8", "C2", "M1"])
@pytest.mark.slow
def test_size(rng, name):
    found = pvalues(rng, DESIGNS[name], 200, 200)
    assert 2 <= np.sum(found <= 0.05) <= 20


@any_misfit
@pytest.mark.parametrize("name", ["A1", "A5", "A9"])
@pytest.mark.slow
def test_power(rng, name):
    assert np.mean(pvalues(rng, DESIGNS[name], 200, 100) <= 0.05) > 0.35


@any_misfit
@pytest.mark.filterwarnings("ignore:`given` fixes")
@pytest.mark.parametrize(("name", "n"), [("R1", 400), ("R2", 2000), ("rule", 2000)])
def test_size_under_a_rule(rng, name, n):
    assert np.sum(pvalues(rng, DESIGNS[name], n, 50) <= 0.05) <= 7


@any_misfit
def test_loud_noise_does_not_pass_for_steps(rng, monkeypatch):
    z = rng.normal(size=(20, 2000))
    x, y = rng.normal(size=(2, 20, 2000)) * np.where(z > 1.3, 10, 1)
    found = [xa.conditional_test(*each, given=t) for *each, t in zip(x, y, z, strict=True)]
    monkeypatch.setattr(strata, "_LEAST_EVIDENCE", np.inf)
    uncut = [xa.conditional_test(*each, given=t) for *each, t in zip(x, y, z, strict=True)]
    assert sum(np.allclose(*both) for both in zip(found, uncut, strict=True)) >= 10


def test_cuts_do_not_depend_on_the_order_of_tied_rows(rng):
    x, y, z = DESIGNS["rule"](rng, 500)
    z, order = z.round(1), np.argsort(y)
    expected = reference.conditional_test(x, y, z)
    assert_close(xa.conditional_test(x[order], y[order], given=z[order]), expected, 1e-6)


def test_near_copies_of_given_are_not_rejected_in_silence(rng):
    x, y, z = DESIGNS["K4"](rng, 400)
    table = np.column_stack([x, rng.normal(size=400)])
    for test, tested in ((xa.conditional_test, x), (xa.screen, table)):
        with pytest.warns(xa.AssumptionWarning) as caught:
            assert np.min(test(tested, y, given=z).pvalue) < 0.05
        assert any("all but fixes" in str(each.message) for each in caught)
    # The way out that it names.
    assert xa.conditional_test(x - z.sum(axis=1), y - z.sum(axis=1), given=z).pvalue > 0.01


def test_many_columns_of_flags_count_as_numbers(lib, rng):
    flags, (e, f) = rng.uniform(size=(300, 9)) < 0.4, rng.normal(size=(2, 300))
    x, y = flags.sum(axis=1) + e, flags.sum(axis=1) + f + e / 2
    found = lib(xa.conditional_test, x, y, given=flags)
    assert found[1] < 1e-3
    assert_close(found, reference.conditional_test(x, y, 1.0 * flags), 1e-5)


@any_misfit
def test_an_effect_that_changes_sign_with_the_class_beside_numbers(rng):
    c, (t, e, f) = rng.integers(2, size=600), rng.normal(size=(3, 600))
    given = pd.DataFrame({"t": t, "c": c == 1})
    assert xa.conditional_test(t + e, t + f + (c - 0.5) * e, given=given).pvalue < 1e-4


@pytest.mark.parametrize("given", ["numbers", "classes", "nothing"])
def test_rare_events_that_never_meet_are_no_evidence(rng, given):
    def design(rng, n):
        x, y = rng.uniform(size=(2, n)) < 0.015
        return x, y, {"numbers": rng.normal(size=n), "classes": rng.normal(size=n) > 0}.get(given)

    found = pvalues(rng, design, 1000, 100)
    assert np.sum(found <= 0.05) <= 10
    assert found.min() > 1e-3


def test_several_columns_and_many_labels(rng):
    x, y, z = confounded(rng, 600)
    assert xa.conditional_test(x[:, :3], y, given=z).pvalue < 1e-6
    assert xa.conditional_test(x[:, 1:3], np.column_stack([y, x[:, 3]]), given=z).pvalue > 0.01
    labels = rng.integers(40, size=600)
    test = partial(xa.conditional_test, given=z, nominal=True)
    assert test(y + 3 * (labels % 2), labels).pvalue < 0.001 < test(y, labels).pvalue


def test_a_missed_confounder_gets_a_warning(rng):
    x, y, z = DESIGNS["F1"](rng, 600)
    with pytest.warns(RuntimeWarning, match="missed a pattern in `given`"):
        assert xa.conditional_test(x, y, given=z).pvalue < 0.05
    with pytest.warns(RuntimeWarning, match="missed a pattern in `given`"):
        xa.screen(np.column_stack([x, rng.normal(size=600)]), y, given=z)
    # The way out that it names.
    assert xa.conditional_test(x, y, given=z.sum(axis=1)).pvalue > 0.01


def test_true_dependence_seldom_does(rng):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(50):
            x, y, z = confounded(rng)
            assert xa.conditional_test(x[:, 0], y, given=z).pvalue < 1e-4
    assert len(caught) <= 2


def fixed():
    return pytest.warns(xa.AssumptionWarning, match="`given` fixes.*`groups`")


def test_a_fit_that_uses_most_rows_gets_a_warning(rng):
    x, y, z = DESIGNS["N1"](rng, 50)
    with pytest.warns(RuntimeWarning, match="most of the degrees of freedom"):
        xa.conditional_test(x, y, given=z)
    with fixed(), pytest.warns(RuntimeWarning, match="most of the degrees of freedom"):
        assert xa.conditional_test(x[:12], y[:12], given=z[:12]) == (0, 1)


def test_degenerate_data(rng):
    x, y, z = rng.normal(size=(3, 200))
    classes = np.array(list("abcd"))[np.digitize(z, [-1, 0, 1])]
    assert xa.conditional_test(np.ones(200), y, given=z) == (0, 1)
    for tested, given in ((np.exp(z), z), (classes, classes)):
        with fixed():
            assert xa.conditional_test(tested, y, given=given) == (0, 1)
    with pytest.warns(RuntimeWarning, match="`y` is constant"):
        assert np.isnan(xa.conditional_test(x, np.ones(200), given=z).pvalue)
    z[:2], x[2] = (np.inf, -np.inf), np.inf
    assert 0.01 < xa.conditional_test(x, y, given=z).pvalue < 1
    z[3] = np.nan
    assert np.isnan(xa.conditional_test(x, y, given=z)).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"given": np.ones(5)}, "lengths"),
        ({"given": np.ones((9, 2, 2))}, "`given` must have shape"),
        ({"given": np.eye(9, 400)}, "402 columns.*Give fewer columns"),
        ({"given": np.full(9, np.nan), "nan_policy": "raise"}, "`given` has missing values"),
        ({"categorical": [3]}, "`categorical` must hold names or positions"),
        ({"x": [1, 2, 3], "y": [1, 3, 2], "given": None}, "at least 4 rows"),
    ],
)
def test_errors(change, message):
    arguments = {"x": np.arange(9), "y": np.arange(9) % 4, "given": np.arange(9) % 2}
    with pytest.raises(ValueError, match=message):
        xa.conditional_test(**arguments | change)


def test_screen_follows_the_formula(lib, rng):
    x, y, z = confounded(rng, 150, 3)
    x[:, 1], x[:9, 2], z[-4:, 0] = x[:, 1].round(), np.nan, np.nan
    kept = [slice(first, -4) for first in (0, 0, 9)]
    expected = [reference.conditional_test(x[k, i], y[k], z[k]) for i, k in enumerate(kept)]
    result = lib(xa.screen, x, y, given=z)
    assert_close(np.array(result[:2]).T, expected, 1e-5)
    assert result.selected.tolist() == [True, False, False]


def test_screen_regresses_once_whichever_argument_is_the_table(rng, monkeypatch):
    fits, regress = [], shortcuts.fit_given
    monkeypatch.setattr(shortcuts, "fit_given", lambda *a, **k: fits.append(0) or regress(*a, **k))
    monkeypatch.setattr(shortcuts, "evaluate", None)
    x, y, z = confounded(rng, width=40)
    x, y[:5], z[5:9] = np.maximum(x - 1, 0), np.nan, np.nan
    expected = [xa.conditional_test(c, y, given=z, nan_policy="omit").pvalue for c in x.T]
    with xa.config(memory=2**19):
        assert_close(xa.screen(x, y, given=z).pvalue, expected, 1e-7)
        assert_close(xa.screen(y, sparse.csr_array(x), given=z).pvalue, expected, 1e-7)
    assert len(fits) == 2


def test_screen_of_a_mixed_frame(rng):
    x, y, z = confounded(rng)
    frame = pd.DataFrame({"a": x[:, 0], "b": np.array(list("uvw"))[np.digitize(x[:, 1], [0, 1])]})
    given = pd.DataFrame({"z": z[:, 1], "site": np.digitize(z[:, 0], [-0.5, 0.5])})
    with pytest.warns(RuntimeWarning, match=r"constant.*'c'"):
        result = xa.screen(frame.assign(c=1), y, given=given, categorical=["site"], log=True)
    test = partial(xa.conditional_test, given=given, categorical="site", log=True)
    assert_close(result.pvalue, [*(test(frame[name], y).pvalue for name in "ab"), np.nan], 1e-7)
    with pytest.raises(ValueError, match="leave `statistic` out"):
        xa.screen(frame, y, given=given, statistic="chatterjee")
    with pytest.raises(TypeError, match="`bandwidth` is not an option"):
        xa.screen(frame, y, given=given, bandwidth=1)
    with pytest.raises(ValueError, match=r"`given\['id'\]`.*Leave it out"):
        xa.screen(frame, y, given=given.assign(id=[f"row {i}" for i in range(300)]))


def test_foci_with_alpha_leaves_the_noise_out():
    found = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x = rng.integers(3, size=(500, 5))
        y = x[:, 1] + x[:, 3] + rng.normal(size=500)
        found.append(sorted(xa.foci(x, y, alpha=0.05, rng=seed).selected.tolist()))
    assert all({1, 3} <= set(each) for each in found)
    assert found.count([1, 3]) >= 17  # At this level, one in twenty takes a third column.


def test_foci_with_alpha_on_each_library(lib, rng):
    x, noise = rng.normal(size=(200, 3)), rng.normal(size=200)
    result = xa.foci(lib.convert(x), lib.convert(x[:, 2] + noise / 4), alpha=0.01, stop=False)
    assert lib.to_numpy(result.selected).tolist() == [2]


def test_alpha_with_start_missing_values_and_several_responses(rng):
    x, noise = rng.normal(size=(400, 4)), rng.normal(size=(400, 2))
    y = x[:, [1, 3]] + noise / 3
    x[:20, 2] = np.nan
    selected = xa.foci(x, y, start=[0], alpha=0.01, stop=False).selected
    assert (selected[0], sorted(selected[1:])) == (0, [1, 3])
    assert xa.foci(x, noise[:, 0], alpha=0.01).selected.size == 0
    assert xa.sklearn.FOCISelector(alpha=0.01, stop=False).fit(x, y[:, 0]).selected_.tolist() == [1]
    with pytest.raises(ValueError, match="`alpha` must be"):
        xa.foci(x, y, alpha=5)
