"""Measure how far one variable is a function of another, on NumPy, CuPy, JAX and PyTorch."""

from ._backend import config
from ._estimators.codec import codec
from ._estimators.conditional_cdf import conditional_cdf
from ._estimators.mv_index import mv_index
from ._estimators.xi_chatterjee import xi_chatterjee
from ._estimators.xi_conditional import xi_conditional
from ._estimators.xi_debiased import xi_debiased
from ._estimators.xi_general import xi_general
from ._estimators.xi_plus import xi_plus

__version__ = "0.1.0"
