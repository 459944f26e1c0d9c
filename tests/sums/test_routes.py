"""The same awkward data down every engine and public function: one value, or one failure."""

import itertools
import warnings
from functools import partial

import numpy as np
import pytest
import reference
import reference.adaptive
from samples import assert_close, kernel_debiased, kernel_interval
from scipy import sparse

import xiarray as xa

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

# A route takes the compiled engine only where it says so.
pytestmark = pytest.mark.usefixtures("plain_numpy")
SIZES = 4, 5, 8, 10, 20, 40, 130, 300, 700
NUMBERS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "in order": lambda rng, n: np.arange(n, dtype=float),
    "counts": lambda rng, n: rng.poisson(2, n).astype(float),
    "skewed": lambda rng, n: rng.lognormal(0, 1.5, n),
    "mostly zero": lambda rng, n: rng.exponential(size=n) * (rng.random(n) < 0.1),
    "a lone row": lambda rng, n: rng.permutation(np.eye(1, n)[0]),
    "far clusters": lambda rng, n: 50 * rng.integers(3, size=n) + 0.1 * rng.normal(size=n),
    "constant": lambda rng, n: np.full(n, 7.0),
}
RELATIONS = {
    "none": lambda rng, x, other: other,
    "equal": lambda rng, x, other: x,
    "step": lambda rng, x, other: 1.0 * (x > np.median(x)),
    "noisy": lambda rng, x, other: np.sin(x) + other,
    "rounded": lambda rng, x, other: (x + rng.normal(size=len(x))).round(),
}


def awkward_case(seed):
    """A description, x, y, and the options that say how to read them."""
    rng = np.random.default_rng(seed)
    n = SIZES[seed % len(SIZES)]
    kind, other, relation = (rng.choice(list(names)) for names in (NUMBERS, NUMBERS, RELATIONS))
    x = NUMBERS[kind](rng, n)
    y = RELATIONS[relation](rng, x, NUMBERS[other](rng, n))
    categorical, nominal, has_missing = (bool(flag) for flag in rng.random(3) < 0.3)
    x, y = np.floor(x) % 7 if categorical else x, np.floor(y) % 5 if nominal else y
    if has_missing:
        x, y = (np.where(rng.random(n) < 0.1, np.nan, column) for column in (x, y))
    options = {"categorical": categorical, "nominal": nominal, "nan_policy": "omit"}
    return f"{n} rows, x {kind}, y {relation} ({other}), {options}", x, y, options


def with_numba(function, x, y, **options):
    with xa.config(engine="numba"):
        return function(x, y, **options)


