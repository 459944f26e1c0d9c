"""Plots, drawn with Matplotlib. Needs the `plot` extra."""

from ._dependence import dependence
from ._lags import lags
from ._matrix import matrix
from ._predictors import predictors

__all__ = ["dependence", "lags", "matrix", "predictors"]
