"""The dependence of two time series, lag by lag."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._data.labels import on_host
from .._data.options import check_number
from .._data.warnings import public
from .._inference.serial_test import read_lags, serial_test
from ._axes import matplotlib, own_axes, shortened

# The lags on each side that are drawn by default: a year of monthly data.
_USUAL_REACH = 12


@public
def lags(
    x: Any, y: Any = None, *, lags: Iterable[int] | None = None, ax: Any = None, alpha: float = 0.05
) -> Any:
    """Draw the p-value of `serial_test` at each lag, and return the axes.

    By default the lags run from -12 to 12, or with no `y` from 1 to 12, but to no more than a
    quarter of the rows. A line marks the level `alpha` over the number of lags: between independent
    series, that is about the chance that any lag crosses it.

    Examples
    --------
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 500))
    >>> ax = xa.plot.lags(x, np.roll(x, 3) ** 2 + noise)
    >>> ax.lines[0].get_xdata().tolist()
    [3]
    """
    alpha = check_number("alpha", alpha, 0, 1)
    for name, data in {"x": x, "y": x if y is None else y}.items():
        if len(shape := data.shape if hasattr(data, "shape") else np.shape(data)) != 1:
            raise ValueError(f"`{name}` must be one series; got shape {tuple(shape)}.")
    reach = max(1, min(_USUAL_REACH, shape[0] // 4))
    usual = range(1 if y is None else -reach, reach + 1)
    at = np.array(read_lags(usual if lags is None else lags, y is None))
    log_p = serial_test(x, y, lags=at, log=True).pvalue
    heights = on_host(np.asarray(log_p) if hasattr(log_p, "chunks") else log_p) / -math.log(10)

    ax, line = own_axes(ax), -math.log10(alpha / at.size)
    above = heights > line
    ax.vlines(at, 0, heights, color=np.where(above, "C0", "0.6"))
    ax.plot(at[above], heights[above], "o", color="C0", markersize=5)
    ax.plot(at[~above], heights[~above], "o", color="0.6", markerfacecolor="white", markersize=5)
    label = f"level {alpha:g} over all {at.size} lags"
    ax.axhline(line, color="0.3", linestyle="--", linewidth=1, label=label)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
    first = _name(x, "x")
    second = first if y is None else _name(y, "y")
    ax.set_xlabel(f"lag: {second}[t] against {first}[t − lag]", parse_math=False)
    ax.set(ylabel="−log₁₀ p", ylim=(0, None))
    ax.xaxis.set_major_locator(matplotlib("ticker").MaxNLocator(integer=True))
    return ax


def _name(data: Any, default: str) -> str:
    name = getattr(data, "name", None)
    return default if name in (None, "") else shortened(name)
