import numpy as np
import pandas as pd
import pytest
import reference
from samples import assert_close
from sklearn.feature_selection import SelectFdr, SelectKBest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils.estimator_checks import check_estimator

import xiarray as xa


@pytest.mark.filterwarnings("ignore")
def test_the_selector_passes_check_estimator():
    outcomes = check_estimator(xa.sklearn.FOCISelector(random_state=0))
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 30


def test_feature_names_and_set_output(rng):
    frame = pd.DataFrame(rng.normal(size=(600, 4)), columns=list("abcd"))
    labels = np.array(["u", "v", "w"])[(frame.b > 0).astype(int) + (frame.d > 0)]
    selector = xa.sklearn.FOCISelector(2, random_state=0).set_output(transform="pandas")
    pd.testing.assert_frame_equal(selector.fit_transform(frame, labels), frame[["b", "d"]])


def test_score_functions(rng):
    x, labels = rng.normal(size=(300, 6)), rng.choice(list("uvw"), 300)
    y, x[:, 4] = (
        np.cos(2 * x[:, 1]),
        x[:, 4] * np.select([labels == "u", labels == "v"], [0.01, 1], 100),
    )
    expected = [reference.xi_plus(column, y, rank_x=True) for column in x.T]
    assert_close(xa.sklearn.xi_regression(x, y)[0], expected, 1e-8)
    expected = [reference.xi_plus(labels, column, categorical=True) for column in x.T]
    assert_close(xa.sklearn.xi_classif(x, labels)[0], expected)
    pipeline = make_pipeline(SelectKBest(xa.sklearn.xi_regression, k=1), KNeighborsRegressor())
    assert cross_val_score(pipeline, x, y, cv=3).min() > 0.9
    pipeline = make_pipeline(SelectFdr(xa.sklearn.xi_classif, alpha=1e-4), KNeighborsClassifier())
    assert cross_val_score(pipeline, x, labels, cv=3).min() > 0.8


def test_a_constant_feature_is_named_once_and_as_a_feature(rng):
    x = np.column_stack([rng.normal(size=60), np.ones(60)])
    with pytest.warns(RuntimeWarning) as caught:
        xa.sklearn.xi_classif(x, np.arange(60) % 3)
    assert [str(each.message).split("concerns ")[-1] for each in caught] == ["`x[1]`."]


def test_a_classifier_as_learner(rng):
    given, x, e = rng.normal(size=(3, 1500))
    options = {
        "given": given,
        "learner": LogisticRegression(),
        "n_thresholds": 12,
        "cv": 3,
        "rng": 0,
    }
    assert_close(xa.xi_conditional(x, given + x + e, **options), 0.304, 0.03)
    assert_close(xa.xi_conditional(x, given + e, estimator="plugin", **options), 0, 0.01)


def test_a_learner_is_scored_on_unseen_rows(rng):
    x, y = rng.normal(size=200), rng.uniform(size=200) < 0.4
    tree = DecisionTreeRegressor(random_state=0)
    errors = -cross_val_score(tree, x[:, None], y, cv=KFold(4), scoring="neg_mean_squared_error")
    expected = 1 - errors.mean() / y.var(ddof=1)
    assert_close(xa.xi_conditional(x, y, learner=tree, cv=KFold(4)), expected)
    assert not hasattr(tree, "tree_")
