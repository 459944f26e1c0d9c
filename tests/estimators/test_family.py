import numpy as np
import pytest
import reference
from samples import (
    assert_close,
    draw_from_table,
    hard_batch,
    heavy_tails_expected,
    identifiers_expected,
    with_missing,
)

import xiarray as xa

pytestmark = [heavy_tails_expected, identifiers_expected]
MEMBERS = [(2, 1, 0, 0), (1, 2, 0, 0), (1, 2, 1, 1), (1, 1, 1, 1), (1, 1, 0, 0), (0.5, 3, 0.5, 2)]


def named(member):
    return dict(zip("klrs", member, strict=True))


@pytest.mark.parametrize("categorical", [False, True])
@pytest.mark.parametrize("member", [(1, 1, 0, 0), (2, 1.5, 1, 0.5)])
def test_follows_equation_4_1(lib, rng, member, categorical):
    x, y = with_missing(rng, *hard_batch(rng, 35))
    options = {"categorical": categorical, **named(member)}
    result = lib(xa.xi_general, x, y, axis=1, nan_policy="omit", **options)
    assert_close(result, reference.each(reference.xi_general, x, y, **options))


def test_the_default_member_is_xi_plus(rng):
    x, y = hard_batch(rng, 40)
    assert_close(xa.xi_general(x, y, axis=1), reference.each(reference.xi_plus, x, y))


def test_vector_predictor(rng):
    x, y = rng.normal(size=(3, 40)), rng.normal(size=40)
    expected = reference.xi_general(x.T, y, 1, 1, 1, 1)
    assert_close(xa.xi_general(x, y, feature_axis=0, **named((1, 1, 1, 1))), expected)


@pytest.mark.parametrize("member", MEMBERS)
def test_converges_to_the_value_of_the_table(rng, member):
    table = rng.dirichlet(np.ones(20)).reshape(4, 5)
    x, y = draw_from_table(rng, table, 100_000)
    estimate = xa.xi_general(x, y, categorical=True, **named(member))
    assert_close(estimate, xa.theory.table_xi_general(table, **named(member)), 0.01)
