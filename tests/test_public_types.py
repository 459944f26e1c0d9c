"""The exported result types, the classes of warnings, and the types of options."""

import inspect
import typing
import warnings

import numpy as np
import pandas as pd
import pytest

import xiarray as xa

FUNCTIONS = [name for name in xa.__all__ if inspect.isfunction(getattr(xa, name))]


def test_results_have_the_exported_types(rng):
    table = rng.normal(size=(60, 3))
    x, y = table[:, 0], table[:, 1]
    assert isinstance(xa.independence_test(x, y), xa.IndependenceResult)
    assert isinstance(xa.confidence_interval(x, y), xa.Interval)
    assert isinstance(xa.compare_predictors(x, x * x, y), xa.Comparison)
    assert isinstance(xa.pairwise_test(table), xa.PairwiseResult)
    assert isinstance(xa.screen(x, table[:, 1:]), xa.ScreenResult)
    assert isinstance(xa.foci(table[:, 1:], x), xa.Selection)


def test_each_kind_of_trouble_has_its_class(rng):
    x, y = rng.normal(size=(2, 200))
    cases = {
        xa.ConstantInputWarning: lambda: xa.xi_plus(x, 0 * y),
        xa.UndefinedResultWarning: lambda: xa.xi_plus(np.append(x[1:], np.inf), y),
        xa.InputWarning: lambda: xa.xi_plus(pd.Series(x), pd.Series(y)[::-1]),
        xa.AssumptionWarning: lambda: xa.independence_test(x.cumsum(), y.cumsum()),
    }
    for category, call in cases.items():
        with pytest.warns(xa.XiarrayWarning) as given:
            call()
        assert [each.category for each in given] == [category]
        assert issubclass(category, RuntimeWarning)
        with warnings.catch_warnings(action="ignore", category=category):
            call()


def choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return set(typing.get_args(annotation))
    return set().union(*map(choices, typing.get_args(annotation)))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_option_with_a_word_for_its_default_lists_its_choices(name):
    function = getattr(xa, name)
    hints = typing.get_type_hints(function)
    for parameter in inspect.signature(function).parameters.values():
        assert parameter.name in hints
        if isinstance(parameter.default, str):
            assert parameter.default in choices(hints[parameter.name]), parameter.name
