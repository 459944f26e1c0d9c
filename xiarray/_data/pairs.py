"""From the user's arguments to columns that have their samples on the last axis."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from .._backend import Array, Backend, DType, Rows, backend_of, host_backend
from .columns import Column, Kind, missing_mask, stack_columns
from .containers import rows_first
from .frames import check_alignment, frame_columns, is_frame, read_column
from .labels import Labels
from .lazy import are_lazy_columns, read_lazy
from .options import NanPolicy, check_choice, check_flag, checked_axis, positions_of
from .roles import as_predictor, as_response, warn_if_missing


@dataclass(frozen=True)
class Pair:
    """Checked input. Every column broadcasts to (*batch, n), and has that many axes."""

    backend: Backend
    predictors: tuple[Column, ...]
    response: Column
    batch: tuple[int, ...]
    result_shape: tuple[int, ...]
    dtype: DType
    nan_policy: str
    is_vector: bool = False
    repeats: int = 1  # How many times each sample will be evaluated.
    lazy: Rows | None = None  # The true rows, if the columns only stand for them.
    groups: Column | None = None  # If only rows with different labels are independent.
    given: tuple[Column, ...] = ()
    other_responses: tuple[Column, ...] = ()  # Those before the last, if there are several.

    @classmethod
    def of(
        cls,
        be: Backend,
        predictors: Sequence[Column],
        responses: Sequence[Column],
        nan_policy: str,
        given: Sequence[Column] = (),
        groups: Column | None = None,
    ) -> Self:
        """From columns that have been read and have their roles. `groups` is 1-d."""
        columns = *given, *predictors, *responses
        batch = np.broadcast_shapes(*(column.shape[:-1] for column in columns))
        pair = cls(
            be,
            tuple(predictors),
            responses[-1],
            batch,
            result_shape=batch,
            dtype=result_dtype(be, columns),
            nan_policy=nan_policy,
            given=tuple(given),
            other_responses=tuple(responses[:-1]),
        )
        return pair if groups is None else pair.in_groups(groups)

    @property
    def columns(self) -> tuple[Column, ...]:
        """All but the groups."""
        return *self.given, *self.predictors, *self.other_responses, self.response

    @property
    def omit(self) -> bool:
        return self.nan_policy == "omit"

    @property
    def nominal(self) -> bool:
        return self.response.kind is Kind.UNORDERED

    @property
    def n(self) -> int:
        return int(self.response.values.shape[-1])

    @property
    def classes(self) -> tuple[bool, ...]:
        """For each coordinate of the predictors, whether it holds classes."""
        return tuple(c.kind is not Kind.NUMBER for c in self.predictors for _ in range(c.width))

    @property
    def is_concrete(self) -> bool:
        """Whether the values exist yet."""
        return all(self.backend.is_concrete(column.values) for column in self.columns)

    @property
    def worker(self) -> Backend:
        """The backend that will do the work, unless a derivative is wanted."""
        return self.backend.host or self.backend

    def to_host(self) -> Self:
        """With its `columns` as NumPy's arrays. From a device, that is a copy."""
        be, host = self.backend, host_backend()
        columns = (c.reshaped(lambda array: be.to_host(be.readable(array))) for c in self.columns)
        return replace(self, backend=host, dtype=host.real).with_columns(*columns)

    def with_predictors(self, *predictors: Column) -> Self:
        """These alone, with nothing given."""
        return replace(self, predictors=predictors, given=())

    def with_columns(self, *columns: Column) -> Self:
        """With these in the place of its own `columns`."""
        start, stop = len(self.given), len(self.given) + len(self.predictors)
        own = replace(self, given=columns[:start], predictors=columns[start:stop])
        return replace(own, other_responses=columns[stop:-1], response=columns[-1])

    def without_vectors(self) -> Self:
        """With each coordinate as a column of its own."""

        def apart(columns: Sequence[Column]) -> tuple[Column, ...]:
            return tuple(own for column in columns for own in column.coordinates())

        return replace(self, predictors=apart(self.predictors), given=apart(self.given))

    def in_groups(self, groups: Column) -> Self:
        """With the rows of all samples in these 1-d `groups`."""
        shape = *[1] * len(self.batch), self.n
        groups = groups.reshaped(lambda array: self.backend.xp.reshape(array, shape))
        return replace(self.without_vectors(), groups=groups)


