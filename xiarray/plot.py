"""Two plots, drawn with Matplotlib. Needs the `plot` extra."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ._backend import Array, backend_of
from ._core.held_out.losses import rank_bandwidth
from ._estimators.conditional_cdf import conditional_cdf
from ._inputs.columns import Column, Kind, missing_mask
from ._inputs.extras import require
from ._inputs.frames import is_frame, read_column
from ._inputs.labels import unlabel
from ._inputs.notices import public
from ._inputs.options import check_number
from ._inputs.pairs import read_pair
from ._tables.pairwise import PairwiseResult

__all__ = ["dependence", "matrix"]

_MOST_TICKS = 24
_MOST_ANNOTATED = 12


def matrix(result: Any, ax: Any = None) -> Any:
    """Draw the result of `pairwise` or `pairwise_test` as a heat map, and return the axes.

    Rows are predictors and columns are responses. The colours run from 0 to 1; NaN is grey.

    Examples
    --------
    >>> t = np.linspace(0, 20, 500)
    >>> ax = xa.plot.matrix(xa.pairwise(np.column_stack([t, np.sin(t)])))
    >>> ax.get_ylabel(), ax.get_xlabel()
    ('predictor (x)', 'response (y)')
    """
    result = result.statistic if isinstance(result, PairwiseResult) else result
    if is_frame(result):
        values, rows, columns = unlabel(result)
    else:
        values = _on_host(read_column(result, "result")).values
        if values.ndim != 2:
            raise ValueError(
                f"`result` must be a matrix from `pairwise`; got shape {values.shape}."
            )
        rows, columns = (list(range(length)) for length in values.shape)
    ax = _axes(ax)
    colours = require("matplotlib", "plot", "`xiarray.plot`").colormaps["viridis"]
    image = ax.imshow(values, cmap=colours.with_extremes(bad="0.85"), vmin=0, vmax=1, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="dependence of response on predictor")
    slanted = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    _name_ticks(
        ax.xaxis, columns, **(slanted if len(columns) <= _MOST_ANNOTATED else {"rotation": 90})
    )
    _name_ticks(ax.yaxis, rows)
    ax.set(xlabel="response (y)", ylabel="predictor (x)")
    if max(values.shape) <= _MOST_ANNOTATED:
        for (row, column), value in np.ndenumerate(values):
            if not np.isnan(value):
                ink = "black" if value > 0.6 else "white"
                ax.text(column, row, f"{value:z.2f}", ha="center", va="center", color=ink, size=9)
    return ax


@public
def dependence(
    x: Any, y: Any, ax: Any = None, *, quantiles: Sequence[float] = (0.1, 0.5, 0.9)
) -> Any:
    """Scatter `y` against `x` with its estimated conditional `quantiles`, and return the axes.

    The quantiles come from `conditional_cdf` on the ranks of `x`, at the bandwidth of
    `xi_debiased`. Rows with gaps are left out. Data on a device is copied to the host.

    Examples
    --------
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 500))
    >>> ax = xa.plot.dependence(x, x * noise)
    >>> [line.get_label() for line in ax.lines]
    ['90%', '50%', '10%']
    """
    levels = sorted((check_number("quantiles", level, 0, 1) for level in quantiles), reverse=True)
    pair = read_pair(x, y)
    if pair.batch:
        raise ValueError(f"`x` and `y` must each be one column; got a batch of shape {pair.batch}.")
    columns = _on_host(pair.predictors[0]), _on_host(pair.response)
    masks = [missing_mask(backend_of({}), column.values, column.missing) for column in columns]
    complete = ~np.any([np.zeros(pair.n, bool), *(m for m in masks if m is not None)], axis=0)
    xs, ys = (column.values[complete] for column in columns)
    if xs.size < 2:
        raise ValueError(f"`x` and `y` must have at least 2 complete rows; got {xs.size}.")

    by_class = columns[0].kind is not Kind.NUMBER
    at, thresholds = np.unique(xs) if by_class else _spread(xs, 300), _spread(ys, 1000)
    options: dict[str, Any] = {"rank_x": True, "bandwidth": rank_bandwidth(xs.size, 1)}
    cdf = conditional_cdf(xs, ys, at=at, thresholds=thresholds, categorical=by_class, **options)

    ax = _axes(ax)
    opacity = min(0.6, max(0.03, 15 / xs.size**0.5))
    points = _decoded(columns[0], xs), _decoded(columns[1], ys)
    ax.scatter(*points, s=9, color="0.45", alpha=opacity, linewidths=0, rasterized=xs.size > 10_000)
    style = (
        {"linestyle": "", "marker": "_", "markersize": 24, "markeredgewidth": 2} if by_class else {}
    )
    for level in levels:
        curve = thresholds[np.argmax(cdf >= level - 1e-6, axis=1)]
        ax.plot(
            _decoded(columns[0], at),
            _decoded(columns[1], curve),
            label=f"{100 * level:g}%",
            **style,
        )
    for axis, column, data, default in zip(
        (ax.xaxis, ax.yaxis), columns, (x, y), "xy", strict=True
    ):
        name = getattr(data, "name", None)
        axis.set_label_text(default if name in (None, "") else str(name), parse_math=False)
        if column.kind is not Kind.NUMBER:
            labels = column.labels or (False, True)
            _name_ticks(axis, labels)
            ax.set(**{f"{default}lim": (-0.5, len(labels) - 0.5)})
    if levels:
        ax.legend(title="quantile")
    return ax


def _axes(ax: Any) -> Any:
    pyplot = require("matplotlib.pyplot", "plot", "`xiarray.plot`") if ax is None else None
    return ax if pyplot is None else pyplot.subplots(layout="constrained")[1]


def _on_host(column: Column) -> Column:
    return column.reshaped(backend_of({"data": column.values}).to_host)


def _spread(values: Array, count: int) -> Array:
    """Up to `count` of the values, at even steps of rank, both ends included."""
    return np.unique(np.sort(values)[np.linspace(0, values.size - 1, count).astype(int)])


def _decoded(column: Column, values: Array) -> Array:
    if column.time_unit is not None:
        return values.astype(column.time_unit)
    return values.astype(float) + float(column.origin)


def _name_ticks(axis: Any, names: Sequence[Any], **style: Any) -> None:
    shown = range(0, len(names), -(-len(names) // _MOST_TICKS))
    axis.set_ticks(list(shown), [str(names[i]) for i in shown], parse_math=False, **style)
