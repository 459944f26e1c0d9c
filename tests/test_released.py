"""Programs written for a release keep working, and what they stored still opens."""

import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from released import record
from released.record import FRAME, TABLE, Y
from sklearn.base import clone

import xiarray as xa

RECORD = json.loads((record.FOLDER / "b1cf353.json").read_text())
# The estimator may come from another version of scikit-learn.
pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


@pytest.fixture
def stored():
    return pickle.loads((record.FOLDER / "b1cf353.pickle").read_bytes())


@pytest.fixture(scope="module")
def fresh():
    return record.stored()


def assert_same(actual, expected):
    if isinstance(expected, dict):
        assert list(actual) == list(expected)
        assert actual.get("labels") == expected.get("labels")
        for key in expected.keys() - {"labels"}:
            assert_same(actual[key], expected[key])
    else:
        np.testing.assert_allclose(actual, expected, rtol=1e-7, strict=True)


@pytest.mark.parametrize("name", RECORD["parameters"])
def test_arguments_and_defaults_stay(name):
    then, now = RECORD["parameters"][name], record.parameters(record.public()[name])
    positional = [parameter for parameter in then if "POSITIONAL" in parameter]
    assert now[: len(positional)] == positional
    assert set(then) <= set(now)
    assert not [new for new in set(now) - set(then) if new.endswith(" required")]


@pytest.mark.parametrize("name", RECORD["values"])
def test_values_and_fields_stay(name):
    for result, expected in zip(record.CALLS[name](), RECORD["values"][name], strict=True):
        assert_same(record.plain(result), expected)


@pytest.mark.parametrize("name", RECORD["stored"])
def test_stored_results_open_whole(stored, fresh, name):
    result, expected = stored["results"][name], RECORD["stored"][name]
    assert type(result) is type(fresh["results"][name])
    for version in (result, copy.deepcopy(result), type(result)(*result)):
        assert record.plain(version) == expected
    assert all(field in repr(result) and field in str(result) for field in list(expected)[1:])


def test_a_stored_result_can_be_plotted(stored):
    result = stored["results"]["pairwise_test of a frame"]
    drawn = record.plotted(xa.plot.matrix(result)).images[0].get_array()
    np.testing.assert_array_equal(drawn, result.statistic)


def test_a_stored_selector_prints_transforms_and_fits_again(stored):
    selector = stored["selector"]
    assert repr(selector) == "FOCISelector(max_features=2, random_state=0, start=['b'])"
    assert "FOCISelector" in selector._repr_html_()
    assert selector.selected_.tolist() == [1, 0]
    assert selector.get_feature_names_out().tolist() == ["a", "b"]
    transformed = selector.set_output(transform="pandas").transform(FRAME)
    pd.testing.assert_frame_equal(transformed, FRAME[["a", "b"]])
    scores = selector.scores_
    for again in (clone(selector), selector):
        np.testing.assert_allclose(again.fit(FRAME, Y).scores_, scores)


def test_stored_functions_and_samplers_work(stored):
    assert stored["functions"] == {name: record.public()[name] for name in RECORD["parameters"]}
    scores = stored["scorer"].scores_
    np.testing.assert_allclose(stored["scorer"].fit(TABLE, Y).scores_, scores)
    for name, sampler in stored["samplers"].items():
        assert_same(record.plain(record.drawn(sampler)), RECORD["values"][f"simulate.{name}"][0])
