import numpy as np
import pytest
from samples import assert_close
from scipy import special, stats

from xiarray import theory

EXAMPLE = np.array([[0.3, 0.2, 0.1], [0.2, 0.1, 0.1]])


def cramer_von_mises_tail(q):
    """Anderson and Darling's series for the limit law."""
    j = np.arange(40)[:, None]
    z = (4 * j + 1) ** 2 / (16 * q)
    terms = abs(special.binom(-0.5, j)) * np.sqrt(4 * j + 1) * np.exp(-z) * special.kv(0.25, z)
    return 1 - terms.sum(axis=0) / (np.pi * np.sqrt(q))


def test_two_classes_give_the_cramer_von_mises_distribution(lib):
    q = np.append(np.geomspace(0.004, 4, 60), 1 / 6)
    assert_close(lib(theory.null_sf, 6 * q, 2), cramer_von_mises_tail(q), 1e-10)


def test_three_classes_give_kolmogorovs_distribution_far_into_the_tail():
    q = np.geomspace(0.1, 800, 80)
    expected = special.kolmogorov(np.pi * np.sqrt(q / 24))
    np.testing.assert_allclose(theory.null_sf(q, 3), expected, rtol=1e-9)


@pytest.mark.parametrize("n_classes", [2, 10, 2000])
def test_the_tail_is_positive_monotone_and_has_the_right_moments(n_classes):
    degrees = n_classes - 1
    tail = theory.null_sf(np.geomspace(1e-6, 1e7, 3000), n_classes)
    assert np.all(np.diff(tail) <= 0)
    assert tail[0] == 1
    assert tail[-1] > 0
    q, step = np.linspace(0, 2 * degrees + 40, 4001, retstep=True)
    tail = theory.null_sf(q, n_classes)
    assert np.trapezoid(tail, dx=step) == pytest.approx(degrees, 1e-6)
    assert np.trapezoid(2 * q * tail, dx=step) - degrees**2 == pytest.approx(0.8 * degrees, 1e-3)


def test_the_inverse(lib):
    alpha = np.array([1e-200, 1e-8, 0.05, 0.5, 0.999])
    q = lib(theory.null_isf, alpha, 4)
    np.testing.assert_allclose(theory.null_sf(q, 4), alpha, rtol=1e-8)


def test_ends_of_the_distribution():
    assert_close(theory.null_sf([-1, 0, np.inf, np.nan], 2), [1, 1, 0, np.nan], 0)
    assert_close(theory.null_isf([0, 1, np.nan], 2), [np.inf, 0, np.nan], 0)


def test_local_power(lib):
    delta = np.array([0, 0.5, 2])
    expected = stats.norm.sf(stats.norm.isf(0.01) - delta / 0.7)
    assert_close(lib(theory.local_power, delta, 0.7, 0.01), expected)


def test_gaussian_closed_forms(lib, rng):
    r = np.array([-1, -0.9, 0, 0.5, 0.8])
    assert_close(lib(theory.gaussian_xi, r), [1, 0.5804, 0, 0.1447, 0.4181], 5e-5)  # Table 2
    x, e = rng.normal(size=(2, 50_000))
    y = -0.6 * x + 0.8 * e
    assert_close(lib(theory.gaussian_spearman, np.array(-0.6)), stats.spearmanr(x, y)[0], 0.01)
    assert_close(lib(theory.gaussian_kendall, np.array(-0.6)), stats.kendalltau(x, y)[0], 0.01)


def test_example_2_1_and_its_reverse(lib):
    tables = np.array([EXAMPLE, EXAMPLE[:, ::-1]])
    # The paper says that xi_plus <= xi always, but reversing y swaps them.
    assert_close(lib(theory.table_xi_plus, tables), [0.002890, 0.003115], 5e-7)
    assert_close(lib(theory.table_xi, tables), [0.003115, 0.002890], 5e-7)


def test_the_conditional_measure_follows_its_definition(lib, rng):
    p = rng.dirichlet(np.ones(24)).reshape(2, 3, 4)
    above = 1 - p.cumsum(axis=2) / p.sum(axis=2, keepdims=True)
    given = np.sum(p.sum(axis=2, keepdims=True) * above, axis=1) / p.sum(axis=(1, 2))[:, None]
    explained = np.einsum("gx,gxt->t", p.sum(axis=2), (above - given[:, None]) ** 2)
    total = p.sum(axis=(1, 2)) @ (given * (1 - given))
    mass = p.sum(axis=(0, 1))
    assert_close(lib(theory.table_xi_conditional, p), explained @ mass / (total @ mass))


def test_empty_rows_and_columns_change_nothing():
    padded = np.pad(10 * EXAMPLE, 1)
    options = {"k": 2, "l": 1, "r": 1, "s": 1}
    assert_close(
        theory.table_xi_general(padded, **options), theory.table_xi_general(EXAMPLE, **options)
    )


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: theory.gaussian_xi(1.5), "r"),
        (lambda: theory.null_sf(1, 1), "n_classes"),
        (lambda: theory.null_sf(1, 2.5), "n_classes"),
        (lambda: theory.null_isf(5, 2), "alpha"),
        (lambda: theory.local_power(1, 0), "sigma"),
        (lambda: theory.table_xi([[1, -1], [1, 1]]), "p"),
        (lambda: theory.table_xi_conditional(EXAMPLE), "p"),
    ],
)
def test_bad_input_is_named(call, name):
    with pytest.raises(ValueError, match=f"`{name}` must"):
        call()
