"""The lattice on every library, against the exact path on NumPy."""

from functools import partial

import numpy as np
import pytest
from samples import (
    assert_close,
    hard_batch,
    heavy_tails_expected,
    kernel_conditional,
    kernel_debiased,
    kernel_interval,
    lone_event,
    own_weight_expected,
    predictors,
    with_missing,
)
from studies.binned import DESIGNS, draw

import xiarray as xa
from xiarray._sums import lattice

pytestmark = [
    heavy_tails_expected,
    own_weight_expected,
    pytest.mark.filterwarnings("ignore::xiarray.ConstantInputWarning"),
]
across = {"axis": 1, "nan_policy": "omit"}
ESTIMATORS = {"xi_plus": xa.xi_plus, "xi_debiased": kernel_debiased}
each_estimator = pytest.mark.parametrize("function", ESTIMATORS.values(), ids=ESTIMATORS)


def assert_exact(lib, function, *arrays, **options):
    found = lib(function, *arrays, method="fast", **options)
    assert_close(found, function(*arrays, method="exact", **options), 1e-8)


def awkward_batch(rng, samples, n):
    """Ties, lone rows and lumps, at any distance. Each y is noise, a step or a single event."""
    x = np.vstack([predictors(rng, n) for _ in range(samples // 7)])
    x = np.where(rng.random(x.shape) < rng.random((len(x), 1)) ** 0.2, x.round(), x)
    ranks = x.argsort().argsort()
    kinds = rng.normal(size=x.shape), ranks > n // 2, ranks == n - 2, -1 * (ranks == 1), x
    return x, np.choose(rng.integers(len(kinds), size=(len(x), 1)), kinds)


@each_estimator
def test_the_designs_of_the_study(lib, function):
    x, y = np.stack([draw(design, name, 1200) for name, design in DESIGNS.items()], axis=1)
    assert_exact(lib, function, x, y, axis=1)


@pytest.mark.parametrize("nominal", [False, True])
@pytest.mark.parametrize("n", [5, 20, 90])
def test_thousands_of_awkward_samples(engine, rng, n, nominal):
    x, y = with_missing(rng, *awkward_batch(rng, 2100, n))
    widths = 10 ** rng.uniform(-2, 1, len(x))
    for function in (
        *ESTIMATORS.values(),
        partial(xa.xi_plus, rank_x=True),
        partial(xa.xi_plus, bandwidth=widths),
    ):
        call = partial(function, x, y.round() if nominal else y, nominal=nominal, **across)
        assert_close(call(method="fast"), call(method="exact"), 1e-8)


@pytest.mark.parametrize("nominal", [False, True])
def test_any_bandwidth_in_many_windows(lib, rng, nominal):
    x, y = with_missing(rng, *(array[:8] for array in hard_batch(rng, 150)))
    widths = np.array([1e-9, 1e-3, 0.05, 1e3] * 2)
    with xa.config(memory=2**21, workers=1):
        assert_exact(lib, xa.xi_plus, x, y.round(), bandwidth=widths, nominal=nominal, **across)


@pytest.mark.parametrize("nominal", [False, True])
def test_classes_beside_the_number(lib, rng, nominal):
    # Most rows of the small classes have few neighbours, and some have none.
    flags, x = rng.random((400, 4)) < 0.15, rng.normal(size=400).round(1)
    y = (x * flags[:, 0] + rng.normal(size=400)).round()
    with xa.config(memory=2**21, workers=1):
        assert_exact(lib, kernel_conditional, x, y, given=flags, nominal=nominal)


@pytest.mark.libraries("numpy", "strict", "torch", "cupy")
def test_too_many_rows_without_neighbours_name_the_limit(lib, rng):
    (x, y), flags = rng.normal(size=(2, 600)), rng.random((600, 8)) < 0.5
    with xa.config(max_pairs=10**4), pytest.warns(xa.UndefinedResultWarning, match="max_pairs"):
        assert np.isnan(lib(kernel_conditional, x, y, given=flags))


def test_the_interval_with_a_fixed_bandwidth(engine, rng):
    x, y = with_missing(rng, *(array[::3] for array in hard_batch(rng, 700)))
    call = partial(kernel_interval, x, y, **across)
    assert_close(call(method="fast"), call(method="exact"), 1e-8)


def test_a_lone_row_between_two_ties_needs_exact_sums(engine, monkeypatch):
    x = np.sign(np.arange(1001.0) - 500)
    exact = kernel_debiased(x, x, method="exact")
    assert_close(kernel_debiased(x, x, method="fast"), exact, 1e-8)
    monkeypatch.setattr(lattice, "_LEAST_PAIRS", -np.inf)
    assert not abs(kernel_debiased(x, x, method="fast") - exact) < 1e-6


@pytest.mark.parametrize("half", [1000, 10_000])
def test_a_lone_event_between_two_ties(lib, half):
    x, y, expected = lone_event(half)
    assert_close(lib(xa.xi_plus, x, y, method="fast"), expected, 1e-8)


def test_one_event_among_a_million_rows(engine):
    # Left out, the event has only rows of zeros for neighbours, so x adds nothing.
    x = np.eye(1, 1_000_001, 500)[0]
    for nominal in (False, True):
        assert_close(xa.xi_debiased(x, x, nominal=nominal), 0.0, 1e-8)
        assert_close(xa.xi_plus(x, x, nominal=nominal), 1.0, 1e-8)