def read_pair(
    x: Any,
    y: Any,
    *,
    axis: int | None = 0,
    feature_axis: int | None = None,
    categorical: bool | None = None,
    nominal: bool | None = None,
    nan_policy: str = "propagate",
    keepdims: bool = False,
    in_chunks: bool = False,
) -> Pair:
    """`in_chunks` says that the caller has a way for Dask columns. Else they are computed."""
    is_usual = feature_axis is categorical is None and keepdims is False and type(axis) is int
    is_usual = is_usual and nominal is None and axis in (0, -1) and nan_policy == "propagate"
    if is_usual and _are_plain(x, y):
        return Pair(host_backend(), (Column(x),), Column(y), (), (), np.float64, nan_policy)
    check_alignment({"x": x, "y": y})
    lazy = None
    if in_chunks and feature_axis is None and are_lazy_columns(x, y):
        x, y, lazy = read_lazy(x, y)
    if is_frame(y) or (is_frame(x) and feature_axis is None):
        raise TypeError(
            f"`{'y' if is_frame(y) else 'x'}` is a data frame. Pass one column, or pass the frame "
            "as `x` with `feature_axis=1`."
        )
    vectors = categorical is None or categorical is False
    pair = _assemble(
        {"x": read_features(x, "x", feature_axis, vectors), "y": [read_column(y, "y")]},
        axis=axis,
        categorical=categorical,
        nominal=nominal,
        nan_policy=nan_policy,
        keepdims=keepdims,
    )
    return replace(pair, is_vector=feature_axis is not None, lazy=lazy)


def read_pair_and_options(
    x: Any,
    y: Any,
    options: Mapping[str, Any],
    *,
    axis: int | None,
    nan_policy: str,
    in_chunks: bool = False,
) -> tuple[Pair, dict[str, Any]]:
    """`read_pair` with its share of `options`; and the rest of them."""
    rest = dict(options)
    names = "categorical", "nominal", "feature_axis", "keepdims"
    own = {name: rest.pop(name) for name in names if name in rest}
    return read_pair(x, y, axis=axis, nan_policy=nan_policy, in_chunks=in_chunks, **own), rest


def read_conditional(
    x: Any,
    y: Any,
    given: Any,
    dim: Any,
    nominal: bool | None,
    nan_policy: str,
    categorical: Any = None,
    vectors: bool = False,
) -> Pair:
    """For arguments of shape (n,) or (n, p)."""
    arguments = {"x": x, "y": y, "given": given}
    check_alignment(arguments)
    x, y, given = rows_first(arguments, dim)
    is_empty = given is None or tuple(getattr(given, "shape", ()))[1:] == (0,)
    known = [] if is_empty else read_variables(given, "given", vectors=vectors)
    tested = read_variables(x, "x", vectors=vectors)
    if categorical is not None and not isinstance(categorical, bool | np.bool_):
        labels = Labels.of(given)
        names = range(len(known)) if labels is None else labels.names
        for position in positions_of(categorical, names, "categorical"):
            known[position] = as_predictor(known[position], True)
        categorical = None
    columns = {"given": known, "x": tested, "y": read_variables(y, "y")}
    return _assemble(columns, categorical=categorical, nominal=nominal, nan_policy=nan_policy)


def read_rivals(a: Any, b: Any, y: Any, feature_axis: int | None, **options: Any) -> Pair:
    """Two sets of predictors, of which `a` takes the place of `given`.

    A frame is one set, and so with `feature_axis` is an array that has more axes than `y`.
    """
    check_alignment({"a": a, "b": b, "y": y})
    if is_frame(y):
        raise TypeError("`y` is a data frame. Pass one column.")
    response = read_column(y, "y")

    def read(name: str, data: Any) -> list[Column]:
        has_axis = is_frame(data) or np.ndim(data) > response.values.ndim
        axis = 1 if is_frame(data) else feature_axis if has_axis else None
        return read_features(data, name, axis, not options["categorical"])

    if (is_frame(a) or is_frame(b)) and (options["axis"] != 0 or response.values.ndim != 1):
        raise ValueError("Beside a data frame, `y` must be one column and `axis` must be 0.")
    if feature_axis is not None and max(np.ndim(a), np.ndim(b)) <= response.values.ndim:
        raise ValueError("With `feature_axis`, `a` or `b` must have more axes than `y`.")
    return _assemble({"a": read("a", a), "b": read("b", b), "y": [response]}, **options)


