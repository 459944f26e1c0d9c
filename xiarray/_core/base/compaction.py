"""Move the rows along one axis, so that they cover few bandwidths and keep their weights."""

from ..._backend import Array, Arrays, Backend


def compact(be: Backend, values: Array, labels: Array | None, widest: int, usual: float) -> Arrays:
    """Values that give the same weights in few cells; the least of them, and their span.

    No weight crosses a gap that is `widest` wide. Closing gaps takes a sort, so values that span no
    more than `usual` stay as they are, unless `labels` put them in classes.
    """

    def with_range(values: Array) -> Arrays:
        low, high = be.extremes(values)
        return values, low, high - low

    def closed() -> Arrays:
        whole = be.xp.floor(values)
        return with_range(be.to_real(closed_gaps(be, whole, labels, widest)) + (values - whole))

    if labels is not None:
        return closed()
    plain = with_range(values)
    return be.loops.when(plain[2] > usual, closed, plain)


def closed_gaps(be: Backend, whole: Array, labels: Array | None, widest: int) -> Array:
    """Integers from 0 for the `whole` numbers, with the empty stretches shortened to `widest`.

    The classes are laid end to end, as far apart.
    """
    xp, order = be.xp, be.sorting.argsort(whole)
    if labels is not None:
        order = be.sorting.argsort_again(order, labels)
    ascending = be.take(whole, order)
    steps = xp.minimum(ascending[:, 1:] - ascending[:, :-1], float(widest))
    if labels is not None:
        steps = xp.where(be.sorting.changes(be.take(labels, order))[:, 1:], float(widest), steps)
    return be.sorting.unsort(order, be.cumsum(be.to_index(steps), initial=True))
