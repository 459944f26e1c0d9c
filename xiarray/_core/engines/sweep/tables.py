"""The polynomials in u that the compiled loops read."""

from ..grid.resolution import Resolution
from ..grid.stencils import Weight, lagrange, polynomials

# The compiled loops hold the coefficients of one polynomial in their eight lanes.
_DEGREE = 7


def weight_table(weight: Weight, density: int, width: int) -> list[tuple[float, ...]]:
    """`weight` at the `width` nodes around a row, as (powers, width)."""
    return list(zip(*_by_node(weight, density, width), strict=True))


def interpolation_rules(stencil: int) -> list[list[list[float]]]:
    """Lagrange's rule on `stencil` nodes, and the two checks (W.3): (3, stencil, powers).

    A check is that rule less the one that lacks its first six nodes, or its last six.
    """
    full = _by_node(lagrange, 1, stencil)

    def check(shift: int) -> list[list[float]]:
        def shorter(resolution: Resolution, offset: int, u: float) -> float:
            return lagrange(resolution._replace(stencil=stencil - 6), offset - shift, u - shift)

        pairs = zip(full, _by_node(shorter, 1, stencil), strict=True)
        return [list(map(float.__sub__, ours, other)) for ours, other in pairs]

    return [full, check(3), check(-3)]


def _by_node(weight: Weight, density: int, width: int) -> list[list[float]]:
    """The coefficients of `weight`, as (width, powers), with `density` nodes to a bandwidth."""
    resolution = Resolution(1 / density, width // 2, _DEGREE, width)
    return list(polynomials(weight, resolution, _DEGREE + 1).values())
