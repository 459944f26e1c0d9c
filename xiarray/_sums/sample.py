"""The form in which data reach a formula."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from .._backend import Array, Arrays, Backend, tree_map
from .._data.flags import CoordinateStatus, Status


class Variables(NamedTuple):
    """The arrays of a `Sample` that hold its rows, by their roles."""

    predictors: Arrays
    y: Array
    groups: Array | None = None
    given: Arrays = ()
    other_y: Arrays = ()


@dataclass(frozen=True)
class Sample:
    """A chunk of samples with no NaN, each array of shape (samples, n).

    The `count` complete rows of a sample come first. The rest are padding, which keeps shapes
    fixed. It holds its type's largest value, so that a stable sort leaves it last. A predictor may
    be a vector, which has an axis more.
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
    given: Arrays = ()
    other_y: Arrays = ()  # The responses before the last, if there are several.
    status: Status = field(default_factory=Status)

    @property
    def x(self) -> Array:
        """The first predictor."""
        return self.predictors[0]

    @property
    def columns(self) -> Arrays:
        """All but the groups."""
        return *self.given, *self.predictors, *self.other_y, self.y

    def with_predictors(self, *predictors: Array) -> Self:
        """These alone, with nothing given. The status is shared."""
        return replace(self, predictors=predictors, given=())

    def with_own_status(self) -> Self:
        """For work whose flags are not those of the result."""
        return replace(self, status=Status())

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
        if be.on_host and not be.loops.may_hold(starts_flat := values[:, 1:2] == first):
            return starts_flat
        return be.xp.all(self.masked(be, values == first, True), axis=-1, keepdims=True)

    def shares_y(self, be: Backend) -> bool:
        """True only if a cheap look shows several samples with one y, as a table's columns have."""
        if not be.on_host or self.valid is not None or self.y.shape[0] == 1:
            return False
        return all(be.loops.holds_nowhere(y != y[:1, :]) for y in (self.y[:, :2], self.y))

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

    def resampled(self, be: Backend, rows: Variables, count: Array) -> "Sample":
        """New samples from `rows` of these, as `padded_sample` takes them."""
        valid = None if self.valid is None else be.arange(rows.y.shape[-1]) < count
        return padded_sample(be, rows, count, valid, count > 0, self.nominal)


def complete_sample(be: Backend, values: Array, nominal: bool = False) -> Sample:
    """Columns with no missing values, (columns, n), each as both predictor and response."""
    count = be.full((values.shape[0], 1), values.shape[1], be.index)
    return Sample((values,), values, count, None, count > 0, nominal)


def padded_sample(
    be: Backend, rows: Variables, count: Array, valid: Array | None, usable: Array, nominal: bool
) -> Sample:
    """From variables whose rows past `count` hold anything."""
    if valid is not None:
        rows = tree_map(lambda values: be.xp.where(valid, values, _largest(be, values)), rows)
    return Sample(**rows._asdict(), count=count, valid=valid, usable=usable, nominal=nominal)


def repeat_samples(be: Backend, array: Array, times: int) -> Array:
    """Each sample `times` times in a row: from (samples, n) to (samples * times, n)."""
    *coordinates, samples, length = array.shape
    repeated = be.xp.broadcast_to(array[..., None, :], (*coordinates, samples, times, length))
    return be.xp.reshape(repeated, (*coordinates, samples * times, length))


def _largest(be: Backend, column: Array) -> Array:
    """The largest value of the column's type, as a scalar array."""
    is_float = be.is_float(column)
    return be.asarray(math.inf if is_float else be.xp.iinfo(column.dtype).max, column.dtype)


# A vector predictor as one array, (coordinates, samples, n), so that no loop runs over them.
#
# With the coordinates first, a vector broadcasts with any array of a `Sample`. Each function here
# also takes a plain column, (samples, n).


def coordinate_count(values: Array) -> int:
    """How many coordinates a predictor has."""
    return 1 if values.ndim == 2 else int(values.shape[0])


