"""Population values and limit distributions. Lists give NumPy; arrays keep their library."""

import math
from collections.abc import Callable
from typing import Any

from ._backend import Array, Arrays, Backend, HashablePartial, backend_of
from ._data.arrays import read_array
from ._data.columns import Kind
from ._data.pairs import result_dtype
from ._data.warnings import UndefinedResultWarning, public, warn
from ._estimators.xi_general import Family, read_family

__all__ = [
    "gaussian_kendall",
    "gaussian_spearman",
    "gaussian_xi",
    "local_power",
    "null_isf",
    "null_sf",
    "table_xi",
    "table_xi_conditional",
    "table_xi_general",
    "table_xi_plus",
]

# For each argument, what it must be, and a function that flags the entries that are not.
_DOMAINS: dict[str, tuple[str, Callable[[Array], Array]]] = {
    "r": ("a correlation in [-1, 1]", lambda r: abs(r) > 1),
    "alpha": ("a probability in [0, 1]", lambda alpha: (alpha < 0) | (alpha > 1)),
    "sigma": ("positive", lambda sigma: sigma <= 0),
    "n_classes": ("a whole number from 2 up", lambda count: (count < 2) | (count % 1 != 0)),
    "p": ("finite and not negative", lambda p: ~((p >= 0) & (p < math.inf))),
}


def gaussian_xi(r: Any) -> Array:
    """xi_plus, which here equals xi, of a bivariate normal with correlation `r` (Example 2.2).

    Examples
    --------
    >>> print(f"{xa.theory.gaussian_xi(0.5):.4f}")
    0.1447
    """
    return _compute(_gaussian_xi, r=r)


def gaussian_spearman(r: Any) -> Array:
    """Spearman's rho of a bivariate normal with correlation `r`.

    Examples
    --------
    >>> print(f"{xa.theory.gaussian_spearman(0.5):.4f}")
    0.4826
    """
    return _compute(HashablePartial.of(_scaled_arcsine, inner=1 / 2, outer=6 / math.pi), r=r)


def gaussian_kendall(r: Any) -> Array:
    """Kendall's tau of a bivariate normal with correlation `r`.

    Examples
    --------
    >>> print(f"{xa.theory.gaussian_kendall(0.5):.4f}")
    0.3333
    """
    return _compute(HashablePartial.of(_scaled_arcsine, inner=1, outer=2 / math.pi), r=r)


@public
def table_xi_plus(p: Any) -> Array:
    """xi_plus of the probability table `p[x, y]`, with `y` ascending.

    In all the table functions, counts will do for probabilities, and leading axes are a batch.

    Examples
    --------
    >>> print(f"{xa.theory.table_xi_plus([[0.3, 0.2, 0.1], [0.2, 0.1, 0.1]]):.6f}")
    0.002890
    """
    return _compute(HashablePartial.of(_table_family, family=Family(), reverse=False), p=p)


@public
def table_xi(p: Any) -> Array:
    """Chatterjee's xi of the table `p[x, y]`. It is xi_plus with `y` reversed.

    Examples
    --------
    >>> print(f"{xa.theory.table_xi([[0.3, 0.2, 0.1], [0.2, 0.1, 0.1]]):.6f}")
    0.003115
    """
    return _compute(HashablePartial.of(_table_family, family=Family(), reverse=True), p=p)


@public
def table_xi_general(p: Any, *, k: float = 1, l: float = 2, r: float = 0, s: float = 0) -> Array:
    """The member (k, l, r, s) of the family (4.1) for the table `p[x, y]`.

    Examples
    --------
    >>> print(f"{xa.theory.table_xi_general([[3, 2, 1], [2, 1, 1]], k=2, l=1):.5f}")
    0.05096
    """
    return _compute(
        HashablePartial.of(_table_family, family=read_family(k, l, r, s), reverse=False), p=p
    )


@public
def table_xi_conditional(p: Any) -> Array:
    """The conditional xi_plus of section 5 for the table `p[given, x, y]`.

    Examples
    --------
    >>> exclusive_or = [[[1, 0], [0, 1]], [[0, 1], [1, 0]]]
    >>> print(xa.theory.table_xi_conditional(exclusive_or))
    1.0
    """
    return _compute(_table_conditional, p=p)


def null_sf(q: Any, n_classes: Any) -> Array:
    """P(limit > q) for the limit of n * xi_plus under independence (Theorem 3.2).

    It is for a continuous `y` and `n_classes` classes. With two, the limit is six times that of
    the Cramér-von Mises statistic. The tail keeps its relative accuracy down to the smallest normal
    number, and stays there.

    Examples
    --------
    >>> print(f"{xa.theory.null_sf(6 * 0.46136, 2):.4f}")
    0.0500
    """
    return _compute(_null_sf, q=q, n_classes=n_classes)


