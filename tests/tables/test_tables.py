import numpy as np
import pytest
import reference
import reference.adaptive
from samples import assert_close, with_missing
from scipy import sparse, stats

import xiarray as xa

SINGLE = {
    "chatterjee": reference.chatterjee,
    "xi_plus": lambda x, y: reference.xi_plus(x, y, rank_x=True),
    "debiased": reference.adaptive.xi_debiased,
}


@pytest.fixture
def table(rng):
    a, b, c = rng.normal(size=(3, 45))
    return np.column_stack([a, np.sin(3 * a), (a + b).round(), c > 0, b * c])


def cell_by_cell(formula, x, y):
    return np.array([reference.each(formula, [a] * y.shape[1], y.T) for a in x.T])


@pytest.mark.parametrize(
    ("statistic", "gaps"),
    [("chatterjee", False), ("chatterjee", True), ("xi_plus", True), ("debiased", False)],
)
def test_each_cell_is_the_single_estimate(lib, rng, table, statistic, gaps):
    if gaps:
        table[:, 1:3] = with_missing(rng, table[:, 1:3])[0]
    expected = cell_by_cell(SINGLE[statistic], table, table)
    assert_close(lib(xa.pairwise, table, statistic=statistic), expected, max(lib.error, 1e-9))


@pytest.mark.parametrize("statistic", ["chatterjee", "xi_plus", "multiscale"])
def test_each_cell_is_the_single_test(rng, table, statistic):
    table[:, 1:3] = with_missing(rng, table[:, 1:3])[0]
    table[:, 4] = table[:, 4].round()
    result = xa.pairwise_test(table, table[:, ::-1], statistic=statistic)
    options = {"statistic": statistic, **({"rank_x": True} if statistic == "xi_plus" else {})}
    expected = cell_by_cell(
        lambda x, y: (*xa.independence_test(x, y, **options), len(x)), table, table[:, ::-1]
    )
    assert_close(np.stack(result, axis=-1), expected, 1e-9)


def test_tests_of_an_integer_table(lib, rng):
    table = np.column_stack([rng.permutation(40), rng.integers(4, size=(40, 2))])
    result = lib(xa.pairwise_test, table)
    expected = xa.independence_test(table[..., None], table[:, None], statistic="chatterjee")
    assert_close(np.array(result), [*expected, np.full((3, 3), 40)])


@pytest.mark.parametrize("options", [{}, {"ties": "random", "rng": 1}, {"normalize": True}])
def test_blocks_do_not_change_the_result(rng, options):
    table = rng.integers(9, size=(30, 23)).astype(float)
    table[3, ::5] = np.nan
    expected = xa.pairwise(table, **options)
    with xa.config(memory=30_000):
        assert_close(xa.pairwise(table, **options), expected)
    if "rng" not in options:
        single = xa.xi_chatterjee(table[..., None], table[:, None], nan_policy="omit", **options)
        assert_close(expected, single)


def test_a_list_joins_the_tables_library(lib, table):
    expected = cell_by_cell(reference.adaptive.xi_debiased, table, table[:, :1])
    assert_close(
        lib(xa.pairwise, table, table[:, 0].tolist(), statistic="debiased"), expected, 1e-9
    )


def test_symmetric(table):
    one_way = cell_by_cell(reference.chatterjee, table, table)
    expected = np.maximum(one_way, one_way.T)
    assert_close(xa.pairwise(table, symmetric=True), expected)
    assert_close(xa.pairwise(table[:, :2], table, symmetric=True), expected[:2])


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array])
def test_sparse_tables(rng, kind):
    table = rng.poisson(0.6, (50, 6)).astype(float)
    table[4, 2] = np.nan
    assert_close(xa.pairwise(kind(table)), cell_by_cell(reference.chatterjee, table, table))
    y = rng.normal(size=50)
    assert_close(np.array(xa.screen(kind(table), y)), np.array(xa.screen(table, y)))


@pytest.mark.parametrize("table_first", [True, False])
def test_screen_controls_the_rate_by_benjamini_and_hochberg(lib, rng, table_first):
    column = rng.normal(size=60)
    table = rng.normal(size=(60, 30)) + column[:, None] * np.linspace(0, 2, 30)
    x, y = (table, column) if table_first else (column, table)
    result = lib(xa.screen, x, y, statistic="chatterjee", fdr=0.1)
    expected = stats.chatterjeexi(x.reshape(60, -1), y.reshape(60, -1))
    qvalues = stats.false_discovery_control(expected.pvalue)
    assert_close(np.array(result), [expected.statistic, expected.pvalue, qvalues, qvalues <= 0.1])
    assert 0 < result.selected.sum() < 30


def test_dead_columns_are_nan_alone_and_are_not_tests(table):
    dead = np.column_stack([np.ones(45), table, np.full(45, np.nan)])
    with pytest.warns(RuntimeWarning, match="constant"):
        matrix = xa.pairwise(dead)
    assert_close(matrix, np.pad(xa.pairwise(table), 1, constant_values=np.nan))
    for flip in (1, -1):
        with pytest.warns(RuntimeWarning, match="constant"):
            result = xa.screen(*(dead, table[:, 0])[::flip])
        expected = xa.screen(*(table, table[:, 0])[::flip])
        assert_close(result.qvalue, np.pad(expected.qvalue, 1, constant_values=np.nan))
        assert not result.selected[[0, -1]].any()


def test_other_nan_policies(table):
    table[0, 1] = np.nan
    gaps = np.isnan(xa.pairwise(table, nan_policy="propagate"))
    assert_close(gaps, (np.arange(5) == 1) | (np.arange(5) == 1)[:, None])
    with pytest.raises(ValueError, match="missing values"):
        xa.pairwise(table, nan_policy="raise")


def test_progress(table, capsys):
    xa.pairwise(table, progress=True)
    assert "25/25" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda t: xa.screen(t, t), ValueError, "single column"),
        (lambda t: xa.screen(t, t[:, 0], fdr=5), ValueError, "`fdr`"),
        (lambda t: xa.pairwise(t, t[1:]), ValueError, "equally many rows"),
        (lambda t: xa.pairwise(t[..., None]), ValueError, "`x` must be a column or a table"),
        (lambda t: xa.pairwise(t, statistic="multiscale"), ValueError, "`statistic`"),
        (lambda t: xa.pairwise(t, axis=1), TypeError, "`axis` is not an option"),
        (lambda t: xa.foci(t, t[:, 0], start=[9]), ValueError, "`start`"),
        (lambda t: xa.foci(t, t[:, 0], start=[1, 1]), ValueError, "`start`"),
        (lambda t: xa.foci(t, t[:, 0], start=[1, 2], max_features=1), ValueError, "`max_features`"),
    ],
)
def test_bad_input_is_named(table, call, error, words):
    with pytest.raises(error, match=words):
        call(table)


def test_a_warning_about_a_predictor_names_every_such_column(rng):
    x = rng.normal(size=(400, 4))
    x[:, [1, 3]] = rng.standard_cauchy(size=(400, 2)) ** 3
    with xa.config(memory=2**16), pytest.warns(xa.AssumptionWarning) as caught:
        xa.pairwise(x, x[:, 0], statistic="xi_plus", rank_x=False)
    (message,) = (str(each.message) for each in caught)
    assert "heavy-tailed" in message
    assert message.endswith("This concerns `x[1]`, `x[3]`.")
