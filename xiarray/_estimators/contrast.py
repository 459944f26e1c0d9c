"""The difference of two estimates on the same rows, and its standard error."""

from .._backend import Array, Backend
from .._sums.ranks import Segments
from .._sums.sample import Sample
from .losses import Estimate, Loss, Score
from .repeated_rows import merged_groups

# Two estimates from the same rows tend to be too low together. This part of the smaller allowance
# for that is taken to cancel in their difference.
_SHARED_BIAS = 0.75


def contrast(be: Backend, first: Score, second: Score, weight: Array | float = 1.0) -> Estimate:
    """Equation (J.5): the `first` estimate, less `weight` times the `second`, on the same rows."""
    xp, count, (a, b) = be.xp, first.count, (first.estimate, second.estimate)
    is_row = be.arange(first.influence.shape[-1]) < count
    rows = Sample((), first.influence, count, is_row, count > 0)
    labels = merged_groups(be, first.labels(be), second.labels(be), count)
    groups = Segments.of_labels(be, rows, labels)
    shares = groups.sizes / be.to_real(count)

    def variance(influence: Array) -> Array:
        return Loss(None, groups.sums(be, be.take(influence, groups.order))).variance(be, shares)

    # What each error holds beyond the influences, as for few classes or events, does not cancel.
    of_a, of_b = (
        xp.maximum(each.estimate.error**2 - variance(each.influence), 0.0)
        for each in (first, second)
    )
    paired = variance(first.influence - weight * second.influence)
    error = xp.sqrt(paired + of_a + weight**2 * of_b)
    shared = _SHARED_BIAS * xp.minimum(a.bias, weight * b.bias)
    biases = a.bias - shared, weight * b.bias - shared
    return Estimate(a.value - weight * b.value, error, *biases, xp.minimum(a.freedom, b.freedom))