def null_isf(alpha: Any, n_classes: Any) -> Array:
    """The critical value of n * xi_plus at level `alpha`: the inverse of `null_sf`.

    Examples
    --------
    >>> print(f"{xa.theory.null_isf(0.05, 2):.3f}")
    2.768
    """
    return _compute(_null_isf, alpha=alpha, n_classes=n_classes)


def local_power(delta: Any, sigma: Any, alpha: Any = 0.05) -> Array:
    """Section 3.5's power, 1 - Phi(z - delta / sigma), against xi_plus = delta / sqrt(n).

    `sigma` is the standard deviation of sqrt(n) * xi_plus, and z the upper `alpha` point of the
    normal distribution. The z-test that the formula describes does not hold its level, so take it
    as a rough guide, and test with `independence_test`.

    Examples
    --------
    >>> print(f"{xa.theory.local_power(1.25, 0.5):.3f}")
    0.804
    """
    return _compute(_local_power, delta=delta, sigma=sigma, alpha=alpha)


@public
def _compute(formula: Callable[..., Array], **arguments: Any) -> Array:
    columns = {name: read_array(value, name) for name, value in arguments.items()}
    be = backend_of({name: c.values for name, c in columns.items() if not c.from_list})
    arrays = []
    for name, column in columns.items():
        if column.kind is Kind.UNORDERED or column.missing is not None:
            raise TypeError(f"`{name}` must hold plain numbers; got {arguments[name]!r}.")
        arrays.append(be.to_real(column.moved_to(be, name).values))
        owner = backend_of({name: column.values})
        if name in _DOMAINS and owner.is_concrete(column.values):
            wanted, is_outside = _DOMAINS[name]
            if bool(owner.xp.any(is_outside(owner.to_real(column.values)))):
                raise ValueError(f"`{name}` must be {wanted}; got {arguments[name]!r}.")
    with be.quiet():
        result = be.loops.call(formula, *be.xp.broadcast_arrays(*arrays))
    return be.finish(be.xp.astype(result, result_dtype(be, list(columns.values()))))


def _gaussian_xi(be: Backend, r: Array) -> Array:
    # Subtracting the arcsine of 1/2, not a rounded 1/2, makes r = 0 give exactly 0.
    asin = be.xp.asin
    return (asin((1 + r**2) / 2) - asin(be.xp.full_like(r, 0.5))) * 3 / math.pi


def _scaled_arcsine(be: Backend, r: Array, *, inner: float, outer: float) -> Array:
    return outer * be.xp.asin(inner * r)


def _null_sf(be: Backend, q: Array, n_classes: Array) -> Array:
    return _limit_tail(be, q, n_classes - 1)


def _null_isf(be: Backend, alpha: Array, n_classes: Array) -> Array:
    xp, degrees = be.xp, n_classes - 1

    def is_beyond(log_ratio: Array) -> Array:
        return _limit_tail(be, degrees * xp.exp(log_ratio), degrees) <= alpha

    q = degrees * xp.exp(_bisect(be, is_beyond, alpha, 7.0, 46))
    return xp.where(alpha == 0, xp.inf, xp.where(alpha < 1, q, 1 - alpha))


def _local_power(be: Backend, delta: Array, sigma: Array, alpha: Array) -> Array:
    power = be.xp.exp(be.numerics.log_ndtr(delta / sigma + be.numerics.ndtri(alpha)))
    return be.xp.where((alpha > 0) & (alpha < 1), power, alpha)


def _table_family(be: Backend, p: Array, *, family: Family, reverse: bool) -> Array:
    xp = be.xp
    p = _probabilities(be, p, ("x", "y"))
    p = xp.flip(p, axis=-1) if reverse else p
    dF = xp.sum(p, axis=-2, keepdims=True)
    F = _row_cdfs(be, dF)
    measure = family.measure(be, F, xp.where(F < 1, dF, 0.0))
    distance = be.sum(p) * measure * family.distance(be, _row_cdfs(be, p), F)
    inverse_B = xp.sum(measure * family.perfect(F), axis=(-2, -1))
    return _ratio(be, xp.sum(distance, axis=(-2, -1)), inverse_B, "`y` is constant")


