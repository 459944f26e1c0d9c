"""The paper's coefficient and its family, by classes, by the exact path or by the walk."""

from __future__ import annotations

from ..._backend import Array, Arrays, Backend
from ..flags import Flags, Outcome
from ..ranks.classes import class_Q, sort_classes
from ..ranks.ordering import joint_classes, sort_runs
from ..ranks.response import Response, read_response
from ..sample import Sample
from .design import Design, Smoothing, make_design
from .exact import Family, exact_profile
from .panels import sort_x
from .walk import walked_mean


def coefficient(
    be: Backend, sample: Sample, *bandwidths: Array, smoothing: Smoothing, family: Family
) -> Outcome:
    """Equation (4.1), whose default member is (3.1) or (3.2): the mean of g(X_j) / S_n."""
    if all(smoothing.classes):
        return Outcome((_by_class(be, sample, smoothing, family),))
    response, design, flags = sorted_design(be, sample, smoothing, bandwidths)
    if smoothing.fast:
        sorted_x = sort_x(be, design)
        del design
        return Outcome(walked_mean(be, sample, sorted_x, response), flags)
    (profile,) = exact_profile(be, design, response, family, design.coordinates)
    return Outcome((sample.mean(be, profile),), flags)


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
    xp, n = be.xp, sample.y.shape[-1]
    labels = be.take(joint_classes(be, sample.predictors), response.ranking.order)
    order, begins = sort_runs(be, sample, labels)
    begins = be.full(order.shape, True, xp.bool) if begins is None else begins
    begins = sample.masked(be, begins, False)
    distinct = be.count(begins)
    edges = be.sorting.positions(begins, sample.count)[:, : be.loops.capacity(distinct, n) + 1]
    targets = be.take(labels, be.take(order, xp.minimum(edges[:, :-1], sample.count - 1)))
    design = Design(smoothing._replace(classes=(True,)), (labels,), sample)
    stop = be.loops.largest(distinct)
    (profile,) = exact_profile(be, design, response, family, (targets,), stop=stop)
    return be.total(profile * be.to_real(edges[:, 1:] - edges[:, :-1])) / response.n