def packed(be: Backend, vector: Array) -> Array:
    """With the coordinates of each row side by side, as (..., n * coordinates)."""
    width, *batch, n = vector.shape
    return be.xp.reshape(be.xp.moveaxis(vector, 0, -1), (*batch, n * width))


def unpacked(be: Backend, values: Array, width: int) -> Array:
    """The vector of `width` coordinates that was `packed`."""
    return be.xp.moveaxis(be.xp.reshape(values, (values.shape[0], -1, width)), -1, 0)


def take_points(be: Backend, values: Array, rows: Array) -> Array:
    """`Backend.take` for all coordinates."""
    if values.ndim == 2:
        return be.take(values, rows)
    xp, (width, samples, n) = be.xp, values.shape
    flat = xp.reshape(rows + n * be.arange(samples).T, (-1,))
    points = xp.take(xp.reshape(packed(be, values), (-1, width)), flat, axis=0)
    return unpacked(be, xp.reshape(points, (samples, -1)), width)


def squares_to(be: Backend, values: Array) -> Callable[[Array], Array]:
    """A function from targets to their squared distances from the rows: (samples, targets, n).

    For a vector it is |a|² + |b|² - 2 a·b, by a matrix product. That cancels between near points,
    so those pairs are done again from their differences. Equal points are exactly 0 apart.
    """
    if values.ndim == 2:
        return lambda targets: (values[:, None, :] - targets[:, :, None]) ** 2
    xp, points = be.xp, be.xp.moveaxis(values, 0, -1)
    centre = be.stop_gradient(xp.mean(points, axis=1, keepdims=True))
    centred = points - centre
    norms = be.dot(centred, centred)[:, None, :]
    # The other pairs lose at most 14 bits of 53, or 4 of 24.
    near = 2.0**-14 if be.has_float64 else 2.0**-4

    def of_targets(targets: Array) -> Array:
        at = xp.moveaxis(targets, 0, -1)
        own = at - centre
        sizes = norms + be.dot(own, own)[..., None]
        squares = sizes - be.numerics.matmul(2 * own, xp.matrix_transpose(centred))
        doubtful = ~(squares > near * sizes)
        if be.is_eager and not be.tracks_gradient(squares):
            return _from_differences(be, squares, doubtful, points, at)
        # This is 0, and has the derivative. A loop of unknown length could not give one.
        slope = xp.where(xp.isfinite(squares), squares - be.stop_gradient(squares), 0.0)
        squares, rows, at = map(be.stop_gradient, (squares, points, at))
        return _from_differences(be, squares, doubtful, rows, at) + slope

    return of_targets


def _from_differences(
    be: Backend, squares: Array, doubtful: Array, points: Array, targets: Array
) -> Array:
    """`squares`, with the `doubtful` entries replaced in place. Coordinates are the last axis."""
    xp, (samples, count, n), width = be.xp, squares.shape, points.shape[-1]
    points, targets = (xp.reshape(array, (-1, width)) for array in (points, targets))
    so_far, size = be.cumsum(be.to_index(xp.reshape(doubtful, (1, -1)))), samples * count * n
    length = be.loops.tile_length(be.loops.capacity(so_far[:, -1:], size), width)

    def replace_some(turn: int, flat: Array) -> Array:
        pairs = be.sorting.searchsorted(so_far, turn * length + be.arange(length), "right")
        pairs = xp.minimum(pairs, size - 1)[0, :]
        rows = pairs // (count * n) * n + pairs % n
        differences = xp.take(points, rows, axis=0) - xp.take(targets, pairs // n, axis=0)
        return be.sorting.scatter(flat, pairs[None, :], be.dot(differences, differences)[None, :])

    turns = (be.loops.largest(so_far[:, -1:], size) + length - 1) // length
    flat = be.loops.fold(turns, replace_some, xp.reshape(squares, (1, -1)))
    return xp.reshape(flat, squares.shape)
