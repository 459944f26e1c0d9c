"""The paper's estimator: equations (3.1), (3.2) and (U.1), which are one formula of the sums."""

import itertools
from collections.abc import Callable
from typing import Any

from .._backend import Array, Arrays, Backend, HashablePartial, Tree, backend_of, is_array
from .._data.columns import Kind
from .._data.flags import Flag, warn_of
from .._data.frames import read_column
from .._data.options import (
    Bandwidth,
    Dimensions,
    Kernel,
    KernelName,
    Method,
    NanPolicy,
    check_choice,
    check_flag,
    check_number,
)
from .._data.pairs import Pair, read_pair
from .._run.engines import choose_engine, dense_work, plan_for
from .._run.evaluate import Plan, evaluate
from .._run.labelled import takes_frames
from .._sums.by_class import ClassEngine
from .._sums.engine import Engine, KernelSums, Route
from .._sums.form_predictors import SCALES, kernel_predictors, narrowing
from .._sums.sample import Sample
from .._sums.scales import silverman_factor
from .._sums.summaries import ResponseMoments
from .._sums.weights import OF_CLASSES, Smoothing
from .kernel_loss import squared_error, with_influence
from .losses import Estimate

# Noise scores about this much where a row's own weight equals that of all the others together.
_MOST_NOISE = 0.4
# The first constant of (I.2). It is under that of xi_debiased, since the bias lifts the upper end.
_FEW_CLASSES = 0.5


@takes_frames
def xi_plus(
    x: Any,
    y: Any,
    *,
    axis: int | None = 0,
    dim: Dimensions | None = None,
    categorical: bool | None = None,
    nominal: bool | None = None,
    kernel: Kernel = "gaussian",
    bandwidth: Bandwidth = "silverman",
    rank_x: bool = False,
    feature_axis: int | None = None,
    method: Method = "auto",
    nan_policy: NanPolicy = "propagate",
    keepdims: bool = False,
    progress: bool | None = None,
) -> Array:
    """Measure how far `y` is a function of `x`, from 0 (independent) to 1, by Yin's estimator.

    It compares the distribution of `y` near each `x` with that of all `y`: equation (3.1) for
    classes and (3.2) for numbers. It varies little, which suits tests and rankings, but
    smoothing pulls strong dependence down. For the size of the dependence use `xi_debiased`.

    Parameters
    ----------
    x : array_like | frame
        The predictor. Each column of a data frame is a sample.
    y : array_like | frame
        The response. The two broadcast, and a 1-d one pairs with every slice of the other.
    axis
        The axis of the observations, counted without `feature_axis`. `None` flattens.
    dim : str | list
        For xarray input, the dimension of the observations, or several. The arguments broadcast
        by name, and the result is labelled.
    categorical
        Whether each distinct value of `x` is a class. By default booleans, strings and
        categorical columns are classes, and everything else is numbers.
    nominal
        Whether each distinct value of `y` is a class with no order. By default three or more
        unordered labels are, and `False` refuses those. The result is then the share of the
        variance of the class indicators that `x` explains.
    kernel : str | function
        `"gaussian"`, `"epanechnikov"`, `"triangular"`, `"biweight"`, or a function that maps an
        array of distances, in bandwidths, to weights.
    bandwidth : str | float | array
        `"silverman"` for 1.06 sd(x) n^(-1/5); or a positive number in the units of `x`; or an
        array with one for each sample, or with a last axis of one for each coordinate.
    rank_x
        Smooth over the mid-ranks of `x` divided by n. Outliers and monotone transforms then
        have no effect.
    feature_axis
        The axis of `x` that holds the coordinates of a vector predictor. `y` lacks it.
    method
        `"exact"` visits all n² pairs, and has derivatives in `x` and `bandwidth`. `"fast"` takes
        near-linear time and is within 1e-8 of it in float64; it needs the Gaussian kernel and
        one numeric coordinate, with any classes beside it. `"auto"` takes the cheaper. `"binned"`
        is within 1e-5, and takes up to two numeric coordinates, with any classes beside them; on a
        CPU without Numba it is also the quickest in a large sample. Classes alone always take
        O(n log n). Under `"binned"`, two Dask columns, or JAX arrays sharded along the rows, are
        read where they lie.
    nan_policy
        For a sample with missing values: `"propagate"` gives NaN, `"omit"` drops those pairs,
        and `"raise"` refuses them.
    keepdims
        Keep `axis`, with length 1.
    progress
        Whether to show a bar on O(n²) work. By default one appears on long work in a terminal
        or notebook. A compiled JAX program shows none.

    Returns
    -------
    array
        One value for each sample, in the library and on the device of the input. It is 0 for a
        constant `x` and NaN for a constant `y`.

    Examples
    --------
    >>> x = np.linspace(-1, 1, 200)
    >>> print(f"{xa.xi_plus(x, x**2):.2f} {xa.xi_plus(x**2, x):.2f}")
    0.39 0.15
    >>> print(f"{xa.xi_plus(['a', 'a', 'b', 'b'], [1, 2, 3, 4]):.2f}")
    0.60
    """
    pair = read_pair(
        x,
        y,
        axis=axis,
        feature_axis=feature_axis,
        categorical=categorical,
        nominal=nominal,
        nan_policy=nan_policy,
        keepdims=keepdims,
        in_chunks=method == "binned",
    )
    plan = xi_plus_plan(pair, kernel=kernel, bandwidth=bandwidth, rank_x=rank_x, method=method)
    return evaluate(pair, plan, progress)


