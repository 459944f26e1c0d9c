"""Put the columns of a table on one scale, for distances between its rows."""

from dataclasses import replace

from .._backend import Array, Backend
from .._core.base.ranks import mid_ranks, rank
from .._core.base.sample import complete_sample
from .._core.base.scales import from_offset, standard_deviation
from .._inputs.columns import Column, Kind, present
from .._inputs.types import Standardize
from .._inputs.warnings import InputWarning, warn
from .table import Table


def scaled(be: Backend, column: Column, standardize: Standardize) -> Column:
    """One column of a table, from (1, n) to (n,)."""
    values, is_number = be.orderable(column.values), column.kind is Kind.NUMBER
    if standardize == "rank" and is_number and bool(be.xp.all(present(be, column))):
        sample = complete_sample(be, values)
        values = mid_ranks(be, sample, rank(be, sample, values))
    if standardize and is_number and bool(be.xp.all(be.xp.isfinite(values))):
        column = replace(column, values=_in_deviations(be, values))
    return column.reshaped(lambda array: array[0, :])


def warn_of_outliers(be: Backend, table: Table, positions: list[int]) -> None:
    """Of columns whose standard deviation is more than the range of all but their extreme rows."""

    def is_squeezed(position: int) -> bool:
        column, extreme = table.load([position]), table.n // 100 + 1
        if column.kind is not Kind.NUMBER or table.n < 20:
            return False
        values = be.sorting.sort(_in_deviations(be, be.orderable(column.values)))
        return bool(0 < values[0, -1 - extreme] - values[0, extreme] < 1)

    if squeezed := list(filter(is_squeezed, positions)):
        warn(
            f"A few extreme values set the scale of {table.listed(squeezed)}. The other rows then "
            'look alike, so the selection may be wrong. Use `standardize="rank"`.',
            InputWarning,
        )


def _in_deviations(be: Backend, values: Array) -> Array:
    values = from_offset(be, values)
    deviation = standard_deviation(be, complete_sample(be, values), values)
    return be.to_real(be.divide(values, deviation))
