"""A table's columns in their order, with intervals."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._data.frames import is_frame
from .._data.options import check_integer
from .._tables.rank_predictors import NOT_SIGNIFICANT
from ._axes import name_ticks, own_axes

_NEEDED = ("column", "low", "high", "note")


def predictors(table: Any, ax: Any = None, *, top: int = 20) -> Any:
    """Draw the first `top` rows of `rank_predictors` or `importance`, and return the axes.

    Each estimate has its interval. In a ranking, its mark is hollow if the column is not
    significant. For `importance` it is `unique`; a diamond shows `alone`, and a line `joint`.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(500, 3))
    >>> ax = xa.plot.predictors(xa.rank_predictors(x, x[:, 1] ** 2 + x[:, 2] / 2))
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['1', '2', '0']
    """
    names = set(nw.from_native(table).columns) if is_frame(table) else set()
    is_importance = {"unique", "alone", "joint"} <= names
    main = "unique" if is_importance else "estimate"
    if not {main, *_NEEDED} <= names:
        raise TypeError(
            "`table` must be a result of `rank_predictors` or `importance`, with all its columns."
        )
    frame = nw.from_native(table)
    shown = frame.head(check_integer("top", top, least=1))

    def numbers(name: str) -> Any:
        return shown[name].to_numpy().astype(float)

    estimate, low, high = map(numbers, (main, "low", "high"))
    not_significant = np.array(
        [NOT_SIGNIFICANT in str(note) for note in shown["note"].to_list()], bool
    )

    ax, rows = own_axes(ax, figsize=(6.4, 1.5 + 0.26 * len(shown))), np.arange(len(shown))
    ax.axvline(0, color="0.8", linewidth=1, zorder=0)
    ax.hlines(rows, low, high, color=np.where(not_significant, "0.5", "C0"), linewidth=2)
    (marks,) = ax.plot(
        estimate[~not_significant], rows[~not_significant], "o", color="C0", markersize=5
    )
    if is_importance:
        marks.set_label("added to the others")
        ax.plot(numbers("alone"), rows, "D", color="C1", markersize=4, label="alone", zorder=1.5)
        ax.axvline(numbers("joint")[0], color="0.4", linestyle=":", label="all together")
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    if not_significant.any():
        style = {"color": "0.5", "markerfacecolor": "white", "markersize": 5}
        ax.plot(
            estimate[not_significant], rows[not_significant], "o", label=NOT_SIGNIFICANT, **style
        )
        ax.legend(loc="lower right")
    for row in rows[np.isnan(estimate)]:
        ax.annotate(
            "no result", (0, row), (4, 0), textcoords="offset points", va="center", color="0.5"
        )
    name_ticks(ax.yaxis, shown["column"].to_list())
    ax.set(ylim=(len(shown) - 0.5, -0.5), xlabel="dependence of the target (xi_debiased)")
    if len(shown) < len(frame):
        pad = 28 if is_importance else None  # Above the legend.
        ax.set_title(f"the first {len(shown)} of {len(frame):,} columns", size=9, pad=pad)
    return ax
