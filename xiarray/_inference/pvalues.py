"""From a statistic and the summaries of x and y to its p-value.

Every analytic test of independence ends here: for one sample or a table, at one bandwidth or at
several, in memory or in chunks.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

from .._backend import Array, Arrays, Backend
from .._data.flags import Flag
from .._data.labels import Tidy, prints_as_table
from .._sums.form_predictors import PreparedPredictor
from .._sums.forms import (
    ClassPartition,
    PredictorForm,
    PreparedResponses,
    ResponseSide,
    chosen_columns,
    form_values,
    response_side,
)
from .._sums.response import sort_response
from .._sums.sample import Sample
from .._sums.summaries import MatrixSummary
from .draws import Shuffler, refined, shuffler
from .tails import (
    TailProbability,
    guarded_tail,
    log_harmonic_mean,
    normal_score,
    null_moments,
    standardized,
)

# From the number of a bandwidth and its p-values, as (predictors, responses), to sharper ones.
Refinement: TypeAlias = Callable[[int, TailProbability], Array]


@prints_as_table
class IndependenceResult(NamedTuple):
    """The outcome of a test."""

    statistic: Array
    pvalue: Array

    def to_frame(self) -> Any:
        """If the input was a data frame, a frame with a row for each of its columns, and lag."""
        return self._tidy().frame()

    def _tidy(self) -> Tidy:
        return Tidy.of_columns(self._asdict())


class Tested(NamedTuple):
    """A statistic, and the logarithm of its p-value."""

    statistic: Array
    log_p: Array

    def result(self, be: Backend, log: bool) -> IndependenceResult:
        """As the user asked for it."""
        if log:
            return IndependenceResult(*self)
        with be.quiet():
            return IndependenceResult(self.statistic, be.loops.call(_from_log, self.log_p))


class Permuted(NamedTuple):
    """The same by permutation. Its p-value is a fraction, which a logarithm would round."""

    statistic: Array
    pvalue: Array

    def result(self, be: Backend, log: bool) -> IndependenceResult:
        return IndependenceResult(self.statistic, be.xp.log(self.pvalue) if log else self.pvalue)


def _from_log(be: Backend, log_p: Array) -> Array:
    return be.xp.maximum(be.xp.exp(log_p), float(be.xp.finfo(log_p.dtype).smallest_normal))


def assemble_test(
    be: Backend,
    values: Array,
    A: MatrixSummary,
    H: MatrixSummary,
    n: Array,
    refine: Refinement,
    may_be_normal: bool,
) -> Tested:
    """The statistic to report and its log p, each as (predictors, responses).

    `values` is (bandwidths, predictors, responses). `A` has a row for each bandwidth and predictor,
    or one for each bandwidth. `H` and `n` have a row for each response; or for each predictor, if
    each has a response of its own. If `may_be_normal`, an untied x gets (P.3).
    """
    xp, (bandwidths, *_), flat = be.xp, values.shape, be.xp.reshape(values, (1, -1))
    pairs = flat.shape[-1]
    if not be.has_float64:  # In a long sample, rounding alone could make a statistic significant.
        flat = flat - 2 * be.eps

    def tile(pair: Array, value: Array) -> Arrays:
        of_x, of_y = pair[0, :] // (pairs // A.trace.shape[0]), pair[0, :] % H.trace.shape[0]
        own_A, own_H = A.rows(be, of_x), H.rows(be, of_y)
        own_n = n if n.shape[0] == 1 else xp.take(n, of_y, axis=0)
        score, tail = _tail(be, value.T, own_A, own_H, own_n, may_be_normal)
        return score.T, tail.log_p.T, tail.needs_draws.T

    length = be.loops.tile_length(pairs, A.eigenvalues.shape[-1] * 8 + 24)
    found = be.loops.map_tiles(tile, (be.arange(pairs), flat), length)
    scores, log_p, needs_draws = (xp.reshape(array, values.shape) for array in found)
    each = [
        refine(i, TailProbability(log_p[i, ...], needs_draws[i, ...])) for i in range(bandwidths)
    ]
    if bandwidths == 1:
        return Tested(values[0, ...], xp.minimum(each[0], 0.0))
    combined = log_harmonic_mean(be, xp.stack(each, axis=-1))[..., 0]
    return Tested(xp.max(scores, axis=0), xp.minimum(combined, 0.0))


def with_enough_rows(be: Backend, sample: Sample, statistic: Array, log_p: Array) -> Tested:
    """The p-value is flagged, and NaN, without the 4 rows that the variance (P.1) needs."""
    few = sample.count < 4
    sample.status.flag(be, Flag.NO_PVALUE, few)
    return Tested(statistic, be.xp.where(few, be.xp.nan, log_p))


def _tail(
    be: Backend, value: Array, A: MatrixSummary, H: MatrixSummary, n: Array, may_be_normal: bool
) -> tuple[Array, TailProbability]:
    """Each `value`, (pairs, 1), in standard deviations above its mean; and its p-value (R.2)."""

    def as_quadratic_form() -> Arrays:
        mean, sd = null_moments(be, A, H, n)
        score = standardized(be, value, mean, sd)
        return normal_score(be, score, A, H), score, sd

    if may_be_normal:
        # With no ties, A's squares are near n / 2. Labels that all differ make them 0.
        sd = be.xp.sqrt(H.squares / n)
        tied = (A.multiplicity < n - 1) | (A.squares < 0.01)
        r, score, sd = be.loops.when(tied, as_quadratic_form, (value / sd, value / sd, sd))
    else:
        r, score, sd = as_quadratic_form()
    return score, guarded_tail(be, r, score, sd, A, H, n)


def prepared_statistic(
    be: Backend, scales: list[PreparedPredictor], positions: Array, y: PreparedResponses
) -> Array:
    """The statistic as (predictors, responses); with several scales, the largest standardised one.

    The predictors share the forms of `scales`, and differ in the `positions` of their rows there.
    """
    values = _values(be, scales, positions, y)
    if len(scales) == 1:
        return values[0]
    xp, n, scores = be.xp, be.full((1, 1), positions.shape[-1]), []
    assert y.summary is not None
    for scale, value in zip(scales, values, strict=True):
        mean, sd = null_moments(be, scale.summary, y.summary, n)
        scores.append(standardized(be, value, mean.T, sd.T))
    return xp.max(xp.stack(scores), axis=0)


def prepared_test(
    be: Backend,
    scales: list[PreparedPredictor],
    positions: Array,
    y: PreparedResponses,
    shuffled: Shuffler,
) -> Tested:
    """`prepared_statistic`, and the logarithm of its p-value."""
    xp, by_class = be.xp, isinstance(y.side, ClassPartition)

    def refine(number: int, tail: TailProbability) -> Array:
        def predictor(i: int, columns: Array) -> PredictorForm:
            own = xp.take(positions, columns, axis=0) if by_class else positions[i : i + 1, :]
            return _at(scales[number].approximate, own)

        # A partition comes alone, so there it is the predictors that share draws.
        shared = TailProbability(*(part.T for part in tail)) if by_class else tail
        found = refined(be, shared, predictor, lambda _, j: chosen_columns(be, y.side, j), shuffled)
        return xp.reshape(found, tail.log_p.shape)

    assert y.summary is not None
    A = MatrixSummary(*map(xp.concat, zip(*(scale.summary for scale in scales), strict=True)))
    values, n = xp.stack(_values(be, scales, positions, y)), be.full((1, 1), positions.shape[-1])
    return assemble_test(
        be, values, A, y.summary, n, refine, scales[0].strictly_below and not by_class
    )


def refinement_of_samples(
    be: Backend,
    sample: Sample,
    extras: Arrays,
    prepare: Callable[..., list[PreparedPredictor]],
    may_draw: Array | bool = True,
) -> Refinement:
    """Monte Carlo refinement for a chunk of samples, each with a y of its own.

    `prepare(sample, *extras)` gives one sample's predictor at each scale, if it has a form.
    """
    shuffled, prepared = shuffler(be, sample.y.shape[-1]), {}
    shares_y = sample.shares_y(be)

    @lru_cache(1)
    def side_of(i: int, strictly_below: bool) -> ResponseSide:
        return response_side(be, sort_response(be, sample.only(i)[0]), strictly_below)

    def refine(number: int, tail: TailProbability) -> Array:
        def predictor(i: int, _: Array) -> PredictorForm | None:
            one, own = sample.only(i, extras)
            prepared[i] = prepare(one, *own)
            return prepared[i][number].approximate if prepared[i] else None

        def response(i: int, _: Array) -> ResponseSide:
            return side_of(0 if shares_y else i, prepared.pop(i)[0].strictly_below)

        if sample.chunks:  # Draws need the rows.
            return tail.log_p
        wanted = tail.needs_draws & sample.usable & (sample.count >= 4) & may_draw
        return refined(be, TailProbability(tail.log_p, wanted), predictor, response, shuffled)

    return refine


def _values(
    be: Backend, scales: list[PreparedPredictor], positions: Array, y: PreparedResponses
) -> list[Array]:
    """Equation (Q.1) at each scale, as (predictors, responses)."""
    return [form_values(be, _at(scale.exact, positions), y.side) for scale in scales]


def _at(form: PredictorForm | None, positions: Array) -> PredictorForm:
    """The same form for predictors whose rows have other `positions`, (predictors, n), in it."""
    assert form is not None
    return form._replace(positions=positions)


def benjamini_hochberg(be: Backend, pvalues: Array, *, log: bool) -> Array:
    """The q-values (P.6) of 1-d `pvalues`; with `log`, both are logarithms. A NaN is no test."""
    xp, width = be.xp, pvalues.shape[0]
    tested = ~xp.isnan(pvalues)[None, :]
    keys = xp.where(tested, be.to_real(pvalues)[None, :], xp.inf)
    order = be.sorting.argsort(keys)
    factor = be.to_real(be.count(tested)) / (be.arange(width, be.real) + 1)
    qvalues = be.take(keys, order) + xp.log(factor) if log else be.take(keys, order) * factor
    # The least value from each position on, by looking twice as far each time.
    for power in range((width - 1).bit_length()):
        ahead = xp.minimum(be.arange(width) + 2**power, width - 1)
        qvalues = xp.minimum(qvalues, be.take(qvalues, ahead))
    return xp.where(tested, be.sorting.unsort(order, qvalues), xp.nan)[0, :]


def needs_float64(be: Backend, n: int) -> bool:
    """If x has few values, chance moves a statistic by about 1 / n, and float32 by 1e-7."""
    return n > 20_000 and not be.has_float64
