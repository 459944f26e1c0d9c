"""The paper's claims, by simulation and on tables; and those of them that do not hold."""

from functools import partial

import numpy as np
import pytest
import reference
from samples import assert_close
from scipy import stats

import xiarray as xa
from xiarray import simulate, theory

on_classes = partial(xa.xi_plus, categorical=True)


def test_consistency():
    sampler = simulate.bivariate_normal(0.8)
    errors = [
        abs(simulate.monte_carlo(xa.xi_plus, sampler, n, 4, rng=0).mean - 0.4181)
        for n in (100, 3000, 100_000)
    ]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.015


@pytest.mark.parametrize(
    ("statistic", "r", "n", "printed"),
    [
        (xa.xi_plus, -0.9, 20, 0.3363),
        (xa.xi_plus, 0, 50, 0.0392),
        (xa.xi_chatterjee, 0.5, 200, 0.1408),
    ],
)
def test_cells_of_tables_2_and_3(statistic, r, n, printed):
    result = simulate.monte_carlo(statistic, simulate.bivariate_normal(r), n, 4000, rng=0)
    assert abs(result.mean - printed) < 4 * result.mc_se


def test_the_null_distribution_of_theorem_3_2():
    values = simulate.monte_carlo(
        on_classes, simulate.shifted_classes(0, 3), 400, 3000, rng=0
    ).values
    assert stats.kstest(400 * values, lambda q: 1 - theory.null_sf(q, 3)).pvalue > 0.01


def test_theorem_3_2_is_not_about_equation_3_5(rng):
    n, x, y = 200, rng.integers(3, size=200), rng.normal(size=200)
    printed = (
        6 * np.mean((reference.weights(x, categorical=True) @ reference.indicators(y)) ** 2) - 2
    )
    # n times (3.5) is larger by about 3, which is more than the law's mean of 2.
    assert_close(printed, on_classes(x, y) * (1 - 1 / n**2) + 3 / n + 1 / n**2)


def test_the_normal_limit_of_theorem_3_4():
    cdfs = stats.norm.cdf(np.linspace(-8, 10, 20_000) - np.arange(3)[:, None])
    truth = theory.table_xi_plus(np.diff(cdfs))
    interval = partial(xa.confidence_interval, statistic="xi_plus", categorical=True)
    values = simulate.monte_carlo(interval, simulate.shifted_classes(1, 3), 4000, 600, rng=0).values
    assert stats.kstest((values[:, 0] - truth) / values[:, 3], "norm").pvalue > 0.01


def test_the_equivalent_forms_of_proposition_2_1(rng):
    p = rng.dirichlet(np.ones(20)).reshape(4, 5)
    px, py = p.sum(axis=1), p.sum(axis=0)
    conditional, cdf = p.cumsum(axis=1) / px[:, None], py.cumsum()
    spread = py @ (cdf * (1 - cdf))
    forms = [
        1 - px @ (conditional * (1 - conditional)) @ py / spread,
        (px @ (1 - conditional) ** 2 - (1 - cdf) ** 2) @ py / spread,
        (px @ conditional**2 - cdf**2) @ py / spread,
        px @ (conditional - cdf) ** 2 @ py / spread,
    ]
    assert_close(forms, [theory.table_xi_plus(p)] * 4)


@pytest.mark.parametrize(
    "measure", [theory.table_xi_plus, theory.table_xi, partial(theory.table_xi_general, l=1)]
)
def test_the_two_extremes(rng, measure):
    px = rng.dirichlet(np.ones(5))
    assert_close(measure(np.outer(px, [0.2, 0.5, 0.3])), 0)
    assert_close(measure(px[:, None] * np.eye(3)[[2, 0, 1, 0, 2]]), 1)
    assert 0 < measure(rng.dirichlet(np.ones(15)).reshape(5, 3)) < 1


def test_a_binary_y_does_not_give_the_squared_correlation():
    # y = x² on x = -1, 0, 1 is uncorrelated with x (Diagnostic 2.1 would give 0).
    assert_close(theory.table_xi_plus([[0, 1], [1, 0], [0, 1]]), 1)


def test_the_family_leaves_the_unit_interval_and_two_of_its_members_differ(rng):
    tables = rng.dirichlet(np.full(6, 0.2), 3000).reshape(-1, 2, 3) + 1e-9
    assert np.max(theory.table_xi_general(tables, k=2, l=1)) > 1.1
    assert_close(theory.table_xi_general([[3, 2, 1], [2, 1, 1]], k=2, l=1), 0.05096, 5e-6)