# The formula.


def profile(be: Backend, sums: KernelSums) -> Array:
    """g(x) of (M.3): the mean squared distance of F(t | x) from F(t) over the thresholds."""
    return sums.wwH / sums.w**2


def inverse_sample_size(be: Backend, sums: KernelSums) -> Array:
    """One over the effective number of rows that weigh on a point. It sets the null mean."""
    return sums.w2 / sums.w**2


def may_lack_neighbours(smoothing: Smoothing, bandwidths: Arrays) -> bool:
    """Silverman's rule gives a scalar x enough neighbours, so only other weights are checked."""
    return len(smoothing.classes) > 1 or (bool(bandwidths) and not all(smoothing.classes))


def flag_own_weight(engine: Engine, inverse_size: Array) -> None:
    """From the mean `inverse_sample_size` of the rows, which is about what noise would score."""
    n = engine.response.n
    engine.sample.status.flag(
        engine.be, Flag.OWN_WEIGHT, (n * inverse_size - 1) / (n - 1) > _MOST_NOISE
    )


def scaled_profile(engine: Engine, Q: Array) -> Array:
    """xi_plus = Q_n / S_n, from the mean `Q` of the profile over the rows."""
    xp, S = engine.be.xp, engine.S
    # Only rounding makes Q negative. A constant y is flagged, and must not spoil a derivative.
    return xp.maximum(Q, 0.0) / xp.where(S > 0, S, 1.0)


def _estimate(be: Backend, sample: Sample, *bandwidths: Array, route: Route) -> Array:
    """The coefficient of each sample. With no `bandwidths`, Silverman's rule gives them."""
    engine = route.prepare(be, sample, bandwidths)
    if not may_lack_neighbours(route.smoothing, bandwidths):
        return scaled_profile(engine, *engine.mean([profile]))
    Q, inverse_size = engine.mean([profile, inverse_sample_size], squares=True)
    flag_own_weight(engine, inverse_size)
    return scaled_profile(engine, Q)


def _with_error(be: Backend, sample: Sample, *, route: Route) -> Estimate:
    """Equation (3.1) and Theorem 3.4's standard error, for classes.

    It is one less the ratio of two losses, as xi_debiased is, but each row helps to predict itself.
    """
    engine = route.prepare(be, sample)
    assert isinstance(engine, ClassEngine)
    rows = engine.with_own_row([squared_error], engine.kernel.has_thresholds)
    xi = scaled_profile(engine, *engine.mean([profile]))
    moments = ResponseMoments.of(be, engine.response, engine.S)
    return with_influence(engine, moments, xi, rows, engine.S, _FEW_CLASSES).estimate


# The plans, and the options that the kernel estimators share.


def xi_plus_plan(pair: Pair, **options: Any) -> Plan:
    return smoothing_plan(pair, _estimate, **options)


def smoothing_plan(
    pair: Pair,
    formula: Callable[..., Tree],
    multiscale: bool = False,
    obstacle: str | None = None,
    *,
    kernel: Kernel = "gaussian",
    bandwidth: Any = "silverman",
    rank_x: bool = False,
    method: str = "auto",
) -> Plan:
    smoothing, bandwidths = read_smoothing(pair, kernel, bandwidth, rank_x)
    if obstacle is None and kernel != "gaussian" and not all(pair.classes):
        obstacle = "the Gaussian kernel"
    numeric = [c.values for c in pair.predictors if c.kind is Kind.NUMBER and not smoothing.rank_x]
    differentiated = [*numeric, *bandwidths]
    route = choose_engine(
        pair,
        smoothing,
        method,
        narrowing=narrowing(SCALES - 1) if multiscale else 1,
        obstacle=obstacle,
        differentiated=differentiated,
    )
    # A compiled program cannot warn by the values, so the shape must tell.
    is_usual = kernel == "gaussian" and not (bandwidths or multiscale)
    if not pair.worker.is_eager and is_usual and _would_lack_neighbours(pair):
        warn_of(Flag.OWN_WEIGHT)
    needs_pairs = method == "exact" or any(map(pair.backend.tracks_gradient, differentiated))
    prepare = HashablePartial.of(kernel_predictors, smoothing=smoothing, multiscale=multiscale)
    return plan_for(pair, formula, route)._replace(
        extras=bandwidths,
        prepare=None if needs_pairs else prepare,
        work=dense_work(pair, *[route] * (SCALES if multiscale else 1)),
        is_differentiable=not smoothing.rank_x,
        calls_user=callable(kernel),
        watched=(Flag.OWN_WEIGHT,) if may_lack_neighbours(smoothing, bandwidths) else (),
    )


