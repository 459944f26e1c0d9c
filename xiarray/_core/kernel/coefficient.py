"""The paper's coefficient and its family, by classes or by any of the paths."""

from __future__ import annotations

from ..._backend import Array, Arrays, Backend
from ..binned.profile import tabled_mean
from ..flags import Flag, Flags, Outcome, merged
from ..nominal.table import nominal_mean
from ..ranks.classes import class_Q, sort_classes
from ..ranks.ordering import joint_classes, sort_runs
from ..ranks.response import Response, read_response
from ..sample import Sample
from .design import Design, Smoothing, make_design
from .exact import Family, exact_profile
from .panels import SortedX, sort_x
from .walk import walked_mean


def coefficient(
    be: Backend, sample: Sample, *bandwidths: Array, smoothing: Smoothing, family: Family
) -> Outcome:
    """Equation (4.1), whose default member is (3.1) or (3.2): the mean of g(X_j) / S_n."""
    if all(smoothing.classes):
        return Outcome((_by_class(be, sample, smoothing, family),))
    response, design, flags = sorted_design(be, sample, smoothing, bandwidths)
    values, unserved = mean_profile(be, design, response, family)
    return Outcome(values, merged(flags, unserved))


def mean_profile(
    be: Backend,
    design: Design,
    response: Response,
    family: Family,
    sorted_x: SortedX | None = None,
    concentration: bool = False,
) -> Outcome:
    """The coefficient by the design's path, and if asked the mean of sum w² / W²."""
    xp, sample, path = be.xp, design.sample, design.smoothing.path
    if path.is_exact:
        rows = design.coordinates
        profiles = exact_profile(be, design, response, family, rows, concentration=concentration)
        return Outcome(tuple(sample.mean(be, profile) for profile in profiles))

    def walked(rows: Array | None) -> Arrays:
        along = sorted_x or sort_x(be, design)
        targets = along if rows is None else along.only(be, rows)
        return walked_mean(be, sample, along, response, targets, concentration)

    if path.grain is None:
        return Outcome(walked(None))
    if sample.nominal:
        *both, too_wide = nominal_mean(be, design, response, path.grain)
        return Outcome(tuple(both[: 1 + concentration]), {Flag.TOO_WIDE: too_wide})
    means, left = tabled_mean(be, design, response, path.grain, checked=path.walk)
    found = (xp.maximum(means[:, :1], 0.0), means[:, 1:])[: 1 + concentration]
    unserved = xp.any(left, axis=-1, keepdims=True)
    if not path.walk:
        return Outcome(found, {Flag.TOO_WIDE: unserved})
    return Outcome(be.loops.when(unserved, lambda: tuple(map(xp.add, found, walked(left))), found))


def sorted_design(
    be: Backend, sample: Sample, smoothing: Smoothing, bandwidths: Arrays
) -> tuple[Response, Design, Flags]:
    """The response, and the design in its order."""
    response, (design, flags) = be.loops.together(
        sample.y.shape[-1],
        lambda: read_response(be, sample),
        lambda: make_design(be, sample, smoothing, bandwidths),
    )
    return response, design.reordered(be, response.ranking.order), flags


def _by_class(be: Backend, sample: Sample, smoothing: Smoothing, family: Family) -> Array:
    response = read_response(be, sample)
    if family == Family():
        return class_Q(be, sample, response, sort_classes(be, sample, response)) / response.S

    # Other members have no shortcut, but one target for each class is enough.
    xp = be.xp
    labels = be.take(joint_classes(be, sample.predictors), response.ranking.order)
    order, begins = sort_runs(be, sample, labels)
    begins = be.full(order.shape, True, xp.bool) if begins is None else begins
    begins = sample.masked(be, begins, False)
    edges, distinct = be.sorting.counted_positions(begins, sample.count)
    targets = be.take(labels, be.take(order, xp.minimum(edges[:, :-1], sample.count - 1)))
    design = Design(smoothing._replace(classes=(True,)), (labels,), sample)
    stop = be.loops.largest(distinct)
    (profile,) = exact_profile(be, design, response, family, (targets,), stop=stop)
    return be.total(profile * be.to_real(edges[:, 1:] - edges[:, :-1])) / response.n
