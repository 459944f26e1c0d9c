"""Gaps that leave no NaN behind: rows that are absent from an index of times."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .frames import row_index
from .named import as_dimensions, named_only

# Two series jump together at a hole. The mean squared step, over the square of the mean step, is
# how much that widens the law of a test between random walks. Trading days give about 1.4.
_MOST_UNEVEN = 2.0


def check_spacing(arguments: Mapping[str, Any], dim: Any = None, axis: int = 0) -> None:
    named = named_only(arguments, dim)
    if dim is None and named:
        dims = min(named.values(), key=lambda data: data.ndim).dims
        dim = dims[axis % len(dims)] if dims else None
    for name, data in arguments.items():
        index = data.indexes.get(as_dimensions(dim)[-1]) if name in named else row_index(data)
        if not hasattr(index, "asi8") or len(index) < 3:  # Only times, periods and durations do.
            continue
        steps = np.diff(index.asi8.astype(float))
        if steps.min() < 0:
            at, fault, way_out = steps.argmin(), "goes back", "Sort the rows by time"
        elif np.mean(steps**2) > _MOST_UNEVEN * np.mean(steps) ** 2:
            at, fault, way_out = steps.argmax(), "jumps", "Fill the gaps, or test one stretch"
        else:
            continue
        raise ValueError(
            f"A serial test needs evenly spaced rows, but the index of `{name}` {fault} from "
            f"{index[at]} to {index[at + 1]}. {way_out}; or drop the index, to take the rows as "
            "they are."
        )
