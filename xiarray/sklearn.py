"""Feature selection for scikit-learn. Needs the `sklearn` extra."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ._backend import Array, backend_of, is_array
from ._data.columns import Kind
from ._data.frames import check_alignment, is_frame, read_column
from ._data.options import NeighborTies, Seed, Standardize, require
from ._data.warnings import public
from ._tables.blocks import read_job
from ._tables.foci import foci_positions
from ._tables.screen import screened

require("sklearn", "sklearn", "`xiarray.sklearn`")

from sklearn import get_config  # noqa: E402
from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["FOCISelector", "xi_classif", "xi_regression"]


@public
def xi_regression(X: Any, y: Any) -> tuple[Array, Array]:
    """Score each feature as a predictor of the target, for `SelectKBest` and its kin.

    Returns `xi_plus` on ranks and its p-value. Both are NaN for a constant feature, and for
    identifiers. The target may be numbers or labels.

    Examples
    --------
    >>> from sklearn.feature_selection import SelectKBest
    >>> X = np.random.default_rng(0).normal(size=(300, 5))
    >>> SelectKBest(xa.sklearn.xi_regression, k=1).fit(X, X[:, 3] ** 2).get_support(True).tolist()
    [3]
    """
    return _scores(X, y)


@public
def xi_classif(X: Any, y: Any) -> tuple[Array, Array]:
    """Score each feature by how its distribution differs between the classes `y`.

    The classes take the predictor's place: the result is `xi_plus` of the feature on the class, and
    its p-value. Both are NaN for a constant feature, and for identifiers.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> scores, pvalues = xa.sklearn.xi_classif(*load_iris(return_X_y=True))
    >>> scores.round(1).tolist()
    [0.4, 0.3, 0.7, 0.7]
    """
    return _scores(X, y, swap=True, categorical=True)


def _scores(x: Any, y: Any, swap: bool = False, **options: Any) -> tuple[Array, Array]:
    shape = x.shape if hasattr(x, "shape") else np.shape(x)
    if shape and shape[0] < 4:  # Too few for the analytic distribution.
        options |= {"method": "permutation", "rng": 0}
    return screened(x, y, read_job("xi_plus", "test", "omit", options), False, swap=swap)[1:3]


class FOCISelector(SelectorMixin, BaseEstimator):
    """Select features by `foci`, as a scikit-learn transformer.

    A numeric target is taken as ordered, and labels as classes. Incomplete rows are left out of the
    fit.

    Parameters
    ----------
    max_features
        The most features to select, those of `start` included.
    start : sequence of int or str
        Features that are kept, and come first: positions, or names for a data frame.
    stop
        Stop when no feature raises the coefficient.
    alpha
        Add a feature only if `conditional_test` finds it at this level, as in `foci`.
    standardize
        Scale numeric features to unit standard deviation. `"rank"` first ranks them.
    n_neighbors
        How many neighbours `codec` averages over.
    ties
        What to do with equally near neighbours, as in `codec`.
    nominal
        If True, a numeric target holds classes too.
    random_state : int | Generator | RandomState
        For `ties="random"`, which is the default if this is given.

    Attributes
    ----------
    selected_ : ndarray
        Positions of the selected features, in the order chosen.
    scores_ : ndarray
        The coefficient after each was added.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(1000, 6))
    >>> selector = xa.sklearn.FOCISelector().fit(X, X[:, 1] * X[:, 4])
    >>> selector.get_feature_names_out().tolist()
    ['x1', 'x4']
    """

    # For selectors that were pickled without these options.
    alpha: float | None = None
    ties: NeighborTies | None = None
    nominal: bool | None = None

    def __init__(
        self,
        max_features: int | None = None,
        *,
        start: Sequence[Any] = (),
        stop: bool = True,
        alpha: float | None = None,
        standardize: Standardize = True,
        n_neighbors: int = 1,
        ties: NeighborTies | None = None,
        nominal: bool | None = None,
        random_state: Seed | np.random.RandomState | None = None,
    ) -> None:
        self.max_features = max_features
        self.start = start
        self.stop = stop
        self.alpha = alpha
        self.standardize = standardize
        self.n_neighbors = n_neighbors
        self.ties = ties
        self.nominal = nominal
        self.random_state = random_state

    @public
    def fit(self, X: Any, y: Any) -> Self:
        """Run the selection on `X`, an array, sparse array or data frame."""
        check_alignment({"X": X, "y": y})
        # A frame goes to `foci` whole, so that its classes and dates keep their meaning. So does
        # an array of another library, which stays on its device.
        if not is_frame(X) and (isinstance(X, np.ndarray) or not is_array(X)):
            X = check_array(
                X, accept_sparse="csc", ensure_all_finite="allow-nan", ensure_min_samples=2
            )
        validate_data(self, X, y, skip_check_array=True)
        selected, scores, _ = foci_positions(
            X,
            None if y is None else _as_response(y),
            start=self.start,
            max_features=self.max_features,
            stop=self.stop,
            alpha=self.alpha,
            standardize=self.standardize,
            n_neighbors=self.n_neighbors,
            ties=self.ties,
            rng=self._rng(),
            nominal=self.nominal,
        )
        be = backend_of({"X": selected})
        self.selected_, self.scores_ = be.to_host(selected), be.to_host(scores)
        return self

    def transform(self, X: Any) -> Any:
        """Keep the selected features. Another library's array stays in that library."""
        if isinstance(X, np.ndarray) or not is_array(X) or not get_config()["array_api_dispatch"]:
            return super().transform(X)
        kept, be = self.get_support(indices=True), backend_of({"X": X})
        validate_data(self, X, reset=False, skip_check_array=True)
        return be.xp.take(X, be.asarray(kept.tolist(), be.index), axis=1)

    def _rng(self) -> Any:
        if isinstance(self.random_state, np.random.RandomState):
            return int(self.random_state.randint(2**31 - 1))
        return self.random_state

    def _get_support_mask(self) -> Array:
        check_is_fitted(self, "selected_")
        return np.isin(np.arange(self.n_features_in_), self.selected_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _as_response(y: Any) -> Any:
    if is_frame(y):
        return y
    column = read_column(y, "y")
    if column.kind is not Kind.UNORDERED or len(column.labels or ()) != 2:
        return column
    # Of two labels, the first is the event.
    return replace(column, values=1 - column.values, labels=(column.labels or ())[::-1])
