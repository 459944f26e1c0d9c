"""What only an index shows of a series: missing rows, a wrong order, or several stacked in one."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._data.columns import Column
from .._data.containers import named_only, observed_dims
from .._data.frames import row_index
from .._data.warnings import AssumptionWarning, warn

# Two series jump together at a hole. The mean squared step, over the square of the mean step, is
# how much that widens the null distribution for random walks. Trading days give about 1.4.
_MOST_UNEVEN = 2.0
# Levels with such names can together give one time, as a year and a month do.
_CALENDAR = re.compile(
    r"(?<![a-z])(year|season|quarter|month|week|day|date|hour|minute|second|time|period)", re.I
)


def check_spacing(
    arguments: Mapping[str, Any], groups: Column | None, dim: Any = None, **options: int
) -> None:
    for name, index in _indexes(arguments, dim, options).items():
        if index is None or len(index) < 3:
            continue
        levels = [index.get_level_values(number) for number in range(index.nlevels)]
        times = list(filter(_holds_times, levels))
        if groups is None:
            _check_one_series(name, levels)
            if _holds_times(index):
                _check_steps(name, index, None)
        elif len(times) == 1 and groups.from_list and len(groups.values) == len(index):
            _check_steps(name, times[0], groups.values)


def _holds_times(index: Any) -> bool:
    """Only times, periods and durations have `asi8`."""
    return hasattr(index, "asi8")


def _check_one_series(name: str, levels: list[Any]) -> None:
    """A level that repeats shows stacked series, unless it is part of a calendar."""
    # pandas remembers `is_unique`, which spares a long index of times the count.
    repeating = [v for v in levels if not v.is_unique and 1 < v.nunique() <= len(v) / 2]
    if not repeating or (len(levels) > 1 and _is_calendar(levels)):
        return
    labels = [level.name for level in repeating if level.name and not _is_about_time(level)]
    example = f", as in `groups={labels[0]!r}`" if labels else ""
    message = (
        f"The index of `{name}` repeats, as if several series were stacked. Joined end to end, "
        f"they would seem dependent. Label each row with its series in `groups`{example}; or "
        "drop the index, if it is one series."
    )
    # Plain labels, or those beside a level that only rises, may mark the parts of one series.
    rises = any(level.is_unique and level.is_monotonic_increasing for level in levels)
    if not rises and (len(levels) > 1 or _holds_times(levels[0])):
        raise ValueError(message)
    warn(message, AssumptionWarning)


def _is_about_time(level: Any) -> bool:
    return _holds_times(level) or _CALENDAR.search(str(level.name)) is not None


def _is_calendar(levels: list[Any]) -> bool:
    """Whether the levels are parts of one time. With no names, the first must look like years."""
    if any(level.name for level in levels):
        return all(map(_is_about_time, levels))
    years = levels[0]
    are_years = years.dtype.kind in "iuf" and 1700 < years.min() <= years.max() < 2300
    return are_years and not any(map(_holds_times, levels))


def _check_steps(name: str, index: Any, groups: Any) -> None:
    """With `groups`, only the steps within each count, and a jump is harmless."""
    order = np.arange(len(index)) if groups is None else np.argsort(groups, kind="stable")
    steps = np.diff(index.asi8[order].astype(float))
    if groups is not None:
        steps[np.diff(groups[order]) != 0] = 0
    if steps.min() < 0:
        at, fault, way_out = steps.argmin(), "goes back", "Sort the rows by time"
    elif groups is None and np.mean(steps**2) > _MOST_UNEVEN * np.mean(steps) ** 2:
        at, fault, way_out = (
            steps.argmax(),
            "jumps",
            "Fill in the missing rows, or test one stretch",
        )
    else:
        return
    stacked = "; pass `groups` if several series are stacked" if groups is None else ""
    raise ValueError(
        f"A serial test needs evenly spaced rows, but the index of `{name}` {fault} from "
        f"{index[order[at]]} to {index[order[at + 1]]}. {way_out}{stacked}; or drop the index, to "
        "take the rows as they are."
    )


def _indexes(arguments: Mapping[str, Any], dim: Any, options: dict[str, int]) -> dict[str, Any]:
    """What labels the observations of each argument, if anything."""
    named = {name: data for name, data in named_only(arguments, dim).items() if data.ndim}
    indexes = {name: row_index(data) for name, data in arguments.items() if name not in named}
    for name, data in named.items():
        time = observed_dims([[*each.dims] for each in named.values()], dim, options)[-1]
        if time not in data.dims:  # With no names in common, positions decide.
            time = data.dims[options.get("axis", 0) % data.ndim]
        indexes[name] = data.indexes.get(time)
    return indexes
