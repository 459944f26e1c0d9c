"""One response against one predictor."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._backend import Array, host_backend
from .._data.columns import Column, Kind, present
from .._data.labels import on_host
from .._data.options import check_number
from .._data.pairs import read_pair
from .._data.warnings import public
from .._estimators.xi_debiased import xi_debiased
from .._sums.ranks import mid_rank
from .._sums.scales import rank_bandwidth
from ._axes import date_ticks, name_ticks, own_axes, shortened

# The classes of x, and of y, that one picture can show legibly.
_MOST_GROUPS, _MOST_SHARES = 20, 8

# Quantiles and class shares of y along x, where the rows support them.


# Along a curve. Each costs a weighted sort, and more would not show.
_POINTS = 200
# In bandwidths.
_REACH = 4
# A quantile needs this many rows, in effect, on its thinner side.
_FEWEST_BEYOND = 1.5
# Of the range of x: how far the rows that make a quantile may lie, and the longest gap to bridge.
_FARTHEST, _WIDEST = 0.08, 0.15


class Neighbourhood(NamedTuple):
    """The rows that weigh on one value of x."""

    at: Array
    rows: Array
    weights: Array  # They add up to 1.
    offsets: Array  # From `at`, as shares of the range of x.

    def supports(self, level: float) -> bool:
        if min(level, 1 - level) < (_FEWEST_BEYOND - 1e-9) * np.sum(self.weights**2):
            return False
        # If y were x, this is how far from the diagonal the quantile would be drawn.
        return bool(abs(self.quantiles(self.offsets, [level])[0]) <= _FARTHEST)

    def quantiles(self, values: Array, levels: list[float]) -> Array:
        order = np.argsort(values, kind="stable")
        positions = np.searchsorted(np.cumsum(self.weights[order]), np.subtract(levels, 1e-9))
        return values[order[np.minimum(positions, order.size - 1)]]


def of_classes(x: Array, classes: Array) -> list[Neighbourhood]:
    groups = [np.flatnonzero(x == label) for label in classes]
    return [
        Neighbourhood(place, rows, np.full(rows.size, 1 / rows.size), np.zeros(rows.size))
        for place, rows in enumerate(groups)
    ]


def along(x: Array, scaled: Array) -> list[Neighbourhood | None]:
    """By the kernel of `xi_debiased`; `None` breaks a curve. `scaled` is x as its axis draws it."""
    order = np.argsort(x, kind="stable")
    x, scaled, h = x[order], scaled[order], rank_bandwidth(x.size, 1)
    first: Array = np.searchsorted(x, x, "left")
    end: Array = np.searchsorted(x, x, "right")
    ranks = mid_rank(host_backend(), first, end, np.array(x.size)) / h
    (finite,) = np.nonzero(np.isfinite(scaled))
    span = (np.ptp(scaled[finite]) if finite.size else 0) or 1.0

    found: list[Neighbourhood | None] = []
    for i in np.unique(first[finite[:: finite.size // _POINTS + 1]]):
        near = slice(*np.searchsorted(ranks, [ranks[i] - _REACH, ranks[i] + _REACH]))
        weights = np.exp(-0.5 * (ranks[near] - ranks[i]) ** 2)
        weights, offsets = weights / weights.sum(), (scaled[near] - scaled[i]) / span
        # Near an end the rows lie to one side, and would pull the curve towards the middle.
        is_lopsided = max(weights[offsets < 0].sum(), weights[offsets > 0].sum()) > 0.52
        if (
            i
            and end[i] - i < 5
            and scaled[i] - scaled[max(0, i - x.size // _POINTS - 1)] > _WIDEST * span
        ):
            found.append(None)
        found.append(None if is_lopsided else Neighbourhood(x[i], order[near], weights, offsets))
    return found


_SECONDS = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}


@public
def dependence(
    x: Any,
    y: Any,
    ax: Any = None,
    *,
    quantiles: Sequence[float] = (0.1, 0.5, 0.9),
    categorical: bool | None = None,
    nominal: bool | None = None,
) -> Any:
    """Draw how `y` changes with `x`, under a title that gives `xi_debiased`, and return the axes.

    An ordered `y` is scattered, with its `quantiles` wherever enough rows lie near. For a binary
    or nominal `y`, the share of each class is drawn. Of many classes only the commonest are shown,
    and a positive variable with a long tail gets a logarithmic axis.

    `categorical` and `nominal` are as in `xi_plus`. Incomplete rows are left out. Data on a device
    is copied to the host.

    Examples
    --------
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 500))
    >>> ax = xa.plot.dependence(x, x * noise)
    >>> [line.get_label() for line in ax.lines]
    ['90%', '50%', '10%']
    """
    levels = sorted((check_number("quantiles", level, 0, 1) for level in quantiles), reverse=True)
    pair = read_pair(x, y, categorical=categorical, nominal=nominal, nan_policy="omit")
    if pair.batch:
        raise ValueError(f"`x` and `y` must each be one column; got a batch of shape {pair.batch}.")
    columns = [column.reshaped(on_host) for column in (*pair.predictors, pair.response)]
    complete = present(host_backend(), columns[0]) & present(host_backend(), columns[1])
    if (n := np.count_nonzero(complete)) < 2:
        raise ValueError(f"`x` and `y` must have at least 2 complete rows; got {n}.")
    columns = [replace(c.reshaped(lambda array: array[complete]), has_role=True) for c in columns]
    xs, ys = map(_Variable.of, columns, (x, y), "xy")

    ax = own_axes(ax)
    ax.set_title(f"xi_debiased = {xi_debiased(*columns):z.2f}, n = {n:,}", size=10)
    near, positions = _lay_out(ax, xs)
    if ys.column.kind is Kind.UNORDERED or np.unique(ys.column.values).size == 2:
        _draw_shares(ax, xs, ys, near)
    else:
        _draw_quantiles(ax, xs, ys, near, positions, levels)
    if not xs.has_classes and xs.column.time_unit is not None:
        date_ticks(ax.xaxis)
    return ax


class _Variable(NamedTuple):
    column: Column
    name: str

    @classmethod
    def of(cls, column: Column, data: Any, default: str) -> Self:
        name = getattr(data, "name", None)
        name = default if name in (None, "") else str(name)
        if column.time_unit is None or column.time_unit.kind == "M":
            return cls(column, name)
        # Matplotlib has no axis for durations.
        seconds = column.values.astype(column.time_unit) / np.timedelta64(1, "s")
        unit = next(
            (u for u, size in _SECONDS.items() if np.max(abs(seconds)) > 3 * size), "seconds"
        )
        return cls(
            replace(column, values=seconds / _SECONDS[unit], time_unit=None), f"{name} ({unit})"
        )

    @property
    def has_classes(self) -> bool:
        return self.column.kind is not Kind.NUMBER

    @property
    def has_long_tail(self) -> bool:
        if self.has_classes or self.column.time_unit is not None:
            return False
        low, middle, high = np.quantile(
            self.decoded(self.column.values), [0, 0.5, 1], method="lower"
        )
        return bool(low > 0 and 10 * middle < high < np.inf)

    def decoded(self, values: Array) -> Array:
        if self.column.time_unit is not None:
            return values.astype(self.column.time_unit)
        return values.astype(float) + float(self.column.origin)

    def label(self, value: Array) -> str:
        if self.column.labels is not None:
            return shortened(self.column.labels[value])
        return shortened(value if self.column.time_unit is None else self.decoded(value))

    def commonest(self, most: int) -> tuple[Array, int]:
        """Some of the distinct values, ascending, and how many there are."""
        values, counts = np.unique(self.column.values, return_counts=True)
        return values[np.sort(np.argsort(-counts, kind="stable")[:most])], values.size


def _lay_out(ax: Any, x: _Variable) -> tuple[Sequence[Neighbourhood | None], Array]:
    """The neighbourhoods, and where each row lies on the axis."""
    values = x.column.values
    if not x.has_classes:
        ax.set_xlabel(x.name, parse_math=False)
        if x.has_long_tail:
            ax.set_xscale("log")
            return along(values, np.log(x.decoded(values))), x.decoded(values)
        return along(values, values.astype(float)), x.decoded(values)
    classes, count = x.commonest(_MOST_GROUPS)
    some = f" (the {classes.size} commonest of {count:,})" if classes.size < count else ""
    ax.set_xlabel(x.name + some, parse_math=False)
    name_ticks(ax.xaxis, list(map(x.label, classes)))
    ax.set_xlim(-0.5, classes.size - 0.5)
    near, positions = of_classes(values, classes), np.full(values.size, np.nan)
    for group in near:
        positions[group.rows] = group.at + 0.5 * (np.arange(group.rows.size) * 0.618 % 1 - 0.5)
    return near, positions


def _curve(x: _Variable, near: Sequence[Neighbourhood | None]) -> tuple[Array, list[Neighbourhood]]:
    """The points of a curve on the axis. Where it breaks, the last one stands in."""
    filled = list(filter(None, near))[:1]
    for each in near[1:] if filled else ():
        filled.append(each or filled[-1])
    at = np.array([each.at for each in filled])
    return at if x.has_classes else x.decoded(at), filled


def _draw_quantiles(
    ax: Any,
    x: _Variable,
    y: _Variable,
    near: Sequence[Neighbourhood | None],
    positions: Array,
    levels: list[float],
) -> None:
    values, (at, filled) = y.column.values, _curve(x, near)
    dots = {"s": 9, "color": "0.45", "linewidths": 0, "rasterized": values.size > 10_000}
    ax.scatter(
        positions, y.decoded(values), alpha=np.clip(15 / values.size**0.5, 0.03, 0.6), **dots
    )
    curves = np.array([each.quantiles(values[each.rows], levels) for each in filled], values.dtype)
    curves = y.decoded(curves.reshape(len(filled), len(levels)))
    dashes = {"linestyle": "", "marker": "_", "markersize": min(24, 240 / max(len(near), 1))}
    style = {**dashes, "markeredgewidth": 2} if x.has_classes else {}
    for level, curve in zip(levels, curves.T, strict=True):
        supported = [each is not None and each.supports(level) for each in near[: len(filled)]]
        if any(supported):
            gap = np.nan if curve.dtype.kind == "f" else np.array("NaT", curve.dtype)
            ax.plot(at, np.where(supported, curve, gap), label=f"{100 * level:g}%", **style)

    ax.set_ylabel(y.name, parse_math=False)
    if y.has_long_tail:
        ax.set_yscale("log")
    if y.column.labels is not None:
        name_ticks(ax.yaxis, y.column.labels)
        ax.set_ylim(-0.5, len(y.column.labels) - 0.5)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(title="quantile", loc="upper left", bbox_to_anchor=(1, 1))


def _draw_shares(ax: Any, x: _Variable, y: _Variable, near: Sequence[Neighbourhood | None]) -> None:
    values, (at, filled) = y.column.values, _curve(x, near)
    classes, count = y.commonest(_MOST_SHARES)
    names = list(map(y.label, classes))
    shares = np.array([(values[each.rows] == classes[:, None]) @ each.weights for each in filled]).T
    shares, colours = (
        shares.reshape(classes.size, -1),
        [f"C{i + (i > 6)}" for i in range(classes.size)],
    )
    if classes.size < count:
        names, colours = [*names, f"{count - classes.size:,} others"], [*colours, "0.8"]
        shares = np.vstack([shares, np.maximum(1 - shares.sum(axis=0), 0)])

    shown, handles = [each is not None for each in near[: len(filled)]], []
    for share, below, name, colour in zip(
        shares, np.cumsum(shares, 0) - shares, names, colours, strict=True
    ):
        if x.has_classes:
            handles.append(ax.bar(at, share, bottom=below, color=colour, label=name))
        else:
            handles += ax.plot(at, np.where(shown, share, np.nan), color=colour, label=name)
    if not x.has_classes:  # A rug shows where the rows are.
        rug = x.decoded(np.sort(x.column.values)[:: values.size // 500 + 1])
        ax.scatter(
            rug, np.full(rug.size, -0.03), marker="|", color="0.45", alpha=0.3, linewidths=0.6
        )
    ax.set(ylim=(0, 1) if x.has_classes else (-0.06, 1.03), ylabel="share of the rows")
    legend = ax.legend(
        handles, names, title=shortened(y.name), loc="upper left", bbox_to_anchor=(1, 1)
    )
    for text in (legend.get_title(), *legend.get_texts()):
        text.set_parse_math(False)
