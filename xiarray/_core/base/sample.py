"""The form in which data reaches the core."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..._backend import Array, Arrays, Backend
from .status import CoordinateStatus, Status
from .vectors import packed, unpacked


@dataclass(frozen=True)
class Sample:
    """A chunk of samples with no NaN, each array of shape (samples, n).

    The `count` complete rows of a sample come first. The rest are padding, which keeps shapes
    fixed. It holds its type's largest value, so that a stable sort leaves it last. A predictor may
    be a vector, as in `vectors.py`.
    """

    predictors: Arrays
    y: Array
    count: Array  # (samples, 1)
    valid: Array | None  # Which rows are not padding; `None` if all.
    usable: Array  # (samples, 1). The results of other samples are thrown away.
    nominal: bool = False  # Whether the values of y are classes with no order.
    # If the rows lie on many workers, a way to reach them. The arrays then hold only a sketch.
    chunks: Any = None
    # A label for each row, if only rows with different labels are independent.
    groups: Array | None = None
    status: Status = field(default_factory=Status)

    @property
    def x(self) -> Array:
        """The first predictor."""
        return self.predictors[0]

    def masked(self, be: Backend, values: Array, fill: Any = 0) -> Array:
        """`values`, with `fill` in the rows of padding."""
        return values if self.valid is None else be.xp.where(self.valid, values, fill)

    def rows_before(self, be: Backend, positions: Array) -> Array:
        """How many complete rows come before each of `positions`."""
        return positions if self.valid is None else be.xp.minimum(positions, self.count)

    def mean(self, be: Backend, values: Array) -> Array:
        """The mean over the complete rows."""
        return be.sum(self.masked(be, values)) / be.to_real(self.count)

    def is_constant(self, be: Backend, values: Array) -> Array:
        """For each sample, whether all its complete rows have one value."""
        if values.ndim == 3:
            return be.xp.all(self.masked(be, values == values[..., :1], True), axis=(0, 2))[:, None]
        first = values[:, :1]
        if be.on_host and not be.loops.maybe(starts_flat := values[:, 1:2] == first):
            return starts_flat
        return be.xp.all(self.masked(be, values == first, True), axis=-1, keepdims=True)

    def by_coordinate(
        self, be: Backend, function: Callable[["Sample", Array], Array], values: Array
    ) -> Array:
        """`function(sample, column)` for a predictor. A vector's coordinates go as more samples."""
        if values.ndim == 2:
            return function(self, values)
        xp, (width, _, n) = be.xp, values.shape
        columns, rows = xp.reshape(values, (-1, n)), (self.count, self.valid, self.usable)
        count, valid, usable = (None if a is None else xp.tile(a, (width, 1)) for a in rows)
        status = CoordinateStatus(self.status, width)
        found = function(Sample((columns,), columns, count, valid, usable, status=status), columns)
        # Rows are gathered quickest with their coordinates side by side.
        return unpacked(be, packed(be, xp.reshape(found, values.shape)), width)

    def only(self, number: int, extras: Arrays = ()) -> tuple["Sample", Arrays]:
        """One sample without its padding, and its row of each of `extras`."""
        row, n = slice(number, number + 1), int(self.count[number, 0])
        predictors = tuple(values[..., row, :n] for values in self.predictors)
        rest = self.count[row, :], None, self.usable[row, :], self.nominal
        return Sample(predictors, self.y[row, :n], *rest), tuple(array[row, :] for array in extras)

    def resampled(self, be: Backend, columns: Sequence[Array], count: Array) -> "Sample":
        """New samples from rows of these, as `padded_sample` takes them."""
        valid = None if self.valid is None else be.arange(columns[0].shape[-1]) < count
        return replace(padded_sample(be, columns, count, valid, count > 0), nominal=self.nominal)


def complete_sample(be: Backend, values: Array, nominal: bool = False) -> Sample:
    """Columns with no missing values, (columns, n), each as both predictor and response."""
    count = be.full((values.shape[0], 1), values.shape[1], be.index)
    return Sample((values,), values, count, None, count > 0, nominal)


def padded_sample(
    be: Backend, columns: Sequence[Array], count: Array, valid: Array | None, usable: Array
) -> Sample:
    """A sample from columns, the response last, whose rows past `count` hold anything."""
    if valid is not None:
        columns = [be.xp.where(valid, column, _largest(be, column)) for column in columns]
    return Sample(tuple(columns[:-1]), columns[-1], count, valid, usable)


def repeat_samples(be: Backend, array: Array, times: int) -> Array:
    """Each sample `times` times in a row: from (samples, n) to (samples * times, n)."""
    *coordinates, samples, length = array.shape
    repeated = be.xp.broadcast_to(array[..., None, :], (*coordinates, samples, times, length))
    return be.xp.reshape(repeated, (*coordinates, samples * times, length))


def _largest(be: Backend, column: Array) -> Array:
    """The largest value of the column's type, as a scalar array."""
    is_float = be.is_float(column)
    return be.asarray(math.inf if is_float else be.xp.iinfo(column.dtype).max, column.dtype)
