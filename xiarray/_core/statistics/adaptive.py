"""The debiased coefficient of one numeric predictor, fitted to what the rows can show.

Narrow slices trust a row's nearest neighbours, and so does the kernel where x is coarse. Before
either is believed, the rows are read. Rows that repeat each other become a group, and in a design
the slices must gain more than its pattern could.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self, TypeAlias

from ..._backend import Array, Arrays, Backend
from ..base.ranks import mid_ranks, rank
from ..base.response import sort_response
from ..base.response_kernel import kernel_of
from ..base.sample import Sample, complete_sample
from ..base.status import Flag
from ..engines.chunked.chunked_engine import ChunkedEngine
from ..engines.chunked.subsample import as_sample
from ..engines.engine import Engine, Smoother
from ..engines.slices import Slices
from ..summaries.of_ranks import ResponseMoments
from .bandwidth_choice import Choice, Rivals, slices_of
from .debiased import at_most_one, debiased_coefficient, on_ranks, squared_error, unbiased_loss
from .grouped_debiased import grouped_debiased
from .row_reading import Reading, read_rows, with_repeats_as_groups
from .spacing import Spacing
from .standard_errors import chosen_error

# With so many degrees of freedom, Student's t is the normal.
INFINITE_FREEDOM = 1e15
# Results from samples whose repeated rows are their groups, and from the `Reading.pattern`.
InGroups: TypeAlias = Callable[[Backend, Sample, Array], Arrays]


class Adapted(NamedTuple):
    """The choice of bandwidth for some samples, and the reading of their rows."""

    be: Backend
    sample: Sample
    rivals: Rivals
    choice: Choice
    reading: Reading | None  # `None` if no sample needed one.

    @classmethod
    def of(cls, sample: Sample, slices: Slices, kernel_xi: Array) -> Self:
        """From (D.2). Where the rows could have been read otherwise, the samples are flagged."""
        be, response, rivals = slices.be, slices.response, Rivals.of(slices, kernel_xi)
        is_beaten, may_rest_on_ties = rivals.beat_kernel(), rivals.may_rest_on_ties()
        if be.loops.holds_nowhere(is_beaten | may_rest_on_ties):
            return cls(be, sample, rivals, rivals.kernel(), None)

        def is_unusual(x: Array, count: Array) -> Arrays:
            spacing = Spacing(be, be.sorting.sort(x), count)
            return (spacing.has_ties | spacing.is_spread,)

        def read(x: Array, order: Array, start: Array, count: Array) -> Arrays:
            return read_rows(be, x, response._replace(order=order, start=start, count=count))

        # Fine structure along a continuous x needs no reading, and a sort of x alone shows that.
        columns = sample.x, sample.count
        (in_doubt,) = be.loops.for_flagged(is_beaten, is_unusual, columns, (is_beaten,))
        in_doubt = in_doubt | may_rest_on_ties
        if be.loops.holds_nowhere(in_doubt):
            return cls(be, sample, rivals, rivals.choice(is_beaten), None)

        rows = sample.x, response.order, response.start, sample.count
        plain = Reading.plain(be, kernel_xi.shape[0])
        reading = Reading(*be.loops.for_flagged(in_doubt, read, rows, plain))
        rivals = rivals.allowing_for(reading.pattern)
        is_narrowed = rivals.beat_kernel()
        is_periodic = is_beaten & reading.is_periodic & ~reading.repeats
        sample.status.flag(be, Flag.READ_AS_REPEATS, reading.repeats)
        sample.status.flag(be, Flag.READ_AS_CODES, reading.codes)
        sample.status.flag(be, Flag.READ_AS_DESIGN, is_periodic & ~is_narrowed)
        sample.status.flag(be, Flag.READ_AS_CYCLE, is_periodic & is_narrowed)
        return cls(be, sample, rivals, rivals.choice(is_narrowed), reading)

    @property
    def keeps_kernel(self) -> Array:
        """Whether the estimate is (D.2)."""
        is_narrowed = self.choice.is_narrowed
        return ~(is_narrowed if self.reading is None else is_narrowed | self.reading.repeats)

    def estimate(self) -> Array:
        """Equation (A.3), (D.2) or (H.4)."""
        return self.or_in_groups(lambda *given: in_groups(*given)[:1], (self.choice.xi,))[0]

    def with_errors(self, error: Array, function: InGroups, others: Arrays = ()) -> Arrays:
        """What `grouped_debiased` gives, from the `error` of the choice; and then the `others`.

        Where rows repeat, `function` gives them all.
        """
        xp, bias = self.be.xp, self.rivals.allowance(self.choice, error)
        chosen = self.choice.xi, error, bias, xp.full_like(error, INFINITE_FREEDOM)
        found = self.or_in_groups(function, (*chosen, *others))
        if self.reading is None:
            return found
        # Where only a convention stands against codes, the upper end reaches theirs too.
        high_as_codes = self.choice.xi + bias + 2 * error
        xi, error, bias, *rest = found
        reaching = xp.maximum(high_as_codes - xi - 2 * error, bias)
        return xi, error, xp.where(self.reading.may_be_codes, reaching, bias), *rest

    def or_in_groups(self, function: InGroups, otherwise: Arrays) -> Arrays:
        """Where rows repeat, `function` with those as its groups."""
        be, sample, reading = self.be, self.sample, self.reading
        if reading is None:
            return otherwise

        def of_repeats(x: Array, y: Array, count: Array, copies: Array, pattern: Array) -> Arrays:
            valid = None if sample.valid is None else be.arange(y.shape[-1]) < count
            own = Sample((x,), y, count, valid, count > 0, sample.nominal)
            return function(be, with_repeats_as_groups(be, own, copies), pattern)

        rows = be.xp.broadcast_arrays(sample.x, sample.y)
        arrays = *rows, sample.count, reading.copies, reading.pattern
        return be.loops.for_flagged(reading.repeats, of_repeats, arrays, otherwise)


def in_groups(be: Backend, sample: Sample, pattern: Array) -> Arrays:
    """The estimate of a sample whose repeated rows are its groups, with its errors."""
    return grouped_debiased(be, sample, pattern, classes=(False,), adaptive=True)


def adaptive_debiased(be: Backend, sample: Sample, *, smoother: Smoother) -> Arrays:
    """Equation (A.3) for each sample, or (D.2) where no narrower bandwidth is clearly better."""
    return (_adapted(be, sample, smoother).estimate(),)


def adaptive_in_chunks(be: Backend, sample: Sample, *, smoother: Smoother) -> Arrays:
    """The same by a subsample. If that keeps the kernel, the kernel takes all the rows."""
    engine = on_ranks(be, sample, smoother)
    assert isinstance(engine, ChunkedEngine)
    assert smoother.subsample is not None
    adapted = _adapted(be, as_sample(be, engine.margins.subsample, sample), smoother.subsample)

    def of_all_rows() -> Arrays:
        own = engine.narrowed(1)  # The same, with a status of its own.
        xi = debiased_coefficient(own, own.leave_one_out([unbiased_loss]))
        return xi, own.sample.status.code(be)

    needs_all_rows = adapted.keeps_kernel & (adapted.sample.count < sample.count)
    of_subsample = adapted.estimate(), be.xp.zeros_like(sample.count)
    xi, code = be.loops.when(needs_all_rows, of_all_rows, of_subsample)
    sample.status.add(code)
    return (xi,)


def _adapted(be: Backend, sample: Sample, smoother: Smoother) -> Adapted:
    engine = on_ranks(be, sample, smoother)
    kernel_xi = debiased_coefficient(engine, engine.leave_one_out([unbiased_loss]))
    return Adapted.of(sample, slices_of(engine), kernel_xi)


def adaptive_with_error(be: Backend, sample: Sample, *, smoother: Smoother) -> Arrays:
    """The same, its standard error, how much too low it may be, and its degrees of freedom."""
    engine = on_ranks(be, sample, smoother)
    adapted, error = adapted_with_error(engine, slices_of(engine))
    return adapted.with_errors(error, in_groups)


def adapted_with_error(engine: Engine, slices: Slices) -> tuple[Adapted, Array]:
    """The choice of bandwidth, and the standard error of the estimate there."""
    rows = engine.leave_one_out([unbiased_loss, squared_error])
    adapted = Adapted.of(engine.sample, slices, debiased_coefficient(engine, rows))
    return adapted, chosen_error(engine, slices, adapted.choice, rows)


def revised_form(be: Backend, xi: Array, x: Array, y: Sample, *, adaptive: bool) -> Array:
    """The estimate from the values (Q.2) of complete columns `x` and `y`, as (of x, of y).

    The flags go to the status of `y`.
    """
    xi = at_most_one(be, xi)
    if not adaptive:
        return xi
    xp, predictors, response = be.xp, complete_sample(be, x), sort_response(be, y)
    ranks = mid_ranks(be, predictors, rank(be, predictors, x))
    moments = ResponseMoments.of(be, response, kernel_of(be, response).variance())

    def of_predictor(i: int) -> Array:
        slices = Slices.of(be, response, moments, be.take(ranks[i : i + 1, :], response.order))
        sample = replace(y, predictors=(x[i : i + 1, :],))
        return Adapted.of(sample, slices, xi[i : i + 1, :].T).estimate().T

    return xp.concat(list(be.loops.each(of_predictor, range(x.shape[0]))))
