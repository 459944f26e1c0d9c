"""The low-bias estimator. `scoring.py` says which loss stands behind it."""

from typing import Any

from .._backend import Array, Arrays, Backend
from .._data.flags import READINGS
from .._data.groups import with_groups
from .._data.options import Dimensions, Method, NanPolicy
from .._data.pairs import Pair, read_pair
from .._run.engines import plan_for, with_subsample
from .._run.evaluate import Plan, evaluate
from .._run.labelled import takes_frames
from .._sums.chunked import ChunkedEngine
from .._sums.engine import Route
from .._sums.margins import as_sample
from .._sums.sample import Sample
from .adaptive import Adapted
from .kernel_loss import coefficient
from .losses import Estimate
from .repeated_rows import flag_repeated_rows
from .scoring import Scoring, plan_of


@takes_frames
def xi_debiased(
    x: Any,
    y: Any,
    *,
    axis: int | None = 0,
    dim: Dimensions | None = None,
    categorical: bool | None = None,
    nominal: bool | None = None,
    feature_axis: int | None = None,
    method: Method = "auto",
    adaptive: bool = True,
    groups: Any = None,
    nan_policy: NanPolicy = "propagate",
    keepdims: bool = False,
    progress: bool | None = None,
) -> Array:
    """Estimate the population value of xi_plus with little bias.

    Each row's response is predicted from its neighbours in the ranks of `x`, without the row
    itself, and the loss is compared with that of ignoring `x`. This is the estimator to report.
    Monotone transforms of either variable do not change it, and it can be slightly negative.

    Classes of one row are left out; if all are, the result is NaN. The other options are those of
    `xi_plus`; here `method="binned"` is within 2e-4. Dask columns and shards adapt on a subsample
    of two million rows.

    Parameters
    ----------
    adaptive
        Fit the estimate to the rows. With one numeric predictor, it narrows the bandwidth if they
        clearly show finer structure than a design would make. With several, it takes one column
        or a fitted index where that does better, in near-linear time. Rows that repeat each other,
        as after a bootstrap or a join, do not predict each other; but whole numbers with 8 or more
        rows to a value are codes. A warning says which reading was taken. `False` is the plain
        formula. It is too low wherever `y` changes quickly or the predictors are many, and too
        high on repeated rows.
    groups : array_like
        One label for each row, such as its patient. Only rows with different labels need then be
        independent. No row is predicted from its own group, which would pass for dependence. The
        sums are then exact and take near-linear time, whatever the `method`.

    Examples
    --------
    >>> x, y = xa.simulate.bivariate_normal(0.8)(np.random.default_rng(0), (5000,))
    >>> print(f"{xa.xi_debiased(x, y):.2f} against {xa.theory.gaussian_xi(0.8):.2f}")
    0.42 against 0.42
    >>> wave = np.sin(40 * x)
    >>> print(f"{xa.xi_debiased(x, wave):.1f}, not {xa.xi_debiased(x, wave, adaptive=False):.1f}")
    1.0, not 0.2
    >>> several = np.random.default_rng(1).uniform(size=(2000, 6))
    >>> print(f"{xa.xi_debiased(several, several[:, 0] * several[:, 1], feature_axis=1):.1f}")
    1.0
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
        in_chunks=method == "binned" and groups is None,
    )
    pair = with_groups(pair, groups)
    return evaluate(pair, debiased_plan(pair, method=method, adaptive=adaptive), progress)


# The value alone is quicker, wherever its choices need no standard error.


def _by_kernel(be: Backend, sample: Sample, *, route: Route) -> Array:
    engine = route.prepare(be, sample)
    if len(route.smoothing.classes) > 1 and engine.response.tied:
        flag_repeated_rows(be, sample)
    return coefficient(engine)


def _adaptive(be: Backend, sample: Sample, *, route: Route) -> Array:
    """Equation (A.3), or (D.2) where no narrower bandwidth is clearly better."""
    engine = route.prepare(be, sample)
    return Adapted.of(engine, coefficient(engine)).value()


def _adaptive_in_chunks(be: Backend, sample: Sample, *, route: Route) -> Array:
    """The same by a subsample. If that keeps the kernel, the kernel takes all the rows."""
    engine = route.prepare(be, sample)
    assert isinstance(engine, ChunkedEngine)
    assert route.subsample is not None
    of_some = route.subsample.prepare(be, as_sample(be, engine.margins.subsample, sample))
    adapted = Adapted.of(of_some, coefficient(of_some))

    def of_all_rows() -> Arrays:
        own = engine.narrowed(1)  # The same, with a status of its own.
        return coefficient(own), own.sample.status.code(be)

    needs_all_rows = adapted.keeps_kernel & (of_some.sample.count < sample.count)
    of_subsample = adapted.value(), be.xp.zeros_like(sample.count)
    xi, code = be.loops.when(needs_all_rows, of_all_rows, of_subsample)
    sample.status.add(code)
    return xi


def _with_error(be: Backend, sample: Sample, *, scorings: tuple[Scoring]) -> Estimate:
    return scorings[0].estimate(be, sample)


def _value(be: Backend, sample: Sample, *, scorings: tuple[Scoring]) -> Array:
    return scorings[0].estimate(be, sample).value


def debiased_plan(pair: Pair, *, method: str = "auto", adaptive: bool = True) -> Plan:
    scoring = Scoring.of(pair, method, adaptive, needs_rows=False)
    if scoring.route is None or scoring.is_joint:
        return plan_of(pair, _value, scoring)
    if not scoring.narrows:
        return plan_for(pair, _by_kernel, scoring.route)
    if scoring.route.engine.in_chunks:
        plan = plan_for(pair, _adaptive_in_chunks, with_subsample(pair, scoring.route))
    else:
        plan = plan_for(pair, _adaptive, scoring.route)
    return plan._replace(watched=READINGS)


def debiased_interval_plan(pair: Pair, *, method: str = "auto", adaptive: bool = True) -> Plan:
    return plan_of(pair, _with_error, Scoring.of(pair, method, adaptive))
