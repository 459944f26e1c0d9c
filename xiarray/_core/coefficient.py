"""The paper's coefficient and its family: choose between classes, the exact and the fast path."""

from __future__ import annotations

from .._backend import Array, Arrays, Backend
from .._inputs.samples import Sample
from .classes import class_numerator, sort_classes
from .fast_profile import fast_mean_profile
from .kernels import Design, Smoothing, make_design
from .panels import Line, make_line
from .profile import Family, exact_profile
from .ranks import Response, joint_classes, read_response, sort_runs


def mean_variance_index(be: Backend, sample: Sample) -> Arrays:
    response = read_response(be, sample)
    return (class_numerator(be, sample, response, sort_classes(be, sample, response)),)


def coefficient(
    be: Backend, sample: Sample, *bandwidths: Array, smoothing: Smoothing, family: Family
) -> Arrays:
    """Equation (4.1), of which (3.1) and (3.2) are the default member."""
    if all(smoothing.classes):
        return (_by_class(be, sample, smoothing, family),)
    response, design, sound = sorted_design(be, sample, smoothing, bandwidths)
    if smoothing.fast:
        line = line_of(be, design)
        del design
        value = fast_mean_profile(be, sample, line, response)[0]
    else:
        value = sample.mean(be, exact_profile(be, design, response, family, design.coordinates)[0])
    return (be.xp.where(sound, value, be.xp.nan),)


def sorted_design(
    be: Backend, sample: Sample, smoothing: Smoothing, bandwidths: Arrays
) -> tuple[Response, Design, Array]:
    """The response, the design in its order, and flags where the design is sound."""
    response, (design, sound) = be.loops.together(
        sample.y.shape[-1],
        lambda: read_response(be, sample),
        lambda: make_design(be, sample, smoothing, bandwidths),
    )
    return response, design.reordered(be, response.ranking.order), sound


def line_of(be: Backend, design: Design) -> Line:
    return make_line(be, design.sample, design.coordinates[0])


def _by_class(be: Backend, sample: Sample, smoothing: Smoothing, family: Family) -> Array:
    response = read_response(be, sample)
    if family == Family():
        classes = sort_classes(be, sample, response)
        return class_numerator(be, sample, response, classes) / response.spread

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
    (profile,) = exact_profile(
        be, design, response, family, (targets,), stop=be.loops.largest(distinct)
    )
    return be.total(profile * be.to_real(edges[:, 1:] - edges[:, :-1])) / response.count