def _would_lack_neighbours(pair: Pair) -> bool:
    """Whether the other rows weigh less than the own one, for independent normal coordinates."""
    p = pair.classes.count(False)
    h2 = silverman_factor(pair.n, p) ** 2
    return p > 1 and (pair.n - 1) * (h2 / (h2 + 2)) ** (p / 2) < 1


def ranks_by_default(**options: Any) -> dict[str, Any]:
    """Columns come on unknown scales."""
    return {"rank_x": True, **options}


def xi_plus_interval_plan(pair: Pair, *, method: str = "auto") -> Plan:
    route = choose_engine(pair, OF_CLASSES, method, needs_rows=True)
    if not all(pair.classes):
        raise ValueError(
            "`statistic='xi_plus'` has an interval only for classes, since the kernel estimator "
            "is biased. Use 'debiased', or pass `categorical=True` if `x` holds classes."
        )
    return plan_for(pair, _with_error, route)


def read_smoothing(
    pair: Pair, kernel: Any, bandwidth: Any, rank_x: Any
) -> tuple[Smoothing, Arrays]:
    """The kind of weights, and the bandwidths of each predictor (or none)."""
    if callable(kernel):
        _try_kernel(pair, kernel)
        digest = pair.backend.loops.fingerprint(kernel, pair.backend.full((1, 2, 2), 0.0))
        kernel = HashablePartial.of(_call_kernel, kernel=HashablePartial.of(kernel), digest=digest)
    else:
        check_choice("kernel", kernel, KernelName)
    smoothing = Smoothing(kernel, pair.classes, check_flag("rank_x", rank_x))
    return smoothing, _read_bandwidths(pair, bandwidth)


def _call_kernel(distances: Array, *, kernel: HashablePartial, digest: Any) -> Array:
    """A new `digest` of the kernel keeps a compiler from reusing the program of an earlier call."""
    return kernel(distances)


def _try_kernel(pair: Pair, kernel: Any) -> None:
    be = pair.backend
    distances = be.full((1, 2, 2), 0.0)
    weights = kernel(distances)
    if not is_array(weights) or tuple(weights.shape) != (1, 2, 2):
        raise TypeError(
            "`kernel` must map an array of scaled distances to an array of weights of the same "
            f"shape and library; it returned {type(weights).__name__}."
        )
    if be.inspects_data and not bool(
        be.xp.all((be.to_real(weights) > 0) & be.xp.isfinite(weights))
    ):
        raise ValueError(f"`kernel` must be positive and finite at 0; got {weights[0, 0, 0]}.")


def _read_bandwidths(pair: Pair, bandwidth: Any) -> Arrays:
    be, xp, dimensions = pair.backend, pair.backend.xp, len(pair.classes)
    if isinstance(bandwidth, str):
        if bandwidth != "silverman":
            raise ValueError(f"`bandwidth` must be 'silverman' or positive; got {bandwidth!r}.")
        return ()
    if isinstance(bandwidth, int | float) or bandwidth is None:
        bandwidth = check_number("bandwidth", bandwidth, 0)
    column = read_column(bandwidth, "bandwidth")
    if column.kind is not Kind.NUMBER or column.missing is not None or column.time_unit:
        raise TypeError(f"`bandwidth` must be 'silverman' or plain numbers; got {bandwidth!r}.")
    values = column.values
    owner = backend_of({"bandwidth": values})
    sound = (values > 0) & owner.xp.isfinite(values)
    if owner.is_concrete(values) and not bool(owner.xp.all(sound)):
        raise ValueError(f"`bandwidth` must be positive and finite; got {bandwidth!r}.")
    if owner.inspects_data:  # A few numbers from the host may join data anywhere.
        values = be.asarray(values.astype(float), be.real)
    else:
        backend_of({"x": pair.response.values, "bandwidth": values})

    wanted = (*pair.batch, dimensions) if pair.is_vector else pair.batch
    shape = (*[1] * (len(wanted) - values.ndim), *values.shape)
    if len(shape) > len(wanted) or any(a not in (1, b) for a, b in zip(shape, wanted, strict=True)):
        each = "coordinate" if pair.is_vector else "sample of the batch"
        raise ValueError(
            f"`bandwidth` must be one number, or one for each {each}: it must broadcast to "
            f"{wanted}; got shape {tuple(values.shape)}."
        )
    values = xp.reshape(be.to_real(values), shape if pair.is_vector else (*shape, 1))
    values = xp.broadcast_to(values, (*values.shape[:-1], dimensions))
    edges = itertools.accumulate((column.width for column in pair.predictors), initial=0)
    return tuple(values[..., start:stop] for start, stop in itertools.pairwise(edges))