def in_chunks(function, x, y, **options):
    with dask.config.set(scheduler="synchronous"):
        lazy = (da.from_array(column, chunks=len(x) // 2 + 1) for column in (x, y))
        return function(*lazy, **options)


def engines(function, rough):
    """Each way to run an estimator, with the error that it promises."""
    return {
        "auto": (function, 1e-8),
        "exact": (partial(function, method="exact"), 1e-10),
        "fast": (partial(function, method="fast"), 1e-8),
        "sweep": (partial(with_numba, function), 1e-8),
        "binned": (partial(function, method="binned"), rough),
        "chunks": (partial(in_chunks, function, method="binned"), rough),
        "batch": (lambda x, y, **options: function(np.c_[x, x], y, **options)[1], 1e-8),
    }


def first_field(function, **fixed):
    return lambda x, y, **options: function(x, y, **fixed, **options)[0]


def of_table(function, convert=np.asarray, **fixed):
    """For a function of tables: y is a table's only column."""

    def route(x, y, **options):
        result = function(x, convert(y[:, None]), **fixed, **options)
        return np.ravel(result[0] if isinstance(result, tuple) else result)[0]

    return route


def as_tests(statistic, **fixed):
    permuted = {"method": "permutation", "n_resamples": 9, "rng": 0}
    routes = {
        "test": first_field(xa.independence_test, statistic=statistic),
        "permutation test": first_field(xa.independence_test, statistic=statistic, **permuted),
        "pairwise": of_table(xa.pairwise, statistic=statistic, **fixed),
        "pairwise_test": of_table(xa.pairwise_test, statistic=statistic, **fixed),
        "screen": of_table(xa.screen, statistic=statistic, **fixed),
        "sparse screen": of_table(xa.screen, sparse.csc_array, statistic=statistic, **fixed),
    }
    routes |= {f"compiled {name}": partial(with_numba, routes[name]) for name in ("test", "screen")}
    return {name: (route, 1e-8) for name, route in routes.items()}


ROUTES = {
    "xi_plus": {
        **engines(xa.xi_plus, 1e-5),
        **as_tests("xi_plus", rank_x=False),
        "test in chunks": (partial(in_chunks, first_field(xa.independence_test)), 1e-5),
    },
    "debiased": {
        **engines(kernel_debiased, 2e-4),
        "interval": (first_field(kernel_interval), 1e-8),
        "pairwise": (of_table(xa.pairwise, statistic="debiased", adaptive=False), 1e-8),
    },
    "adaptive": {
        **engines(xa.xi_debiased, 2e-4),
        "interval": (first_field(xa.confidence_interval), 1e-8),
        "pairwise": (of_table(xa.pairwise, statistic="debiased"), 1e-8),
    },
    "chatterjee": {
        "auto": (xa.xi_chatterjee, 1e-10),
        "interval": (first_field(xa.confidence_interval, statistic="chatterjee", rng=0), 1e-10),
        **as_tests("chatterjee"),
    },
}


TABLE_ROUTES = "pairwise", "pairwise_test", "screen", "sparse screen", "compiled screen"


def is_left_out(x, categorical, **_):
    """Whether a table gives NaN for this predictor, as a constant or as identifiers."""
    counts = np.unique(x[~np.isnan(x)], return_counts=True)[1]
    return len(counts) < 2 or (categorical and np.sum(counts == 1) >= max(8, 0.8 * counts.sum()))


def by_formula(statistic, x, y, categorical, nominal, nan_policy):
    complete = ~np.isnan(x + y)
    x, y = x[complete], y[complete]
    if len(set(y)) < 2:
        return np.nan
    if len(set(x)) < 2:
        return 0.0
    if statistic == "xi_plus":
        return (reference.nominal_xi_plus if nominal else reference.xi_plus)(
            x, y, categorical=categorical
        )
    if statistic == "chatterjee":
        return (reference.nominal_chatterjee if nominal else reference.chatterjee)(
            x, y, unordered=categorical
        )
    if categorical and len(set(x)) == len(x):
        return np.nan
    if statistic == "adaptive" and not categorical:
        return reference.adaptive.xi_debiased(x, y, nominal)
    formula = reference.nominal_debiased if nominal else reference.xi_debiased
    return formula(x, y, classes=(0,) if categorical else ())


def outcome(route, *arguments, **options):
    """The value, and the warnings that explain a NaN."""
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always", xa.XiarrayWarning)
        value = float(route(*arguments, **options))
    return value, [each for each in given if issubclass(each.category, xa.UndefinedResultWarning)]


@pytest.mark.parametrize("statistic", ROUTES)
@pytest.mark.parametrize("first_seed", range(0, 90, 30))
def test_every_route_gives_the_formula_or_a_warning(statistic, first_seed):
    wrong = []
    for seed in range(first_seed, first_seed + 30):
        description, x, y, options = awkward_case(seed)
        expected = by_formula(statistic, x, y, **options)
        for name, (route, tolerance) in ROUTES[statistic].items():
            value, reasons = outcome(route, x, y, **options)
            fails = np.isnan(expected) or (name in TABLE_ROUTES and is_left_out(x, **options))
            if not (np.isnan(value) and reasons if fails else abs(value - expected) <= tolerance):
                wrong.append(f"{name} gave {value}, not {expected}, for {seed}: {description}")
    assert not wrong, "\n".join(wrong)


@pytest.mark.parametrize("statistic", ROUTES)
def test_every_route_refuses_the_same_input(rng, statistic):
    x, y = rng.normal(size=(2, 50))
    for route, _ in ROUTES[statistic].values():
        with pytest.raises(ValueError, match="`nan_policy`"):
            route(x, y, nan_policy="drop")
        with pytest.raises(ValueError, match="missing"):
            route(np.where(x > 1, np.nan, x), y, nan_policy="raise")


def test_a_test_keeps_the_failure_of_its_statistic(rng):
    x, permuted = rng.normal(size=3000), {"method": "permutation", "n_resamples": 9, "rng": 0}
    labels, options = np.digitize(x, [-0.5, 0.5]), {"nominal": True, "bandwidth": 1e-320}
    with xa.config(max_pairs=8e6):
        value, (reason,) = outcome(xa.xi_plus, x, labels, **options)
        assert np.isnan(value)
        for method in ({}, permuted):
            with pytest.warns(xa.UndefinedResultWarning) as given:
                result = xa.independence_test(x, labels, **options, **method)
            assert np.isnan(result).all()
            assert [str(each.message) for each in given] == [str(reason.message)]


def test_one_event_cannot_predict_itself():
    # Left out, the event has only rows of zeros for neighbours, so x adds nothing.
    x = np.eye(1, 100_001, 500)[0]
    assert_close(xa.xi_debiased(x, x), 0.0, 1e-8)
    assert_close(in_chunks(kernel_debiased, x, x, method="binned"), 0.0, 2e-4)


@pytest.mark.parametrize(("n", "expected"), [(10, 0.830), (5, 0.756)])
def test_a_few_rows_in_chunks(n, expected):
    x = np.arange(n)
    assert_close(reference.xi_debiased(x, x), expected, 5e-4)
    assert_close(in_chunks(kernel_debiased, x, x, method="binned"), expected, 5e-4)


@pytest.mark.parametrize("between", [1, 5, 40, 60, 150])
def test_rows_between_two_large_ties_in_chunks(rng, between):
    # Their total weight is about their number, on either side of the limit for exact sums.
    x = np.r_[np.zeros(600), rng.uniform(1, 2, between), np.full(600, 3), rng.uniform(4, 5, 300)]
    y = ((x > 0) & (x < 3)) + 0.01 * rng.normal(size=len(x)).round()
    found = in_chunks(kernel_debiased, x, y, method="binned")
    assert_close(found, reference.xi_debiased(x, y), 2e-4)


@pytest.mark.parametrize(("n", "coordinates"), [*itertools.product(range(2, 9), (1, 2))])
def test_a_grid_on_a_few_rows(rng, n, coordinates):
    x, y = rng.normal(size=(40, n, coordinates)), rng.normal(size=(40, n))
    with warnings.catch_warnings(action="ignore", category=xa.AssumptionWarning):
        found = xa.xi_plus(x, y, axis=1, feature_axis=2, method="binned")
    assert_close(found, reference.each(reference.xi_plus, x, y), 1e-5)
