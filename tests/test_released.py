"""Programs written for a release keep working, and what they stored still opens."""

import copy
import json
import pickle
import pickletools
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
from released import record
from released.record import FRAME, TABLE, Y
from sklearn.base import clone

import xiarray as xa
from xiarray._backend.on_numpy import NumpyNumerics

RECORDS = {
    release: json.loads((record.FOLDER / f"{release}.json").read_text())
    for release in record.RELEASES
}
# The estimator may come from another version of scikit-learn.
pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
# Later releases let their intervals allow for more of the kernel's bias, and give a ranking a
# finer test.
WIDENED = "confidence_interval", "rank_predictors"
# These took their normal scores from an approximate quantile.
APPROXIMATED = "conditional_test", "screen"
# These p-values rest on draws, and later releases make other ones.
REDRAWN = [("independence_test", number) for number in (12, 13, 14)]
# Later releases fit its losses to the rows, and give it an interval.
GIVEN_RANKING = "rank_predictors", 1
each_release = pytest.mark.parametrize("release", RECORDS)


def each_entry(section):
    entries = [(release, name) for release, own in RECORDS.items() for name in own[section]]
    return pytest.mark.parametrize(("release", "name"), entries)


@pytest.fixture
def stored(release):
    return pickle.loads((record.FOLDER / f"{release}.pickle").read_bytes())


@pytest.fixture(scope="module")
def fresh():
    return record.stored()


def assert_same(actual, expected, rtol=1e-7, atol=0):
    if isinstance(expected, dict):
        assert list(actual) == list(expected)
        assert actual.get("labels") == expected.get("labels")
        for key in expected.keys() - {"labels"}:
            assert_same(actual[key], expected[key], rtol, atol)
    else:
        np.testing.assert_allclose(actual, expected, rtol, atol, strict=True)


def assert_near(actual, expected):
    """An interval or a ranking has its fields and its estimates, and the rest moves little."""
    if "labels" in expected:
        actual, expected = (pd.DataFrame(r["values"], *r["labels"]) for r in (actual, expected))
        assert list(actual.index) == list(expected.index)
    assert list(actual)[: len(list(expected))] == list(expected)
    assert_same(actual["estimate"], expected["estimate"])
    for field in expected:
        np.testing.assert_allclose(actual[field], expected[field], rtol=0.3, atol=0.02)


def assert_ranked_alike(actual, expected):
    actual, expected = (pd.DataFrame(r["values"], *r["labels"]) for r in (actual, expected))
    assert list(actual.index) == list(expected.index)
    assert (actual["low"] <= expected["estimate"]).all()
    assert (expected["estimate"] <= actual["high"]).all()
    for field in expected.columns.difference(["estimate", "low", "high"]):
        np.testing.assert_allclose(actual[field], expected[field], rtol=0.3, atol=0.02)


def winitzkis_quantile(_, u):
    log = np.log(4 * u * (1 - u))
    b = 2 / (np.pi * 0.147) + log / 2
    return np.sign(u - 0.5) * np.sqrt(-2 * log / 0.147 / (np.sqrt(b * b - log / 0.147) + b))


@each_entry("parameters")
def test_arguments_and_defaults_stay(release, name):
    then, now = RECORDS[release]["parameters"][name], record.parameters(record.public()[name])
    positional = [parameter for parameter in then if "POSITIONAL" in parameter]
    assert now[: len(positional)] == positional
    assert set(then) <= set(now)
    assert not [new for new in set(now) - set(then) if new.endswith(" required")]


@each_entry("values")
def test_values_and_fields_stay(monkeypatch, release, name):
    recorded = RECORDS[release]["values"][name]
    if name in APPROXIMATED:
        for result, expected in zip(record.results_of(name, release), recorded, strict=True):
            assert_same(record.plain(result), expected, rtol=0.02, atol=0.02)
        monkeypatch.setattr(NumpyNumerics, "ndtri", winitzkis_quantile)
    if name in WIDENED:
        each = zip(record.results_of(name, release), recorded, strict=True)
        for number, (result, expected) in enumerate(each):
            check = assert_ranked_alike if (name, number) == GIVEN_RANKING else assert_near
            check(record.plain(result), expected)
        if name == "rank_predictors" or release == "93a599b":
            return
        monkeypatch.setattr(xa, name, partial(getattr(xa, name), adaptive=False))
    each = zip(record.results_of(name, release), recorded, strict=True)
    for number, (result, expected) in enumerate(each):
        found = record.plain(result)
        if (name, number) in REDRAWN:
            assert 0.5 < result.pvalue / expected["pvalue"] < 2
            found["pvalue"] = expected["pvalue"]
        assert_same(found, expected)


@each_entry("stored")
def test_stored_results_open_whole(stored, fresh, release, name):
    result, expected = stored["results"][name], RECORDS[release]["stored"][name]
    assert type(result) is type(fresh["results"][name])
    for version in (result, copy.deepcopy(result), type(result)(*result)):
        assert record.plain(version) == expected
    assert all(field in repr(result) and field in str(result) for field in list(expected)[1:])


@each_release
def test_a_pickle_opens_before_the_package_is_imported(release):
    program = "import pickle, sys; print(*pickle.load(open(sys.argv[1], 'rb'))['samplers'])"
    command = [sys.executable, "-c", program, record.FOLDER / f"{release}.pickle"]
    assert "noisy_function" in subprocess.check_output(command, text=True)


def test_new_pickles_name_only_public_modules(fresh):
    stored = pickle.dumps(fresh)
    words = {word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)}
    modules = {word for word in words if word.startswith("xiarray")}
    assert modules == {
        "xiarray",
        "xiarray.plot",
        "xiarray.simulate",
        "xiarray.sklearn",
        "xiarray.theory",
    }
    again = pickle.loads(stored)
    for name, sampler in fresh["samplers"].items():
        assert again["samplers"][name] == sampler
    assert again["functions"] == fresh["functions"]


@each_release
def test_a_stored_result_can_be_plotted(stored):
    result = stored["results"]["pairwise_test of a frame"]
    drawn = record.plotted(xa.plot.matrix(result)).images[0].get_array()
    np.testing.assert_array_equal(drawn, result.statistic)


@each_release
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


@each_release
def test_stored_functions_and_samplers_work(stored, release):
    names, values = RECORDS[release]["parameters"], RECORDS[release]["values"]
    assert stored["functions"] == {name: record.public()[name] for name in names}
    scores = stored["scorer"].scores_
    np.testing.assert_allclose(stored["scorer"].fit(TABLE, Y).scores_, scores)
    for name, sampler in stored["samplers"].items():
        assert_same(record.plain(record.drawn(sampler)), values[f"simulate.{name}"][0])


@pytest.mark.parametrize("release", ["8c95a0f", "93a599b"])
def test_a_stored_ranking_and_a_selector_of_classes_work(stored):
    drawn = record.plotted(xa.plot.predictors(stored["ranking"]))
    assert [label.get_text() for label in drawn.get_yticklabels()] == [*stored["ranking"]["column"]]
    selector = stored["selector of classes"]
    assert repr(selector) == "FOCISelector(alpha=0.05, nominal=True, ties='average')"
    np.testing.assert_allclose(clone(selector).fit(FRAME, record.KINDS).scores_, selector.scores_)