def _assemble(
    arguments: Mapping[str, Sequence[Column]],
    *,
    axis: int | None = 0,
    categorical: bool | None = None,
    nominal: bool | None = None,
    nan_policy: str,
    keepdims: bool = False,
) -> Pair:
    """Give columns their roles. The `arguments` are any that is given, the predictors, and `y`."""
    check_choice("nan_policy", nan_policy, NanPolicy)
    names = [name for name, group in arguments.items() for _ in group]
    columns = [column for group in arguments.values() for column in group]
    named = list(zip(names, columns, strict=True))
    backend = backend_of({name: c.values for name, c in named if not c.from_list})
    xp = backend.xp
    for name, column in named:
        if column.values.ndim == 0:
            raise ValueError(f"`{name}` must hold at least 2 observations; got a single value.")

    def shapes() -> str:
        return ", ".join(f"`{k}` {g[0].shape}" for k, g in arguments.items() if g)

    ndim = max(len(column.shape) for column in columns)
    position = None if axis is None else checked_axis("axis", axis, ndim)

    def in_role(name: str, column: Column) -> Column:
        own = np if column.from_list else xp
        column = column.reshaped(partial(_rows_last, own, position, ndim, column.is_vector))
        column = as_response(column, nominal) if name == "y" else as_predictor(column, categorical)
        for diagnostic in column.diagnostics:
            diagnostic.announce(column.title or f"`{name}`", refuse=name == "y")
        if nan_policy == "propagate":
            warn_if_missing(column)
        return column.moved_to(backend, name)

    columns = [in_role(name, column) for name, column in named]
    lengths = {column.values.shape[-1] for column in columns}
    if len(lengths) > 1:
        raise ValueError(f"The lengths along `axis={axis}` must be equal; got shapes {shapes()}.")
    if lengths == {0}:
        raise ValueError(f"At least 2 observations are needed on `axis={axis}`; got {shapes()}.")
    if lengths == {1}:
        columns = [column.reshaped(partial(_as_constant, xp)) for column in columns]
    remaining = iter(columns)
    *given, x, y = ([next(remaining) for _ in group] for group in arguments.values())
    try:
        pair = Pair.of(backend, x, y, nan_policy, given[0] if given else ())
    except ValueError:
        raise ValueError(f"The shapes must broadcast; got {shapes()}.") from None

    for name, column in zip(names, columns, strict=True):
        if nan_policy == "raise":
            refuse_missing(backend, column, name)

    if not check_flag("keepdims", keepdims):
        return pair
    if position is None:
        return replace(pair, result_shape=(1,) * ndim)
    return replace(pair, result_shape=(*pair.batch[:position], 1, *pair.batch[position:]))


def result_dtype(backend: Backend, columns: Sequence[Column]) -> DType:
    """float32 if every float array is that narrow, else the backend's widest float."""
    xp = backend.xp
    floats = [c.values for c in columns if not c.from_list and backend.is_float(c.values)]
    widths = [xp.finfo(values.dtype).bits for values in floats]
    return xp.float32 if widths and max(widths) <= 32 else backend.real


def refuse_missing(backend: Backend, column: Column, name: str) -> None:
    mask = missing_mask(backend, column.values, column.missing)
    if mask is None:
        return
    if not backend.is_concrete(mask):
        raise ValueError(
            f"`nan_policy='raise'` must look at the values of `{name}`, which do not exist while "
            "a function is traced (as under `jit`). Use 'propagate' or 'omit'."
        )
    if bool(backend.xp.any(mask)):
        raise missing_values_error(f"`{name}`")


def missing_values_error(where: str) -> ValueError:
    return ValueError(
        f"{where} has missing values, and `nan_policy='raise'`. Use 'omit' to drop those rows."
    )


def _are_plain(x: Any, y: Any) -> bool:
    """Whether they are the usual input, for which reading would be a third of a small call."""
    if not (type(x) is type(y) is np.ndarray and x.dtype == y.dtype == np.float64):
        return False
    return x.shape == y.shape == (x.size,) and x.size > 1


