"""A heat map of all pairs."""

from typing import Any

import numpy as np

from .._backend import Array, host_backend
from .._data.frames import is_frame, read_column
from .._data.labels import objects, on_host, unlabel
from .._data.options import check_number
from .._inference.pvalues import benjamini_hochberg
from .._tables.loop import PairwiseResult
from ._axes import matplotlib, name_ticks, own_axes, room


def matrix(result: Any, ax: Any = None, *, fdr: float = 0.05) -> Any:
    """Draw the result of `pairwise` or `pairwise_test` as a heat map, and return the axes.

    Rows are predictors and columns are responses. The colours run from 0 to 1; NaN is grey. Given
    tests, it marks the cells that are not significant at the false discovery rate `fdr`.

    Examples
    --------
    >>> t = np.linspace(0, 20, 500)
    >>> ax = xa.plot.matrix(xa.pairwise(np.column_stack([t, np.sin(t)])))
    >>> ax.get_ylabel(), ax.get_xlabel()
    ('predictor (x)', 'response (y)')
    """
    fdr, is_test = check_number("fdr", fdr, 0, 1, closed=True), isinstance(result, PairwiseResult)
    values, rows, columns = _cells(result.statistic if is_test else result)
    not_significant = np.zeros(values.shape, dtype=bool)
    if is_test:
        # A column against itself is no discovery. Only names can show that it is the same one.
        is_own = is_frame(result.pvalue) & np.equal.outer(objects(rows), objects(columns))
        not_significant = _not_significant(np.where(is_own, np.nan, _cells(result.pvalue)[0]), fdr)

    colours = matplotlib().colormaps["viridis"].with_extremes(bad="0.85")
    ax = own_axes(ax)
    image = ax.imshow(values, cmap=colours, vmin=0, vmax=1, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="dependence of response on predictor")
    name_ticks(ax.xaxis, columns)
    name_ticks(ax.yaxis, rows)
    ax.set(xlabel="response (y)", ylabel="predictor (x)")
    size = min(9, room(ax.xaxis) / len(columns) / (3.4 + is_test / 2), room(ax.yaxis) / len(rows))
    if size >= 5.5:
        marks = "in brackets"
        for (row, column), value in np.ndenumerate(values):
            if not np.isnan(value):
                text, ink = f"{value:z.2f}", "black" if value > 0.6 else "white"
                text, ink = (f"({text})", "0.7") if not_significant[row, column] else (text, ink)
                ax.text(column, row, text, ha="center", va="center", color=ink, size=size)
    else:
        marks, area = "×", min(20, (100 / max(values.shape)) ** 2)
        ax.scatter(
            *np.nonzero(not_significant)[::-1], s=area, marker="x", color="0.7", linewidths=0.6
        )
    if is_test:
        ax.set_title(f"{marks}: not significant at a false discovery rate of {fdr:g}", size=9)
    return ax


def _cells(result: Any) -> tuple[Array, list[Any], list[Any]]:
    if is_frame(result):
        values, rows, columns = unlabel(result)
        return values.astype(float), rows, columns
    values = on_host(read_column(result, "result").values)
    if values.ndim != 2:
        raise ValueError(f"`result` must be a matrix from `pairwise`; got shape {values.shape}.")
    return values, [*range(values.shape[0])], [*range(values.shape[1])]


def _not_significant(pvalues: Array, fdr: float) -> Array:
    pvalues = np.exp(pvalues) if np.any(pvalues < 0) else pvalues
    with (be := host_backend()).quiet():
        return benjamini_hochberg(be, pvalues.ravel(), log=False).reshape(pvalues.shape) > fdr