def _table_conditional(be: Backend, p: Array) -> Array:
    xp = be.xp
    p = _probabilities(be, p, ("given", "x", "y"))
    dF = xp.sum(p, axis=(-3, -2), keepdims=True)

    def loss(table: Array) -> Array:
        F = _row_cdfs(be, table)
        return xp.sum(be.sum(table) * dF * F * (1 - F), axis=(-3, -2, -1))

    given_alone = loss(xp.sum(p, axis=-2, keepdims=True))
    return 1 - _ratio(be, loss(p), given_alone, "`y` is a function of `given`")


def _probabilities(be: Backend, p: Array, axes: tuple[str, ...]) -> Array:
    if p.ndim < len(axes) or 0 in p.shape[-len(axes) :]:
        raise ValueError(f"`p` must be a table p[{', '.join(axes)}]; got shape {tuple(p.shape)}.")
    return p / be.xp.sum(p, axis=tuple(range(-len(axes), 0)), keepdims=True)


def _row_cdfs(be: Backend, p: Array) -> Array:
    """Exactly 1 from each row's last positive cell on, and in an empty row."""
    running = be.cumsum(p)
    cells_so_far = be.cumsum(be.to_index(p > 0))
    is_inner = cells_so_far < cells_so_far[..., -1:]
    return be.xp.where(is_inner, running / be.xp.where(is_inner, running[..., -1:], 1.0), 1.0)


def _ratio(be: Backend, numerator: Array, denominator: Array, reason: str) -> Array:
    if be.inspects_data and be.loops.may_hold(~(denominator > 0)):
        warn(f"The result is NaN where {reason} under `p`.", UndefinedResultWarning)
    return be.xp.where(denominator > 0, numerator / denominator, be.xp.nan)


# Theorem 3.2's limit of n * xi_plus, by inverting its moment generating function.
#
# That function is M(s) = (z / sin z)^(degrees / 2), with z = sqrt(12 s). The tail is the integral
# of M(s) exp(-s q) / s along a parabola through the integrand's saddlepoint, where it neither
# oscillates nor cancels, so that far tails keep their relative accuracy.


# Of M(s), where sin z first vanishes.
_FIRST_POLE = math.pi**2 / 12
# The midpoint rule's step, in standard deviations of the integrand's peak, and its nodes. They
# trade time for digits; tests/public/test_theory.py holds the result to published values.
_STEP, _STEPS = 0.125, 192


def _bisect(
    be: Backend, is_beyond: Callable[[Array], Array], like: Array, reach: float, steps: int
) -> Array:
    """Where in [-reach, reach] `is_beyond` turns from False to True, for each entry of `like`."""
    xp = be.xp

    def halve(_: int, state: Arrays) -> Arrays:
        middle, step = state
        return xp.where(is_beyond(middle), middle - step, middle + step), step / 2

    return be.loops.fold(steps, halve, (xp.zeros_like(like), xp.full_like(like, reach / 2)))[0]


def _limit_tail(be: Backend, q: Array, degrees: Array) -> Array:
    """P(limit > q), for arrays of one shape."""
    xp = be.xp
    point = be.clip(q, 1e-3 * degrees, 1e3 + 10 * degrees)
    # Below the mean, pass left of the pole at 0: the integral is then the tail less 1.
    upper = point >= degrees

    def crossing(parameter: Array) -> Array:
        return xp.where(upper, _FIRST_POLE / (1 + xp.exp(-parameter)), -xp.exp(-parameter))

    def slope(s: Array) -> Array:
        z = xp.sqrt(12 * xp.abs(s))
        bend = xp.where(s > 0, 1 / z - 1 / xp.tan(z), 1 / xp.tanh(z) - 1 / z)
        return 3 * degrees * bend / z - point - 1 / s

    saddle = crossing(_bisect(be, lambda t: slope(crossing(t)) > 0, point, 14.0, 24))
    room = _FIRST_POLE - saddle
    nudge = 0.05 * xp.minimum(xp.abs(saddle), room)
    step = _STEP * xp.sqrt(2 * nudge / (slope(saddle + nudge) - slope(saddle - nudge)))

    t = (be.arange(_STEPS, be.real)[0, :] + 0.5) * step[..., None]
    tangent = t / (2 * room[..., None])
    s = saddle[..., None] + t * (tangent / 2 + 1j)
    z = xp.sqrt(12 * s)
    # Written so that no logarithm crosses its branch cut.
    log_ratio = xp.log(z * -2j) + z * 1j - xp.log(1 - xp.exp(z * 2j))
    integrand = xp.exp(degrees[..., None] / 2 * log_ratio - s * point[..., None]) / s
    integral = xp.sum(xp.imag(integrand * (tangent + 1j)), axis=-1) * step / math.pi
    tail = be.clip(xp.where(upper, integral, 1 + integral), be.tiny, 1.0)
    return xp.where(q == xp.inf, 0.0, tail)
