"""Measure how far one variable is a function of another, on NumPy, CuPy, JAX and PyTorch."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from . import _stored, plot, simulate, theory
from ._backend import config
from ._data.warnings import (
    AssumptionWarning,
    ConstantInputWarning,
    GradientWarning,
    InputWarning,
    PerformanceWarning,
    UndefinedResultWarning,
    XiarrayWarning,
)
from ._estimators.codec import codec
from ._estimators.conditional_cdf import conditional_cdf
from ._estimators.mv_index import mv_index
from ._estimators.xi_chatterjee import xi_chatterjee
from ._estimators.xi_conditional import xi_conditional
from ._estimators.xi_debiased import xi_debiased
from ._estimators.xi_general import xi_general
from ._estimators.xi_plus import xi_plus
from ._inference.comparison import Comparison, compare_predictors
from ._inference.conditional_test import conditional_test
from ._inference.independence import independence_test
from ._inference.intervals import Interval, confidence_interval
from ._inference.pvalues import IndependenceResult
from ._inference.serial_test import serial_test
from ._tables.foci import Selection, foci
from ._tables.importance import importance
from ._tables.loop import PairwiseResult
from ._tables.pairwise import pairwise, pairwise_test
from ._tables.rank_predictors import rank_predictors
from ._tables.screen import ScreenResult, screen

__version__ = "0.3.0"

__all__ = [
    "AssumptionWarning",
    "Comparison",
    "ConstantInputWarning",
    "GradientWarning",
    "IndependenceResult",
    "InputWarning",
    "Interval",
    "PairwiseResult",
    "PerformanceWarning",
    "ScreenResult",
    "Selection",
    "UndefinedResultWarning",
    "XiarrayWarning",
    "codec",
    "compare_predictors",
    "conditional_cdf",
    "conditional_test",
    "confidence_interval",
    "config",
    "foci",
    "importance",
    "independence_test",
    "mv_index",
    "pairwise",
    "pairwise_test",
    "plot",
    "rank_predictors",
    "screen",
    "serial_test",
    "simulate",
    "theory",
    "xi_chatterjee",
    "xi_conditional",
    "xi_debiased",
    "xi_general",
    "xi_plus",
]

_stored.name_public_modules(sys.modules[__name__], plot)
_stored.open_old_paths()

if TYPE_CHECKING:
    from . import sklearn as sklearn
else:

    def __getattr__(name: str) -> Any:
        # This one module needs its extra as soon as it is imported.
        if name == "sklearn":
            return importlib.import_module("xiarray.sklearn")
        raise AttributeError(f"module 'xiarray' has no attribute {name!r}")