def _as_constant(xp: Any, array: Array) -> Array:
    """One row says no more than a constant sample, for which every statistic has its rule.

    Four rows are enough for any of them to run.
    """
    return xp.concat([array] * 4, axis=-1)


def _rows_last(xp: Any, position: int | None, ndim: int, front: int, array: Array) -> Array:
    """With `ndim` axes, and the one at `position` last. So many in `front` stay as they are."""
    if position is None:
        return xp.reshape(array, (*array.shape[:front], -1))
    lacking = ndim + front - array.ndim
    if lacking:
        array = array[(*[slice(None)] * front, *[None] * lacking, ...)]
    is_one_sample = lacking == ndim - 1
    return (
        array if is_one_sample or position == ndim - 1 else xp.moveaxis(array, position + front, -1)
    )


# An argument with several coordinates, as columns or as vectors.


# From so many numeric coordinates on, a matrix product gives their distances sooner than a loop.
_LEAST_VECTOR = 4


def read_features(
    data: Any, name: str, feature_axis: int | None, vectors: bool = False
) -> list[Column]:
    """The coordinates of a predictor, each a column. With `vectors`, many may share one."""
    if feature_axis is None:
        return [read_column(data, name)]
    if is_frame(data):
        if checked_axis("feature_axis", feature_axis, 2) != 1:
            raise ValueError(f"`feature_axis` must be 1 for a data frame; got {feature_axis}.")
        return read_variables(data, name, vectors=vectors)
    column = read_column(data, name)
    shape = tuple(column.values.shape)
    axis = checked_axis("feature_axis", feature_axis, len(shape))
    if len(shape) < 2 or shape[axis] == 0:
        raise ValueError(
            f"With `feature_axis`, `{name}` needs an axis of rows and at least one coordinate; "
            f"got shape {shape}."
        )
    if vectors and shape[axis] >= _LEAST_VECTOR and _is_plain_number(column):
        xp = backend_of({name: column.values}).xp
        return [replace(column, values=xp.moveaxis(column.values, axis, 0), is_vector=True)]
    picks = [(*[slice(None)] * axis, i, ...) for i in range(shape[axis])]
    if column.is_text and not isinstance(data, Column):  # Each may hold something else.
        objects: Array = np.ma.asanyarray(data, dtype=object)
        columns = [read_column(objects[pick], f"{name}[{i}]") for i, pick in enumerate(picks)]
        return [
            replace(each, from_list=column.from_list, title=f"Column {i} of `{name}`")
            for i, each in enumerate(columns)
        ]
    return [column.reshaped(lambda array, pick=pick: array[pick]) for pick in picks]  # type: ignore[misc]


def read_variables(
    data: Any, name: str, lenient: bool = False, vectors: bool = False
) -> list[Column]:
    """The columns of an argument of shape (n,) or (n, p), or of a frame."""
    if is_frame(data):
        columns = frame_columns(data, name, lenient)
        return _as_vectors(columns) if vectors else columns
    column = read_column(data, name)
    if column.values.ndim not in (1, 2):
        raise ValueError(
            f"`{name}` must have shape (n,) or (n, p); got {tuple(column.values.shape)}. "
            "Use `jax.vmap` or a loop for batches."
        )
    if column.values.ndim == 1:
        return [column]
    return read_features(data if column.is_text else column, name, 1, vectors)


def _is_plain_number(column: Column) -> bool:
    """Whether it is numbers, and nothing but its values need be known."""
    has_more = column.diagnostics or column.time_unit or column.missing is not None
    return column.kind is Kind.NUMBER and not has_more


def _as_vectors(columns: list[Column]) -> list[Column]:
    """A frame's columns, with each long run of plain numbers of one type as a vector."""

    def likeness(column: Column) -> str | None:
        # A column with NaN stays alone, so that a warning can name it.
        is_plain = _is_plain_number(column) and not np.isnan(column.values).any()
        return column.values.dtype.name if is_plain else None

    joined = []
    for dtype, group in itertools.groupby(columns, likeness):
        alike = list(group)
        is_long = dtype is not None and len(alike) >= _LEAST_VECTOR
        joined += [replace(stack_columns(alike, 0), is_vector=True)] if is_long else alike
    return joined
