"""The types of the public options. A `Literal` also tells `check_choice` what to accept."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Literal, TypeAlias

import numpy as np

from .._backend import Array

Method: TypeAlias = Literal["auto", "exact", "fast", "binned"]
NanPolicy: TypeAlias = Literal["propagate", "omit", "raise"]
KernelName: TypeAlias = Literal["gaussian", "epanechnikov", "triangular", "biweight"]
Kernel: TypeAlias = KernelName | Callable[[Array], Array]
Bandwidth: TypeAlias = Literal["silverman"] | float | Sequence[float] | Array
Ties: TypeAlias = Literal["average", "random", "stable"]
NeighborTies: TypeAlias = Literal["average", "random"]
Loss: TypeAlias = Literal["brier", "plugin"]
NullDistribution: TypeAlias = Literal["asymptotic", "permutation"]

EstimateName: TypeAlias = Literal["xi_plus", "chatterjee", "debiased"]
TestName: TypeAlias = Literal["xi_plus", "chatterjee", "multiscale", "general"]
TableTestName: TypeAlias = Literal[TestName, "serial"]

# One of xarray's dimensions, or several.
Dimensions: TypeAlias = Hashable | Sequence[Hashable]
# Whether all columns hold classes; or the names or positions of those that do.
Categorical: TypeAlias = bool | Iterable[Hashable]
# `Array` stands for a key of JAX, or a generator of CuPy or PyTorch.
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | Array
Standardize: TypeAlias = bool | Literal["rank"]
